"""Local maximisation of the welfare with an augmented Lagrangian, which is minimised by L-BFGS.

Powers are parametrised as `unit * sinh(z)^2`. This is logarithmic for strong signals, and reaches zero power
at a finite z. SciPy's L-BFGS is not used, because its overhead per call far exceeds the work for one drop.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.solvers import welfare
from d2d_gym.baselines.solvers.welfare import HARD, LEAST_EE, LOG_EE, NETWORK_EE
from d2d_gym.game.objectives import FAIR, LEAST_RATE, LOG_RATE, SUM_EE
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import LOG2_E, fill_interference, harm_per_w, rate_loss_per_w, ue_outcome
from d2d_gym.support.jit import allocating_subroutine, assign, inline, record, subroutine

_CONSTRAINT = record(multiplier=float, violation=float)
_MEMORY = 6
_TINY = 1e-100
# The target rates exceed the minimum rates by this margin, and smaller violations are ignored.
_SLACK = 1e-4


class Problem(NamedTuple):
    """One drop to solve. The welfare is multiplied by `scale`, and `required` (U,) marks the QoS to meet.

    Unless `miss_price` is `HARD`, a UE whose QoS is not required earns no utility, and pays that price for
    its shortfall. `halt` is the stop flag of `run_stoppable`.
    """

    network: Network
    objective: int
    miss_price: float
    scale: float
    gains: np.ndarray
    units_w: np.ndarray
    required: np.ndarray
    halt: np.ndarray


class _Point(NamedTuple):
    """The current allocation, its constraints, and the derivatives of the merit function.

    Attributes:
        constraints: one array that holds `qos` (U,), `limits` (U,) and `thresholds` (K, L).
        by_interference: the derivative with respect to each receiver's interference, shape (K, L).
        by_rate, by_sent: the derivatives with respect to each UE's rate and total transmit power.
    """

    powers_w: np.ndarray
    result: welfare.Evaluation
    constraints: np.ndarray
    qos: np.ndarray
    limits: np.ndarray
    thresholds: np.ndarray
    by_interference: np.ndarray
    by_rate: np.ndarray
    by_sent: np.ndarray


@allocating_subroutine
def _new_point(network: Network) -> _Point:
    shape = network.links.shape
    ues = len(network.ues)
    constraints = np.empty(2 * ues + network.links.size, _CONSTRAINT)
    kinds = constraints[:ues], constraints[ues : 2 * ues], constraints[2 * ues :].reshape(shape)
    slopes = np.empty(shape), np.empty(ues), np.empty(ues)
    return _Point(np.empty(shape), welfare.new_evaluation(network), constraints, *kinds, *slopes)


@inline
def _penalty(constraint: Any, violation: float, weight: float) -> tuple[float, float]:
    """Return the penalty of one constraint under the penalty `weight`, and its slope."""
    constraint.violation = violation
    slope = max(constraint.multiplier + weight * violation, 0.0)
    return slope * slope / (2.0 * weight), slope


@inline
def _threshold_penalties(problem: Problem, point: _Point, weight: float) -> float:
    """Compute each receiver's interference, and return the penalties of the interference thresholds."""
    network = problem.network
    interference_noise_w = point.result.interference_noise_w
    penalties = 0.0
    fill_interference(problem.gains, point.powers_w, 0.0, interference_noise_w)
    for k in range(len(interference_noise_w)):
        for r, link in enumerate(network.links[k]):
            interference_w = interference_noise_w[k, r] + _TINY
            point.by_interference[k, r] = 0.0
            interference_noise_w[k, r] += network.noise_w
            if link.threshold_w < np.inf:
                violation = math.log(interference_w / link.threshold_w)
                term, slope = _penalty(point.thresholds[k, r], violation, weight)
                penalties = penalties + term
                point.by_interference[k, r] = slope / interference_w
    return penalties


@inline
def _slopes(
    objective: int, rate: float, consumed_w: float, value: float, total_w: float
) -> tuple[float, float]:
    """Return how the welfare `value` rises with one UE's rate, and falls with its consumed power."""
    if objective == SUM_EE:
        return 1.0 / consumed_w, rate / consumed_w**2
    if objective == FAIR:
        return 1.0 / (consumed_w + rate), rate / (consumed_w * (consumed_w + rate))
    if objective == LOG_RATE:
        return 1.0 / (LEAST_RATE + rate), 0.0
    if objective == LOG_EE:
        return (1.0 / rate, 1.0 / consumed_w) if rate > LEAST_EE * consumed_w else (0.0, 0.0)
    return (1.0 / total_w, value / total_w) if objective == NETWORK_EE else (1.0, 0.0)


@inline
def _constrain(problem: Problem, point: _Point, u: int, weight: float) -> tuple[float, float]:
    """Return the penalties of one UE's QoS and power limit, and add their derivatives to `point`."""
    ue = problem.network.ues[u]
    rate = point.result.rate[u] + _TINY
    for_qos = 0.0
    point.qos[u].violation = -np.inf
    if problem.required[u] and ue.min_rate > 0.0:
        for_qos, slope = _penalty(point.qos[u], math.log(ue.min_rate / rate) + _SLACK, weight)
        point.by_rate[u] -= slope / rate
    sent_w = _TINY
    t = ue.link
    for k in range(ue.first_channel, ue.end_channel):
        sent_w += point.powers_w[k, t]
        gain = problem.gains[k, t, t]
        interference_noise_w = point.result.interference_noise_w[k, t]
        loss = rate_loss_per_w(point.powers_w[k, t], gain, interference_noise_w, ue.max_sinr)
        point.by_interference[k, t] -= point.by_rate[u] * loss
    for_limit, slope = _penalty(point.limits[u], math.log(sent_w / ue.max_power_w), weight)
    point.by_sent[u] += slope / sent_w
    return for_qos, for_limit


@subroutine
def _merit(problem: Problem, point: _Point, z: np.ndarray, weight: float, gradient: np.ndarray) -> float:
    """Set `point` to `z` and fill `gradient`. Return the penalties minus the scaled welfare."""
    network = problem.network
    gains = problem.gains
    powers_w = point.powers_w
    result = point.result
    channels, links = powers_w.shape
    for j in range(len(z)):
        exp_z = math.exp(z[j])
        unit_w = problem.units_w.flat[j]
        sinh = 0.5 * (exp_z - 1.0 / exp_z)
        cosh = 0.5 * (exp_z + 1.0 / exp_z)
        powers_w.flat[j] = unit_w * sinh * sinh
        gradient[j] = 2.0 * unit_w * sinh * cosh
        if network.links.flat[j].is_fixed:
            powers_w.flat[j] = network.ues[network.links.flat[j].owner].max_power_w
            gradient[j] = 0.0
    merit = _threshold_penalties(problem, point, weight)
    total_w = _TINY
    for u, ue in enumerate(network.ues):
        result.rate[u], consumed_w = ue_outcome(
            ue, gains, powers_w, result.interference_noise_w, result.sinrs
        )
        result.consumed_w[u] = consumed_w + _TINY
        total_w += result.consumed_w[u]
    value = welfare.total(problem.objective, result.rate, result.consumed_w)
    for u, ue in enumerate(network.ues):
        per_rate, per_w = _slopes(problem.objective, result.rate[u], result.consumed_w[u], value, total_w)
        if problem.miss_price < HARD and ue.min_rate > 0.0 and not problem.required[u]:
            per_rate = problem.miss_price / ue.min_rate * (result.rate[u] < ue.min_rate)
            per_w = 0.0
            value += ue.weight * problem.miss_price * min(result.rate[u] / ue.min_rate, 1.0)
            value -= welfare.ue_welfare(problem.objective, result.rate[u], result.consumed_w[u])
        elif problem.miss_price < HARD and ue.weight != 1.0:
            value += (ue.weight - 1.0) * welfare.ue_welfare(
                problem.objective, result.rate[u], result.consumed_w[u]
            )
        if problem.miss_price < HARD:  # only the score has weights
            per_rate *= ue.weight
            per_w *= ue.weight
        point.by_rate[u] = -problem.scale * per_rate
        point.by_sent[u] = problem.scale * per_w / ue.pa_efficiency
        for_qos, for_limit = _constrain(problem, point, u, weight)
        merit = merit + for_qos + for_limit
    for k in range(channels):
        for t in range(links):
            u = network.links[k, t].owner
            gain = gains[k, t, t]
            direct_slope = (
                point.by_rate[u] * LOG2_E * gain / (result.interference_noise_w[k, t] + powers_w[k, t] * gain)
            )
            direct_slope *= (
                powers_w[k, t] * gain <= network.ues[u].max_sinr * result.interference_noise_w[k, t]
            )
            gradient[k * links + t] *= (
                direct_slope + point.by_sent[u] + harm_per_w(gains, point.by_interference, k, t)
            )
    return merit - problem.scale * value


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


@allocating_subroutine
def _minimise(
    problem: Problem, point: _Point, z: np.ndarray, weight: float, steps: int, tolerance: float
) -> None:
    size = len(z)
    z_changes = np.empty((_MEMORY, size))
    grad_changes = np.empty((_MEMORY, size))
    curvatures = np.empty(_MEMORY)
    alphas = np.empty(_MEMORY)
    gradient = np.empty(size)
    next_gradient = np.empty(size)
    trial = np.empty(size)
    direction = np.empty(size)
    merit = _merit(problem, point, z, weight, gradient)
    stored = 0
    scale = 1.0 / weight
    for _ in range(steps):
        _combine(direction, gradient, 0.0, gradient)
        for age in range(stored - 1, max(stored - _MEMORY, 0) - 1, -1):
            i = age % _MEMORY
            alphas[i] = _dot(z_changes[i], direction) / curvatures[i]
            _combine(direction, direction, -alphas[i], grad_changes[i])
        _combine(direction, direction, scale - 1.0, direction)
        for age in range(max(stored - _MEMORY, 0), stored):
            i = age % _MEMORY
            _combine(
                direction,
                direction,
                alphas[i] - _dot(grad_changes[i], direction) / curvatures[i],
                z_changes[i],
            )
        descent = _dot(gradient, direction)
        longest = 1.0
        if problem.halt[0] or not descent > 0.0 or not _dot(gradient, gradient) > tolerance**2:
            break
        for entry in direction:
            longest = max(longest, abs(entry))
        step = 1.0 / longest
        for _ in range(25):
            _combine(trial, z, -step, direction)
            trial_merit = _merit(problem, point, trial, weight, next_gradient)
            if trial_merit <= merit - 1e-4 * step * descent:
                break
            step *= 0.3
        else:  # the line search found no step
            break
        curvature = step * (descent - _dot(next_gradient, direction))
        if curvature > 1e-12 * step * descent:
            i = stored % _MEMORY
            _combine(z_changes[i], trial, -1.0, z)
            _combine(grad_changes[i], next_gradient, -1.0, gradient)
            curvatures[i] = curvature
            scale = curvature / _dot(grad_changes[i], grad_changes[i])
            stored = stored + 1
        else:  # concave along this step, so a longer one is safe
            scale = 3.0 * scale
            stored = 0
        _combine(z, trial, 0.0, trial)
        merit, gradient, next_gradient = trial_merit, next_gradient, gradient
    _merit(problem, point, z, weight, gradient)


@allocating_subroutine
def ascend(problem: Problem, powers_w: np.ndarray, steps: int, tolerance: float) -> None:
    """Improve `powers_w` in place. A QoS that cannot be met is removed from `problem.required`."""
    point = _new_point(problem.network)
    z = np.empty(powers_w.size)
    for _ in range(len(point.qos) + 1):
        for j in range(len(z)):
            # Zero power is a stationary point in z, so silent links start slightly above it.
            z[j] = max(math.asinh(math.sqrt(powers_w.flat[j] / problem.units_w.flat[j])), 0.03)
        for each in point.constraints:
            each.multiplier = 0.0
            each.violation = -np.inf
        weight = 1.0
        last_error = np.inf
        for _ in range(24):
            _minimise(problem, point, z, weight, steps, tolerance)
            if problem.halt[0]:
                return
            error = 0.0
            for each in point.constraints:
                error = max(error, each.violation, min(-each.violation, each.multiplier / weight) / 20.0)
                each.multiplier = max(each.multiplier + weight * each.violation, 0.0)
            if error < _SLACK or weight > 1e5:
                break
            weight = weight * (4.0 if error > 0.25 * last_error else 1.0)
            last_error = error
        hardest = 0
        for u, each in enumerate(point.qos):
            hardest = u if each.violation > point.qos[hardest].violation else hardest
        if point.qos[hardest].violation < 4 * _SLACK:
            break
        problem.required[hardest] = False
    assign(powers_w, point.powers_w)
