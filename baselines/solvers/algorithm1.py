"""Algorithm 1 of Zhou et al. as printed: Dinkelbach's iteration with subgradient multiplier updates."""

import numpy as np

from d2d_gym.baselines.solvers.water_filling import Filling, lowest_floor, rate_and_power, water_fill
from d2d_gym.radio.network import Ue
from d2d_gym.radio.physics import LOG2_E
from d2d_gym.support.jit import record, subroutine

L_MAX = 10
DELTA = 1e-3
ITERATION = record(ran=bool, q=float, f=float, alpha=float, beta=float)
_DUAL_STEPS = 2000
_DUAL_TOLERANCE = 1e-7


@subroutine
def _solve_dual(filling: Filling, ue: Ue, q: float) -> tuple[float, float]:
    """Set the powers that maximise rate - q * consumed power. Return the QoS and power multipliers.

    Zhou et al. give no step sizes. The ones used here diminish, and are scaled by each constraint's slope.
    """
    eta = ue.pa_efficiency
    limit_w = ue.max_power_w
    min_rate = ue.min_rate
    lowest_w = lowest_floor(filling.floors_w)
    # At q = 0 the water level is finite only if beta starts above zero.
    alpha = 0.0
    beta = max(LOG2_E / (lowest_w + limit_w) - q / eta, 0.0)
    for tau in range(_DUAL_STEPS):
        level_w = eta * (1.0 + alpha) * LOG2_E / (q + eta * beta)
        num_active = 0
        sent_w = 0.0
        for k in range(len(filling.floors_w)):
            filling.powers_w[k] = max(level_w - filling.floors_w[k], 0.0)
            num_active = num_active + (filling.powers_w[k] > 0.0)
            sent_w = sent_w + filling.powers_w[k]
        surplus = rate_and_power(filling, ue)[0] - min_rate
        excess_w = sent_w - limit_w
        rate_settled = (abs(surplus) if alpha > 0.0 else -surplus) <= _DUAL_TOLERANCE * min_rate
        if rate_settled and (abs(excess_w) if beta > 0.0 else excess_w) <= _DUAL_TOLERANCE * limit_w:
            break
        step = 1.0 / (max(num_active, 1) * (1.0 + tau / 20.0) ** 0.5)
        alpha = max(alpha - step * (1.0 + alpha) / LOG2_E * surplus, 0.0)
        beta = max(beta + step * (q / eta + beta) * max(excess_w / level_w, -0.5), 0.0)
    if sent_w > limit_w:
        for k in range(len(filling.powers_w)):
            filling.powers_w[k] *= limit_w / sent_w
    return alpha, beta


@subroutine
def respond_as_printed(filling: Filling, ue: Ue, for_ee: bool, trace: np.ndarray) -> None:
    """Set `filling.powers_w` to the UE's response, and record each iteration in `trace` (L_MAX,)."""
    # The multipliers diverge if the QoS cannot be met. Such a UE maximises its rate instead.
    water_fill(filling, ue, False, 0.0)
    highest_rate = rate_and_power(filling, ue)[0]
    if highest_rate < ue.min_rate or highest_rate == 0.0:
        return
    q = 0.0
    for iteration in trace:
        iteration.alpha, iteration.beta = _solve_dual(filling, ue, q)
        rate, consumed_w = rate_and_power(filling, ue)
        iteration.ran = True
        iteration.q = q
        iteration.f = rate - q * consumed_w
        if not for_ee or iteration.f <= DELTA:
            return
        q = rate / consumed_w
