"""The analysis of Zhou et al.: the EE-SE trade-off, the EE and SE gaps, and the price of anarchy."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.solvers.nash import solve_nash
from d2d_gym.baselines.solvers.optimum import solve_optimum
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.config import CellConfig, check_config
from d2d_gym.radio.gain_source import VERIFIED, Form, Gains, flat_gains, takes_form
from d2d_gym.radio.measurement import measure, within_threshold
from d2d_gym.radio.network import Network, network_of
from d2d_gym.support.errors import InputError, check_float, check_int


@dataclass(frozen=True)
class Tradeoff:
    """The result of `tradeoff_curve` for one cellular UE.

    Attributes:
        rate: the requested rates that the UE can reach, in bit/s/Hz.
        ee: the UE's EE at each rate, in bit/Hz/J.
        power_w: the UE's transmit power at each rate, in watts.
        max_rate: the UE's rate at full power, in bit/s/Hz.
    """

    rate: np.ndarray
    ee: np.ndarray
    power_w: np.ndarray
    max_rate: float


@dataclass(frozen=True)
class Gaps:
    """The differences between the equilibria of the EE and SE games, averaged over each class of UE.

    The `_ee` fields are the EE that the EE game gains, in bit/Hz/J. The `_se` fields are the rate that it
    loses, in bit/s/Hz. The cellular fields are None if the scenario has no cellular UEs.
    """

    d2d_ee: np.ndarray
    d2d_se: np.ndarray
    cellular_ee: np.ndarray | None = None
    cellular_se: np.ndarray | None = None


@dataclass(frozen=True)
class PriceOfAnarchy:
    """The result of `price_of_anarchy`, with one value for each drop.

    `ratio` is `optimum / equilibrium`. Its summaries `ratio_of_means` and `mean_of_ratios` cover only the
    feasible drops, and are NaN if there are none.

    Attributes:
        optimum: the highest sum EE found, in bit/Hz/J.
        equilibrium: the sum EE of the worst equilibrium found.
        feasible: whether both allocations meet every QoS and interference threshold.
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
    check_config(config)
    if not config.num_cellular:
        raise InputError("This analysis needs a cellular UE, but num_cellular is 0. Set it to 1 or more.")
    return network_of(config)


def symmetric_gains(config: CellConfig, interference_db: ArrayLike, gain: float = 1.0) -> np.ndarray:
    """Return gains (..., K, L, L): direct gains are `gain`, and cross gains differ by `interference_db`."""
    cross_ratio = 10 ** (real_array("interference_db", interference_db)[..., None, None, None] / 10)
    is_direct = np.broadcast_to(np.eye(config.gains_shape[-1], dtype=bool), config.gains_shape)
    return check_float("gain", gain, 1e-30, 1e30) * np.where(is_direct, 1.0, cross_ratio)


def tradeoff_curve(
    config: CellConfig, interference_db: float, rates: ArrayLike | None = None, gain: float = 1.0
) -> Tradeoff:
    """Compute the first cellular UE's EE as a function of its rate, while the pairs transmit at full power.

    Args:
        config: the scenario's `CellConfig`. It needs at least one cellular UE.
        interference_db: the cross gain between any two links, in dB relative to the direct gain.
        rates: the rates to evaluate, in bit/s/Hz. The default is 0, 0.2, ..., 7, as in Zhou et al. Rates that
            would exceed the power limit are left out.
        gain: each link's direct gain, as a linear power ratio.

    Returns:
        An object with the arrays `rate` (bit/s/Hz), `ee` (bit/Hz/J) and `power_w` (watts), which have one
        value per rate. Its `max_rate` is the rate at full power.

    Example:
        >>> curve = d2d_gym.baselines.tradeoff_curve(d2d_gym.CellConfig(num_d2d=1, num_cellular=1), -15)
        >>> round(curve.max_rate, 2)
        5.03
    """
    network = _with_cellular(config)
    wanted = np.arange(36) / 5 if rates is None else real_array("rates", rates).ravel().astype(float)
    if not (wanted >= 0).all():
        raise InputError(f"rates contains {wanted.min()}. Use rates of 0 or more.")
    gains = symmetric_gains(config, check_float("interference_db", interference_db, -300, 300), gain)
    u = network.roles["cellular"][0]
    full_w = network.even_split_w
    full = measure(config, gains, full_w, **VERIFIED)
    is_ue_link = network.links["owner"] == u
    max_rate = float(full.rate[u])
    rate = wanted[wanted <= max_rate]
    powers_w = np.tile(full_w, (len(rate), 1, 1))
    powers_w[:, is_ue_link] *= (2 ** rate[:, None] - 1) / full.sinr[is_ue_link]
    ee = measure(config, gains, powers_w, **VERIFIED).ee[:, u] if len(rate) else rate
    return Tradeoff(rate, ee, powers_w[:, is_ue_link].ravel(), max_rate)


def _gaps(config: CellConfig, gains: np.ndarray, ee_game_w: np.ndarray, se_game_w: np.ndarray) -> Gaps:
    ee_game, se_game = (measure(config, gains, powers_w, **VERIFIED) for powers_w in (ee_game_w, se_game_w))
    gaps = ee_game.ee - se_game.ee, se_game.rate - ee_game.rate
    return Gaps(*(gap[..., role].mean(axis=-1) for role in network_of(config).roles.values() for gap in gaps))


@takes_form
def ee_se_gaps(config: CellConfig, gains: Gains, **form: Unpack[Form]) -> Gaps:
    """Compare the Nash equilibrium in which UEs maximise EE with the one in which they maximise rate (SE).

    Args:
        config: the scenario's `CellConfig`.
        gains: linear power gains of shape (..., K, L, L), or the path of a file of gains. The keywords
            `axes`, `variable` and `unit` describe the format, as in `load_gains`.

    Returns:
        An object with the mean gaps of each class of UE, of shape (...). `d2d_ee` and `cellular_ee` are the
        EE that is gained by maximising EE, in bit/Hz/J. `d2d_se` and `cellular_se` are the rate that is lost,
        in bit/s/Hz. The cellular gaps are None if there are no cellular UEs.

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
    """Compute the gaps of `ee_se_gaps` in the closed form of Zhou et al., where all cross gains are equal.

    In this symmetric equilibrium, all UEs of a class transmit the same power on all their channels.

    Args:
        config: the scenario's `CellConfig`. Within a class, all UEs need the same power limit and minimum
            rate.
        interference_db: the cross gain between any two links, in dB relative to the direct gain.
        gain: each link's direct gain, as a linear power ratio.

    Returns:
        The same fields as `ee_se_gaps`, each with the shape of `interference_db`.

    Example:
        >>> d2d_gym.baselines.symmetric_gaps(d2d_gym.CellConfig(), [-20, -15, -10]).cellular_ee.shape
        (3,)
    """
    from scipy.special import lambertw

    network = _with_cellular(config)
    pairs = config.num_d2d
    if config.num_sites > 1 or config.fixed_cellular or config.max_sinr_db is not None:
        raise InputError(
            "symmetric_gaps covers only the single-cell model of Zhou et al., so it does not support "
            "num_sites > 1, fixed_cellular or max_sinr_db. Use ee_se_gaps instead."
        )
    per_ue = config.max_powers_w, config.min_rates
    if any(np.ptp(values[role]) for values in per_ue for role in network.roles.values()):
        raise InputError(
            "symmetric_gaps needs the same power limit and minimum rate for all UEs of a class. "
            "Use ee_se_gaps instead."
        )
    gains = symmetric_gains(config, interference_db, gain)
    cross_ratio = gains[..., 0, 0, 1, None] / gain
    # Per channel, for a pair and for a cellular UE.
    typical = [ues[0] for ues in network.roles.values()]
    ues = network.ues[typical]
    num_channels = network.usable[typical].sum(axis=1)
    max_w = ues["max_power_w"] / num_channels
    least_sinr = 2 ** np.minimum(ues["min_rate"] / num_channels, 500) - 1
    overhead_w = ues["pa_efficiency"] * ues["circuit_power_w"] / num_channels
    ee_game_w = np.broadcast_to(max_w, (*cross_ratio.shape[:-1], 2))
    for _ in range(10_000):
        floors_w = (
            cross_ratio * (ee_game_w @ np.array([[pairs - 1, pairs], [1, 0]])) + config.noise_power_w / gain
        )
        # log(1 + p / floor) / (p + overhead) peaks at 1 + p / floor = exp(1 + W((overhead / floor - 1) / e)).
        peak = np.expm1(1 + lambertw(np.maximum(overhead_w / floors_w - 1, 1e-15 - 1) / np.e).real)
        before_w = ee_game_w
        ee_game_w = np.minimum(floors_w * np.maximum(peak, least_sinr), max_w)
        if np.allclose(before_w, ee_game_w, rtol=1e-12, atol=0):
            break
    role = network.links["is_cellular"].astype(np.int64)
    return _gaps(config, gains, ee_game_w[..., role], max_w[role])


@takes_form
def price_of_anarchy(
    config: CellConfig, gains: Gains, starts: int = 8, certify: bool = False, **form: Unpack[Form]
) -> PriceOfAnarchy:
    """For each drop, compare the highest sum EE found with the sum EE of the worst Nash equilibrium found.

    Equilibria that meet every QoS are preferred, because only they are comparable with a constrained optimum.

    Args:
        config: the scenario's `CellConfig`.
        gains: linear power gains of shape (..., K, L, L), or the path of a file of gains. The keywords
            `axes`, `variable` and `unit` describe the format, as in `load_gains`.
        starts: the number of equilibrium searches. The first starts from zero power, and the others from
            random powers.
        certify: whether to run branch and bound for the optimum, as in `solve_optimum`.

    Returns:
        An object with four arrays of shape (...). `optimum` and `equilibrium` are the two sum EEs, in
        bit/Hz/J, and `ratio` is the first divided by the second. `feasible` says whether both allocations
        meet every QoS and interference threshold. The numbers `ratio_of_means` and `mean_of_ratios` summarise
        the feasible drops, and are NaN if there are none.

    Example:
        >>> config = d2d_gym.CellConfig(num_d2d=1, num_cellular=1)
        >>> d2d_gym.baselines.price_of_anarchy(config, d2d_gym.sample_gains(config, 10)).ratio.shape
        (10,)
    """
    flat, batch = flat_gains(config, gains, form)
    network = network_of(config)
    limits_w = network.links["max_power_w"] / config.num_channels
    equilibria = []
    keys = draws.stream_keys(0, draws.VALIDATION, 0, check_int("starts", starts, 1, 10**4))
    for number, key in enumerate(keys):
        exponent = draws.uniform(np.array([key]), draws.SEARCH, 0, config.powers_shape)[0]
        nash = solve_nash(config, flat, initial_powers=limits_w * 1e-4**exponent * (number > 0), **VERIFIED)
        result = measure(config, flat, nash.powers, **VERIFIED)
        allowed = result.qos_met.all(axis=1) & within_threshold(network, result.interference_w).all((1, 2))
        equilibria.append((result.ee.sum(axis=-1), nash.converged * (1 + allowed)))
    sum_ee, grade = map(np.array, zip(*equilibria, strict=True))
    best = solve_optimum(config, flat, certify=certify, **VERIFIED)
    return PriceOfAnarchy(
        optimum=best.value.reshape(batch),
        equilibrium=np.where(grade == grade.max(axis=0), sum_ee, np.inf).min(axis=0).reshape(batch),
        feasible=((grade.max(axis=0) == 2) & best.feasible).reshape(batch),
    )
