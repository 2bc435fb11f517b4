"""The best choices from a menu: exact in small cells, else iterated local search.

A UE then sends on one channel, so the welfare is a sum over channels, and a move changes two of them at most.
Allocations rank first by the thresholds that they keep, then by the QoS that they meet, then by welfare.
Unless the price of a missed QoS is `HARD`, they rank by the score alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.network_ee import Prices, usual_prices
from d2d_gym.baselines.solvers.responses import response_among
from d2d_gym.baselines.solvers.welfare import HARD, ue_welfare
from d2d_gym.game.actions import Actions, level_power_w, share_of_limit
from d2d_gym.game.objectives import RewardSettings, ue_reward
from d2d_gym.radio import physics
from d2d_gym.radio.draws import SEARCH, child, uniform_at
from d2d_gym.radio.measurement import interference_at_receivers, within_threshold
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import interference_at, meets_qos, qos_shortfall, rate
from d2d_gym.support.jit import assign, compiled_for, inline, kernel, record, subroutine
from d2d_gym.support.threads import run_stoppable

# The most channel states, K (levels + 1)^L, for which the search is exact.
MAX_EXACT = 400_000
_OPTION = record(grade=int, value=float, digits=int)
_WORST = -(2**40)
# A small cell gets more perturbations than the least, up to this many gains read in one pass of each.
_LEAST_PERTURBATIONS = 150
_READ_BUDGET = 4_000_000
_PERTURBED_UES = 3
# A grade, which counts thresholds and QoS, and a welfare.
Merit = tuple[int, float]


class Drop(NamedTuple):
    """One drop, the `shares` of a limit that the menu offers, and the `powers_w` (K, L) in hand.

    `halt` is that of `run_stoppable`.
    """

    network: Network
    objective: int
    miss_price: float
    price_per_w: float
    shares: np.ndarray
    gains: np.ndarray
    powers_w: np.ndarray
    halt: np.ndarray


@subroutine
def channel_merit(drop: Drop, k: int) -> Merit:
    """Return what the UEs on channel `k` have, beyond what they would have in silence."""
    network = drop.network
    grade = 0
    value = 0.0
    for t in range(drop.powers_w.shape[1]):
        link = network.links[k, t]
        power_w = drop.powers_w[k, t]
        if power_w == 0.0 and link.threshold_w == np.inf:
            continue
        ue = network.ues[link.owner]
        interference_w = interference_at(drop.gains, drop.powers_w, 0.0, k, t)
        link_sinr = physics.capped_sinr(power_w, drop.gains[k, t, t], interference_w + network.noise_w, ue)
        ue_rate = rate(link_sinr)
        consumed_w = physics.consumed_power(power_w, ue)
        if drop.miss_price < HARD:
            settings = RewardSettings(1.0, drop.miss_price, drop.objective)
            ee = physics.energy_efficiency(ue_rate, consumed_w)
            excess = physics.threshold_excess(interference_w, link.threshold_w)
            shortfall = max(qos_shortfall(ue_rate, ue.min_rate), excess)
            value += ue.weight * ue_reward(settings, ue_rate, ee, shortfall)
            value -= drop.price_per_w * power_w / ue.pa_efficiency
            value -= ue.weight * ue_reward(settings, 0.0, 0.0, qos_shortfall(0.0, ue.min_rate))
            continue
        grade += int(meets_qos(ue_rate, ue.min_rate)) - int(meets_qos(0.0, ue.min_rate))
        grade -= (len(network.ues) + 1) * int(interference_w > link.threshold_w)
        value += ue_welfare(drop.objective, ue_rate, consumed_w) - ue_welfare(drop.objective, 0.0, consumed_w)
    return grade, value


@inline
def merit_of(drop: Drop) -> Merit:
    grade = 0
    value = 0.0
    for k in range(len(drop.powers_w)):
        own = channel_merit(drop, k)
        grade = grade + own[0]
        value = value + own[1]
    return grade, value


@inline
def _num_choices(drop: Drop, ue: Ue) -> int:
    return 1 + (ue.end_channel - ue.first_channel) * len(drop.shares)


@inline
def _choose(drop: Drop, ue: Ue, choice: int) -> None:
    """Give a UE one choice. They are numbered as in the menu, but over its own channels only."""
    if ue.is_fixed:
        return
    channel, level = divmod(choice - 1, len(drop.shares))
    for k in range(ue.first_channel, ue.end_channel):
        is_chosen = k - ue.first_channel == channel
        drop.powers_w[k, ue.link] = level_power_w(drop.shares[level], ue) if is_chosen else 0.0


@subroutine
def improve(drop: Drop, ue: Ue) -> bool:
    """Give one UE the choice that is best for all; return whether that is a gain."""
    if ue.is_fixed:
        return False
    held_w = 0.0
    held_channel = -1
    for k in range(ue.first_channel, ue.end_channel):
        if drop.powers_w[k, ue.link] > 0.0:
            held_w = drop.powers_w[k, ue.link]
            held_channel = k
    held = (0, 0.0)
    best = (0, 0.0)
    best_choice = 0
    for k in range(ue.first_channel, ue.end_channel):
        drop.powers_w[k, ue.link] = 0.0
        without = channel_merit(drop, k)
        for level, share in enumerate(drop.shares):
            drop.powers_w[k, ue.link] = level_power_w(share, ue)
            grade, value = channel_merit(drop, k)
            added = grade - without[0], value - without[1]
            if k == held_channel and drop.powers_w[k, ue.link] == held_w:
                held = added
            if added > best:
                best = added
                best_choice = 1 + (k - ue.first_channel) * len(drop.shares) + level
    _choose(drop, ue, best_choice)
    return best > (held[0], held[1] + 1e-9 * abs(held[1]))


@subroutine
def _climb(drop: Drop, first_ue: int) -> None:
    ues = drop.network.ues
    unchanged = 0
    for turn in range(first_ue, first_ue + 50 * len(ues)):
        unchanged = 1 if improve(drop, ues[turn % len(ues)]) else unchanged + 1
        if unchanged >= len(ues) or drop.halt[0]:
            break


@subroutine
def _perturb(drop: Drop, number: int) -> None:
    """Give some UEs a random choice, and climb from there. Number 0 moves no one."""
    ues = drop.network.ues
    key = child(SEARCH, number)
    for draw in range(_PERTURBED_UES + number % len(ues) // 2 if number else 0):
        ue = ues[int(uniform_at(key, 2 * draw + 1) * len(ues))]
        _choose(drop, ue, int(uniform_at(key, 2 * draw + 2) * _num_choices(drop, ue)))
    _climb(drop, int(uniform_at(key, 0) * len(ues)))


@kernel
def _search_locally(drop: Drop, best_w: np.ndarray) -> None:
    best = merit_of(drop)
    reads = drop.gains.size * len(drop.shares) * len(drop.network.ues)
    for number in range(max(_LEAST_PERTURBATIONS, _READ_BUDGET // reads)):
        if drop.halt[0]:
            return
        assign(drop.powers_w, best_w)
        _perturb(drop, number)
        merit = merit_of(drop)
        if merit > best:
            best = merit
            assign(best_w, drop.powers_w)


@inline
def _set_channel(drop: Drop, k: int, digits: int) -> int:
    """Give each link the level of its digit. Return, as bits, the senders that could use another channel."""
    taken = 0
    for t, link in enumerate(drop.network.links[k]):
        digits, level = divmod(digits, len(drop.shares) + 1)
        if link.is_fixed:
            continue
        drop.powers_w[k, t] = (
            level_power_w(drop.shares[level - 1], drop.network.ues[link.owner]) if level else 0.0
        )
        taken |= int(level > 0 and not link.is_cellular) << t
    return taken


@kernel
def _search_fully(drop: Drop, best_w: np.ndarray) -> None:
    """Find each channel's best levels for every set of pairs, then the best way to share the pairs out."""
    channels, links = best_w.shape
    alone = np.zeros(1 << links, _OPTION)
    # The best on k channels with a set of pairs, or with fewer.
    so_far = np.zeros((channels + 1, 1 << links), _OPTION)
    for k in range(channels):
        for taken in range(1 << links):
            alone[taken].grade = so_far[k + 1, taken].grade = _WORST
        for digits in range((len(drop.shares) + 1) ** links):
            taken = _set_channel(drop, k, digits)
            _offer(alone[taken], channel_merit(drop, k), digits)
        for offered in range(1 << links):
            taken = offered
            for _ in range(1 << links):  # through the subsets of those offered
                own = alone[taken]
                rest = so_far[k, offered & ~taken]
                _offer(so_far[k + 1, offered], (own.grade + rest.grade, own.value + rest.value), own.digits)
                if taken == 0:
                    break
                taken = (taken - 1) & offered
    offered = (1 << links) - 1
    for k in range(channels - 1, -1, -1):
        offered &= ~_set_channel(drop, k, so_far[k + 1, offered].digits)
    assign(best_w, drop.powers_w)


@inline
def _offer(option: Any, merit: Merit, digits: int) -> None:
    if merit > (option.grade, option.value):
        option.grade = merit[0]
        option.value = merit[1]
        option.digits = digits


def each_drop(
    rule: Callable[[Drop, np.ndarray], None],
    actions: Actions,
    objective: int,
    gains: np.ndarray,
    prices: Prices,
    powers_w: np.ndarray,
) -> np.ndarray:
    """Let `rule(drop, out_w)` improve `powers_w` (B, K, L) in place, drop by drop. Return them."""
    network = actions.network
    shares = np.array([share_of_limit(action) for action in actions.discrete_levels])

    np.copyto(powers_w, network.even_split_w, where=network.links["is_fixed"])

    def drop(b: int, halt: np.ndarray) -> Drop:
        return Drop(
            network, objective, prices.miss[b], prices.per_w[b], shares, gains[b], powers_w[b].copy(), halt
        )

    def solve(start: int, stop: int, halt: np.ndarray) -> None:
        for b in range(start, stop):
            if not halt[0]:
                rule(drop(b, halt), powers_w[b])

    if hasattr(rule, "compile"):
        compiled_for(rule, drop(0, np.zeros(1, bool)), powers_w[0])  # here, not in a helper thread
    work = 20 * _LEAST_PERTURBATIONS * len(shares) * gains[0].size
    run_stoppable(solve, len(gains), work, work * gains.shape[-1] ** 2)
    return powers_w


def search_discrete(
    actions: Actions, objective: int, gains: np.ndarray, prices: Prices | None = None, start_w: Any = None
) -> np.ndarray:
    """Return the best powers (B, K, L) found for `gains` (B, K, L, L), by default from the equilibrium.

    Without `prices`, QoS is a constraint.
    """
    network = actions.network
    prices = prices or usual_prices(HARD, len(gains))
    (channels, links) = actions.network.links.shape
    start_w = equilibrium(network, response_among(actions), gains).powers if start_w is None else start_w
    # No single move may bring a loud channel back under its threshold, so its pairs start silent.
    loud = ~within_threshold(network, interference_at_receivers(gains, start_w)).all(axis=-1, keepdims=True)
    start_w[loud & ~network.links["is_cellular"]] = 0.0
    is_small = channels * max(len(actions.discrete_levels) + 1, 3) ** links <= MAX_EXACT
    return each_drop(
        _search_fully if is_small else _search_locally, actions, objective, gains, prices, start_w
    )
