"""The paper's system model: SINR, rate, consumed power and energy efficiency.

The compiled functions work on one cell. They read the config from a `cell_table`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.radio.arrays import flat_drops
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.jit import at, inline, kernel
from d2d_gym.support.threads import run_batch

LOG2_E = math.log2(math.e)
QOS_TOLERANCE = 1e-3
# The columns of a cell table.
MAX_POWER, MIN_RATE, CIRCUIT_POWER, EFFICIENCY, NOISE = range(5)


def cell_table(config: CellConfig) -> np.ndarray:
    """The config as kernels read it, shape (U, 5). A pair pays circuit power for two devices."""
    table = np.empty((config.num_ues, 5))
    table[:, MAX_POWER], table[:, MIN_RATE] = config.max_powers_w, config.min_rates
    table[:, CIRCUIT_POWER] = config.circuit_power_w
    table[: config.num_d2d, CIRCUIT_POWER] *= 2
    table[:, EFFICIENCY], table[:, NOISE] = config.pa_efficiency, config.noise_power_w
    return table


def link_owners(config: CellConfig) -> np.ndarray:
    """The UE that sends on each link, shape (K, L)."""
    owners = np.tile(np.arange(config.num_d2d + 1), (config.num_cellular, 1))
    owners[:, -1] += np.arange(config.num_cellular)
    return owners


def ue_totals(per_link: np.ndarray) -> np.ndarray:
    """Sum an array of shape (..., K, L) over each UE's links, to shape (..., U)."""
    return np.concatenate([per_link[..., :-1].sum(axis=-2), per_link[..., -1]], axis=-1)


@inline
def links_of(ue: int, channels: int, links: int) -> tuple[int, int, int]:
    """A UE's link index, and the range of channels that it may use."""
    if ue < links - 1:
        return ue, 0, channels
    return links - 1, ue - links + 1, ue - links + 2


@inline
def owner_of(channel: int, link: int, links: int) -> int:
    return link if link < links - 1 else link + channel


@inline
def heard_at(gains: np.ndarray, powers_w: np.ndarray, noise_w: float, channel: int, link: int) -> float:
    """The noise plus interference at one link's receiver."""
    heard_w = noise_w
    for t in range(powers_w.shape[1]):
        heard_w += powers_w[at(channel), t] * gains[at(channel), t, at(link)] if t != link else 0.0
    return heard_w


@inline
def interference(gains: np.ndarray, powers_w: np.ndarray, noise_w: float, heard_w: np.ndarray) -> None:
    """Fill `heard_w`, shape (K, L), with `heard_at` for every link."""
    channels, links = powers_w.shape
    if links < 8:
        for k in range(channels):
            for r in range(links):
                heard_w[k, r] = heard_at(gains, powers_w, noise_w, k, r)
        return
    # The same sums in the same order, but a row at a time, which vectorises.
    for k in range(channels):
        heard = heard_w[k]
        for r in range(links):
            heard[r] = noise_w
        for t in range(links):
            power_w, row, own_w = powers_w[k, t], gains[k, t], heard[t]
            for r in range(links):
                heard[r] += power_w * row[r]
            # Restored, not subtracted: a strong signal would round the noise away.
            heard[t] = own_w


@inline
def sinr(power_w: float, gain: float, heard_w: float) -> float:
    return power_w * gain / heard_w


@inline
def add_channel(nats: float, excess: float, link_sinr: float) -> tuple[float, float]:
    """Add one channel to a rate held as `nats + log(1 + excess)`, so a sum of logs takes one logarithm."""
    excess += link_sinr + excess * link_sinr
    if excess > 1e100:
        return nats + math.log(excess), 0.0
    return nats, excess


@inline
def shannon_rate(nats: float, excess: float) -> float:
    """The sum of log2(1 + SINR) over the channels given to `add_channel`, in bit/s/Hz."""
    # log is much faster than log1p, and as accurate away from zero.
    return (nats + (math.log(1.0 + excess) if excess > 0.01 else math.log1p(excess))) * LOG2_E


@inline
def consumed_power(sent_w: float, ue_row: np.ndarray) -> float:
    return sent_w / ue_row[EFFICIENCY] + ue_row[CIRCUIT_POWER]


@inline
def energy_efficiency(rate: float, consumed_w: float) -> float:
    return rate / consumed_w if rate > 0.0 else 0.0


@inline
def qos_shortfall(rate: float, min_rate: float) -> float:
    """Zero if QoS is met, else the missing share of the minimum rate."""
    return 0.0 if rate >= min_rate * (1.0 - QOS_TOLERANCE) else 1.0 - rate / min_rate


@inline
def ue_outcome(
    table: np.ndarray, gains: np.ndarray, powers_w: np.ndarray, heard_w: np.ndarray, ue: int
) -> tuple[float, float]:
    """One UE's rate and consumed power."""
    link, first, last = links_of(ue, powers_w.shape[0], powers_w.shape[1])
    nats, excess, sent_w = 0.0, 0.0, 0.0
    for k in range(first, last):
        power_w, gain = powers_w[at(k), at(link)], gains[at(k), at(link), at(link)]
        sent_w += power_w
        nats, excess = add_channel(nats, excess, sinr(power_w, gain, heard_w[at(k), at(link)]))
    return shannon_rate(nats, excess), consumed_power(sent_w, table[ue])


@inline
def rate_loss_per_w(power_w: float, gain: float, heard_w: float) -> float:
    """How fast a link's rate falls as the interference at its receiver grows."""
    link_sinr = sinr(power_w, gain, heard_w)
    return LOG2_E * link_sinr / ((1.0 + link_sinr) * heard_w)


@inline
def harm_per_w(gains: np.ndarray, prices: np.ndarray, channel: int, link: int) -> float:
    """What one more watt on a link costs the others, at `prices` (K, L) per watt of interference."""
    total = 0.0
    for r in range(prices.shape[1]):
        total += gains[channel, link, r] * prices[channel, r] if r != link else 0.0
    return total


@inline
def keep_within_limits(table: np.ndarray, powers_w: np.ndarray) -> None:
    """Scale down, in place, the powers of each UE that is over its limit."""
    channels, links = powers_w.shape
    for pair in range(links - 1):
        sent_w, limit_w = 0.0, table[pair, MAX_POWER]
        for k in range(channels):
            sent_w += powers_w[k, pair]
        if sent_w > limit_w:
            # The margin covers rounding, in whatever order the caller sums.
            for k in range(channels):
                powers_w[k, pair] *= limit_w / sent_w * (1.0 - 4e-16 * channels)
    for k in range(channels):
        powers_w[k, links - 1] = min(powers_w[k, links - 1], table[links - 1 + k, MAX_POWER])


@dataclass(frozen=True)
class Measurement:
    """What a set of powers achieves. Leading axes are the batch.

    Attributes:
        sinr: per link, shape (..., K, N+1).
        interference_w: from other transmitters at each link's receiver, without noise, (..., K, N+1).
        rate: per UE in bit/s/Hz, shape (..., N+K).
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


@kernel
def _measure(
    start: int,
    stop: int,
    table: np.ndarray,
    gains: np.ndarray,
    powers_w: np.ndarray,
    per_link: np.ndarray,
    per_ue: np.ndarray,
) -> None:
    _, channels, links = powers_w.shape
    heard_w = np.empty((channels, links))
    for b in range(start, stop):
        cell_gains, cell_powers_w = gains[b], powers_w[b]
        interference(cell_gains, cell_powers_w, 0.0, per_link[1, b])
        interference(cell_gains, cell_powers_w, table[0, NOISE], heard_w)  # rounds as the game does
        for k in range(channels):
            for t in range(links):
                per_link[0, b, k, t] = sinr(cell_powers_w[k, t], cell_gains[k, t, t], heard_w[k, t])
        for ue in range(len(table)):
            rate, consumed_w = ue_outcome(table, cell_gains, cell_powers_w, heard_w, ue)
            per_ue[0, b, ue], per_ue[1, b, ue] = rate, consumed_w
            per_ue[2, b, ue] = energy_efficiency(rate, consumed_w)
            per_ue[3, b, ue] = qos_shortfall(rate, table[ue, MIN_RATE])


def measure(config: CellConfig, gains: ArrayLike, powers: ArrayLike) -> Measurement:
    """Evaluate `powers` (..., K, N+1), in watts, on `gains` (..., K, N+1, N+1). Batch axes broadcast.

    The powers are taken as given, even above the config's limits.
    """
    flat, powers_w, batch = flat_drops(config, gains, powers)
    per_link, per_ue = np.empty((2, *powers_w.shape)), np.empty((4, len(flat), config.num_ues))
    run_batch(_measure, len(flat), flat[0].size, cell_table(config), flat, powers_w, per_link, per_ue)
    link_sinr, interference_w = per_link.reshape(2, *batch, *config.powers_shape)
    rate, consumed_w, ee, shortfall = per_ue.reshape(4, *batch, config.num_ues)
    return Measurement(link_sinr, interference_w, rate, consumed_w, ee, shortfall == 0)


def within_threshold(config: CellConfig, interference_w: np.ndarray) -> np.ndarray:
    """Whether the interference at the base station, shape (..., K), respects `max_interference_w`."""
    limit_w = np.inf if config.max_interference_w is None else np.asarray(config.max_interference_w)
    return interference_w <= limit_w * (1 + QOS_TOLERANCE)
