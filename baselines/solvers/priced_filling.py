"""One UE's best response when it pays a price per watt, in addition to its own energy cost."""

from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers import water_filling
from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W, Filling, fill_to_rate, rate_and_power
from d2d_gym.game.actions import level_power_w, share_of_limit
from d2d_gym.game.objectives import counts_energy, rate_per_utility, utility
from d2d_gym.radio.network import Ue
from d2d_gym.radio.physics import LOG2_E, consumed_power, energy_efficiency, qos_shortfall, rate
from d2d_gym.support.jit import inline, kernel, subroutine

_ROUNDS = 8
# Below this rate, the best response without prices is a better starting point.
_LEAST_START = 1e-3


class Costs(NamedTuple):
    """The costs of M UEs.

    Attributes:
        prices: in utility per watt, shape (M, K).
        stay: with discrete actions, the relative bonus for staying on the current channel. Shape (M,).
    """

    prices: np.ndarray
    stay: np.ndarray


@inline
def _fill_levels(filling: Filling, costs: np.ndarray, extra: float) -> float:
    """Fill each channel until the marginal rate per watt is `costs + extra`. Return the total power."""
    sent_w = 0.0
    for k in range(len(costs)):
        filling.powers_w[k] = max(LOG2_E / (costs[k] + extra) - filling.floors_w[k], 0.0)
        sent_w += filling.powers_w[k]
    return sent_w


@subroutine
def _fill_limit(filling: Filling, costs: np.ndarray, limit_w: float) -> float:
    """Raise all costs equally, by bisection, until the powers fit the limit. Return the total power."""
    low, high = 0.0, LOG2_E * len(costs) / limit_w
    for _ in range(30):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if _fill_levels(filling, costs, middle) > limit_w else (low, middle)
    return _fill_levels(filling, costs, low)


@inline
def _cheapest(filling: Filling, ue: Ue, costs: np.ndarray, wanted: float, scaled: Filling) -> None:
    """Set the powers that give the `wanted` rate at the lowest cost, by water-filling on scaled floors."""
    least = water_filling.lowest_floor(costs)
    for k in range(len(costs)):
        scaled.floors_w[k] = min(filling.floors_w[k] * costs[k] / least, DEAD_FLOOR_W)
    fill_to_rate(scaled, ue, wanted)
    for k in range(len(costs)):
        filling.powers_w[k] = scaled.powers_w[k] * least / costs[k]
    if rate_and_power(filling, ue)[0] < wanted * (1 - 1e-6):  # the power limit binds, so ignore costs
        fill_to_rate(filling, ue, wanted)


@subroutine
def _fill(
    filling: Filling, ue: Ue, objective: int, prices: np.ndarray, costs: np.ndarray, scaled: Filling
) -> None:
    """Run Dinkelbach's iteration from `filling.powers_w`, with a water level for each channel."""
    ue_rate, consumed_w = rate_and_power(filling, ue)
    if ue_rate < _LEAST_START:
        water_filling.water_fill(filling, ue, True, 0.0)
        ue_rate, consumed_w = rate_and_power(filling, ue)
    for _ in range(_ROUNDS if ue_rate > 0.0 else 0):
        energy_cost = energy_efficiency(ue_rate, consumed_w) / ue.pa_efficiency
        per_utility = rate_per_utility(objective, ue_rate, consumed_w)
        for k in range(len(costs)):
            costs[k] = max(energy_cost * counts_energy(objective) + prices[k] * per_utility, 1e-100)
        sent_w = _fill_levels(filling, costs, 0.0)
        # If the objective ignores energy, the power limit needs its own multiplier.
        if not counts_energy(objective) and sent_w > ue.max_power_w:
            sent_w = _fill_limit(filling, costs, ue.max_power_w)
        for k in range(len(costs) if sent_w > ue.max_power_w else 0):
            filling.powers_w[k] *= ue.max_power_w / sent_w
        last_rate = ue_rate
        (new_rate, consumed_w) = rate_and_power(filling, ue)
        if not ue.min_rate <= new_rate <= ue.max_rate:
            _cheapest(filling, ue, costs, min(max(new_rate, ue.min_rate), ue.max_rate), scaled)
            new_rate, consumed_w = rate_and_power(filling, ue)
        ue_rate = (last_rate + 3 * new_rate) / 4  # a full step could reach an EE of 0, at which power is free
        if abs(new_rate - last_rate) <= 3e-3 * new_rate:
            break


@subroutine
def _pick(
    filling: Filling, ue: Ue, objective: int, costs: Costs, m: int, discrete_levels: np.ndarray
) -> None:
    """Choose the discrete action of best net utility that meets the QoS, or else of highest rate."""
    best = (-qos_shortfall(0.0, ue.min_rate), 0.0)
    channel = 0
    chosen_w = 0.0
    for k in range(len(filling.floors_w)):
        bonus = costs.stay[m] * (filling.powers_w[k] > 0.0)
        filling.powers_w[k] = 0.0
        for action in discrete_levels[: len(discrete_levels) * (filling.floors_w[k] < DEAD_FLOOR_W)]:
            power_w = level_power_w(share_of_limit(action), ue)
            ue_rate = min(rate(power_w / filling.floors_w[k]), ue.max_rate)
            ee = energy_efficiency(ue_rate, consumed_power(power_w, ue))
            value = utility(objective, ue_rate, ee) - costs.prices[m, k] * power_w
            merit = -qos_shortfall(ue_rate, ue.min_rate), value + bonus * abs(value)
            if merit > best:
                best = merit
                channel = k
                chosen_w = power_w
    filling.powers_w[channel] = chosen_w


@kernel
def respond_to_prices(
    start: int,
    stop: int,
    ues: np.ndarray,
    objective: int,
    discrete_levels: np.ndarray,
    floors_w: np.ndarray,
    costs: Costs,
    powers_w: np.ndarray,
) -> None:
    """Set `powers_w` (M, K) to maximise each UE's utility minus its `costs`, under its QoS.

    The search starts from the values in `powers_w`. `discrete_levels` is empty for continuous actions.
    """
    count = floors_w.shape[1]
    per_w = np.empty(count)
    scaled = Filling(np.empty(count), np.empty(count), np.empty(count))
    for m in range(start, stop):
        filling = Filling(floors_w[m], powers_w[m], scaled.sinrs)
        if ues[m].max_power_w == 0.0:
            powers_w[m] = 0.0
        elif len(discrete_levels):
            _pick(filling, ues[m], objective, costs, m, discrete_levels)
        else:
            _fill(filling, ues[m], objective, costs.prices[m], per_w, scaled)
