"""Coordinate search for the score: give one link at a time the power that is best for the network."""

from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.network_ee import Prices
from d2d_gym.game.actions import DB_PER_UNIT
from d2d_gym.game.objectives import RewardSettings, ue_reward
from d2d_gym.radio import physics
from d2d_gym.radio.network import Network, Ue
from d2d_gym.support.jit import inline, kernel, subroutine
from d2d_gym.support.threads import run_stoppable

# Zero power, and the action range in steps of 2 dB, as fractions of the power limit.
_SHARES = np.append(0.0, 10 ** (np.arange(2 - 2 * DB_PER_UNIT, 1, 2) / 10))
_MIN_SHARE = 1.001 * 10 ** (-2 * DB_PER_UNIT / 10)
_SWEEPS = 6
# A margin for the rounding of an action.
_MARGIN = 1.0002


class _Point(NamedTuple):
    """One drop and its `powers_w`, with what they achieve per link (K, L) and per UE (U,)."""

    network: Network
    settings: RewardSettings
    price_per_w: float
    gains: np.ndarray
    powers_w: np.ndarray
    interference_noise_w: np.ndarray
    link_rate: np.ndarray
    rate: np.ndarray
    sent_w: np.ndarray


@inline
def _ue_score(point: _Point, ue: Ue, rate: float, sent_w: float, measured_w: float) -> float:
    consumed_w = physics.consumed_power(sent_w, ue)
    ee = physics.energy_efficiency(rate, consumed_w)
    shortfall = physics.qos_shortfall(rate, ue.min_rate * _MARGIN) if ue.min_rate > 0.0 else 0.0
    excess = physics.threshold_excess((measured_w - point.network.noise_w) * _MARGIN, ue.threshold_w)
    return (
        ue.weight * ue_reward(point.settings, rate, ee, max(shortfall, excess))
        - point.price_per_w * consumed_w
    )


@subroutine
def _measure(point: _Point) -> float:
    """Recompute `point` from its powers, and return its score."""
    network = point.network
    powers_w = point.powers_w
    score = 0.0
    physics.fill_interference(point.gains, powers_w, network.noise_w, point.interference_noise_w)
    for u, ue in enumerate(network.ues):
        point.rate[u] = 0.0
        point.sent_w[u] = physics.transmit_power(powers_w, ue)
        t = ue.link
        for k in range(ue.first_channel, ue.end_channel):
            sinr = physics.capped_sinr(
                powers_w[k, t], point.gains[k, t, t], point.interference_noise_w[k, t], ue
            )
            point.link_rate[k, t] = physics.rate(sinr)
            point.rate[u] += point.link_rate[k, t]
        score += _ue_score(
            point, ue, point.rate[u], point.sent_w[u], point.interference_noise_w[ue.first_channel, t]
        )
    return score


@subroutine
def _try(point: _Point, k: int, t: int, power_w: float, keep: bool) -> float:
    """Return the score of the UEs on channel `k` if link `t` uses `power_w`. `keep` applies the change."""
    network = point.network
    change_w = power_w - point.powers_w[k, t]
    score = 0.0
    for r, link in enumerate(network.links[k]):
        link_w = power_w if r == t else point.powers_w[k, r]
        u = link.owner
        if link_w == 0.0 and r != t and not keep and link.threshold_w == np.inf:
            continue
        measured_w = max(
            point.interference_noise_w[k, r] + change_w * point.gains[k, t, r] * (r != t), network.noise_w
        )
        link_rate = physics.rate(
            physics.capped_sinr(link_w, point.gains[k, r, r], measured_w, network.ues[u])
        )
        rate = max(point.rate[u] + link_rate - point.link_rate[k, r], 0.0)
        sent_w = max(point.sent_w[u] + change_w * (r == t), 0.0)
        score += _ue_score(point, network.ues[u], rate, sent_w, measured_w)
        if keep:
            point.interference_noise_w[k, r] = measured_w
            point.link_rate[k, r] = link_rate
            point.rate[u] = rate
            point.sent_w[u] = sent_w
            point.powers_w[k, r] = link_w
    return score


@inline
def _max_allowed_w(point: _Point, k: int, t: int) -> float:
    """Return the highest power that a link can use within the interference thresholds of its channel."""
    room_w = np.inf
    for r, link in enumerate(point.network.links[k]):
        if r != t and link.threshold_w < np.inf:
            spare_w = link.threshold_w - (point.interference_noise_w[k, r] - point.network.noise_w)
            room_w = min(room_w, spare_w / point.gains[k, t, r])
    return point.powers_w[k, t] + room_w


@subroutine
def _improve(point: _Point, k: int, t: int) -> bool:
    """Give a link its best power: a grid level, or the power that just meets its QoS or a threshold.

    Return whether the power changed.
    """
    u = point.network.links[k, t].owner
    current_w = point.powers_w[k, t]
    ue = point.network.ues[u]
    if ue.is_fixed:
        return False
    best_w = current_w
    best = _try(point, k, t, current_w, False)
    missing_rate = ue.min_rate - (point.rate[u] - point.link_rate[k, t])
    needed_w = (
        (2.0 ** min(missing_rate, 200.0) - 1.0) * point.interference_noise_w[k, t] / point.gains[k, t, t]
    )
    room_w = ue.max_power_w - (point.sent_w[u] - current_w)
    allowed_w = _max_allowed_w(point, k, t)
    edges_w = needed_w if missing_rate > 0.0 else -1.0, allowed_w if allowed_w < np.inf else -1.0
    for level in range(len(_SHARES) + len(edges_w)):
        candidate_w = (
            _SHARES[level] * ue.full_power_w if level < len(_SHARES) else edges_w[level - len(_SHARES)]
        )
        power_w = min(candidate_w, room_w)
        if power_w == 0.0 or power_w >= _MIN_SHARE * ue.full_power_w:
            score = _try(point, k, t, power_w, False)
            if score > best + 1e-9 * abs(best):
                best = score
                best_w = power_w
    _try(point, k, t, best_w, True)
    return best_w != current_w


@kernel
def _search(
    start: int,
    stop: int,
    halt: np.ndarray,
    network: Network,
    objective: int,
    prices: Prices,
    gains: np.ndarray,
    order: np.ndarray,
    powers_w: np.ndarray,
    scores: np.ndarray,
) -> None:
    shape = network.links.shape
    ues = len(network.ues)
    space = np.empty(shape), np.empty(shape), np.empty(ues), np.empty(ues)
    for b in range(start, stop):
        settings = RewardSettings(1.0, prices.miss[b], objective)
        point = _Point(network, settings, prices.per_w[b], gains[b], powers_w[b], *space)
        for _ in range(_SWEEPS):
            _measure(point)
            changed = False
            for j in order[b]:
                changed |= not halt[0] and _improve(point, j // shape[1], j % shape[1])
            if not changed:
                break
        scores[b] = _measure(point)


def coordinate_search(
    network: Network, objective: int, gains: np.ndarray, prices: Prices, starts_w: list[np.ndarray]
) -> np.ndarray:
    """Return the best powers (B, K, L) that sweeps over the links, strongest first, reach from any start."""
    results_w = np.array([np.broadcast_to(start_w, gains.shape[:-1]) for start_w in starts_w], order="C")
    np.copyto(results_w, network.even_split_w, where=network.links["is_fixed"])
    scores = np.empty(results_w.shape[:2])
    received_w = np.diagonal(gains, axis1=2, axis2=3) * network.links["max_power_w"]
    order = np.argsort(-received_w.reshape(len(gains), -1), kind="stable")  # Numba compiles its sort slowly
    work = 20 * _SWEEPS * len(_SHARES) * gains[0].size
    for powers_w, start_scores in zip(results_w, scores, strict=True):
        run_stoppable(
            _search, len(gains), work, work, network, objective, prices, gains, order, powers_w, start_scores
        )
    return results_w[scores.argmax(axis=0), np.arange(len(gains))]


def greedy(network: Network, objective: int, gains: np.ndarray, prices: Prices) -> np.ndarray:
    """Return the powers (B, K, L) of coordinate search from silence, from low power and from full power."""
    starts_w = [share * network.even_split_w for share in (0, 0.01, 1)]
    if network.has_thresholds:
        starts_w.append(_sharing_thresholds(network, gains, starts_w[1]))
    return coordinate_search(network, objective, gains, prices, starts_w)


def _sharing_thresholds(network: Network, gains: np.ndarray, powers_w: np.ndarray) -> np.ndarray:
    """Return `powers_w` (K, L) for each drop, lowered so that the links share each threshold equally.

    From any other start, the first links in the search would use up the whole threshold.
    """
    per_w = (gains * (1 - np.eye(gains.shape[-1])) / network.links["threshold_w"][:, None]).max(axis=-1)
    lowered_w = powers_w / np.maximum(powers_w * per_w * (per_w > 0).sum(axis=-1, keepdims=True), 1)
    return lowered_w * (lowered_w >= _MIN_SHARE * network.links["max_power_w"])
