"""The best choices from a menu: exact in small cells, else iterated local search.

A UE then sends on one channel, so the welfare is a sum over channels, and a move changes two of them at most.
Allocations rank first by the thresholds that they keep, then by the QoS that they meet, then by welfare.
"""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.responses import response_among
from d2d_gym.baselines.solvers.welfare import ue_welfare
from d2d_gym.game.actions import Actions, share_of_limit
from d2d_gym.radio.draws import SEARCH, child, uniform_at
from d2d_gym.radio.measurement import interference_at_receivers, within_threshold
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import consumed_power, interference_at, meets_qos, rate, sinr
from d2d_gym.support.jit import assign, compiled_for, inline, kernel, lean, record
from d2d_gym.support.threads import run_stoppable

# The most channel states, K (levels + 1)^L, for which the search is exact.
MAX_EXACT = 400_000
_OPTION, _WORST = record(grade=int, value=float, digits=int), -(2**40)
# A small cell gets more kicks than the least, up to this many gains read in one pass of each.
_LEAST_PERTURBATIONS, _READ_BUDGET, _PERTURBED_UES = 150, 4_000_000, 3
# A grade, which counts thresholds and QoS, and a welfare.
Merit = tuple[int, float]


class _Cell(NamedTuple):
    """One drop, the `shares` of a limit that the menu offers, and the `powers_w` (K, L) in hand.

    `halt` is that of `run_stoppable`.
    """

    network: Network
    objective: int
    shares: np.ndarray
    gains: np.ndarray
    powers_w: np.ndarray
    halt: np.ndarray


@lean
def _channel_merit(cell: _Cell, k: int) -> Merit:
    """What the UEs on channel `k` have, beyond what they would have in silence."""
    network, grade, value = cell.network, 0, 0.0
    for t in range(cell.powers_w.shape[1]):
        link, power_w = network.links[k, t], cell.powers_w[k, t]
        if power_w == 0.0 and link.threshold_w == np.inf:
            continue
        ue, interference_w = network.ues[link.owner], interference_at(cell.gains, cell.powers_w, 0.0, k, t)
        link_sinr = sinr(power_w, cell.gains[k, t, t], interference_w + network.noise_w)
        ue_rate, consumed_w = rate(link_sinr), consumed_power(power_w, ue)
        grade += int(meets_qos(ue_rate, ue.min_rate)) - int(meets_qos(0.0, ue.min_rate))
        grade -= (len(network.ues) + 1) * int(interference_w > link.threshold_w)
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
        if unchanged >= len(ues) or cell.halt[0]:
            break


@lean
def _perturb(cell: _Cell, number: int) -> None:
    """Give some UEs a random choice, and climb from there. The first kick moves no one."""
    ues, key = cell.network.ues, child(SEARCH, number)
    for draw in range(_PERTURBED_UES + number % len(ues) // 2 if number else 0):
        ue = ues[int(uniform_at(key, 2 * draw + 1) * len(ues))]
        _choose(cell, ue, int(uniform_at(key, 2 * draw + 2) * _num_choices(cell, ue)))
    _climb(cell, int(uniform_at(key, 0) * len(ues)))


@kernel
def _search_locally(cell: _Cell, best_w: np.ndarray) -> None:
    best = _merit(cell)
    reads = cell.gains.size * len(cell.shares) * len(cell.network.ues)
    for number in range(max(_LEAST_PERTURBATIONS, _READ_BUDGET // reads)):
        if cell.halt[0]:
            return
        assign(cell.powers_w, best_w)
        _perturb(cell, number)
        merit = _merit(cell)
        if merit > best:
            best = merit
            assign(best_w, cell.powers_w)


@inline
def _set_channel(cell: _Cell, k: int, digits: int) -> int:
    """Give each link the level of its digit. Return, as bits, the senders that could use another channel."""
    taken = 0
    for t, link in enumerate(cell.network.links[k]):
        digits, level = divmod(digits, len(cell.shares) + 1)
        cell.powers_w[k, t] = cell.shares[level - 1] * link.max_power_w if level else 0.0
        taken |= int(level > 0 and not link.is_cellular) << t
    return taken


@kernel
def _search_fully(cell: _Cell, best_w: np.ndarray) -> None:
    """Find each channel's best levels for every set of pairs, then the best way to share the pairs out."""
    channels, links = best_w.shape
    alone = np.zeros(1 << links, _OPTION)
    so_far = np.zeros(
        (channels + 1, 1 << links), _OPTION
    )  # the best on k channels with a set of pairs, or fewer
    for k in range(channels):
        for taken in range(1 << links):
            alone[taken].grade = so_far[k + 1, taken].grade = _WORST
        for digits in range((len(cell.shares) + 1) ** links):
            taken = _set_channel(cell, k, digits)
            _offer(alone[taken], _channel_merit(cell, k), digits)
        for offered in range(1 << links):
            taken = offered
            for _ in range(1 << links):  # through the subsets of those offered
                own, rest = alone[taken], so_far[k, offered & ~taken]
                _offer(so_far[k + 1, offered], (own.grade + rest.grade, own.value + rest.value), own.digits)
                if taken == 0:
                    break
                taken = (taken - 1) & offered
    offered = (1 << links) - 1
    for k in range(channels - 1, -1, -1):
        offered &= ~_set_channel(cell, k, so_far[k + 1, offered].digits)
    assign(best_w, cell.powers_w)


@inline
def _offer(option: Any, merit: Merit, digits: int) -> None:
    if merit > (option.grade, option.value):
        option.grade, option.value, option.digits = merit[0], merit[1], digits


def search_menu(actions: Actions, objective: int, gains: np.ndarray) -> np.ndarray:
    """Powers (B, K, L) for the sum of EE or of log EE on `gains` (B, K, L, L), from the equilibrium on."""
    network, shares = actions.network, np.array([share_of_limit(action) for action in actions.menu])
    (channels, links), best_w = (
        network.links.shape,
        equilibrium(network, response_among(actions), gains).powers,
    )
    # No single move may bring a loud channel back under its threshold, so its pairs start silent.
    loud = ~within_threshold(network, interference_at_receivers(gains, best_w)).all(axis=-1, keepdims=True)
    best_w[loud & ~network.links["is_cellular"]] = 0.0
    search = _search_fully if channels * max(len(shares) + 1, 3) ** links <= MAX_EXACT else _search_locally

    def cell(b: int, halt: np.ndarray) -> _Cell:
        return _Cell(network, objective, shares, gains[b], best_w[b].copy(), halt)

    def search_drops(start: int, stop: int, halt: np.ndarray) -> None:
        for b in range(start, stop):
            if halt[0]:
                return
            search(cell(b, halt), best_w[b])

    compiled_for(search, cell(0, np.zeros(1, bool)), best_w[0])  # here, not in a helper thread
    work = 20 * _LEAST_PERTURBATIONS * len(shares) * gains[0].size
    run_stoppable(search_drops, len(gains), work, work * links**2)
    return best_w
