"""Multi-start local search for the best allocation of each drop."""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.solvers import welfare
from d2d_gym.baselines.solvers.greedy import greedy_starts
from d2d_gym.baselines.solvers.lagrangian import Problem, ascend
from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.responses import ResponseMethod, responses
from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W
from d2d_gym.baselines.solvers.welfare import HARD, LOG_EE, Best, evaluate_allocation, new_evaluation
from d2d_gym.game.objectives import LOG_RATE, SUM_RATE, RewardSettings, counts_energy
from d2d_gym.radio.draws import SEARCH, child, uniform_at
from d2d_gym.radio.network import Network
from d2d_gym.support.jit import assign, inline, kernel, record, subroutine
from d2d_gym.support.threads import run_stoppable

# The kinds of starting point. Local optima differ in who uses which channel, so most kinds switch links.
#   BEST: the best allocation so far.
#   ALL_ON: every link is on.
#   FRESH: a random set of links is on.
#   ONE_CHANNEL: the best allocation, with a random set of links on one channel.
#   FLIPS: the best allocation, with some links switched on or off.
#   GREEDY: see `greedy_starts`.
#   GIVEN: the caller's powers.
#   SERVING: the low U bits of the start's number select the UEs whose QoS is required. The other UEs start
#       silent, except the one, if any, whose index is in the higher bits.
#   TOGGLE: the best allocation, with one UE's QoS requirement removed or added.
#   AGAIN: a second pass of TOGGLE, if the first one improved the result.
BEST, ALL_ON, FRESH, ONE_CHANNEL, FLIPS, GREEDY, GIVEN, SERVING, TOGGLE, AGAIN = range(10)
_GREEDY_STARTS = 4
_PRICED_STARTS = 7
# Up to this many UEs, the search for the score tries every subset of the QoS requirements.
_FEW_UES = 5
_OPENING = [BEST, BEST, ALL_ON]
_CYCLE = [FRESH, ONE_CHANNEL, FLIPS, FLIPS]
# A start with `all_qos` requires every reachable QoS, not just those that the best allocation meets.
_START = record(number=int, kind=int, all_qos=bool, pairs_back_off=bool, steps=int, tolerance=float)


def _plan(starts: int, greedy: bool) -> np.ndarray:
    """Return the starts to try: the standard ones, any greedy ones, and a final fine ascent from the best."""
    plan = np.zeros(starts + 1, _START)
    plan["number"] = range(starts + 1)
    plan["steps"] = 30
    plan["tolerance"] = 3e-3
    plan["kind"] = (_OPENING + _CYCLE * starts)[: starts + 1]
    plan["all_qos"][1:4] = True
    plan["pairs_back_off"][7::8] = True  # in every other fresh start
    plan[-1] = starts, BEST, False, False, 200, 1e-6
    # The first greedy start is also tried without an ascent, because an ascent can leave an optimal corner.
    tries = [(0, 0), *((number, 30) for number in range(_GREEDY_STARTS))] if greedy else []
    extra = [(number, GREEDY, False, False, steps, 3e-3) for number, steps in tries]
    return np.insert(plan, -1, np.array(extra, _START))


def _priced_plan(ues: int) -> np.ndarray:
    """Return the starts for maximising the score: given, random, and with different QoS sets."""
    standard = _plan(_PRICED_STARTS, greedy=False)[1:]
    standard["number"] += 1000  # use different random starts from those of `search`
    given = [(0, GIVEN, False, False, steps, 3e-3) for steps in (0, 30)]
    sets = range(2**ues * (ues + 1) if ues <= _FEW_UES else 0)
    given += [
        (n, SERVING, False, False, 30, 3e-3) for n in sets if not (n >> (n >> ues)) & 1 or n >> ues == ues
    ]
    toggles = [(u, kind, False, False, 15, 1e-2) for kind in (TOGGLE, AGAIN) for u in range(ues)]
    return np.concatenate([np.array(given, _START), standard[:-1], np.array(toggles, _START), standard[-1:]])


class _Task(NamedTuple):
    """The objective and the starts. `given_w` (B, K, L) holds the powers for starts of the kind `GIVEN`."""

    network: Network
    objective: int
    miss_price: float
    plan: np.ndarray
    given_w: np.ndarray


class _Isolated(NamedTuple):
    """Each link's power unit, its UE's best power without interference, and which QoS are reachable."""

    units_w: np.ndarray
    alone_w: np.ndarray
    reachable: np.ndarray


def _in_isolation(network: Network, objective: int, gains: np.ndarray) -> _Isolated:
    method = ResponseMethod(for_ee=counts_energy(objective))
    alone = responses(network, method, gains, np.zeros(gains.shape[:-1]))
    peak_w = np.maximum(network.by_ue(alone.powers_w).max(axis=-1), 1e-9 * network.ues["max_power_w"])
    alone_w = peak_w.take(network.links["owner"], axis=1)
    noise_level_w = network.noise_w / np.maximum(gains.max(axis=-1), network.noise_w / DEAD_FLOOR_W)
    reachable = alone.rate >= network.ues["min_rate"] * (1 - 1e-4)
    return _Isolated(np.minimum(noise_level_w, alone_w), alone_w, reachable)


@subroutine
def _place_start(
    network: Network, start: Any, alone_w: np.ndarray, best_w: np.ndarray, powers_w: np.ndarray
) -> None:
    channels, links = powers_w.shape
    key = child(SEARCH, start.number)
    focus = int(uniform_at(key, 0) * channels)
    for k in range(channels):
        for t, link in enumerate(network.links[k]):
            draw = uniform_at(key, 2 * (k * links + t) + 1)
            level = uniform_at(key, 2 * (k * links + t) + 2)
            backs_off = link.is_cellular != start.pairs_back_off
            fresh_w = alone_w[k, t] * 10.0 ** (-(4.0 if backs_off else 1.5) * level)
            if start.kind == ALL_ON:
                powers_w[k, t] = alone_w[k, t] * (0.03 if link.is_cellular else 0.3)
            elif start.kind == FRESH or (start.kind == ONE_CHANNEL and k == focus):
                powers_w[k, t] = fresh_w if draw < 0.6 or link.is_cellular else 0.0
            elif start.kind == FLIPS and draw < 0.2:
                powers_w[k, t] = fresh_w if best_w[k, t] < 0.01 * alone_w[k, t] else 0.0
            else:
                powers_w[k, t] = best_w[k, t]


@inline
def _silence_abandoned(problem: Problem, powers_w: np.ndarray) -> None:
    """Switch off links with a negligible power, unless a required QoS depends on that link alone."""
    for j, link in enumerate(problem.network.links.flat):
        is_needed = link.is_cellular and problem.required[link.owner]
        if powers_w.flat[j] < 1e-5 * problem.units_w.flat[j] and not is_needed:
            powers_w.flat[j] = 0.0


@inline
def _rank(network: Network, met: np.ndarray, reference: np.ndarray) -> int:
    """Rank an allocation by the number of QoS met, then by whether each class matches the `reference`."""
    count = 0
    spare_pairs = 0
    spare_cellular = 0
    for u, ue in enumerate(network.ues):
        count += int(met[u])
        spare_pairs += 0 if ue.is_cellular else int(met[u]) - int(reference[u])
        spare_cellular += int(met[u]) - int(reference[u]) if ue.is_cellular else 0
    return 2 * count + (spare_pairs >= 0 and spare_cellular >= 0)


@inline
def _toggle(problem: Problem, u: int, rate: float, alone_w: np.ndarray, powers_w: np.ndarray) -> bool:
    """Stop requiring a UE's QoS if it binds, or require it if it is missed. Return whether it changed."""
    ue = problem.network.ues[u]
    was_met = problem.required[u]
    if ue.min_rate == 0.0 or rate > 1.02 * ue.min_rate:
        return False
    problem.required[u] = not was_met
    for k in range(ue.first_channel, ue.end_channel):
        powers_w[k, ue.link] = 0.0 if was_met else alone_w[k, ue.link]
    return True


@kernel
def _search(
    first: int, stop: int, halt: np.ndarray, task: _Task, gains: np.ndarray, isolated: _Isolated, best: Best
) -> None:
    network, objective, price, plan, given_w = task
    result = new_evaluation(network)
    powers_w = np.empty(network.links.shape)
    for b in range(first, stop):
        total = evaluate_allocation(network, objective, gains[b], best.powers_w[b], result)
        best.value[b] = total if price == HARD else welfare.priced_total(network, objective, price, result)
        assign(best.met[b], result.met)
        nash_met = result.met.copy()
        best_rank = _rank(network, result.met, result.met)
        best_rate = result.rate.copy()
        scale = 1.0 if objective in (LOG_EE, LOG_RATE) or total <= 0.0 else len(network.ues) / total
        units_w = isolated.units_w[b]
        alone_w = isolated.alone_w[b]
        problem = Problem(network, objective, price, scale, gains[b], units_w, result.met.copy(), halt)
        toggle_helped = False
        seeds = (plan["kind"] == GREEDY).any() * len(plan)
        greedy_w = greedy_starts(problem, alone_w, seeds, _GREEDY_STARTS)
        for start in plan:
            if halt[0]:
                return
            assign(problem.required, isolated.reachable[b] if start.all_qos else best.met[b])
            _place_start(network, start, alone_w, best.powers_w[b], powers_w)
            if start.kind == GREEDY:
                assign(powers_w, greedy_w[start.number])
            elif start.kind == GIVEN:
                assign(powers_w, given_w[b])
                evaluate_allocation(network, objective, gains[b], powers_w, result)
                assign(problem.required, result.met)
            elif start.kind == SERVING:
                for j, link in enumerate(network.links.flat):
                    problem.required[link.owner] = (start.number >> link.owner) & 1
                    unserved_w = 0.1 * link.max_power_w * (link.owner == start.number >> len(network.ues))
                    powers_w.flat[j] = alone_w.flat[j] if problem.required[link.owner] else unserved_w
            elif start.kind >= TOGGLE:
                u = start.number
                is_due = isolated.reachable[b, u] and (start.kind == TOGGLE or toggle_helped)
                if not (is_due and _toggle(problem, u, best_rate[u], alone_w, powers_w)):
                    continue
            if start.steps:
                ascend(problem, powers_w, start.steps, start.tolerance)
            _silence_abandoned(problem, powers_w)
            value = evaluate_allocation(network, objective, gains[b], powers_w, result)
            rank = _rank(network, result.met, nash_met)
            if price < HARD:
                rank = best_rank
                value = welfare.priced_total(network, objective, price, result)
            if np.isfinite(value + powers_w.sum()) and (rank, value) > (best_rank, best.value[b]):
                best_rank = rank
                best.value[b] = value
                toggle_helped = toggle_helped or start.kind == TOGGLE
                assign(best.powers_w[b], powers_w)
                assign(best.met[b], result.met)
                assign(best_rate, result.rate)


def _run(task: _Task, gains: np.ndarray, start_w: np.ndarray) -> Best:
    count = len(gains)
    isolated = _in_isolation(task.network, task.objective, gains)
    best = Best(start_w, np.empty(count), np.empty((count, len(task.network.ues)), bool))
    work = 200 * len(task.plan) * gains[0].size
    run_stoppable(_search, count, work, 1000 * work, task, gains, isolated, best)
    return best


def search(network: Network, objective: int, gains: np.ndarray, starts: int = 24) -> Best:
    """Return the best result of `starts` local searches under the QoS constraints, for `gains` (B, K, L, L).

    The first search starts from the Nash equilibrium.
    """
    start_w = equilibrium(network, ResponseMethod(), gains).powers
    # Under a QoS, EE keeps every UE on at a low power. Otherwise most may be best left silent.
    sparse = objective == SUM_RATE or (
        objective not in (LOG_EE, LOG_RATE) and not network.ues["min_rate"].all()
    )
    return _run(
        _Task(network, objective, HARD, _plan(starts, sparse and starts > 1), start_w), gains, start_w
    )


def search_score(network: Network, settings: RewardSettings, gains: np.ndarray, given_w: np.ndarray) -> Best:
    """Maximise the score, starting from the result of `search` and from `given_w` (B, K, L)."""
    task = _Task(network, settings.objective, settings.penalty, _priced_plan(len(network.ues)), given_w)
    return _run(task, gains, search(network, settings.objective, gains).powers_w)
