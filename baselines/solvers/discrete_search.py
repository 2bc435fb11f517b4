"""The best discrete actions, by exact search in small networks and iterated local search in larger ones.

Each UE transmits on one channel, so the welfare is a sum over channels, and one UE's action affects at most
two of them. If the price of a missed QoS is `HARD`, allocations are ranked first by the thresholds that they
respect, then by the QoS that they meet, and then by welfare. Otherwise they are ranked by the score alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.network_ee import Prices, default_prices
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
# Small networks get extra perturbations, until one sweep per perturbation reads `_READ_BUDGET` gains in all.
_MIN_PERTURBATIONS = 150
_READ_BUDGET = 4_000_000
_PERTURBED_UES = 3
# A grade, which counts thresholds and QoS, and a welfare.
Merit = tuple[int, float]


class Drop(NamedTuple):
    """One drop, its discrete power levels as `shares` of the power limit, and its current `powers_w` (K, L).

    `halt` is the stop flag of `run_stoppable`.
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
    """Return the merit of the UEs on channel `k`, relative to their merit at zero power."""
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
        merit = channel_merit(drop, k)
        grade = grade + merit[0]
        value = value + merit[1]
    return grade, value


@inline
def _num_choices(drop: Drop, ue: Ue) -> int:
    return 1 + (ue.end_channel - ue.first_channel) * len(drop.shares)


@inline
def _choose(drop: Drop, ue: Ue, choice: int) -> None:
    """Apply one discrete action for a UE. The numbering counts only the channels that the UE may use."""
    if ue.is_fixed:
        return
    channel, level = divmod(choice - 1, len(drop.shares))
    for k in range(ue.first_channel, ue.end_channel):
        is_chosen = k - ue.first_channel == channel
        drop.powers_w[k, ue.link] = level_power_w(drop.shares[level], ue) if is_chosen else 0.0


@subroutine
def improve(drop: Drop, ue: Ue) -> bool:
    """Give one UE the action that is best for the network, and return whether the merit improved."""
    if ue.is_fixed:
        return False
    current_w = 0.0
    current_channel = -1
    for k in range(ue.first_channel, ue.end_channel):
        if drop.powers_w[k, ue.link] > 0.0:
            current_w = drop.powers_w[k, ue.link]
            current_channel = k
    current = (0, 0.0)
    best = (0, 0.0)
    best_choice = 0
    for k in range(ue.first_channel, ue.end_channel):
        drop.powers_w[k, ue.link] = 0.0
        without = channel_merit(drop, k)
        for level, share in enumerate(drop.shares):
            drop.powers_w[k, ue.link] = level_power_w(share, ue)
            grade, value = channel_merit(drop, k)
            added = grade - without[0], value - without[1]
            if k == current_channel and drop.powers_w[k, ue.link] == current_w:
                current = added
            if added > best:
                best = added
                best_choice = 1 + (k - ue.first_channel) * len(drop.shares) + level
    _choose(drop, ue, best_choice)
    return best > (current[0], current[1] + 1e-9 * abs(current[1]))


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
    """Give some UEs a random action, and search locally from there. Number 0 perturbs no UE."""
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
    for number in range(max(_MIN_PERTURBATIONS, _READ_BUDGET // reads)):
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
    """Give each link the power level of its digit. Return a bit mask of the pairs that transmit."""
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
    """Find each channel's best levels for every set of pairs, then the best assignment of pairs."""
    channels, links = best_w.shape
    on_channel = np.zeros(1 << links, _OPTION)
    # The best result on the first k channels, for each set of pairs or any of its subsets.
    so_far = np.zeros((channels + 1, 1 << links), _OPTION)
    for k in range(channels):
        for taken in range(1 << links):
            on_channel[taken].grade = so_far[k + 1, taken].grade = _WORST
        for digits in range((len(drop.shares) + 1) ** links):
            taken = _set_channel(drop, k, digits)
            _keep_if_better(on_channel[taken], channel_merit(drop, k), digits)
        for available in range(1 << links):
            taken = available
            for _ in range(1 << links):  # loop over the subsets of `available`
                option = on_channel[taken]
                rest = so_far[k, available & ~taken]
                _keep_if_better(
                    so_far[k + 1, available],
                    (option.grade + rest.grade, option.value + rest.value),
                    option.digits,
                )
                if taken == 0:
                    break
                taken = (taken - 1) & available
    available = (1 << links) - 1
    for k in range(channels - 1, -1, -1):
        available &= ~_set_channel(drop, k, so_far[k + 1, available].digits)
    assign(best_w, drop.powers_w)


@inline
def _keep_if_better(option: Any, merit: Merit, digits: int) -> None:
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
    """Call `rule(drop, out_w)` on each drop to improve `powers_w` (B, K, L) in place, and return them."""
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
        compiled_for(rule, drop(0, np.zeros(1, bool)), powers_w[0])  # compile in this thread
    work = 20 * _MIN_PERTURBATIONS * len(shares) * gains[0].size
    run_stoppable(solve, len(gains), work, work * gains.shape[-1] ** 2)
    return powers_w


def search_discrete(
    actions: Actions, objective: int, gains: np.ndarray, prices: Prices | None = None, start_w: Any = None
) -> np.ndarray:
    """Return the best powers (B, K, L) found for `gains` (B, K, L, L).

    The search starts from `start_w`, or else from the equilibrium. Without `prices`, QoS is a constraint.
    """
    network = actions.network
    prices = prices or default_prices(HARD, len(gains))
    (channels, links) = actions.network.links.shape
    start_w = equilibrium(network, response_among(actions), gains).powers if start_w is None else start_w
    # One UE alone may be unable to bring a channel back under its threshold, so all its pairs start silent.
    exceeded = ~within_threshold(network, interference_at_receivers(gains, start_w)).all(
        axis=-1, keepdims=True
    )
    start_w[exceeded & ~network.links["is_cellular"]] = 0.0
    is_small = channels * max(len(actions.discrete_levels) + 1, 3) ** links <= MAX_EXACT
    return each_drop(
        _search_fully if is_small else _search_locally, actions, objective, gains, prices, start_w
    )
