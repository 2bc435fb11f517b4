"""One UE's exact best response: Dinkelbach's iteration over water-filling.

A channel's floor is (interference + noise) / gain, in watts. Every best response fills the floors up to one
water level. Levels are held as a depth above the lowest floor, which stays exact when floors dwarf the power.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.radio.arrays import flat_drops
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import (
    EFFICIENCY,
    LOG2_E,
    MAX_POWER,
    MIN_RATE,
    NOISE,
    add_channel,
    cell_table,
    consumed_power,
    energy_efficiency,
    interference,
    links_of,
    shannon_rate,
    ue_outcome,
)
from d2d_gym.support.errors import check_choice
from d2d_gym.support.jit import inline, kernel, lean
from d2d_gym.support.threads import run_batch

OBJECTIVES = ("ee", "se")
DEAD_FLOOR_W = 1e200
# With no circuit power and no QoS, EE grows as the power falls to zero. This SINR is as good as that limit.
_LEAST_SINR = 1e-9


@inline
def floor_of(heard_w: float, gain: float) -> float:
    return min(heard_w / gain, DEAD_FLOOR_W)


@inline
def fill(floors_w: np.ndarray, lowest_w: float, depth_w: float) -> tuple[float, float]:
    """The rate and the total power of water-filling to `depth_w`."""
    nats, excess, sent_w = 0.0, 0.0, 0.0
    for floor_w in floors_w:
        power_w = max(depth_w - (floor_w - lowest_w), 0.0)
        sent_w += power_w
        nats, excess = add_channel(nats, excess, power_w / floor_w)
    return shannon_rate(nats, excess), sent_w


@inline
def depth_for_power(floors_w: np.ndarray, lowest_w: float, total_w: float) -> float:
    """The depth that uses exactly `total_w`. Channels left dry are dropped until none is."""
    depth_w, wet = total_w, 0
    for _ in range(len(floors_w)):
        count, steps_w = 0, 0.0
        for floor_w in floors_w:
            if floor_w - lowest_w < depth_w:
                count, steps_w = count + 1, steps_w + (floor_w - lowest_w)
        if count == wet:
            break
        depth_w, wet = (total_w + steps_w) / count, count
    return depth_w


@lean
def _depth_for_rate(floors_w: np.ndarray, lowest_w: float, rate: float, depth_w: float) -> float:
    """The depth that gives exactly `rate`, found downwards from a `depth_w` that gives at least that."""
    wet = 0
    for _ in range(len(floors_w)):
        count, nats = 0, rate / LOG2_E
        for floor_w in floors_w:
            if floor_w - lowest_w < depth_w:
                count, nats = count + 1, nats + math.log1p((floor_w - lowest_w) / lowest_w)
        if count == wet or count == 0:
            break
        depth_w, wet = lowest_w * math.expm1(nats / count), count
    return depth_w


@lean
def respond(
    floors_w: np.ndarray, ue_row: np.ndarray, for_ee: bool, guess_w: float, out_w: np.ndarray
) -> float:
    """Fill `out_w` with the powers of highest EE, or rate, under the UE's limit and QoS; return their depth.

    A UE that cannot meet its QoS takes its highest rate. `guess_w` is an earlier depth, or 0.
    """
    lowest_w = DEAD_FLOOR_W
    for floor_w in floors_w:
        lowest_w = min(lowest_w, floor_w)
    depth_w = deepest_w = 0.0
    if lowest_w < DEAD_FLOOR_W:
        depth_w = deepest_w = depth_for_power(floors_w, lowest_w, ue_row[MAX_POWER])
    if for_ee and deepest_w > 0.0:
        least_w = min(_LEAST_SINR * lowest_w, deepest_w)
        if guess_w > 0.0:
            depth_w = min(max(guess_w, least_w), deepest_w)
        rate = 0.0
        for _ in range(200):
            rate, sent_w = fill(floors_w, lowest_w, depth_w)
            level_w = ue_row[EFFICIENCY] * LOG2_E * consumed_power(sent_w, ue_row) / rate  # eta log2(e) / q
            before_w, depth_w = depth_w, min(max(level_w - lowest_w, least_w), deepest_w)
            # Convergence is quadratic, so the new depth is good to the square of this.
            if abs(depth_w - before_w) <= 1e-5 * depth_w:
                break
        # EE has one peak in the depth, so QoS can be imposed afterwards.
        if rate < ue_row[MIN_RATE] * 1.001:
            depth_w = min(
                max(depth_w, _depth_for_rate(floors_w, lowest_w, ue_row[MIN_RATE], deepest_w)), deepest_w
            )
    for k in range(len(floors_w)):
        out_w[k] = max(depth_w - (floors_w[k] - lowest_w), 0.0)
    return depth_w


@inline
def own_result(floors_w: np.ndarray, powers_w: np.ndarray, ue_row: np.ndarray) -> tuple[float, float]:
    """The rate and consumed power of one UE's powers against its floors."""
    nats, excess, sent_w = 0.0, 0.0, 0.0
    for k in range(len(floors_w)):
        sent_w += powers_w[k]
        nats, excess = add_channel(nats, excess, powers_w[k] / floors_w[k])
    return shannon_rate(nats, excess), consumed_power(sent_w, ue_row)


@inline
def _relative_gain(now: float, best: float) -> float:
    return (best - now) / max(now, 1e-12 * best) if best > now else 0.0


@kernel
def deviate(
    start: int,
    stop: int,
    table: np.ndarray,
    for_ee: bool,
    gains: np.ndarray,
    powers_w: np.ndarray,
    best_w: np.ndarray,
    per_ue: np.ndarray,
) -> None:
    """Fill `best_w` with each UE's best response, and `per_ue` (3, B, U) with its rate, EE and gain.

    The gain is relative: in the UE's objective, or in the rate that it lacks for its QoS.
    """
    _, channels, links = powers_w.shape
    heard_w, floors_w, out_w = np.empty((channels, links)), np.empty(channels), np.empty(channels)
    for b in range(start, stop):
        interference(gains[b], powers_w[b], table[0, NOISE], heard_w)
        for ue in range(len(table)):
            link, first, last = links_of(ue, channels, links)
            floors, own = floors_w[first:last], out_w[first:last]
            for k in range(first, last):
                floors_w[k] = floor_of(heard_w[k, link], gains[b, k, link, link])
            respond(floors, table[ue], for_ee, 0.0, own)
            for k in range(first, last):
                best_w[b, k, link] = out_w[k]
            best_rate, best_consumed_w = own_result(floors, own, table[ue])
            rate, consumed_w = ue_outcome(table, gains[b], powers_w[b], heard_w, ue)
            best_ee = energy_efficiency(best_rate, best_consumed_w)
            gain = _relative_gain(rate, min(best_rate, table[ue, MIN_RATE]) if for_ee else best_rate)
            if for_ee:
                gain = max(gain, _relative_gain(energy_efficiency(rate, consumed_w), best_ee))
            per_ue[0, b, ue], per_ue[1, b, ue], per_ue[2, b, ue] = best_rate, best_ee, gain


def deviations(
    table: np.ndarray, gains: np.ndarray, powers_w: np.ndarray, for_ee: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """`deviate` over checked arrays with one batch axis."""
    best_w, per_ue = np.empty_like(powers_w), np.empty((3, len(gains), len(table)))
    run_batch(
        deviate, len(gains), gains[0].size + 100 * len(table), table, for_ee, gains, powers_w, best_w, per_ue
    )
    return best_w, per_ue


def best_response(
    config: CellConfig, gains: ArrayLike, powers: ArrayLike, objective: str = "ee"
) -> np.ndarray:
    """Each UE's best powers if all the others keep `powers`. Shape (..., K, N+1), in watts."""
    flat, powers_w, batch = flat_drops(config, gains, powers)
    for_ee = check_choice("objective", objective, OBJECTIVES) == "ee"
    return deviations(cell_table(config), flat, powers_w, for_ee)[0].reshape(*batch, *config.powers_shape)
