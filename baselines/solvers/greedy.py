"""Greedy starting points for drops in which most links should stay silent."""

from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.lagrangian import Problem
from d2d_gym.baselines.solvers.welfare import ue_welfare
from d2d_gym.radio.physics import consumed_power, rate, sinr
from d2d_gym.support.jit import allocating_subroutine, inline, subroutine


class _Channel(NamedTuple):
    """One channel's `gains` (L, L), and each link's powers when on and its interference plus noise."""

    objective: int
    max_sinr: float
    gains: np.ndarray
    on_w: np.ndarray
    consumed_w: np.ndarray
    interference_noise_w: np.ndarray
    halt: np.ndarray


@inline
def _link_welfare(channel: _Channel, t: int, interference_noise_w: float) -> float:
    link_rate = rate(min(sinr(channel.on_w[t], channel.gains[t, t], interference_noise_w), channel.max_sinr))
    return ue_welfare(channel.objective, link_rate, channel.consumed_w[t])


@subroutine
def _grow(channel: _Channel, first: int, order: np.ndarray) -> tuple[float, int]:
    """Switch on link `first`, and then whichever link raises the welfare most, until none does.

    Return the welfare and the number of active links. The active links are moved to the front of `order`.
    """
    gains = channel.gains
    on_w = channel.on_w
    interference_noise_w = channel.interference_noise_w
    for t in range(len(order)):
        order[t] = t
    value = _link_welfare(channel, first, interference_noise_w[first])
    best_index = first
    for count in range(1, len(order) + 1):
        added = order[best_index]
        order[best_index] = order[count - 1]
        order[count - 1] = added
        for r in range(len(order)):
            interference_noise_w[r] += on_w[added] * gains[added, r] if r != added else 0.0
        before = value
        for trial in range(count, len(order)):
            t = order[trial]
            total = _link_welfare(channel, t, interference_noise_w[t])
            for r in order[:count]:
                total += _link_welfare(channel, r, interference_noise_w[r] + on_w[t] * gains[t, r])
            if total > value:
                value = total
                best_index = trial
        if value == before or channel.halt[0]:
            break
    return value, count


@allocating_subroutine
def greedy_starts(problem: Problem, on_w: np.ndarray, seeds: int, count: int) -> np.ndarray:
    """Return powers (count, K, L) in which each link is silent, or has its power in `on_w` (K, L).

    Each channel is searched separately, from each of its `seeds` strongest links. The best distinct results
    are kept.
    """
    network = problem.network
    (channels, links) = on_w.shape
    starts_w = np.zeros((count, channels, links))
    consumed_w = np.empty(links)
    for k in range(channels):
        for t, link in enumerate(network.links[k]):
            consumed_w[t] = consumed_power(on_w[k, t], network.ues[link.owner])
        firsts = np.argsort(-on_w[k] * np.diag(problem.gains[k]))[:seeds]
        values = np.empty(len(firsts))
        num_active = np.empty_like(firsts)
        orders = np.empty((len(firsts), links), np.int64)
        for seed, first in enumerate(firsts):
            noise_w = np.full(links, network.noise_w)
            objective_and_cap = problem.objective, network.ues[0].max_sinr
            channel = _Channel(
                *objective_and_cap, problem.gains[k], on_w[k], consumed_w, noise_w, problem.halt
            )
            values[seed], num_active[seed] = _grow(channel, first, orders[seed])
        for start in range(count if len(firsts) else 0):
            best = values.argmax()
            for t in orders[best, : num_active[best]]:
                starts_w[start, k, t] = on_w[k, t]
            values[values >= values[best] * (1 - 1e-9)] = -1.0
    return starts_w
