"""Two centralised baselines for discrete actions: coordinate search, and matching with power control."""

import numpy as np

from d2d_gym.baselines.solvers.discrete_search import Drop, channel_merit, each_drop, improve, merit_of
from d2d_gym.baselines.solvers.network_ee import Prices
from d2d_gym.game.actions import Actions, level_power_w
from d2d_gym.support.jit import assign, kernel, subroutine

_SWEEPS = 10
_REMATCHES = 8


@kernel
def _sweep(drop: Drop, order: np.ndarray) -> float:
    """Give each UE its best action in this `order`, until no action changes. Return the score."""
    for _ in range(_SWEEPS):
        changed = False
        for u in order:
            changed |= not drop.halt[0] and improve(drop, drop.network.ues[u])
        if not changed:
            break
    return merit_of(drop)[1]


def _greedy(drop: Drop, out_w: np.ndarray) -> None:
    """Sweep from zero power, and from each level with every UE on its best channel. Keep the best result."""
    links = drop.network.links
    best = -np.inf
    snr = drop.network.by_ue(np.diagonal(drop.gains, 0, 1, 2) * links["max_power_w"], -1.0)
    best_channel_w = links["max_power_w"] * (snr.argmax(axis=1)[links["owner"]] == links["channel"])
    for share in (0.0, *drop.shares[:: 1 + len(drop.shares) // 10]):
        limits_w = drop.network.ues["max_power_w"][links["owner"]]
        drop.powers_w[:] = np.where(links["is_fixed"], limits_w, np.minimum(share * best_channel_w, limits_w))
        if (score := _sweep(drop, np.argsort(-snr.max(axis=1)))) > best:
            best = score
            out_w[:] = drop.powers_w


def greedy_discrete(actions: Actions, objective: int, gains: np.ndarray, prices: Prices) -> np.ndarray:
    """Return powers (B, K, L), by giving each UE in turn the action that maximises the score."""
    return each_drop(_greedy, actions, objective, gains, prices, np.zeros(gains.shape[:-1]))


@subroutine
def _control_power(drop: Drop, k: int, newcomer: int) -> float:
    """Give each UE on channel `k` its best level in turn, the `newcomer` first. Return their score."""
    links = drop.network.links[k]
    best = -np.inf
    for _ in range(_SWEEPS):
        before = best
        for turn in range(len(links)):
            t = (newcomer + turn) % len(links)
            is_on = t == newcomer or drop.powers_w[k, t] > 0.0 or links[t].is_cellular
            if is_on and not links[t].is_fixed:
                best_w = drop.powers_w[k, t]
                for share in drop.shares:
                    drop.powers_w[k, t] = level_power_w(share, drop.network.ues[links[t].owner])
                    value = channel_merit(drop, k)[1]
                    if value > best:
                        best = value
                        best_w = drop.powers_w[k, t]
                drop.powers_w[k, t] = best_w
        if best == before or drop.halt[0]:
            break
    return best


@kernel
def _assignment_weights(drop: Drop, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the score that each `free` link would add on each channel (F, K), and the powers (F, K, L)."""
    channels, links = drop.powers_w.shape
    added = np.empty((len(free), channels))
    powers_w = np.empty((len(free), channels, links))
    for k in range(channels):
        current_w = drop.powers_w[k].copy()
        current = channel_merit(drop, k)[1]
        for row, t in enumerate(free):
            added[row, k] = _control_power(drop, k, t) - current
            assign(powers_w[row, k], drop.powers_w[k])
            assign(drop.powers_w[k], current_w)
    return added, powers_w


def _assign(drop: Drop, free: np.ndarray) -> bool:
    """Assign at most one `free` link to each channel by the Hungarian method. Return whether any was."""
    from scipy.optimize import linear_sum_assignment

    added, powers_w = _assignment_weights(drop, free)
    rows, channels = linear_sum_assignment(added.clip(0), maximize=True)
    rows, channels = (each[added[rows, channels] > 0] for each in (rows, channels))
    drop.powers_w[channels] = powers_w[rows, channels]
    return len(rows) > 0


@kernel
def _score(drop: Drop) -> float:
    return merit_of(drop)[1]


def _match(drop: Drop, out_w: np.ndarray) -> None:
    is_pair = ~drop.network.links["is_cellular"][0]
    best = -np.inf
    for t in np.flatnonzero(~is_pair & ~drop.network.links["is_fixed"][0]):
        added, powers_w = _assignment_weights(drop, np.array([t]))
        drop.powers_w[:] = np.where(added[0, :, None] > 0, powers_w[0], drop.powers_w)
    for turn in range(_REMATCHES + 1):
        while not drop.halt[0] and _assign(drop, np.flatnonzero(is_pair & ~drop.powers_w.any(axis=0))):
            pass
        if (score := _score(drop)) > best:
            best = score
            out_w[:] = drop.powers_w
        drop.powers_w[:] = out_w
        for k, channel_w in enumerate(drop.powers_w):
            if len(on := np.flatnonzero(is_pair & (channel_w > 0))):
                channel_w[on[(turn + k * (turn // len(on))) % len(on)]] = 0.0


def matching(actions: Actions, objective: int, gains: np.ndarray, prices: Prices) -> np.ndarray:
    """Return powers (B, K, L), by rounds of Hungarian assignment that each add one pair per channel.

    The weight of a pair on a channel is the score that it adds, after power control on that channel. Then one
    pair at a time is removed from each channel, and the removed pairs are matched again.
    """
    return each_drop(_match, actions, objective, gains, prices, np.zeros(gains.shape[:-1]))
