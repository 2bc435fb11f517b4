"""Compute the SINR, rate and energy efficiency of given powers on a batch of drops."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.radio import physics
from d2d_gym.radio.arrays import with_batch
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import Form, Gains, flat_drops
from d2d_gym.radio.network import Network, network_of
from d2d_gym.support.jit import inline, no_alloc, over_batch, unsigned
from d2d_gym.support.threads import run_batch


class Achieved(NamedTuple):
    """The result of `achieve`. The first three fields are per link (B, K, L), the others per UE (B, U)."""

    interference_noise_w: np.ndarray
    sinr: np.ndarray
    link_rate: np.ndarray
    rate: np.ndarray
    ee: np.ndarray


@over_batch
@no_alloc
def _fill_interference(
    start: int, stop: int, gains: np.ndarray, powers_w: np.ndarray, noise_w: float, out_w: np.ndarray
) -> None:
    for b in range(start, stop):
        physics.fill_interference(gains[b], powers_w[b], noise_w, out_w[b])


def interference_at_receivers(gains: np.ndarray, powers_w: np.ndarray, noise_w: float = 0.0) -> np.ndarray:
    """Return the interference plus `noise_w` at each receiver. Like `powers_w`, it has shape (B, K, L)."""
    interference_noise_w = np.empty(powers_w.shape)
    _fill_interference(len(gains), gains.size // len(gains), gains, powers_w, noise_w, interference_noise_w)
    return interference_noise_w


@inline
def fill_sinr(
    start: int, stop: int, network: Network, gains: np.ndarray, powers_w: np.ndarray, out: Any
) -> None:
    """Fill `out.interference_noise_w` and `out.sinr`. Later stages do not need the gains."""
    links = network.links.flat
    for b in range(start, stop):
        physics.fill_interference(gains[b], powers_w[b], network.noise_w, out.interference_noise_w[b])
        drop = gains[b].flat
        direct = out.sinr[b].flat
        for j in range(len(links)):
            direct[j] = drop[unsigned(links[j].direct)]
    sent_w = powers_w[start:stop].flat
    interference_noise_w = out.interference_noise_w[start:stop].flat
    sinr = out.sinr[start:stop].flat
    for j in range(len(sinr)):  # one long loop, so that it vectorises
        sinr[j] = physics.sinr(sent_w[j], sinr[j], interference_noise_w[j])


@inline
def fill_shannon_rates(start: int, stop: int, network: Network, out: Any) -> None:
    """Fill `out.link_rate` from `out.sinr` with Shannon's formula, the default link model."""
    sinr = out.sinr[start:stop].flat
    rates = out.link_rate[start:stop].flat
    max_sinr = network.ues[0].max_sinr  # all UEs have one cap
    for j in range(len(rates)):
        rates[j] = physics.rate(min(sinr[j], max_sinr))


@inline
def sum_over_links(start: int, stop: int, network: Network, powers_w: np.ndarray, out: Any) -> None:
    """Fill each UE's `out.rate` and `out.ee` from `out.link_rate`."""
    for b in range(start, stop):
        for u in range(len(network.ues)):
            ue = network.ues[u]
            ue_rate = 0.0
            total_w = 0.0
            for k in range(ue.first_channel, ue.end_channel):
                ue_rate += out.link_rate[unsigned(b), unsigned(k), unsigned(ue.link)]
                total_w += powers_w[unsigned(b), unsigned(k), unsigned(ue.link)]
            out.rate[unsigned(b), u] = ue_rate
            out.ee[unsigned(b), u] = physics.energy_efficiency(ue_rate, physics.consumed_power(total_w, ue))


@no_alloc
def _achieve(
    start: int, stop: int, network: Network, gains: np.ndarray, powers_w: np.ndarray, out: Achieved
) -> None:
    fill_sinr(start, stop, network, gains, powers_w, out)
    fill_shannon_rates(start, stop, network, out)
    sum_over_links(start, stop, network, powers_w, out)


def achieve(network: Network, gains: np.ndarray, powers_w: np.ndarray) -> Achieved:
    """Evaluate `powers_w` (B, K, L) on `gains` (B, K, L, L). Both must already be checked and contiguous."""
    count, channels, links = shape = powers_w.shape
    per_ue = count, len(network.ues)
    out = Achieved(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(per_ue), np.empty(per_ue))
    run_batch(_achieve, count, channels * links * (links + 4), network, gains, powers_w, out)
    return out


def qos_met(network: Network, gains: np.ndarray, powers_w: np.ndarray) -> np.ndarray:
    """Return whether each UE reaches its minimum rate, shape (B, U)."""
    return physics.meets_qos(achieve(network, gains, powers_w).rate, network.ues["min_rate"])


@over_batch
@no_alloc
def _fill_sent(start: int, stop: int, ues: np.ndarray, powers_w: np.ndarray, out_w: np.ndarray) -> None:
    for b in range(start, stop):
        for u in range(len(ues)):
            out_w[b, u] = physics.transmit_power(powers_w[b], ues[u])


def transmit_powers(network: Network, powers_w: np.ndarray) -> np.ndarray:
    """Return each UE's total power, shape (B, U), for contiguous powers (B, K, L)."""
    sent_w = np.empty((len(powers_w), len(network.ues)))
    _fill_sent(len(sent_w), network.links.size, network.ues, powers_w, sent_w)
    return sent_w


@over_batch
@no_alloc
def _fill_consumed(start: int, stop: int, ues: np.ndarray, sent_w: np.ndarray, out_w: np.ndarray) -> None:
    for b in range(start, stop):
        for u in range(len(ues)):
            out_w[b, u] = physics.consumed_power(sent_w[b, u], ues[u])


def consumed_powers(network: Network, sent_w: np.ndarray) -> np.ndarray:
    """Return each UE's consumed power for total transmit powers `sent_w`. Both are contiguous, (B, U)."""
    consumed_w = np.empty(sent_w.shape)
    _fill_consumed(len(sent_w), sent_w.shape[1], network.ues, sent_w, consumed_w)
    return consumed_w


def within_threshold(network: Network, interference_w: np.ndarray) -> np.ndarray:
    """Whether the interference on each link, shape (..., K, L), respects its threshold."""
    return physics.keeps_threshold(interference_w, network.links["threshold_w"])


def interference_by_ue(network: Network, interference_noise_w: np.ndarray) -> np.ndarray:
    """Return the interference on each UE's first channel without the noise: (B, K, L) to (B, U)."""
    return interference_noise_w[:, network.ues["first_channel"], network.ues["link"]] - network.noise_w


def excess_of(thresholds_w: np.ndarray, interference_w: np.ndarray) -> np.ndarray:
    """Return `physics.threshold_excess` for arrays."""
    is_over = ~physics.keeps_threshold(interference_w, thresholds_w)
    return 1 - np.divide(thresholds_w, interference_w, out=np.ones(is_over.shape), where=is_over)


def excess_by_ue(network: Network, interference_noise_w: np.ndarray) -> np.ndarray:
    """Return the fraction of each UE's interference that is above its threshold: (B, K, L) to (B, U)."""
    if not network.has_thresholds:
        return np.zeros((len(interference_noise_w), len(network.ues)))
    return excess_of(network.ues["threshold_w"], interference_by_ue(network, interference_noise_w))


@dataclass(frozen=True)
class Measurement:
    """The result of `measure`. The leading axes of each array are the batch axes.

    Attributes:
        sinr: each link's linear SINR, shape (..., K, L). It is not capped by `max_sinr_db`.
        interference_w: the interference at each link's receiver, excluding noise. Shape (..., K, L).
        rate: each UE's rate in bit/s/Hz, shape (..., U).
        consumed_power_w: the power that each UE's amplifier and circuits consume, shape (..., U).
        ee: each UE's energy efficiency in bit/Hz/J, shape (..., U).
        qos_met: whether each UE reaches its minimum rate and, if `max_interference_w` is set, the
            interference at a cellular UE's base station is within it. Shape (..., U).
    """

    sinr: np.ndarray
    interference_w: np.ndarray
    rate: np.ndarray
    consumed_power_w: np.ndarray
    ee: np.ndarray
    qos_met: np.ndarray


def measure(config: CellConfig, gains: Gains, powers: ArrayLike, **form: Unpack[Form]) -> Measurement:
    """Compute the SINR, rate and energy efficiency of given powers, with Shannon's formula.

    Args:
        config: the radio settings.
        gains: linear power gains of shape (..., K, L, L), or a file that `load_gains` can read.
        powers: transmit powers in watts, shape (..., K, L). The leading axes broadcast with those of `gains`.
        **form: `axes`, `variable` and `unit`, as for `load_gains`.

    Returns:
        A `Measurement` with the fields `sinr`, `interference_w`, `rate`, `consumed_power_w`, `ee` and
        `qos_met`.
    """
    flat, powers_w, batch = flat_drops(config, gains, powers, form)
    network = network_of(config)
    achieved = achieve(network, flat, powers_w)
    is_within = excess_by_ue(network, achieved.interference_noise_w) == 0
    result = Measurement(
        sinr=achieved.sinr,
        interference_w=interference_at_receivers(flat, powers_w),
        rate=achieved.rate,
        consumed_power_w=consumed_powers(network, transmit_powers(network, powers_w)),
        ee=achieved.ee,
        qos_met=physics.meets_qos(achieved.rate, network.ues["min_rate"]) & is_within,
    )
    return with_batch(result, batch)
