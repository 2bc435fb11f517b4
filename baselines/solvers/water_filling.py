"""One UE's exact best response, by Dinkelbach's iteration over water-filling.

A channel's floor is (interference + noise) / gain, in watts. Every best response fills the floors up to one
water level. The level is stored as a depth above the lowest floor, which stays accurate when the floors are
far larger than the powers.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.network import Ue
from d2d_gym.radio.physics import LOG2_E, consumed_power, total_rate
from d2d_gym.support.jit import inline, subroutine

DEAD_FLOOR_W = 1e200
# With no circuit power and no QoS, EE grows as the power falls to zero. This SINR stands in for zero power.
_LEAST_SINR = 1e-9
_BISECTIONS = 50


class Filling(NamedTuple):
    """One UE's floors, its powers, and scratch space for its SINRs. Each has one entry per channel."""

    floors_w: np.ndarray
    powers_w: np.ndarray
    sinrs: np.ndarray


@inline
def floor_of(interference_noise_w: float, gain: float) -> float:
    return min(interference_noise_w / gain, DEAD_FLOOR_W)


@inline
def lowest_floor(floors_w: np.ndarray) -> float:
    lowest_w = DEAD_FLOOR_W
    for k in range(len(floors_w)):
        lowest_w = min(lowest_w, floors_w[k])
    return lowest_w


@inline
def rate_and_power(filling: Filling, ue: Ue) -> tuple[float, float]:
    """Return the rate and consumed power of one UE's powers against its floors."""
    sent_w = 0.0
    for k in range(len(filling.floors_w)):
        filling.sinrs[k] = min(filling.powers_w[k] / filling.floors_w[k], ue.max_sinr)
        sent_w = sent_w + filling.powers_w[k]
    return total_rate(filling.sinrs), consumed_power(sent_w, ue)


@inline
def _fill(filling: Filling, lowest_w: float, depth_w: float) -> None:
    for k in range(len(filling.floors_w)):
        filling.powers_w[k] = max(depth_w - (filling.floors_w[k] - lowest_w), 0.0)


@inline
def _depth_for_power(floors_w: np.ndarray, lowest_w: float, total_w: float) -> float:
    """Return the depth that uses exactly `total_w`. Channels above the water level are dropped in turn."""
    depth_w = total_w
    num_active = 0
    for _ in range(len(floors_w)):
        count = 0
        steps_w = 0.0
        for floor_w in floors_w:
            if floor_w - lowest_w < depth_w:
                count = count + 1
                steps_w = steps_w + (floor_w - lowest_w)
        if count == num_active:
            break
        depth_w = (total_w + steps_w) / count
        num_active = count
    return depth_w


@subroutine
def _depth_for_rate(floors_w: np.ndarray, lowest_w: float, wanted: float, depth_w: float) -> float:
    """Return the depth that gives exactly the `wanted` rate. `depth_w` must give at least that rate."""
    num_active = 0
    for _ in range(len(floors_w)):
        count = 0
        nats = wanted / LOG2_E
        for floor_w in floors_w:
            if floor_w - lowest_w < depth_w:
                count = count + 1
                nats = nats + math.log1p((floor_w - lowest_w) / lowest_w)
        if count == num_active or count == 0:
            break
        depth_w = lowest_w * math.expm1(nats / count)
        num_active = count
    return depth_w


@inline
def _dinkelbach(
    filling: Filling, ue: Ue, lowest_w: float, depth_w: float, deepest_w: float
) -> tuple[float, float]:
    """Return the depth of highest EE up to `deepest_w`, and its approximate rate. Start from `depth_w`."""
    least_w = min(_LEAST_SINR * lowest_w, deepest_w)
    ue_rate = 0.0
    depth_w = min(max(depth_w, least_w), deepest_w)
    for _ in range(200):
        _fill(filling, lowest_w, depth_w)
        ue_rate, consumed_w = rate_and_power(filling, ue)
        level_w = ue.pa_efficiency * LOG2_E * consumed_w / ue_rate  # eta log2(e) / q
        before_w = depth_w
        depth_w = min(max(level_w - lowest_w, least_w), deepest_w)
        # Convergence is quadratic, so the error of the new depth is about the square of this.
        if abs(depth_w - before_w) <= 1e-5 * depth_w:
            break
    return depth_w, ue_rate


@subroutine
def _fill_under_cap(filling: Filling, ue: Ue, for_ee: bool, lowest_w: float) -> None:
    """Run `water_fill` under a cap on each channel's SINR, by bisection on the log of the depth."""
    low_w = min(_LEAST_SINR * lowest_w, ue.max_power_w / len(filling.floors_w))
    high_w = ue.max_power_w
    for floor_w in filling.floors_w:
        high_w += floor_w if floor_w < DEAD_FLOOR_W else 0.0
    for step in range(_BISECTIONS + 1):
        depth_w = math.sqrt(low_w * high_w) if step < _BISECTIONS else low_w
        sent_w = 0.0
        _fill(filling, lowest_w, depth_w)
        for k in range(len(filling.floors_w)):
            filling.powers_w[k] = min(filling.powers_w[k], ue.max_sinr * filling.floors_w[k])
            sent_w += filling.powers_w[k]
        ue_rate, consumed_w = rate_and_power(filling, ue)
        past_peak = (lowest_w + depth_w) * ue_rate > ue.pa_efficiency * LOG2_E * consumed_w
        if (
            sent_w > ue.max_power_w
            or ue_rate > ue.max_rate
            or (for_ee and past_peak and ue_rate > ue.min_rate)
        ):
            high_w = depth_w
        else:
            low_w = depth_w


@inline
def water_fill(filling: Filling, ue: Ue, for_ee: bool, guess_w: float) -> None:
    """Set the powers that maximise the EE or the rate, under the UE's power limit, QoS and `max_rate`.

    A UE that cannot meet its QoS maximises its rate. `guess_w` is an earlier depth, or 0.
    """
    lowest_w = lowest_floor(filling.floors_w)
    if lowest_w == DEAD_FLOOR_W:  # no channel is usable
        return _fill(filling, lowest_w, 0.0)
    if ue.max_sinr < np.inf and len(filling.floors_w) > 1:
        return _fill_under_cap(filling, ue, for_ee, lowest_w)
    # A depth below an even split cannot exceed the power limit, so the maximum depth is rarely needed.
    safe_w = ue.max_power_w / len(filling.floors_w)
    if for_ee and 0.0 < guess_w < safe_w:
        depth_w, ue_rate = _dinkelbach(filling, ue, lowest_w, guess_w, safe_w)
        if depth_w < safe_w and ue.min_rate * 1.001 <= ue_rate < ue.max_rate * 0.999:
            _fill(filling, lowest_w, depth_w)
            return
    depth_w = deepest_w = _depth_for_power(filling.floors_w, lowest_w, ue.max_power_w)
    if for_ee and deepest_w > 0.0:
        start_w = guess_w if guess_w > 0.0 else deepest_w
        depth_w, ue_rate = _dinkelbach(filling, ue, lowest_w, start_w, deepest_w)
        # EE has one peak in the depth, so QoS can be imposed afterwards.
        if ue_rate < ue.min_rate * 1.001:
            needed_w = _depth_for_rate(filling.floors_w, lowest_w, ue.min_rate, deepest_w)
            depth_w = min(max(depth_w, needed_w), deepest_w)
    _fill(filling, lowest_w, _cap_rate(filling, ue, lowest_w, depth_w, ue.max_rate))


@inline
def _cap_rate(filling: Filling, ue: Ue, lowest_w: float, depth_w: float, max_rate: float) -> float:
    """Return `depth_w`, lowered if necessary so that the rate is at most `max_rate`."""
    if max_rate == np.inf:
        return depth_w
    _fill(filling, lowest_w, depth_w)
    is_too_high = rate_and_power(filling, ue)[0] > max_rate
    return _depth_for_rate(filling.floors_w, lowest_w, max_rate, depth_w) if is_too_high else depth_w


@subroutine
def fill_to_rate(filling: Filling, ue: Ue, wanted: float) -> None:
    """Set the lowest powers that give the `wanted` rate, or use the full power limit if none do."""
    lowest_w = lowest_floor(filling.floors_w)
    limit_w = ue.max_power_w
    deepest_w = _depth_for_power(filling.floors_w, lowest_w, limit_w) if lowest_w < DEAD_FLOOR_W else 0.0
    _fill(filling, lowest_w, _cap_rate(filling, ue, lowest_w, deepest_w, wanted))
