"""One local ascent of the welfare: an augmented Lagrangian, minimised by L-BFGS.

Powers are `unit * sinh(z)^2`. That is logarithmic where the signal is strong, and lets a link fall silent
at a finite z. SciPy's L-BFGS would spend far longer on each call than on the cell itself.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.welfare import FAIR, GLOBAL_EE, LEAST_EE, SUM_EE, welfare
from d2d_gym.radio.physics import (
    EFFICIENCY,
    LOG2_E,
    MAX_POWER,
    MIN_RATE,
    NOISE,
    harm_per_w,
    interference,
    links_of,
    owner_of,
    rate_loss_per_w,
    ue_outcome,
)
from d2d_gym.support.jit import inline, kernel, lean

_MEMORY = 6
_TINY = 1e-100
# Rates are aimed this far above their minimum, and violations below it count as none.
_SLACK = 1e-4


class Problem(NamedTuple):
    """One cell, and the space to work on it. Constraints are ordered QoS (U), limits (U), thresholds (K)."""

    table: np.ndarray
    thresholds_w: np.ndarray
    objective: int
    weight: float
    gains: np.ndarray
    units_w: np.ndarray
    required: np.ndarray
    multipliers: np.ndarray
    violations: np.ndarray
    per_link: np.ndarray
    per_ue: np.ndarray


@inline
def _penalty(problem: Problem, index: int, violation: float, stiffness: float) -> tuple[float, float]:
    """The term of one constraint, and its slope."""
    problem.violations[index] = violation
    slope = max(problem.multipliers[index] + stiffness * violation, 0.0)
    return slope * slope / (2.0 * stiffness), slope


@lean
def _merit(problem: Problem, z: np.ndarray, stiffness: float, gradient: np.ndarray) -> float:
    """Minus the weighted welfare, plus penalties. The powers are left in `problem.per_link[0]`."""
    table, gains, objective = problem.table, problem.gains, problem.objective
    powers_w, heard_w, prices = problem.per_link[0], problem.per_link[1], problem.per_link[2]
    rate, consumed_w, by_rate, by_sent = (
        problem.per_ue[0],
        problem.per_ue[1],
        problem.per_ue[2],
        problem.per_ue[3],
    )
    (channels, links), ues, merit = powers_w.shape, len(table), 0.0
    for k in range(channels):
        for t in range(links):
            grown = math.exp(z[k * links + t])
            sinh, cosh = 0.5 * (grown - 1.0 / grown), 0.5 * (grown + 1.0 / grown)
            powers_w[k, t] = problem.units_w[k, t] * sinh * sinh
            gradient[k * links + t] = 2.0 * problem.units_w[k, t] * sinh * cosh
    interference(gains, powers_w, 0.0, heard_w)
    for k in range(channels):
        at_bs_w = heard_w[k, links - 1] + _TINY
        for t in range(links):
            prices[k, t] = 0.0
            heard_w[k, t] += table[0, NOISE]
        if problem.thresholds_w[k] < np.inf:
            term, slope = _penalty(
                problem, 2 * ues + k, math.log(at_bs_w / problem.thresholds_w[k]), stiffness
            )
            merit, prices[k, links - 1] = merit + term, slope / at_bs_w
    total_w = _TINY
    for ue in range(ues):
        rate[ue], consumed_w[ue] = ue_outcome(table, gains, powers_w, heard_w, ue)
        consumed_w[ue] += _TINY
        total_w += consumed_w[ue]
    value = welfare(objective, rate, consumed_w)
    for ue in range(ues):
        per_rate, per_w = 1.0, 0.0
        if objective == SUM_EE:
            per_rate, per_w = 1.0 / consumed_w[ue], rate[ue] / consumed_w[ue] ** 2
        elif objective == FAIR:
            audible = rate[ue] > LEAST_EE * consumed_w[ue]
            per_rate, per_w = (1.0 / rate[ue], 1.0 / consumed_w[ue]) if audible else (0.0, 0.0)
        elif objective == GLOBAL_EE:
            per_rate, per_w = 1.0 / total_w, value / total_w
        by_rate[ue], by_sent[ue] = -problem.weight * per_rate, problem.weight * per_w / table[ue, EFFICIENCY]
        problem.violations[ue] = -np.inf
        if problem.required[ue] and table[ue, MIN_RATE] > 0.0:
            violation = math.log(table[ue, MIN_RATE] / (rate[ue] + _TINY)) + _SLACK
            term, slope = _penalty(problem, ue, violation, stiffness)
            merit, by_rate[ue] = merit + term, by_rate[ue] - slope / (rate[ue] + _TINY)
        link, first, last = links_of(ue, channels, links)
        sent_w = _TINY
        for k in range(first, last):
            sent_w += powers_w[k, link]
            prices[k, link] -= by_rate[ue] * rate_loss_per_w(
                powers_w[k, link], gains[k, link, link], heard_w[k, link]
            )
        term, slope = _penalty(problem, ues + ue, math.log(sent_w / table[ue, MAX_POWER]), stiffness)
        merit, by_sent[ue] = merit + term, by_sent[ue] + slope / sent_w
    for k in range(channels):
        for t in range(links):
            ue, gain = owner_of(k, t, links), gains[k, t, t]
            own = by_rate[ue] * LOG2_E * gain / (heard_w[k, t] + powers_w[k, t] * gain)
            gradient[k * links + t] *= own + by_sent[ue] + harm_per_w(gains, prices, k, t)
    return merit - problem.weight * value


@inline
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inline
def _combine(out: np.ndarray, a: np.ndarray, factor: float, b: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = a[j] + factor * b[j]


@kernel
def _minimise(problem: Problem, z: np.ndarray, stiffness: float, steps: int, tolerance: float) -> None:
    size = len(z)
    moves, bends = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
    curvatures, shares = np.empty(_MEMORY), np.empty(_MEMORY)
    gradient, next_gradient, trial, direction = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    merit, stored, scale = _merit(problem, z, stiffness, gradient), 0, 1.0 / stiffness
    for _ in range(steps):
        _combine(direction, gradient, 0.0, gradient)
        for age in range(stored - 1, max(stored - _MEMORY, 0) - 1, -1):
            i = age % _MEMORY
            shares[i] = _dot(moves[i], direction) / curvatures[i]
            _combine(direction, direction, -shares[i], bends[i])
        _combine(direction, direction, scale - 1.0, direction)
        for age in range(max(stored - _MEMORY, 0), stored):
            i = age % _MEMORY
            _combine(direction, direction, shares[i] - _dot(bends[i], direction) / curvatures[i], moves[i])
        descent, longest = _dot(gradient, direction), 1.0
        if not descent > 0.0 or not _dot(gradient, gradient) > tolerance**2:
            break
        for entry in direction:
            longest = max(longest, abs(entry))
        step, accepted = 1.0 / longest, False
        for _ in range(25):
            _combine(trial, z, -step, direction)
            trial_merit = _merit(problem, trial, stiffness, next_gradient)
            accepted = trial_merit <= merit - 1e-4 * step * descent
            if accepted:
                break
            step *= 0.3
        if not accepted:
            break
        curvature = step * (descent - _dot(next_gradient, direction))
        if curvature > 1e-12 * step * descent:
            i = stored % _MEMORY
            _combine(moves[i], trial, -1.0, z)
            _combine(bends[i], next_gradient, -1.0, gradient)
            curvatures[i], scale, stored = curvature, curvature / _dot(bends[i], bends[i]), stored + 1
        else:  # concave along this step, so a longer one is safe
            scale, stored = 3.0 * scale, 0
        _combine(z, trial, 0.0, trial)
        merit, gradient, next_gradient = trial_merit, next_gradient, gradient
    _merit(problem, z, stiffness, gradient)


@kernel
def ascend(problem: Problem, powers_w: np.ndarray, steps: int, tolerance: float) -> None:
    """Climb from `powers_w`, in place. A QoS that proves out of reach is struck from `problem.required`."""
    (channels, links), ues = powers_w.shape, len(problem.table)
    multipliers, violations, z = problem.multipliers, problem.violations, np.empty(powers_w.size)
    for _ in range(ues + 1):
        for k in range(channels):
            for t in range(links):
                # Silence is a stationary point in z, so silent links start just off it.
                z[k * links + t] = max(math.asinh(math.sqrt(powers_w[k, t] / problem.units_w[k, t])), 0.03)
        multipliers[:], violations[:] = 0.0, -np.inf
        stiffness, before, error = 1.0, np.inf, np.inf
        for _ in range(24):
            _minimise(problem, z, stiffness, steps, tolerance)
            error = 0.0
            for i in range(len(multipliers)):
                error = max(error, violations[i], min(-violations[i], multipliers[i] / stiffness) / 20.0)
                multipliers[i] = max(multipliers[i] + stiffness * violations[i], 0.0)
            if error < _SLACK or stiffness > 1e5:
                break
            stiffness, before = stiffness * (4.0 if error > 0.25 * before else 1.0), error
        hardest = 0
        for ue in range(ues):
            hardest = ue if violations[ue] > violations[hardest] else hardest
        if violations[hardest] < 4 * _SLACK:
            break
        problem.required[hardest] = False
    _combine(powers_w.ravel(), problem.per_link[0].ravel(), 0.0, z)
