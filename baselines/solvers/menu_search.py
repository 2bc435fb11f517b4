"""The best choices from a menu: every combination if they are few, else iterated local search.

A UE then sends on one channel, so the welfare is a sum over channels, and a move changes two of them at most.
Allocations rank first by the thresholds that they keep, then by the QoS that they meet, then by welfare.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.responses import rule_in
from d2d_gym.baselines.solvers.welfare import is_served, ue_welfare
from d2d_gym.game.actions import Actions, share_of_limit
from d2d_gym.radio.draws import SEARCH, child, uniform_at
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import consumed_power, heard_at, rate, sinr
from d2d_gym.support.jit import assign, inline, kernel, lean
from d2d_gym.support.threads import run_batch

MAX_EXHAUSTIVE = 50_000
_KICKS, _KICKED_UES = 150, 3
# A grade, which counts thresholds and QoS, and a welfare.
Merit = tuple[int, float]


class _Cell(NamedTuple):
    """One drop, the `shares` of a limit that the menu offers, and the `powers_w` (K, L) in hand."""

    network: Network
    objective: int
    shares: np.ndarray
    gains: np.ndarray
    powers_w: np.ndarray


@lean
def _channel_merit(cell: _Cell, k: int) -> Merit:
    """What the UEs on channel `k` have, beyond what they would have in silence."""
    network, grade, value = cell.network, 0, 0.0
    for t in range(cell.powers_w.shape[1]):
        link, power_w = network.links[k, t], cell.powers_w[k, t]
        if power_w == 0.0 and link.threshold_w == np.inf:
            continue
        ue, loud_w = network.ues[link.owner], heard_at(cell.gains, cell.powers_w, 0.0, k, t)
        link_sinr = sinr(power_w, cell.gains[k, t, t], loud_w + network.noise_w)
        ue_rate, consumed_w = rate(link_sinr), consumed_power(power_w, ue)
        grade += int(is_served(ue_rate, ue.min_rate)) - int(is_served(0.0, ue.min_rate))
        grade -= (len(network.ues) + 1) * int(loud_w > link.threshold_w)
        value += ue_welfare(cell.objective, ue_rate, consumed_w) - ue_welfare(cell.objective, 0.0, consumed_w)
    return grade, value


@inline
def _merit(cell: _Cell) -> Merit:
    grade, value = 0, 0.0
    for k in range(len(cell.powers_w)):
        own = _channel_merit(cell, k)
        grade, value = grade + own[0], value + own[1]
    return grade, value


@inline
def _num_choices(cell: _Cell, ue: Ue) -> int:
    return 1 + (ue.end_channel - ue.first_channel) * len(cell.shares)


@inline
def _choose(cell: _Cell, ue: Ue, choice: int) -> None:
    """Choices are numbered as in the menu, but over the UE's own channels only."""
    channel, level = divmod(choice - 1, len(cell.shares))
    for k in range(ue.first_channel, ue.end_channel):
        cell.powers_w[k, ue.link] = (
            cell.shares[level] * ue.max_power_w if k - ue.first_channel == channel else 0.0
        )


@lean
def _improve(cell: _Cell, ue: Ue) -> bool:
    """Give one UE the choice that is best for all; return whether that is a gain."""
    held_w, held_channel = 0.0, -1
    for k in range(ue.first_channel, ue.end_channel):
        if cell.powers_w[k, ue.link] > 0.0:
            held_w, held_channel = cell.powers_w[k, ue.link], k
    held, best, best_choice = (0, 0.0), (0, 0.0), 0
    for k in range(ue.first_channel, ue.end_channel):
        cell.powers_w[k, ue.link] = 0.0
        without = _channel_merit(cell, k)
        for level, share in enumerate(cell.shares):
            cell.powers_w[k, ue.link] = share * ue.max_power_w
            grade, value = _channel_merit(cell, k)
            added = grade - without[0], value - without[1]
            if k == held_channel and cell.powers_w[k, ue.link] == held_w:
                held = added
            if added > best:
                best, best_choice = added, 1 + (k - ue.first_channel) * len(cell.shares) + level
    _choose(cell, ue, best_choice)
    return best > (held[0], held[1] + 1e-9 * abs(held[1]))


@lean
def _climb(cell: _Cell, first_ue: int) -> None:
    ues, unchanged = cell.network.ues, 0
    for turn in range(first_ue, first_ue + 50 * len(ues)):
        unchanged = 1 if _improve(cell, ues[turn % len(ues)]) else unchanged + 1
        if unchanged >= len(ues):
            break


@lean
def _kick(cell: _Cell, number: int) -> None:
    """Give some UEs a random choice, and climb from there."""
    ues, key = cell.network.ues, child(SEARCH, number)
    for draw in range(_KICKED_UES + number % len(ues) // 2):
        ue = ues[int(uniform_at(key, 2 * draw + 1) * len(ues))]
        _choose(cell, ue, int(uniform_at(key, 2 * draw + 2) * _num_choices(cell, ue)))
    _climb(cell, int(uniform_at(key, 0) * len(ues)))


@kernel
def _search(
    start: int,
    stop: int,
    network: Network,
    objective: int,
    shares: np.ndarray,
    combinations: int,
    gains: np.ndarray,
    best_w: np.ndarray,
) -> None:
    """Improve `best_w` (B, K, L), by trying all `combinations`, or by kicks if that is 0."""
    for b in range(start, stop):
        cell = _Cell(network, objective, shares, gains[b], best_w[b].copy())
        best = _merit(cell)
        for number in range(combinations or _KICKS):
            if combinations:
                digits = number
                for ue in network.ues:
                    digits, choice = divmod(digits, _num_choices(cell, ue))
                    _choose(cell, ue, choice)
            elif number:
                assign(cell.powers_w, best_w[b])
                _kick(cell, number)
            else:
                _climb(cell, 0)
            merit = _merit(cell)
            if merit > best:
                best = merit
                assign(best_w[b], cell.powers_w)


def search_menu(actions: Actions, objective: int, gains: np.ndarray) -> np.ndarray:
    """Powers (B, K, L) for the sum of EE or of log EE on `gains` (B, K, L, L), from the equilibrium on."""
    network, shares = actions.network, np.array([share_of_limit(action) for action in actions.menu])
    combinations = math.prod((1 + network.usable.sum(axis=1) * len(shares)).tolist())
    best_w = equilibrium(network, rule_in(actions), gains).powers
    exhaustive = combinations if combinations <= MAX_EXHAUSTIVE else 0
    run_batch(
        _search,
        len(gains),
        20 * _KICKS * len(shares) * gains[0].size,
        network,
        objective,
        shares,
        exhaustive,
        gains,
        best_w,
    )
    return best_w
