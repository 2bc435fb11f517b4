"""Branch and bound over boxes of powers.

Inside a box, every receiver hears at least the interference of the box's lower corner. So no UE can do
better than its best response to that corner, with its own powers held in the box.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.water_filling import floor_of, own_result
from d2d_gym.baselines.welfare import FAIR, GLOBAL_EE, SUM_EE, SUM_RATE, appraise, welfare
from d2d_gym.radio.physics import (
    EFFICIENCY,
    LOG2_E,
    MAX_POWER,
    MIN_RATE,
    NOISE,
    QOS_TOLERANCE,
    energy_efficiency,
    interference,
    links_of,
    owner_of,
)
from d2d_gym.support.jit import inline, kernel, lean

# Covers the rounding and the stopping error of the bound.
_SAFETY = 1e-7
_FLOORS, _LOW, _HIGH, _POINT = range(4)


class _Cell(NamedTuple):
    """`by_link` (4, L, K) holds floors, box and relaxed point; `per_ue` (5, U) rates, powers and depths."""

    table: np.ndarray
    thresholds_w: np.ndarray
    objective: int
    gains: np.ndarray
    required: np.ndarray
    heard_w: np.ndarray
    by_link: np.ndarray
    per_ue: np.ndarray


@lean
def _fill_box(cell: _Cell, ue: int, depth_w: float) -> tuple[float, float, float]:
    """Water-fill one UE's part of the box; return its rate, consumed power and sent power."""
    link, first, last = links_of(ue, cell.gains.shape[0], cell.gains.shape[1])
    own, sent_w = cell.by_link[:, link], 0.0
    for k in range(first, last):
        wanted_w = depth_w - (own[_FLOORS, k] - cell.per_ue[4, ue])
        own[_POINT, k] = min(max(wanted_w, own[_LOW, k]), own[_HIGH, k])
        sent_w += own[_POINT, k]
    rate, consumed_w = own_result(own[_FLOORS, first:last], own[_POINT, first:last], cell.table[ue])
    return rate, consumed_w, sent_w


@lean
def _crossing(cell: _Cell, ue: int, of_rate: bool, target: float, high_w: float) -> tuple[float, float]:
    """Depths just below and just above that at which the UE's rate, or sent power, passes `target`."""
    low_w = 0.0
    for _ in range(1000):
        middle_w = (
            0.5 * (low_w + high_w) if high_w < 1e3 * low_w else math.sqrt(max(low_w, 1e-9 * high_w) * high_w)
        )
        rate, _, sent_w = _fill_box(cell, ue, middle_w)
        if (rate if of_rate else sent_w) > target:
            high_w = middle_w
        else:
            low_w = middle_w
        if high_w - low_w <= 1e-6 * high_w or high_w < 1e-100:
            break
    return low_w, high_w


@lean
def _limit_depths(cell: _Cell, ue: int) -> bool:
    """Bracket, from outside, the depths that meet the UE's limit and QoS; False if there are none."""
    link, first, last = links_of(ue, cell.gains.shape[0], cell.gains.shape[1])
    own, limit_w = cell.by_link[:, link], cell.table[ue, MAX_POWER]
    lowest_w, low_sum_w, deepest_w = np.inf, 0.0, 0.0
    for k in range(first, last):
        lowest_w, low_sum_w = min(lowest_w, own[_FLOORS, k]), low_sum_w + own[_LOW, k]
    for k in range(first, last):
        # A channel whose floor is this far above the lowest adds nothing that a float can hold.
        deepest_w = max(
            deepest_w, min(own[_FLOORS, k] - lowest_w, 1e20 * (lowest_w + limit_w)) + own[_HIGH, k]
        )
    if low_sum_w > limit_w * (1 + _SAFETY):
        return False
    cell.per_ue[4, ue], deepest_w = lowest_w, min(deepest_w, 1e150)
    if _fill_box(cell, ue, deepest_w)[2] > limit_w:
        deepest_w = _crossing(cell, ue, False, limit_w, deepest_w)[1]
    needed = cell.table[ue, MIN_RATE] * (1 - QOS_TOLERANCE) * cell.required[ue]
    if _fill_box(cell, ue, deepest_w)[0] < needed * (1 - _SAFETY):
        return False
    short = _fill_box(cell, ue, 0.0)[0] < needed
    cell.per_ue[2, ue], cell.per_ue[3, ue] = (
        _crossing(cell, ue, True, needed, deepest_w)[0] if short else 0.0,
        deepest_w,
    )
    return True


@lean
def _best_ratio(cell: _Cell, first_ue: int, last_ue: int) -> None:
    """Dinkelbach's iteration for total rate over total consumed power of a range of UEs."""
    per_ue, q, strongest = cell.per_ue, 0.0, first_ue
    for ue in range(first_ue, last_ue):
        strongest = ue if per_ue[4, ue] < per_ue[4, strongest] else strongest
    for _ in range(200):
        rate, consumed_w = 0.0, 0.0
        for ue in range(first_ue, last_ue):
            depth_w = cell.table[ue, EFFICIENCY] * LOG2_E / q - per_ue[4, ue]
            # With no circuit power the ratio peaks as all fall silent, so one UE keeps a trace of power.
            trace_w = 1e-10 * per_ue[4, ue] * (ue == strongest)
            depth_w = min(max(depth_w, per_ue[2, ue], trace_w), per_ue[3, ue])
            per_ue[0, ue], per_ue[1, ue], _ = _fill_box(cell, ue, depth_w)
            rate, consumed_w = rate + per_ue[0, ue], consumed_w + per_ue[1, ue]
        before, q = q, energy_efficiency(rate, consumed_w)
        if q <= before * (1 + 1e-10):
            break


@lean
def _bound(cell: _Cell, box_w: np.ndarray) -> float:
    """The most that the welfare can be in `box_w` (2, K, L); -inf if no point of it is feasible."""
    (channels, links), ues, gains = cell.heard_w.shape, len(cell.table), cell.gains
    interference(gains, box_w[0], 0.0, cell.heard_w)
    for k in range(channels):
        room_w = cell.thresholds_w[k] * (1 + QOS_TOLERANCE) - cell.heard_w[k, links - 1]
        if room_w < 0.0:
            return -np.inf
        for t in range(links):
            if t < links - 1 and gains[k, t, links - 1] > 0.0:
                box_w[1, k, t] = min(box_w[1, k, t], box_w[0, k, t] + room_w / gains[k, t, links - 1])
            cell.heard_w[k, t] += cell.table[0, NOISE]
            cell.by_link[_FLOORS, t, k] = floor_of(cell.heard_w[k, t], gains[k, t, t])
            cell.by_link[_LOW, t, k], cell.by_link[_HIGH, t, k] = box_w[0, k, t], box_w[1, k, t]
    for ue in range(ues):
        if not _limit_depths(cell, ue):
            return -np.inf
        link, first, last = links_of(ue, channels, links)
        if last - first == 1:  # with one channel the depth is the power, so QoS raises the lower corner
            box_w[0, first, link] = min(max(box_w[0, first, link], cell.per_ue[2, ue]), box_w[1, first, link])
        if cell.objective == SUM_RATE:
            cell.per_ue[0, ue], cell.per_ue[1, ue], _ = _fill_box(cell, ue, cell.per_ue[3, ue])
        elif cell.objective != GLOBAL_EE:
            _best_ratio(cell, ue, ue + 1)
    if cell.objective == GLOBAL_EE:
        _best_ratio(cell, 0, ues)
    value = welfare(cell.objective, cell.per_ue[0], cell.per_ue[1])
    return value + _SAFETY * (ues if cell.objective == FAIR else value)


@inline
def _choose_cut(cell: _Cell, box_w: np.ndarray) -> tuple[int, int, float]:
    """After `_bound`: the power whose range most blurs the others' rates, and where to halve it."""
    channels, links = cell.heard_w.shape
    total = welfare(SUM_EE if cell.objective == SUM_EE else SUM_RATE, cell.per_ue[0], cell.per_ue[1])
    cut, most = (0, 0, 0.5 * (box_w[0, 0, 0] + box_w[1, 0, 0])), 0.0
    for k in range(channels):
        for t in range(links):
            width_w, blur, loudest = box_w[1, k, t] - box_w[0, k, t], 0.0, 0.0
            for r in range(links):
                if r == t:
                    continue
                ue, heard_w = owner_of(k, r, links), cell.heard_w[k, r]
                growth = width_w * cell.gains[k, t, r] / heard_w
                now, rate = cell.by_link[_POINT, r, k] / cell.by_link[_FLOORS, r, k], cell.per_ue[0, ue]
                lost = LOG2_E * math.log1p(now * growth / (1.0 + now + growth))
                if cell.objective == FAIR:
                    lost = -math.log1p(-min(lost / max(rate, 1e-100), 1.0 - 1e-9)) / len(cell.table)
                elif cell.objective == SUM_EE:
                    lost /= max(cell.per_ue[1, ue] * total, 1e-100)
                else:
                    lost /= max(total, 1e-100)
                if r == links - 1 and cell.thresholds_w[k] < np.inf:
                    growth = max(growth, width_w * cell.gains[k, t, r] / cell.thresholds_w[k])
                # A victim with little to lose still counts: its QoS may be what binds.
                blur, loudest = blur + lost + 0.002 * math.log1p(growth), max(loudest, growth)
            if blur > most:
                cut, most = (k, t, box_w[0, k, t] + width_w / (1.0 + math.sqrt(1.0 + loudest))), blur
    return cut


@kernel
def close_gap(
    start: int,
    stop: int,
    table: np.ndarray,
    thresholds_w: np.ndarray,
    objective: int,
    tolerance: float,
    max_nodes: int,
    gains: np.ndarray,
    best_w: np.ndarray,
    values: np.ndarray,
    best_met: np.ndarray,
    bounds: np.ndarray,
    closed: np.ndarray,
) -> None:
    """Fill `bounds` and `closed` (B,). A better point, met on the way, replaces `best_w` and `values`."""
    _, channels, links = best_w.shape
    ues = len(table)
    boxes_w, cuts = np.empty((max_nodes + 2, 2, channels, links)), np.empty((max_nodes + 2, 3))
    point_w, heard_w, outcome = np.empty((channels, links)), np.empty((channels, links)), np.empty((2, ues))
    by_link, per_ue, met = np.empty((4, links, channels)), np.empty((5, ues)), np.empty(ues, np.bool_)
    for b in range(start, stop):
        cell = _Cell(table, thresholds_w, objective, gains[b], best_met[b], heard_w, by_link, per_ue)
        for k in range(channels):
            for t in range(links):
                boxes_w[0, 0, k, t], boxes_w[0, 1, k, t] = 0.0, table[owner_of(k, t, links), MAX_POWER]
        heap, fresh, nodes = [(-values[b], -1)], (0, -1), 1
        while True:
            for node in fresh:
                bound = -np.inf if node < 0 else _bound(cell, boxes_w[node])
                if bound <= values[b]:
                    continue
                cuts[node, 0], cuts[node, 1], cuts[node, 2] = _choose_cut(cell, boxes_w[node])
                heapq.heappush(heap, (-bound, node))
                for k in range(channels):
                    for t in range(links):
                        point_w[k, t] = by_link[_POINT, t, k]
                value = appraise(table, thresholds_w, objective, gains[b], point_w, heard_w, outcome, met)
                if value > values[b] and np.all(met >= best_met[b]):
                    values[b] = value
                    for k in range(channels):
                        for t in range(links):
                            best_w[b, k, t] = point_w[k, t]
            negated, node = heapq.heappop(heap)
            bounds[b] = max(-negated, values[b])
            # For the sum of logs, the tolerance applies to the geometric mean of EE.
            allowed = ues * math.log1p(tolerance) if objective == FAIR else tolerance * values[b]
            closed[b] = bounds[b] - values[b] <= allowed
            if closed[b] or nodes >= max_nodes:
                break
            for side in range(2):
                for k in range(channels):
                    for t in range(links):
                        boxes_w[nodes, side, k, t] = boxes_w[node, side, k, t]
            k, t = int(cuts[node, 0]), int(cuts[node, 1])
            boxes_w[node, 1, k, t] = boxes_w[nodes, 0, k, t] = cuts[node, 2]
            fresh, nodes = (node, nodes), nodes + 1
