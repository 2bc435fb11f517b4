"""The paper's analysis: the EE-SE trade-off, the gaps between its two games, and the price of anarchy."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.solvers.nash import solve_nash
from d2d_gym.baselines.solvers.optimum import solve_optimum
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import VERIFIED, Form, Gains, flat_gains, takes_form
from d2d_gym.radio.measurement import measure, within_threshold
from d2d_gym.radio.network import Network, network_of
from d2d_gym.support.errors import InputError, check_float, check_int


@dataclass(frozen=True)
class Tradeoff:
    """A cellular UE's `ee` and `power_w` at each reachable `rate`, and the `max_rate` of its full power."""

    rate: np.ndarray
    ee: np.ndarray
    power_w: np.ndarray
    max_rate: float


@dataclass(frozen=True)
class Gaps:
    """How much EE the EE game gains over the SE game, and how much rate it gives up: means per class.

    The cellular gaps are None in a cell with no cellular UEs.
    """

    d2d_ee: np.ndarray
    d2d_se: np.ndarray
    cellular_ee: np.ndarray | None = None
    cellular_se: np.ndarray | None = None


@dataclass(frozen=True)
class PriceOfAnarchy:
    """Sum EE per drop at the `optimum` and the worst `equilibrium` found, and whether that is `feasible`.

    The two summaries cover the feasible drops only, and are NaN if there are none.
    """

    optimum: np.ndarray
    equilibrium: np.ndarray
    feasible: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        ones = np.ones_like(self.optimum)
        return np.divide(self.optimum, self.equilibrium, out=ones, where=self.equilibrium > 0)

    @property
    def ratio_of_means(self) -> float:
        total = self.equilibrium[self.feasible].sum()
        return float(self.optimum[self.feasible].sum() / total) if total else np.nan

    @property
    def mean_of_ratios(self) -> float:
        return float(self.ratio[self.feasible].mean()) if self.feasible.any() else np.nan


def _with_cellular(config: CellConfig) -> Network:
    if not config.num_cellular:
        raise InputError("This analysis is about a cellular UE, but num_cellular is 0; raise it.")
    return network_of(config)


def symmetric_gains(config: CellConfig, interference_db: ArrayLike, gain: float = 1.0) -> np.ndarray:
    """Return gains (..., K, L, L) with `gain` on every link, and `interference_db` from it between links."""
    level = 10 ** (real_array("interference_db", interference_db)[..., None, None, None] / 10)
    own = np.broadcast_to(np.eye(config.gains_shape[-1], dtype=bool), config.gains_shape)
    return check_float("gain", gain, 1e-30, 1e30) * np.where(own, 1.0, level)


def tradeoff_curve(
    config: CellConfig, interference_db: float, rates: ArrayLike | None = None, gain: float = 1.0
) -> Tradeoff:
    """Compute the first cellular UE's EE against its rate, while the pairs send at full power.

    Args:
        config: the cell.
        interference_db: the gain between any two links, relative to a link's own.
        rates: in bit/s/Hz; by default the paper's 0, 0.2, ..., 7. Those beyond the power limit are left out.
        gain: each link's own gain.

    Returns:
        `rate`, `ee` and `power_w`, each with a value per rate, and the `max_rate` of full power.

    Example:
        >>> curve = d2d_gym.baselines.tradeoff_curve(d2d_gym.CellConfig(num_d2d=1, num_cellular=1), -15)
        >>> round(curve.max_rate, 2)
        5.03
    """
    wanted = np.arange(36) / 5 if rates is None else real_array("rates", rates).ravel().astype(float)
    if not (wanted >= 0).all():
        raise InputError(f"rates holds {wanted.min()}; use rates from 0 up.")
    gains = symmetric_gains(config, check_float("interference_db", interference_db, -300, 300), gain)
    network = _with_cellular(config)
    u = network.roles["cellular"][0]
    full_w = network.even_split_w
    full = measure(config, gains, full_w, **VERIFIED)
    own = network.links["owner"] == u
    max_rate = float(full.rate[u])
    rate = wanted[wanted <= max_rate]
    powers_w = np.tile(full_w, (len(rate), 1, 1))
    powers_w[:, own] *= (2 ** rate[:, None] - 1) / full.sinr[own]
    ee = measure(config, gains, powers_w, **VERIFIED).ee[:, u] if len(rate) else rate
    return Tradeoff(rate, ee, powers_w[:, own].ravel(), max_rate)


def _gaps(config: CellConfig, gains: np.ndarray, ee_game_w: np.ndarray, se_game_w: np.ndarray) -> Gaps:
    frugal, greedy = (measure(config, gains, powers_w, **VERIFIED) for powers_w in (ee_game_w, se_game_w))
    gaps = frugal.ee - greedy.ee, greedy.rate - frugal.rate
    return Gaps(*(gap[..., role].mean(axis=-1) for role in network_of(config).roles.values() for gap in gaps))


@takes_form
def ee_se_gaps(config: CellConfig, gains: Gains, **form: Unpack[Form]) -> Gaps:
    """Compute how much EE the EE game gains over the SE game, and how much rate it gives up.

    Args:
        config: the cell.
        gains: shape (..., K, L, L), or their file, with `axes`, `variable` and `unit` as in `load_gains`.

    Returns:
        `d2d_ee`, `d2d_se`, `cellular_ee` and `cellular_se`: the mean gap of each class, shape (...).

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> d2d_gym.baselines.ee_se_gaps(config, d2d_gym.sample_gains(config, 10)).d2d_ee.shape
        (10,)
    """
    flat, batch = flat_gains(config, gains, form)
    gains = flat.reshape(*batch, *config.gains_shape)
    equilibria_w = (solve_nash(config, gains, game, **VERIFIED).powers for game in ("ee", "se"))
    return _gaps(config, gains, *equilibria_w)


def symmetric_gaps(config: CellConfig, interference_db: ArrayLike, gain: float = 1.0) -> Gaps:
    """Compute the gaps of `ee_se_gaps` in the paper's closed form, in which all cross gains are equal.

    Each class sends one power on all its channels: that of the symmetric equilibrium.

    Args:
        config: the cell. It needs one limit and one minimum rate for each class.
        interference_db: the gain between any two links, relative to a link's own. The results have its shape.
        gain: each link's own gain.

    Example:
        >>> d2d_gym.baselines.symmetric_gaps(d2d_gym.CellConfig(), [-20, -15, -10]).cellular_ee.shape
        (3,)
    """
    from scipy.special import lambertw

    network = _with_cellular(config)
    pairs = config.num_d2d
    if config.num_sites > 1 or config.fixed_cellular or config.max_sinr_db is not None:
        raise InputError("The symmetric gaps are for the paper's one cell and its game; use ee_se_gaps.")
    per_ue = config.max_powers_w, config.min_rates
    if any(np.ptp(values[role]) for values in per_ue for role in network.roles.values()):
        raise InputError("The symmetric gaps need one limit and one minimum rate per class; use ee_se_gaps.")
    gains = symmetric_gains(config, interference_db, gain)
    level = gains[..., 0, 0, 1, None] / gain
    # Per channel, for a pair and for a cellular UE.
    typical = [ues[0] for ues in network.roles.values()]
    ues = network.ues[typical]
    used = network.usable[typical].sum(axis=1)
    most_w = ues["max_power_w"] / used
    least_sinr = 2 ** np.minimum(ues["min_rate"] / used, 500) - 1
    overhead_w = ues["pa_efficiency"] * ues["circuit_power_w"] / used
    frugal_w = np.broadcast_to(most_w, (*level.shape[:-1], 2))
    for _ in range(10_000):
        floors_w = level * (frugal_w @ np.array([[pairs - 1, pairs], [1, 0]])) + config.noise_power_w / gain
        # log(1 + p / floor) / (p + overhead) peaks at 1 + p / floor = exp(1 + W((overhead / floor - 1) / e)).
        peak = np.expm1(1 + lambertw(np.maximum(overhead_w / floors_w - 1, 1e-15 - 1) / np.e).real)
        before_w = frugal_w
        frugal_w = np.minimum(floors_w * np.maximum(peak, least_sinr), most_w)
        if np.allclose(before_w, frugal_w, rtol=1e-12, atol=0):
            break
    role = network.links["is_cellular"].astype(np.int64)
    return _gaps(config, gains, frugal_w[..., role], most_w[role])


@takes_form
def price_of_anarchy(
    config: CellConfig, gains: Gains, starts: int = 8, certify: bool = False, **form: Unpack[Form]
) -> PriceOfAnarchy:
    """Compare the best sum EE found with that of the worst equilibrium found, drop by drop.

    Equilibria that meet every QoS come first, since only they compare with a constrained optimum.

    Args:
        config: the cell.
        gains: shape (..., K, L, L), or their file, with `axes`, `variable` and `unit` as in `load_gains`.
        starts: the number of equilibria sought: one from silence, and the others from random powers.
        certify: as in `solve_optimum`.

    Returns:
        `optimum`, `equilibrium`, `feasible` and `ratio`, each of shape (...), and the two numbers
        `ratio_of_means` and `mean_of_ratios`.

    Example:
        >>> config = d2d_gym.CellConfig(num_d2d=1, num_cellular=1)
        >>> d2d_gym.baselines.price_of_anarchy(config, d2d_gym.sample_gains(config, 10)).ratio.shape
        (10,)
    """
    flat, batch = flat_gains(config, gains, form)
    network = network_of(config)
    limits_w = network.links["max_power_w"] / config.num_channels
    found = []
    keys = draws.stream_keys(0, draws.VALIDATION, 0, check_int("starts", starts, 1, 10**4))
    for number, key in enumerate(keys):
        exponent = draws.uniform(np.array([key]), draws.SEARCH, 0, config.powers_shape)[0]
        nash = solve_nash(config, flat, initial_powers=limits_w * 1e-4**exponent * (number > 0), **VERIFIED)
        result = measure(config, flat, nash.powers, **VERIFIED)
        allowed = result.qos_met.all(axis=1) & within_threshold(network, result.interference_w).all((1, 2))
        found.append((result.ee.sum(axis=-1), nash.converged * (1 + allowed)))
    sum_ee, grade = map(np.array, zip(*found, strict=True))
    best = solve_optimum(config, flat, certify=certify, **VERIFIED)
    return PriceOfAnarchy(
        optimum=best.value.reshape(batch),
        equilibrium=np.where(grade == grade.max(axis=0), sum_ee, np.inf).min(axis=0).reshape(batch),
        feasible=((grade.max(axis=0) == 2) & best.feasible).reshape(batch),
    )
