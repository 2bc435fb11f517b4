"""Multi-start local search for the best allocation of each drop."""

import numpy as np

from d2d_gym.baselines.lagrangian import Problem, ascend
from d2d_gym.baselines.water_filling import floor_of, own_result, respond
from d2d_gym.baselines.welfare import FAIR, SUM_RATE, appraise
from d2d_gym.radio.draws import SEARCH, child, uniform_at
from d2d_gym.radio.physics import MAX_POWER, MIN_RATE, NOISE, links_of, owner_of
from d2d_gym.support.jit import assign, inline, kernel, lean

# Starts below this number ask for every QoS that is reachable at all. Later ones keep the best one's.
_AMBITIOUS_STARTS = 4


@kernel
def _survey(
    table: np.ndarray,
    gains: np.ndarray,
    for_ee: bool,
    units_w: np.ndarray,
    alone_w: np.ndarray,
    reachable: np.ndarray,
) -> None:
    """Each link's unit of power, each UE's best powers with no interference, and whether they meet QoS."""
    channels, links = alone_w.shape
    floors_w, out_w = np.empty(channels), np.empty(channels)
    for ue in range(len(table)):
        link, first, last = links_of(ue, channels, links)
        floors, own = floors_w[first:last], out_w[first:last]
        for k in range(first, last):
            floors_w[k] = floor_of(table[0, NOISE], gains[k, link, link])
        respond(floors, table[ue], for_ee, 0.0, own)
        reachable[ue] = own_result(floors, own, table[ue])[0] >= table[ue, MIN_RATE] * (1 - 1e-4)
        usual_w = max(own.max(), 1e-9 * table[ue, MAX_POWER])
        for k in range(first, last):
            alone_w[k, link] = usual_w
            units_w[k, link] = min(floor_of(table[0, NOISE], gains[k, link].max()), usual_w)


@lean
def _next_start(number: int, alone_w: np.ndarray, best_w: np.ndarray, powers_w: np.ndarray) -> None:
    """Local optima differ in who uses which channel, so starts switch links on and off."""
    channels, links = powers_w.shape
    key = child(SEARCH, number)
    focus = int(uniform_at(key, 0) * channels)
    for k in range(channels):
        for t in range(links):
            draw, level = uniform_at(key, 2 * (k * links + t) + 1), uniform_at(key, 2 * (k * links + t) + 2)
            # Mostly the cellular UEs give way to the pairs; every eighth start tries the reverse.
            gives_way = (t == links - 1) != (number % 8 == 7)
            fresh_w = alone_w[k, t] * 10.0 ** (-(4.0 if gives_way else 1.5) * level)
            if number == 2:
                powers_w[k, t] = alone_w[k, t] * (0.3 if t < links - 1 else 0.03)
            elif number % 4 == 3 or (number % 4 == 0 and k == focus):
                powers_w[k, t] = fresh_w if draw < 0.6 or t == links - 1 else 0.0
            elif draw < 0.2 and number % 4 != 0:
                powers_w[k, t] = fresh_w if best_w[k, t] < 0.01 * alone_w[k, t] else 0.0
            else:
                powers_w[k, t] = best_w[k, t]


@inline
def _rank(met: np.ndarray, reference: np.ndarray, pairs: int) -> int:
    """More QoS ranks higher; then, leaving neither class with less than the reference has."""
    count, spare_pairs, spare_cellular = 0, 0, 0
    for ue in range(len(met)):
        count += met[ue]
        spare_pairs += (int(met[ue]) - int(reference[ue])) * (ue < pairs)
        spare_cellular += (int(met[ue]) - int(reference[ue])) * (ue >= pairs)
    return 2 * count + (spare_pairs >= 0 and spare_cellular >= 0)


@kernel
def search(
    start: int,
    stop: int,
    table: np.ndarray,
    thresholds_w: np.ndarray,
    objective: int,
    starts: int,
    gains: np.ndarray,
    best_w: np.ndarray,
    values: np.ndarray,
    best_met: np.ndarray,
) -> None:
    """Improve `best_w` (B, K, L), which holds the equilibria. Fill `values` (B,) and `best_met` (B, U)."""
    _, channels, links = best_w.shape
    ues, shape = len(table), (channels, links)
    units_w, alone_w, powers_w, heard_w = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    flags, outcome = np.empty((4, ues), np.bool_), np.empty((2, ues))
    reachable, required, met, nash_met = flags[0], flags[1], flags[2], flags[3]
    multipliers, violations = np.empty(2 * ues + channels), np.empty(2 * ues + channels)
    per_link, per_ue = np.empty((3, channels, links)), np.empty((4, ues))
    for b in range(start, stop):
        cell, best = gains[b], best_w[b]
        _survey(table, cell, objective != SUM_RATE, units_w, alone_w, reachable)
        values[b] = appraise(table, thresholds_w, objective, cell, best, heard_w, outcome, nash_met)
        assign(best_met[b], nash_met)
        best_rank = _rank(nash_met, nash_met, links - 1)
        weight = 1.0 if objective == FAIR or values[b] <= 0.0 else ues / values[b]
        problem = Problem(
            table,
            thresholds_w,
            objective,
            weight,
            cell,
            units_w,
            required,
            multipliers,
            violations,
            per_link,
            per_ue,
        )
        for number in range(starts + 1):
            polishing = number == starts
            ambitious = 0 < number < _AMBITIOUS_STARTS and not polishing
            assign(required, reachable if ambitious else best_met[b])
            if number < 2 or polishing:
                assign(powers_w, best)
            else:
                _next_start(number, alone_w, best, powers_w)
            ascend(problem, powers_w, 200 if polishing else 30, 1e-6 if polishing else 3e-3)
            for k in range(channels):
                for t in range(links):
                    # What is left on an abandoned link is rounding.
                    spent = powers_w[k, t] < 1e-5 * units_w[k, t] and (
                        t < links - 1 or not required[owner_of(k, t, links)]
                    )
                    powers_w[k, t] *= not spent
            value = appraise(table, thresholds_w, objective, cell, powers_w, heard_w, outcome, met)
            rank = _rank(met, nash_met, links - 1)
            if np.isfinite(value + powers_w.sum()) and (rank, value) > (best_rank, values[b]):
                best_rank, values[b] = rank, value
                assign(best, powers_w)
                assign(best_met[b], met)
