"""The input features of the channel network: ratios computed from a UE's measurements on each channel.

Stored weights depend on these features and their order, so neither may change. The functions take the array
library `xp`, which is NumPy for inference and torch for differentiating through the features.
"""

from typing import Any, NamedTuple

from d2d_gym.game.actions import DB_PER_UNIT, SILENT
from d2d_gym.game.objectives import counts_energy, rate_per_utility
from d2d_gym.radio.physics import LOG2_E, consumed_power

_TINY = 1e-12
# The index of the feature that holds one step of priced water-filling, as log10(power / unit) / 2.
FILLING = 11
# The minimum weight of the newest step in a running mean, so that the mean tracks a moving UE.
LEAST_WEIGHT = 0.1


class Sensed(NamedTuple):
    """The UEs' measurements. Arrays have the channel axis first, (C, ...), or broadcast to that shape.

    Attributes:
        ue: An object with each UE's `circuit_power_w` and `pa_efficiency`.
        unit_w: The unit of power for `quality`, `shares` and `harm`.
        headroom: The UE's power limit in that unit, or None if the limit is the unit.
        quality, shares, harm: The SINR per unit, the last powers, and the other UEs' utility loss per unit.
        wanted: The rate required in this step. Under traffic, it is the rate that would empty the queue.
        alone: Marks links that are their UE's only link. The other links belong to one UE across channels.
        changes: The features computed from the UE's running means.
        affordable: The current power limit in that unit, if a battery sets one.
        of_parts: The features computed from the battery, or from the UE's totals in the episode.
    """

    ue: Any
    unit_w: Any
    headroom: Any
    quality: Any
    noise_rise: Any
    shares: Any
    rate: Any
    wanted: Any
    harm: Any = None
    steps_left: Any = None
    alone: Any = None
    changes: tuple[Any, ...] = ()
    affordable: Any = None
    of_parts: tuple[Any, ...] = ()


def bels(ratio: Any, xp: Any, low: float = -6, high: float = 6) -> Any:
    return xp.log10(ratio + _TINY).clip(low, high)


def remember(now: Any, before: Any, weight: Any) -> Any:
    """Update the running means `before` with the values `now`, which get the given `weight`."""
    return now if before is None else now + (1 - weight) * (before - now)


def describe(sensed: Sensed, objective: int, xp: Any) -> tuple[list[Any], Any]:
    """Return the features, and the action that would just meet each UE's QoS on its best channel.

    That action is relative to `unit_w` rather than to the power limit.
    """

    def over_channels(reduce: Any, values: Any) -> Any:
        reduced = reduce(values, axis=0)
        return reduced if sensed.alone is None else xp.where(sensed.alone, values, reduced)

    quality = sensed.quality
    shares = sensed.shares
    rate = sensed.rate
    required_rate = sensed.wanted
    total_share = over_channels(xp.sum, shares)
    sinr = quality * shares
    level = bels(quality, xp, -3, 12)
    consumed_w = consumed_power(total_share * sensed.unit_w, sensed.ue) + _TINY
    per_utility = rate_per_utility(objective, rate, consumed_w)
    # `cost` and `harm` are the utility lost per unit of power, by the UE itself and by the other UEs.
    # Divide twice: without circuit power, the gradient of a single division would overflow float32.
    cost = rate.clip(0.1) * sensed.unit_w / sensed.ue.pa_efficiency / consumed_w / per_utility
    cost = cost if counts_energy(objective) else xp.ones_like(cost)
    harm = 0.0 if sensed.harm is None else sensed.harm
    # The marginal utility of a channel at zero power, relative to those costs.
    benefit = bels(LOG2_E * quality / per_utility / (cost + harm), xp, -3, 9)
    needed = bels(xp.expm1(required_rate.clip(0, 40) / LOG2_E) / (quality + _TINY), xp, -9, 2)
    best_level = over_channels(xp.amax, level)
    best_benefit = over_channels(xp.amax, benefit)
    features = [
        level / 2,
        (level - best_level).clip(-2),
        bels(sensed.noise_rise, xp, 0, 12) / 2,
        bels(shares, xp) / 2,
        shares / (total_share + _TINY),
        bels(total_share, xp) / 2,
        bels(sinr, xp, -2, 9) / 2,
        xp.tanh(2 * (benefit - xp.log10(1 + sinr))),
        xp.tanh(benefit),
        benefit / 2,
        (benefit - best_benefit).clip(-2),
        bels((10**benefit - 1).clip(0) / (quality + _TINY), xp, -4, 0) / 2,
        bels(rate / consumed_w, xp, -1) / 2,
        needed / 2,
    ]
    if sensed.steps_left is None:
        reached = rate / (required_rate + _TINY)
        features += [xp.tanh(2 * bels(reached, xp)), xp.tanh(3 * (reached - 1))]
    else:
        steps_left = sensed.steps_left.clip(1)
        good = over_channels(xp.sum, level > best_level - 1)
        features += [
            xp.log1p(required_rate),
            required_rate / (1 + 3 * good * best_level.clip(0)),
            1 / steps_left,
            xp.log(steps_left),
        ]
    if sensed.harm is not None:
        features += [bels(harm / cost, xp, -3, 4) / 2, harm / (harm + cost)]
    features += sensed.changes
    if sensed.headroom is not None:
        limit = bels(sensed.headroom, xp)
        is_first = (rate == 0) & (over_channels(xp.amax, sensed.noise_rise) < 1 + 1e-6)
        features += [
            limit / 2,
            xp.tanh(2 * (needed - limit)),
            xp.log1p(required_rate),
            is_first * xp.ones_like(rate),
        ]
    if sensed.affordable is not None:
        affordable = bels(sensed.affordable, xp, -3, 2)
        features += [affordable, xp.tanh(2 * (over_channels(xp.amin, needed) - affordable))]
    features += sensed.of_parts
    is_target = (benefit == best_benefit) & (quality > 0) & (sensed.steps_left is None)
    return features, xp.where(is_target, 1 + needed * 10 / DB_PER_UNIT, 2 * float(SILENT))
