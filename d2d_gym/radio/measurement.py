"""The physics of a batch of cells: what a set of powers achieves."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.radio.arrays import flat_drops, with_batch
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network, network_of
from d2d_gym.radio.physics import QOS_TOLERANCE, energy_efficiency, hear_all, qos_shortfall, sinr, ue_outcome
from d2d_gym.support.jit import lean, over_cells


class Achieved(NamedTuple):
    """`heard_w` is interference plus noise, shape (B, K, L). The others are per UE, shape (B, U)."""

    heard_w: np.ndarray
    rate: np.ndarray
    consumed_w: np.ndarray
    ee: np.ndarray
    shortfall: np.ndarray


@over_cells
@lean
def _hear(
    start: int, stop: int, gains: np.ndarray, powers_w: np.ndarray, noise_w: float, heard_w: np.ndarray
) -> None:
    for b in range(start, stop):
        hear_all(gains[b], powers_w[b], noise_w, heard_w[b])


def heard(gains: np.ndarray, powers_w: np.ndarray, noise_w: float = 0.0) -> np.ndarray:
    """The interference at each receiver, plus `noise_w`. Shape (B, K, L), as is `powers_w`."""
    heard_w = np.empty(powers_w.shape)
    _hear(len(gains), gains.size // len(gains), gains, powers_w, noise_w, heard_w)
    return heard_w


@over_cells
@lean
def _achieve(
    start: int,
    stop: int,
    network: Network,
    gains: np.ndarray,
    powers_w: np.ndarray,
    sinrs: np.ndarray,
    out: Achieved,
) -> None:
    for b in range(start, stop):
        hear_all(gains[b], powers_w[b], network.noise_w, out.heard_w[b])
        for u, ue in enumerate(network.ues):
            rate, consumed_w = ue_outcome(ue, gains[b], powers_w[b], out.heard_w[b], sinrs[b])
            out.rate[b, u], out.consumed_w[b, u] = rate, consumed_w
            out.ee[b, u] = energy_efficiency(rate, consumed_w)
            out.shortfall[b, u] = qos_shortfall(rate, ue.min_rate)


def achieve(network: Network, gains: np.ndarray, powers_w: np.ndarray) -> Achieved:
    """Play `powers_w` (B, K, L) on `gains` (B, K, L, L). Both are checked and contiguous."""
    count, channels, links = shape = powers_w.shape
    per_ue = count, len(network.ues)
    out = Achieved(np.empty(shape), np.empty(per_ue), np.empty(per_ue), np.empty(per_ue), np.empty(per_ue))
    _achieve(
        count, channels * links * (links + 4), network, gains, powers_w, np.empty((count, channels)), out
    )
    return out


def within_threshold(network: Network, interference_w: np.ndarray) -> np.ndarray:
    """Whether the interference on each link, shape (..., K, L), respects its threshold."""
    return interference_w <= network.links["threshold_w"] * (1 + QOS_TOLERANCE)


@dataclass(frozen=True)
class Measurement:
    """What a set of powers achieves. Leading axes are the batch.

    Attributes:
        sinr: per link, shape (..., K, L).
        interference_w: from other transmitters at each link's receiver, without noise, (..., K, L).
        rate: per UE in bit/s/Hz, shape (..., U).
        consumed_power_w: per UE, amplifier and circuits together.
        ee: per UE in bit/Hz/J.
        qos_met: per UE.
    """

    sinr: np.ndarray
    interference_w: np.ndarray
    rate: np.ndarray
    consumed_power_w: np.ndarray
    ee: np.ndarray
    qos_met: np.ndarray


def measure(config: CellConfig, gains: ArrayLike, powers: ArrayLike) -> Measurement:
    """Evaluate `powers` (..., K, L), in watts, on `gains` (..., K, L, L). Batch axes broadcast.

    L is N + 1, or N with no cellular UEs. The powers are taken as given, even above the config's limits.
    """
    flat, powers_w, batch = flat_drops(config, gains, powers)
    now = achieve(network_of(config), flat, powers_w)
    on_arrays: Any = getattr(sinr, "py_func", sinr)
    sinrs = on_arrays(powers_w, np.diagonal(flat, axis1=2, axis2=3), now.heard_w)
    return with_batch(
        Measurement(sinrs, heard(flat, powers_w), now.rate, now.consumed_w, now.ee, now.shortfall == 0), batch
    )
