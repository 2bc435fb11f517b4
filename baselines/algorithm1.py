"""Algorithm 1 of the paper as printed: Dinkelbach's iteration, with multipliers by subgradient steps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.water_filling import DEAD_FLOOR_W, OBJECTIVES, floor_of, own_result, respond
from d2d_gym.radio.arrays import flat_drops
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import (
    EFFICIENCY,
    LOG2_E,
    MAX_POWER,
    MIN_RATE,
    NOISE,
    cell_table,
    interference,
    links_of,
)
from d2d_gym.support.errors import check_choice
from d2d_gym.support.jit import kernel, lean
from d2d_gym.support.threads import run_batch

L_MAX = 10
DELTA = 1e-3
_DUAL_STEPS = 2000
_DUAL_TOLERANCE = 1e-7


@lean
def _solve_dual(floors_w: np.ndarray, ue_row: np.ndarray, q: float, out_w: np.ndarray) -> tuple[float, float]:
    """Maximise rate - q * consumed power into `out_w`; return the multipliers of QoS and of the limit.

    The paper leaves the step sizes open. These diminish, and are scaled by the slope of each constraint.
    """
    eta, limit_w, min_rate = ue_row[EFFICIENCY], ue_row[MAX_POWER], ue_row[MIN_RATE]
    lowest_w = DEAD_FLOOR_W
    for floor_w in floors_w:
        lowest_w = min(lowest_w, floor_w)
    # At q = 0 the water level is finite only if beta starts above zero.
    alpha, beta = 0.0, max(LOG2_E / (lowest_w + limit_w) - q / eta, 0.0)
    for tau in range(_DUAL_STEPS):
        level_w = eta * (1.0 + alpha) * LOG2_E / (q + eta * beta)
        wet, sent_w = 0, 0.0
        for k in range(len(floors_w)):
            out_w[k] = max(level_w - floors_w[k], 0.0)
            wet, sent_w = wet + (out_w[k] > 0.0), sent_w + out_w[k]
        surplus, excess_w = own_result(floors_w, out_w, ue_row)[0] - min_rate, sent_w - limit_w
        rate_settled = (abs(surplus) if alpha > 0.0 else -surplus) <= _DUAL_TOLERANCE * min_rate
        if rate_settled and (abs(excess_w) if beta > 0.0 else excess_w) <= _DUAL_TOLERANCE * limit_w:
            break
        step = 1.0 / (max(wet, 1) * (1.0 + tau / 20.0) ** 0.5)
        alpha = max(alpha - step * (1.0 + alpha) / LOG2_E * surplus, 0.0)
        beta = max(beta + step * (q / eta + beta) * max(excess_w / level_w, -0.5), 0.0)
    if sent_w > limit_w:
        for k in range(len(out_w)):
            out_w[k] *= limit_w / sent_w
    return alpha, beta


@lean
def respond_as_printed(
    floors_w: np.ndarray, ue_row: np.ndarray, for_ee: bool, out_w: np.ndarray, trace: np.ndarray
) -> int:
    """Fill `out_w` and `trace` (4, L_MAX) with q, F(q), alpha and beta; return the iterations used."""
    # The multipliers diverge where QoS cannot be met. Such a UE takes its highest rate.
    respond(floors_w, ue_row, False, 0.0, out_w)
    highest_rate = own_result(floors_w, out_w, ue_row)[0]
    if highest_rate < ue_row[MIN_RATE] or highest_rate == 0.0:
        return 0
    q = 0.0
    for n in range(L_MAX):
        alpha, beta = _solve_dual(floors_w, ue_row, q, out_w)
        rate, consumed_w = own_result(floors_w, out_w, ue_row)
        trace[0, n], trace[1, n], trace[2, n], trace[3, n] = q, rate - q * consumed_w, alpha, beta
        if not for_ee or rate - q * consumed_w <= DELTA:
            return n + 1
        q = rate / consumed_w
    return L_MAX


@kernel
def _run(
    start: int,
    stop: int,
    table: np.ndarray,
    for_ee: bool,
    gains: np.ndarray,
    powers_w: np.ndarray,
    best_w: np.ndarray,
    traces: np.ndarray,
    iterations: np.ndarray,
) -> None:
    _, channels, links = powers_w.shape
    heard_w, floors_w, out_w = np.empty((channels, links)), np.empty(channels), np.empty(channels)
    for b in range(start, stop):
        interference(gains[b], powers_w[b], table[0, NOISE], heard_w)
        for ue in range(len(table)):
            link, first, last = links_of(ue, channels, links)
            for k in range(first, last):
                floors_w[k] = floor_of(heard_w[k, link], gains[b, k, link, link])
            trace = traces[b, ue]
            used = respond_as_printed(floors_w[first:last], table[ue], for_ee, out_w[first:last], trace)
            iterations[b, ue] = used
            for k in range(first, last):
                best_w[b, k, link] = out_w[k]
            for n in range(max(used, 1), L_MAX):
                for row in range(4):
                    trace[row, n] = trace[row, n - 1]


@dataclass(frozen=True)
class Algorithm1Result:
    """Each UE's response, and its trace. A trace repeats its last entry once the UE has stopped.

    Attributes:
        powers: in watts, shape (..., K, N+1).
        iterations: shape (..., N+K). Zero where QoS cannot be met: that UE takes its highest rate.
        q: the EE estimate of each iteration, from 0; shape (..., N+K, 10), as are the rest.
        f: F(q), the most that rate - q * consumed power can be.
        alpha, beta: the multipliers of the QoS and the power constraint.
    """

    powers: np.ndarray
    iterations: np.ndarray
    q: np.ndarray
    f: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray


def run_algorithm1(
    config: CellConfig, gains: ArrayLike, powers: ArrayLike, objective: str = "ee"
) -> Algorithm1Result:
    """Each UE's response by Algorithm 1, if all the others keep `powers`. The SE game is its first step."""
    flat, powers_w, batch = flat_drops(config, gains, powers)
    for_ee = check_choice("objective", objective, OBJECTIVES) == "ee"
    best_w, iterations = np.empty_like(powers_w), np.empty((len(flat), config.num_ues), np.int64)
    traces = np.zeros((*iterations.shape, 4, L_MAX))
    arrays = flat, powers_w, best_w, traces, iterations
    run_batch(_run, len(flat), 200 * powers_w[0].size, cell_table(config), for_ee, *arrays)
    q, f, alpha, beta = np.moveaxis(traces.reshape(*batch, -1, 4, L_MAX), -2, 0)
    return Algorithm1Result(
        best_w.reshape(*batch, *config.powers_shape), iterations.reshape(*batch, -1), q, f, alpha, beta
    )
