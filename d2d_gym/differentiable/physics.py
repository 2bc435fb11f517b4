"""The equations of `radio.physics` and the score, written for the array API. Tests compare both versions.

Powers are fractions of the UE's power limit (`shares`), and gains are scaled to the SNR at that limit. This
keeps every scenario within the range of float32. Arrays may have any leading axes.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import LOG2_E, keeps_threshold, meets_qos

# A NumPy array, a torch tensor, or any other that follows the array API standard.
Array = Any
_NEGLIGIBLE_LOAD = 1e-6


def _full_precision(array: Array) -> AbstractContextManager[Any]:
    """Return a context that disables torch's autocast, which would multiply matrices in half precision."""
    if array_api_compat.is_torch_array(array):
        torch = sys.modules["torch"]
        if torch.amp.is_autocast_available(kind := array.device.type) and torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)
    return nullcontext()


class ArrayCell:
    """A network's constants, converted on first use to the array type, dtype and device of `like`."""

    def __init__(self, network: Network, like: Array) -> None:
        self.network = network
        self.xp = array_api_compat.array_namespace(like)
        self.max_sinr = float(network.ues["max_sinr"][0])
        self._dtype = like.dtype
        self._device = array_api_compat.device(like)
        self._pairs = len(network.ues) - np.count_nonzero(network.ues["is_cellular"])

    def constant(self, values: np.ndarray, dtype: Any = None) -> Array:
        dtype = self._dtype if dtype is None else dtype
        return self.xp.asarray(values.copy(), dtype=dtype, device=self._device)

    @cached_property
    def owners(self) -> Array:
        """The UE of each link, shape (K, L)."""
        return self.xp.asarray(self.network.links["owner"].copy(), device=self._device)

    @cached_property
    def limit_w(self) -> Array:
        """The power limit of each link's UE, shape (K, L)."""
        return self.constant(self.network.links["max_power_w"])

    @cached_property
    def min_rate(self) -> Array:
        return self.constant(self.network.ues["min_rate"])

    @cached_property
    def circuit_w(self) -> Array:
        return self.constant(self.network.ues["circuit_power_w"])

    @cached_property
    def drain_w(self) -> Array:
        """The power that each UE's amplifier consumes at the power limit, shape (U,)."""
        return self.constant(self.network.ues["max_power_w"] / self.network.ues["pa_efficiency"])

    def as_drops(self, array: Array, lead: tuple[int, ...], axes: int) -> Array:
        """Broadcast all but the last `axes` of an array to `lead`, and merge them into one axis of drops."""
        shape = tuple(array.shape[array.ndim - axes :])
        return self.xp.reshape(self.xp.broadcast_to(array, lead + shape), (-1, *shape))

    def per_ue(self, per_link: Array) -> Array:
        """Sum (..., K, L) over each UE's links, to (..., U)."""
        xp = self.xp
        if self._pairs == per_link.shape[-1]:
            return xp.sum(per_link, axis=-2)
        pairs = xp.sum(per_link[..., : self._pairs], axis=-2)
        by_site = xp.matrix_transpose(per_link[..., self._pairs :])
        cellular = xp.reshape(by_site, (*pairs.shape[:-1], len(self.network.ues) - self._pairs))
        return xp.concat([pairs, cellular], axis=-1)

    def per_link(self, per_ue: Array) -> Array:
        """Give each link its UE's value: (..., U) to (..., K, L)."""
        flat = self.xp.take(per_ue, self.xp.reshape(self.owners, (-1,)), axis=per_ue.ndim - 1)
        return self.xp.reshape(flat, (*per_ue.shape[:-1], *self.owners.shape))

    def excess(self, shares: Array) -> Array:
        """Return the factor by which each link's UE exceeds its power limit, or 1. Shape (..., K, L)."""
        total = self.per_ue(shares)
        return self.per_link(self.xp.where(total > 1, total, 1.0))

    def capped(self, sinr: Array) -> Array:
        return self.xp.where(sinr > self.max_sinr, self.max_sinr, sinr) if self.max_sinr < np.inf else sinr

    def link_rate(self, sinr: Array) -> Array:
        """Return Shannon's rate."""
        return self.xp.log1p(self.capped(sinr)) * LOG2_E

    def rate(self, sinr: Array) -> Array:
        """Return each UE's rate (..., U) for its links' SINRs (..., K, L)."""
        return self.per_ue(self.link_rate(sinr))

    def consumed_w(self, shares: Array) -> Array:
        return self.per_ue(shares) * self.drain_w + self.circuit_w

    def ee(self, rate: Array, consumed_w: Array) -> Array:
        """Return the EE, which is 0 for a UE that consumes nothing."""
        xp = self.xp
        # The gradient divides by this power once more, and must not overflow.
        least_w = float(xp.finfo(self._dtype).smallest_normal) ** 0.5
        if self.network.ues["circuit_power_w"].min() > least_w:
            return rate / consumed_w
        return rate / xp.where(consumed_w > least_w, consumed_w, np.inf)

    def score_terms(
        self,
        rules: GameSettings,
        rate: Array,
        ee: Array,
        load: Array | None,
        smoothing: float,
        min_rate: Array = None,
        utility: Array = None,
    ) -> Array:
        """Return each UE's contribution to the score, with the jump at the QoS smoothed by `smoothing`.

        `load` is the result of `ArrayDrops.load`. Pass `min_rate` if the last axis of `rate` is not the UE
        axis, and `utility` if the objective is not a function of a UE's own rate and EE.
        """
        xp = self.xp
        if utility is None:
            name = rules.planned_objective
            utility = rate if name == "sum_rate" else xp.log1p(ee) if name == "fair" else ee
        if load is None and not self.network.ues["min_rate"].any():
            return utility
        min_rate = self.min_rate if min_rate is None else min_rate
        has_qos = min_rate > 0
        reached = rate / xp.where(has_qos, min_rate, 1.0)
        is_met = meets_qos(rate, min_rate)
        if load is not None:
            is_loaded = load > _NEGLIGIBLE_LOAD
            allowed = 1 / xp.where(is_loaded, load, 1.0)
            reached = xp.where(is_loaded & (~has_qos | (allowed < reached)), allowed, reached)
            has_qos = has_qos | is_loaded
            is_met = is_met & keeps_threshold(load, 1.0)
        price = float(rules.miss_price)
        if not smoothing:
            return xp.where(is_met, utility, (reached - 2) * price)
        missed = (xp.where(reached < 1, reached, 1.0) - 2) * price
        # The logistic function, in a form that cannot overflow.
        met = xp.where(has_qos, 0.5 + 0.5 * xp.tanh(xp.log(reached + 1e-12) / (2 * smoothing)), 1.0)
        return met * utility + (1 - met) * missed


class Signals(NamedTuple):
    """The results for given powers.

    `noise_rise`, which is (I + N0) / N0, and `sinr` have shape (..., K, L). The others have shape (..., U).
    """

    noise_rise: Array
    sinr: Array
    rate: Array
    consumed_w: Array
    ee: Array


class ArrayDrops:
    """A batch of drops. `gains` (..., K, L, L) times `scale` (K, L) is the SNR at the power limit.

    Attributes:
        direct_snr: the scaled direct gain of each link, shape (..., K, L).
        cross: the scaled gains between links, shape (..., K, L, L), with a zero diagonal.
    """

    def __init__(self, cell: ArrayCell, gains: Array, scale: np.ndarray) -> None:
        self.cell = cell
        self.direct_snr = cell.xp.linalg.diagonal(gains) * cell.constant(scale)
        # Mask the diagonal. Subtracting a strong signal instead would lose the interference to rounding.
        self.cross = gains * cell.constant(scale[..., None] * (1 - np.eye(scale.shape[1])))

    def interference(self, shares: Array) -> Array:
        """Return I / N0 at each link's receiver, shape (..., K, L)."""
        with _full_precision(shares):
            return self.cell.xp.squeeze(shares[..., None, :] @ self.cross, axis=-2)

    def load(self, shares: Array) -> Array | None:
        """Return each UE's interference divided by its threshold (..., U), or None without thresholds."""
        network = self.cell.network
        if not network.has_thresholds:
            return None
        per_threshold = self.cell.constant(network.noise_w / network.links["threshold_w"])
        return self.cell.per_ue(self.interference(shares) * per_threshold)

    def noise_rise(self, shares: Array) -> Array:
        return 1 + self.interference(shares)

    def sinr(self, shares: Array, noise_rise: Array) -> Array:
        return shares * self.direct_snr / noise_rise

    def rate(self, shares: Array, sinr: Array) -> Array:
        """Return each UE's rate, shape (..., U). Subclasses override this for other link models."""
        return self.cell.rate(sinr)

    def measure(self, shares: Array) -> Signals:
        cell = self.cell
        noise_rise = self.noise_rise(shares)
        sinr = self.sinr(shares, noise_rise)
        rate = self.rate(shares, sinr)
        consumed_w = cell.consumed_w(shares)
        return Signals(noise_rise, sinr, rate, consumed_w, cell.ee(rate, consumed_w))


def snr_per_gain(network: Network) -> np.ndarray:
    """Return each link's power limit divided by the noise power, shape (K, L)."""
    return network.links["max_power_w"] / network.noise_w
