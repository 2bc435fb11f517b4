"""One UE's best response when a watt costs it more than its own energy."""

import numpy as np

from d2d_gym.baselines.solvers import water_filling
from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W, Filling, fill_to_rate, own_result
from d2d_gym.game.actions import share_of_limit
from d2d_gym.radio.network import Ue
from d2d_gym.radio.physics import LOG2_E, consumed_power, energy_efficiency, qos_shortfall, rate
from d2d_gym.support.jit import inline, kernel, lean

_ROUNDS = 8
# From a lower rate, the plain best response is the better start.
_LEAST_START = 1e-3


@inline
def _cheapest(own: Filling, ue: Ue, costs: np.ndarray, wanted: float, scaled: Filling) -> None:
    """Fill `own.powers_w` with the `wanted` rate at the least cost: water-filling on scaled floors."""
    least = water_filling.lowest_floor(costs)
    for k in range(len(costs)):
        scaled.floors_w[k] = min(own.floors_w[k] * costs[k] / least, DEAD_FLOOR_W)
    fill_to_rate(scaled, ue, wanted)
    for k in range(len(costs)):
        own.powers_w[k] = scaled.powers_w[k] * least / costs[k]
    if own_result(own, ue)[0] < wanted * (1 - 1e-6):  # the limit binds, so cost must give way
        fill_to_rate(own, ue, wanted)


@lean
def _fill(own: Filling, ue: Ue, tax: float, prices: np.ndarray, costs: np.ndarray, scaled: Filling) -> None:
    """Run Dinkelbach's iteration from `own.powers_w`, with a water level for each channel."""
    ue_rate, consumed_w = own_result(own, ue)
    if ue_rate < _LEAST_START:
        water_filling.water_fill(own, ue, True, 0.0)
        ue_rate, consumed_w = own_result(own, ue)
    for _ in range(_ROUNDS if ue_rate > 0.0 else 0):
        own_cost, sent_w = (1.0 + tax) * energy_efficiency(ue_rate, consumed_w) / ue.pa_efficiency, 0.0
        for k in range(len(costs)):
            costs[k] = max(own_cost + prices[k] * consumed_w, 1e-100)
            own.powers_w[k] = max(LOG2_E / costs[k] - own.floors_w[k], 0.0)
            sent_w += own.powers_w[k]
        for k in range(len(costs) if sent_w > ue.max_power_w else 0):
            own.powers_w[k] *= ue.max_power_w / sent_w
        before, (now, consumed_w) = ue_rate, own_result(own, ue)
        if not ue.min_rate <= now <= ue.max_rate:
            _cheapest(own, ue, costs, min(max(now, ue.min_rate), ue.max_rate), scaled)
            now, consumed_w = own_result(own, ue)
        ue_rate = (before + 3 * now) / 4  # a full step could reach an EE of 0, at which power is free
        if abs(now - before) <= 3e-3 * now:
            break


@lean
def _pick(own: Filling, ue: Ue, tax: float, prices: np.ndarray, menu: np.ndarray) -> None:
    """Pick the choice of highest EE less its cost among those that meet the QoS, or else of highest rate."""
    best, channel, chosen_w = (-qos_shortfall(0.0, ue.min_rate), 0.0), 0, 0.0
    for k in range(len(prices)):
        own.powers_w[k] = 0.0
        for action in menu[: len(menu) * (own.floors_w[k] < DEAD_FLOOR_W)]:
            power_w = share_of_limit(action) * ue.max_power_w
            ue_rate = min(rate(power_w / own.floors_w[k]), ue.max_rate)
            ee = energy_efficiency(ue_rate, consumed_power(power_w * (1.0 + tax), ue))
            merit = -qos_shortfall(ue_rate, ue.min_rate), ee - prices[k] * power_w
            if merit > best:
                best, channel, chosen_w = merit, k, power_w
    own.powers_w[channel] = chosen_w


@kernel
def respond_to_prices(
    start: int,
    stop: int,
    ues: np.ndarray,
    menu: np.ndarray,
    floors_w: np.ndarray,
    taxes: np.ndarray,
    prices: np.ndarray,
    powers_w: np.ndarray,
) -> None:
    """Fill `powers_w` (M, K) with each of M UEs' best EE less `prices` (M, K) per watt, under its QoS.

    The search starts from what `powers_w` holds. A UE also counts its own power `1 + taxes` times.
    `menu` is `Actions.menu`.
    """
    count = floors_w.shape[1]
    costs, scaled = np.empty(count), Filling(np.empty(count), np.empty(count), np.empty(count))
    for m in range(start, stop):
        own = Filling(floors_w[m], powers_w[m], scaled.sinrs)
        if len(menu):
            _pick(own, ues[m], taxes[m], prices[m], menu)
        else:
            _fill(own, ues[m], taxes[m], prices[m], costs, scaled)
