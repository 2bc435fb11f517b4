"""A bound on the sum of EE in a box of powers, which charges each link for the interference that it adds.

In a box, a receiver's interference lies between I_low and I_high. Let q be a UE's best EE in the box at
I_low, and C_max its largest consumed power. Its EE is then at most q + (R - q C) / C_max, for rate R and
consumed power C. Rate is convex in interference, so what it loses to I - I_low is at least the chord from
I_low to I_high, taken at the link's lowest power. That is linear in the other links' powers. So each link has
a price per watt, and the bound is a sum of water-fillings. A cellular UE's QoS is linear in the powers too,
and enters with a multiplier.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.water_filling import floor_of
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import LOG2_E, QOS_TOLERANCE, fill_interference, harm_per_w, rate, rate_loss_per_w
from d2d_gym.support.jit import allocating_subroutine, assign, inline, record, subroutine

# A link's term of the bound is `weight * ln(1 + p / floor_w) - price * p`, and is highest at `best_w`.
_TERM = record(floor_w=float, weight=float, price=float, best_w=float)
# A margin for rounding errors in the bound.
_SAFETY = 1e-9
_DINKELBACH_ROUNDS = 30
# A power range is cut at the geometric mean of its ends, after adding this fraction of the limit to each.
_CUT_OFFSET = 5e-4
# Added to each half's gain before the two are multiplied, so a cut that helps only one half counts.
_EITHER_HALF = 0.3
# A box is shrunk at most `_SHRINKS` times, for as long as each pass closes this fraction of its gap.
_SHRINKS = 8
_MIN_PROGRESS = 0.05


class Space(NamedTuple):
    """One drop, its `required` QoS (U,), and working arrays: per link (K, L), and `best_ee` (U,).

    `i_low_w` and `i_high_w` are the interference plus noise at the box's lower and upper corners.
    """

    network: Network
    gains: np.ndarray
    required: np.ndarray
    i_low_w: np.ndarray
    i_high_w: np.ndarray
    losses: np.ndarray
    terms: np.ndarray
    best_ee: np.ndarray
    trial_low_w: np.ndarray
    trial_high_w: np.ndarray


@allocating_subroutine
def new_space(network: Network, gains: np.ndarray, required: np.ndarray) -> Space:
    shape = network.links.shape
    per_link = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape, _TERM)
    return Space(
        network, gains, required, *per_link, np.zeros(len(required)), np.empty(shape), np.empty(shape)
    )


@inline
def _least_sinr(space: Space, k: int, r: int) -> float:
    """Return the SINR that a link needs if its UE has a required QoS and no other link, or else 0."""
    u = space.network.links[k, r].owner
    ue = space.network.ues[u]
    is_alone = space.required[u] and ue.end_channel == ue.first_channel + 1
    return math.expm1(ue.min_rate * (1 - QOS_TOLERANCE) / LOG2_E) * (1 - _SAFETY) if is_alone else 0.0


@inline
def _meet_qos(space: Space, low_w: np.ndarray, high_w: np.ndarray) -> bool:
    """Remove the powers at which a single-link UE must miss its QoS. Return whether any powers remain."""
    gains = space.gains
    (channels, links) = low_w.shape
    fill_interference(gains, low_w, space.network.noise_w, space.i_low_w)
    for k in range(channels):
        for r in range(links):
            sinr = _least_sinr(space, k, r)
            if sinr > 0.0:
                room_w = high_w[k, r] * gains[k, r, r] / sinr - space.i_low_w[k, r]
                if room_w < 0.0:
                    return False
                for t in range(links):
                    if t != r and gains[k, t, r] > 0.0:
                        high_w[k, t] = min(high_w[k, t], low_w[k, t] + room_w / gains[k, t, r])
                low_w[k, r] = min(max(low_w[k, r], sinr * space.i_low_w[k, r] / gains[k, r, r]), high_w[k, r])
    return True


@inline
def _best_ee(space: Space, u: int, low_w: np.ndarray, high_w: np.ndarray) -> float:
    """Return an upper bound on a UE's EE in the box, by Dinkelbach's iteration from the last result."""
    ue = space.network.ues[u]
    q = space.best_ee[u]
    least_w = ue.circuit_power_w
    for k in range(ue.first_channel, ue.end_channel):
        least_w += low_w[k, ue.link] / ue.pa_efficiency
    for turn in range(_DINKELBACH_ROUNDS):
        level_w = ue.pa_efficiency * LOG2_E / q
        product = 0.0
        consumed_w = ue.circuit_power_w
        for k in range(ue.first_channel, ue.end_channel):
            floor_w = space.terms[k, ue.link].floor_w
            power_w = min(max(level_w - floor_w, low_w[k, ue.link]), high_w[k, ue.link])
            product = product + power_w / floor_w * (1.0 + product)
            consumed_w = consumed_w + power_w / ue.pa_efficiency
        surplus = LOG2_E * math.log1p(product) - q * consumed_w
        space.best_ee[u] = q + surplus / consumed_w
        if abs(surplus) <= 1e-5 * q * least_w or turn == _DINKELBACH_ROUNDS - 1:
            break
        q = space.best_ee[u]
    space.best_ee[u] = max(space.best_ee[u], q + surplus / least_w)
    return space.best_ee[u]


@inline
def _fill_channel(
    space: Space, k: int, low_w: np.ndarray, high_w: np.ndarray, r: int, multiplier: float
) -> float:
    """Find each link's best power on a channel, with the QoS of link `r` priced. Return that QoS's slack."""
    sinr = _least_sinr(space, k, r)
    slack_w = 0.0
    for t, term in enumerate(space.terms[k]):
        slope = space.gains[k, r, r] if t == r else -sinr * space.gains[k, t, r]
        price = term.price - multiplier * slope
        wanted_w = term.weight / price - term.floor_w if price > 0.0 else np.inf
        term.best_w = min(max(wanted_w, low_w[k, t]), high_w[k, t])
        slack_w += slope * (term.best_w - low_w[k, t] * (t != r))
    return slack_w - sinr * space.i_low_w[k, r]


@inline
def _channel_bound(space: Space, k: int, low_w: np.ndarray, high_w: np.ndarray) -> float:
    """Return the maximum of a channel's terms, with the best multiplier for its cellular UE's QoS."""
    r = 0
    low = 0.0
    high = 0.0
    total = 0.0
    for t, link in enumerate(space.network.links[k]):
        r = t if link.is_cellular else r
    if _fill_channel(space, k, low_w, high_w, r, 0.0) < 0.0:
        high = space.terms[k, r].price / space.gains[k, r, r]
        for _ in range(40):
            if _fill_channel(space, k, low_w, high_w, r, high) >= 0.0:
                break
            low, high = high, 2.0 * high
        for _ in range(12):
            middle = 0.5 * (low + high)
            low, high = (
                (middle, high) if _fill_channel(space, k, low_w, high_w, r, middle) < 0.0 else (low, middle)
            )
        total = high * _fill_channel(space, k, low_w, high_w, r, high)
    sinr = _least_sinr(space, k, r)
    for t, term in enumerate(space.terms[k]):
        total += term.weight * math.log1p(term.best_w / term.floor_w) - term.price * term.best_w
        term.price -= high * (space.gains[k, r, r] if t == r else -sinr * space.gains[k, t, r])
    return total


@subroutine
def priced_bound(space: Space, low_w: np.ndarray, high_w: np.ndarray) -> float:
    """Return an upper bound on the sum of EE over the points of a box that meet the required QoS.

    The result is infinite if there is no finite bound. Points that miss a QoS may be removed from the box.
    """
    network = space.network
    gains = space.gains
    total = 0.0
    if not _meet_qos(space, low_w, high_w):
        return -np.inf
    fill_interference(gains, low_w, network.noise_w, space.i_low_w)
    fill_interference(gains, high_w, network.noise_w, space.i_high_w)
    for u, ue in enumerate(network.ues):
        t = ue.link
        most_w = 0.0
        for k in range(ue.first_channel, ue.end_channel):
            space.terms[k, t].floor_w = floor_of(space.i_low_w[k, t], gains[k, t, t])
            most_w += high_w[k, t]
        most_w = min(most_w, ue.max_power_w) / ue.pa_efficiency + ue.circuit_power_w
        q = _best_ee(space, u, low_w, high_w)
        total += q * (1.0 - ue.circuit_power_w / most_w)
        for k in range(ue.first_channel, ue.end_channel):
            term = space.terms[k, t]
            signal_w = low_w[k, t] * gains[k, t, t]
            term.weight = LOG2_E / most_w
            term.price = q / (ue.pa_efficiency * most_w)
            span_w = max(space.i_high_w[k, t] - space.i_low_w[k, t], 1e-9 * space.i_low_w[k, t])
            lost = signal_w * span_w / (space.i_low_w[k, t] * (space.i_low_w[k, t] + span_w + signal_w))
            space.losses[k, t] = term.weight * math.log1p(lost) / span_w
    for k in range(len(low_w)):
        for t, term in enumerate(space.terms[k]):
            harm = harm_per_w(gains, space.losses, k, t)
            term.price = term.price + harm
            total = total + harm * low_w[k, t]
        total += _channel_bound(space, k, low_w, high_w)
    if np.isfinite(total):
        return total * (1 + _SAFETY)
    space.best_ee[:] = 0.0
    return np.inf


@inline
def _tightened(term: Any, end_w: float, slack: float) -> float:
    """Move one end of a power range inwards, at most to where the term is `slack` below its maximum."""
    for _ in range(4):  # Newton's method never overshoots on this concave function
        drop = term.weight * math.log((term.floor_w + term.best_w) / (term.floor_w + end_w))
        excess = drop - term.price * (term.best_w - end_w) - slack
        if not excess > 0.01 * slack:
            break
        end_w += excess / (term.weight / (term.floor_w + end_w) - term.price)
    return end_w


@inline
def _cut_waste(space: Space, low_w: np.ndarray, high_w: np.ndarray, target: float) -> bool:
    """Remove powers that are too high to be optimal. Return whether any powers remain.

    Lowering a power never breaks another UE's QoS. So at the optimum, a link either just meets its own QoS,
    or its marginal benefit covers its marginal cost. Call `priced_bound` first.
    """
    network = space.network
    gains = space.gains
    slack = -target
    for u, ue in enumerate(network.ues):
        slack = slack + space.best_ee[u]
        t = ue.link
        most_w = ue.circuit_power_w
        for k in range(ue.first_channel, ue.end_channel):
            most_w += high_w[k, t] / ue.pa_efficiency
        for k in range(ue.first_channel, ue.end_channel):
            space.losses[k, t] = (
                rate_loss_per_w(low_w[k, t], gains[k, t, t], space.i_high_w[k, t], np.inf) / most_w
            )
    for u, ue in enumerate(network.ues):
        t = ue.link
        least_rate = 0.0
        least_w = ue.circuit_power_w
        most_w = ue.circuit_power_w
        for k in range(ue.first_channel, ue.end_channel):
            least_rate += rate(low_w[k, t] * gains[k, t, t] / space.i_high_w[k, t])
            least_w = least_w + low_w[k, t] / ue.pa_efficiency
            most_w = most_w + high_w[k, t] / ue.pa_efficiency
        least_ee = max(space.best_ee[u] - slack, least_rate / most_w) * (1 - 1e-6)
        may_bind = space.required[u] and max(least_rate, least_ee * least_w) <= ue.min_rate
        for k in range(ue.first_channel, ue.end_channel):
            cost = least_ee / ue.pa_efficiency + least_w * harm_per_w(gains, space.losses, k, t)
            most_w = max(LOG2_E / cost - space.terms[k, t].floor_w, 0.0)
            if may_bind:
                most_w = max(most_w, math.expm1(ue.min_rate / LOG2_E) * space.i_high_w[k, t] / gains[k, t, t])
            if most_w < low_w[k, t]:
                return False
            high_w[k, t] = min(high_w[k, t], most_w)
    return True


@subroutine
def shrink(space: Space, low_w: np.ndarray, high_w: np.ndarray, target: float) -> float:
    """Remove the parts of a box that cannot hold an optimum above `target`, and return a bound on the rest.

    The result is never below `target`.
    """
    bound = priced_bound(space, low_w, high_w)
    for _ in range(_SHRINKS):
        if not target < bound < np.inf:
            break
        for j in range(low_w.size):
            term = space.terms.flat[j]
            low_w.flat[j] = min(_tightened(term, low_w.flat[j], bound - target), term.best_w)
            high_w.flat[j] = max(_tightened(term, high_w.flat[j], bound - target), term.best_w)
        if not _cut_waste(space, low_w, high_w, target):
            return target
        before = bound
        bound = min(bound, priced_bound(space, low_w, high_w))
        if before - bound < _MIN_PROGRESS * (before - target):
            break
    return max(bound, target)


@subroutine
def best_cut(space: Space, low_w: np.ndarray, high_w: np.ndarray, target: float) -> tuple[int, int, float]:
    """Try splitting the box along each power. Return the channel, link and power of the best split.

    The channel is -1 if no split lowers the bound.
    """
    bound = priced_bound(space, low_w, high_w)
    cut = (-1, -1, 0.0)
    best_merit = 1.001 * _EITHER_HALF**2
    for k, t in np.ndindex(low_w.shape):
        offset_w = _CUT_OFFSET * space.network.links[k][t].max_power_w
        cut_w = math.sqrt((low_w[k, t] + offset_w) * (high_w[k, t] + offset_w)) - offset_w
        merit = 1.0
        for half in range(2):
            assign(space.trial_low_w, low_w)
            assign(space.trial_high_w, high_w)
            (space.trial_low_w if half else space.trial_high_w)[k, t] = cut_w
            half_bound = max(priced_bound(space, space.trial_low_w, space.trial_high_w), target)
            merit *= _EITHER_HALF + max(bound - half_bound, 0.0) / (bound - target)
        if merit > best_merit and low_w[k, t] < cut_w < high_w[k, t]:
            best_merit = merit
            cut = (k, t, cut_w)
    return cut
