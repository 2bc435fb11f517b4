"""Weighted sum-rate maximisation by weighted MMSE, with one power limit per UE. QoS is ignored."""

import math

import numpy as np

from d2d_gym.baselines.solvers.responses import of_drop, with_batch_axis
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import fill_interference, sinr
from d2d_gym.support.jit import inline, kernel, subroutine
from d2d_gym.support.threads import run_stoppable

_NEWTON_STEPS = 12


@inline
def _fill_within_limit(ue: Ue, numer: np.ndarray, denom: np.ndarray, powers_w: np.ndarray) -> None:
    """Set a UE's amplitudes to numer / (denom + mu), with the smallest mu that respects its power limit."""
    t = ue.link
    mu = 0.0
    for k in range(ue.first_channel, ue.end_channel):
        mu = max(mu, numer[k, t] / math.sqrt(ue.max_power_w) - denom[k, t])
    # Newton's steps on 1 / sqrt(total power) approach mu from below.
    for _ in range(_NEWTON_STEPS):
        total_w = 0.0
        slope = 1e-300
        for k in range(ue.first_channel, ue.end_channel):
            powers_w[k, t] = (numer[k, t] / (denom[k, t] + mu)) ** 2
            total_w += powers_w[k, t]
            slope += powers_w[k, t] / (denom[k, t] + mu)
        excess = math.sqrt(total_w / ue.max_power_w) - 1.0
        if excess < 1e-12:
            break
        mu += excess * total_w / slope


@subroutine
def _run_round(network: Network, gains: np.ndarray, powers_w: np.ndarray, scratch: np.ndarray) -> None:
    measured_w, by_receiver, numer, denom, max_gain = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    channels, links = powers_w.shape
    fill_interference(gains, powers_w, network.noise_w, measured_w)
    for k in range(channels):
        # These follow from each link's MMSE receiver, and its MSE weight of 1 + SINR.
        for r in range(links):
            weight = network.ues[network.links[k, r].owner].weight
            link_sinr = sinr(powers_w[k, r], gains[k, r, r], measured_w[k, r])
            numer[k, r] = weight * math.sqrt(powers_w[k, r]) * gains[k, r, r] / measured_w[k, r]
            by_receiver[k, r] = weight * link_sinr / (measured_w[k, r] * (1.0 + link_sinr))
        for t in range(links):
            total = 1e-100
            for r in range(links if numer[k, t] > 0.0 else 0):
                total += gains[k, t, r] * by_receiver[k, r]
            denom[k, t] = total
    for ue in network.ues:
        if ue.max_power_w > 0.0 and not ue.is_fixed:
            _fill_within_limit(ue, numer, denom, powers_w)
    for k in range(channels):
        for t in range(links):
            # The power of an unused link decays but never reaches 0, so cut it off here.
            if (
                powers_w[k, t] * max_gain[k, t] <= 1e-12 * network.noise_w
                and not network.links[k, t].is_fixed
            ):
                powers_w[k, t] = 0.0


@kernel
def _solve(
    start: int,
    stop: int,
    halt: np.ndarray,
    network: Network,
    rounds: int,
    gains: np.ndarray,
    powers_w: np.ndarray,
) -> None:
    scratch = np.empty((5, *network.links.shape))
    for b in range(start, stop):
        drop = of_drop(network, b)
        for ue in drop.ues:
            for k in range(ue.first_channel, ue.end_channel):
                powers_w[b, k, ue.link] = ue.max_power_w / (ue.end_channel - ue.first_channel)
                scratch[4, k, ue.link] = gains[b, k, ue.link].max()
        for _ in range(rounds):
            if not halt[0]:
                _run_round(drop, gains[b], powers_w[b], scratch)


def solve_wmmse(network: Network, gains: np.ndarray, rounds: int = 100) -> np.ndarray:
    """Return powers (B, K, L) in watts for gains (B, K, L, L), starting from an even split of each limit.

    The network's `ues`, which hold the limits and weights, may differ from drop to drop: (B, U).
    """
    powers_w = np.empty(gains.shape[:-1])
    work = 4 * rounds * gains[0].size
    run_stoppable(_solve, len(gains), work, work, with_batch_axis(network), rounds, gains, powers_w)
    return powers_w
