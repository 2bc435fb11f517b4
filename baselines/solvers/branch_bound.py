"""Branch and bound over boxes of powers.

Inside a box, the interference at every receiver is at least its value at the box's lower corner. So no UE can
do better than its best response to that corner, with its own powers restricted to the box. The sum of EE also
has the tighter bound of `priced_bound`.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers import priced_bound, welfare
from d2d_gym.baselines.solvers.water_filling import Filling, floor_of, lowest_floor, rate_and_power
from d2d_gym.baselines.solvers.welfare import LOG_EE, NETWORK_EE, Best, new_evaluation
from d2d_gym.game.objectives import SUM_EE, SUM_RATE
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import LOG2_E, QOS_TOLERANCE, energy_efficiency, fill_interference
from d2d_gym.support.jit import allocating_subroutine, assign, inline, kernel, record, subroutine

# A margin for the rounding and stopping errors of the bound.
_SAFETY = 1e-7
# A UE's lowest floor, and the range of depths above it that meets its QoS and its limit.
_DEPTHS = record(floor_w=float, least_w=float, most_w=float)
_CUT = record(channel=int, link=int, power_w=float)


class Goal(NamedTuple):
    objective: int
    tolerance: float
    max_nodes: int


class _Box(NamedTuple):
    """A box from `low_w` to `high_w` (K, L) in one drop, and its relaxation.

    Attributes:
        required: which UEs must meet their QoS, shape (U,).
        floors_w, point_w: each link's floor at the lower corner, and its relaxed power. Shape (L, K).
        relaxed: the interference at the lower corner, and what the UEs achieve against it.
    """

    network: Network
    objective: int
    gains: np.ndarray
    required: np.ndarray
    low_w: np.ndarray
    high_w: np.ndarray
    floors_w: np.ndarray
    point_w: np.ndarray
    depths: np.ndarray
    relaxed: welfare.Evaluation


@subroutine
def _fill(box: _Box, u: int, depth_w: float) -> float:
    """Water-fill one UE's powers within the box, and update `box.relaxed`. Return its transmit power."""
    ue = box.network.ues[u]
    sent_w = 0.0
    t = ue.link
    first = ue.first_channel
    end = ue.end_channel
    for k in range(first, end):
        wanted_w = depth_w - (box.floors_w[t, k] - box.depths[u].floor_w)
        box.point_w[t, k] = min(max(wanted_w, box.low_w[k, t]), box.high_w[k, t])
        sent_w += box.point_w[t, k]
    filling = Filling(box.floors_w[t, first:end], box.point_w[t, first:end], box.relaxed.sinrs[first:end])
    box.relaxed.rate[u], box.relaxed.consumed_w[u] = rate_and_power(filling, ue)
    return sent_w


@subroutine
def _crossing(box: _Box, u: int, of_rate: bool, target: float, high_w: float) -> tuple[float, float]:
    """Return two depths that bracket the depth at which the UE's rate, or power, reaches `target`."""
    low_w = 0.0
    for _ in range(1000):
        is_narrow = high_w < 1e3 * low_w
        middle_w = 0.5 * (low_w + high_w) if is_narrow else math.sqrt(max(low_w, 1e-9 * high_w) * high_w)
        sent_w = _fill(box, u, middle_w)
        if (box.relaxed.rate[u] if of_rate else sent_w) > target:
            high_w = middle_w
        else:
            low_w = middle_w
        if high_w - low_w <= 1e-6 * high_w or high_w < 1e-100:
            break
    return low_w, high_w


@subroutine
def _limit_depths(box: _Box, u: int) -> bool:
    """Find outer bounds on the depths that meet the UE's power limit and QoS. Return False if none do."""
    ue = box.network.ues[u]
    depths = box.depths[u]
    low_sum_w = 0.0
    most_w = 0.0
    depths.floor_w = lowest_floor(box.floors_w[ue.link, ue.first_channel : ue.end_channel])
    for k in range(ue.first_channel, ue.end_channel):
        # A channel whose floor is this far above the lowest adds nothing that a float can hold.
        step_w = min(box.floors_w[ue.link, k] - depths.floor_w, 1e20 * (depths.floor_w + ue.max_power_w))
        low_sum_w = low_sum_w + box.low_w[k, ue.link]
        most_w = max(most_w, step_w + box.high_w[k, ue.link])
    if low_sum_w > ue.max_power_w * (1 + _SAFETY):
        return False
    depths.most_w = min(most_w, 1e150)
    if _fill(box, u, depths.most_w) > ue.max_power_w:
        depths.most_w = _crossing(box, u, False, ue.max_power_w, depths.most_w)[1]
    needed = ue.min_rate * (1 - QOS_TOLERANCE) * box.required[u]
    _fill(box, u, depths.most_w)
    if box.relaxed.rate[u] < needed * (1 - _SAFETY):
        return False
    _fill(box, u, 0.0)
    is_short = box.relaxed.rate[u] < needed
    depths.least_w = _crossing(box, u, True, needed, depths.most_w)[0] if is_short else 0.0
    return True


@subroutine
def _best_ratio(box: _Box, first_ue: int, end_ue: int) -> None:
    """Run Dinkelbach's iteration for total rate over total consumed power of a range of UEs."""
    q = 0.0
    strongest = first_ue
    for u in range(first_ue, end_ue):
        strongest = u if box.depths[u].floor_w < box.depths[strongest].floor_w else strongest
    for _ in range(200):
        rate = 0.0
        consumed_w = 0.0
        for u in range(first_ue, end_ue):
            depths = box.depths[u]
            depth_w = box.network.ues[u].pa_efficiency * LOG2_E / q - depths.floor_w
            # With no circuit power the ratio peaks as all powers go to 0, so one UE keeps a tiny power.
            trace_w = 1e-10 * depths.floor_w * (u == strongest)
            _fill(box, u, min(max(depth_w, depths.least_w, trace_w), depths.most_w))
            rate = rate + box.relaxed.rate[u]
            consumed_w = consumed_w + box.relaxed.consumed_w[u]
        before = q
        q = energy_efficiency(rate, consumed_w)
        if q <= before * (1 + 1e-10):
            break


@inline
def _find_floors(box: _Box) -> bool:
    """Compute the floors, and clip the box to the thresholds. Return False if the box is infeasible."""
    gains = box.gains
    interference_noise_w = box.relaxed.interference_noise_w
    fill_interference(gains, box.low_w, 0.0, interference_noise_w)
    for k in range(len(interference_noise_w)):
        for r, link in enumerate(box.network.links[k]):
            room_w = link.threshold_w * (1 + QOS_TOLERANCE) - interference_noise_w[k, r]
            if room_w < 0.0:
                return False
            for t in range(interference_noise_w.shape[1] if room_w < np.inf else 0):
                if t != r and gains[k, t, r] > 0.0:
                    box.high_w[k, t] = min(box.high_w[k, t], box.low_w[k, t] + room_w / gains[k, t, r])
            interference_noise_w[k, r] += box.network.noise_w
            box.floors_w[r, k] = floor_of(interference_noise_w[k, r], gains[k, r, r])
    return True


@subroutine
def _bound(box: _Box) -> float:
    """Return an upper bound on the welfare in the box, or -inf if the box has no feasible point."""
    ues = box.network.ues
    if not _find_floors(box):
        return -np.inf
    for u in range(len(ues)):
        if not _limit_depths(box, u):
            return -np.inf
        if box.objective == SUM_RATE:
            _fill(box, u, box.depths[u].most_w)
        elif box.objective != NETWORK_EE:
            _best_ratio(box, u, u + 1)
    if box.objective == NETWORK_EE:
        _best_ratio(box, 0, len(ues))
    for u, ue in enumerate(ues):
        k = ue.first_channel
        t = ue.link
        if ue.end_channel == k + 1:  # with one channel the depth is the power, so QoS raises the lower corner
            box.low_w[k, t] = min(max(box.low_w[k, t], box.depths[u].least_w), box.high_w[k, t])
    value = welfare.total(box.objective, box.relaxed.rate, box.relaxed.consumed_w)
    return value + _SAFETY * (len(ues) if box.objective == LOG_EE else value)


@inline
def _looseness(box: _Box, k: int, t: int, total: float) -> tuple[float, float]:
    """Return how much one power's range loosens the bound, and its largest relative effect on a floor."""
    width_w = box.high_w[k, t] - box.low_w[k, t]
    relaxed = box.relaxed
    looseness = 0.0
    max_growth = 0.0
    for r, link in enumerate(box.network.links[k]):
        if r == t:
            continue
        growth = width_w * box.gains[k, t, r] / relaxed.interference_noise_w[k, r]
        link_sinr = box.point_w[r, k] / box.floors_w[r, k]
        lost = LOG2_E * math.log1p(link_sinr * growth / (1.0 + link_sinr + growth))
        if box.objective == LOG_EE:
            share = min(lost / max(relaxed.rate[link.owner], 1e-100), 1.0 - 1e-9)
            lost = -math.log1p(-share) / len(relaxed.rate)
        else:
            lost /= max(relaxed.consumed_w[link.owner] * total if box.objective == SUM_EE else total, 1e-100)
        growth = max(growth, width_w * box.gains[k, t, r] / link.threshold_w)
        # A receiver that loses little rate still counts, because its QoS may be the binding constraint.
        looseness = looseness + lost + 0.002 * math.log1p(growth)
        max_growth = max(max_growth, growth)
    return looseness, max_growth


@subroutine
def _choose_cut(box: _Box) -> tuple[int, int, float]:
    """Return the channel and link that loosen the bound most, and a power to cut at. Call `_bound` first."""
    objective = SUM_EE if box.objective == SUM_EE else SUM_RATE
    total = welfare.total(objective, box.relaxed.rate, box.relaxed.consumed_w)
    cut = (0, 0, 0.5 * (box.low_w[0, 0] + box.high_w[0, 0]))
    max_looseness = 0.0
    for k, t in np.ndindex(box.low_w.shape):
        looseness, max_growth = _looseness(box, k, t, total)
        if looseness > max_looseness:
            width_w = box.high_w[k, t] - box.low_w[k, t]
            cut = (k, t, box.low_w[k, t] + width_w / (1.0 + math.sqrt(1.0 + max_growth)))
            max_looseness = looseness
    return cut


@allocating_subroutine
def _close_gap(
    network: Network, goal: Goal, gains: np.ndarray, best: Best, b: int, halt: np.ndarray
) -> tuple[float, bool]:
    """Return the upper bound of drop `b`, and whether it is within tolerance. Better points update `best`."""
    (channels, links) = network.links.shape
    ues = len(network.ues)
    nodes = goal.max_nodes + 2
    lows_w = np.empty((nodes, channels, links))
    highs_w = np.empty((nodes, channels, links))
    cuts = np.empty(nodes, _CUT)
    by_link = (links, channels)
    space = np.empty(by_link), np.empty(by_link), np.empty(ues, _DEPTHS), new_evaluation(network)
    point_w = np.empty((channels, links))
    actual = new_evaluation(network)
    for j, link in enumerate(network.links.flat):
        lows_w.flat[j] = 0.0
        highs_w.flat[j] = link.max_power_w
    priced = priced_bound.new_space(network, gains, best.met[b])
    heap = [(-best.value[b], -1)]
    new_nodes = (0, -1)
    nodes = 1
    pruned_bound = -np.inf
    while True:
        for node in new_nodes:
            box = _Box(network, goal.objective, gains, best.met[b], lows_w[node], highs_w[node], *space)
            if node < 0:
                continue
            # Regions that cannot beat `target` are within tolerance. `pruned_bound` covers them.
            target = best.value[b] * (1 + 0.999 * goal.tolerance)
            if goal.objective == SUM_EE:
                bound = priced_bound.shrink(priced, box.low_w, box.high_w, target)
                bound = min(bound, _bound(box)) if bound > target else target
                pruned_bound = target
            else:
                bound = _bound(box)
            if bound <= max(best.value[b], pruned_bound):
                continue
            cut = _choose_cut(box)
            if goal.objective == SUM_EE:
                priced_cut = priced_bound.best_cut(priced, box.low_w, box.high_w, target)
                cut = cut if priced_cut[0] < 0 else priced_cut
            cuts[node].channel, cuts[node].link, cuts[node].power_w = cut
            heapq.heappush(heap, (-bound, node))
            for k, t in np.ndindex(channels, links):
                point_w[k, t] = box.point_w[t, k]
            value = welfare.evaluate_allocation(network, goal.objective, gains, point_w, actual)
            if value > best.value[b] and np.all(actual.met >= best.met[b]):
                best.value[b] = value
                assign(best.powers_w[b], point_w)
        negated, node = heapq.heappop(heap)
        bound = max(-negated, best.value[b], pruned_bound)
        value = best.value[b]
        # For the sum of logs, the tolerance applies to the geometric mean of EE.
        allowed = ues * math.log1p(goal.tolerance) if goal.objective == LOG_EE else goal.tolerance * value
        closed = bound - value <= allowed
        if closed or nodes >= goal.max_nodes or halt[0]:
            return bound, closed
        assign(lows_w[nodes], lows_w[node])
        assign(highs_w[nodes], highs_w[node])
        k = cuts[node].channel
        t = cuts[node].link
        highs_w[node, k, t] = lows_w[nodes, k, t] = cuts[node].power_w
        new_nodes = (node, nodes)
        nodes = nodes + 1


@kernel
def close_gaps(
    start: int,
    stop: int,
    halt: np.ndarray,
    network: Network,
    goal: Goal,
    gains: np.ndarray,
    best: Best,
    bounds: np.ndarray,
    closed: np.ndarray,
) -> None:
    for b in range(start, stop):
        if not halt[0]:
            bounds[b], closed[b] = _close_gap(network, goal, gains[b], best, b, halt)
