"""What the channel network reads: what a UE senses, as a set of ratios for each of its channels.

A stored agent's weights fit these features in this order, so they must never change. The functions work in
the library `xp`: NumPy to play, and torch to learn through them.
"""

from typing import Any, NamedTuple

from d2d_gym.game.actions import DB_PER_UNIT, SILENT
from d2d_gym.game.objectives import counts_energy, rate_per_utility
from d2d_gym.radio.physics import LOG2_E, consumed_power

_TINY = 1e-12
# The feature that holds one step of water-filling under a price: half the log of a share of the unit.
FILLING = 11
# A step never counts for less in a running mean, so that the mean follows a UE that moves.
LEAST_WEIGHT = 0.1


class Sensed(NamedTuple):
    """What UEs sense. Arrays have the channels first, (C, ...), or broadcast to that.

    Attributes:
        ue: has each UE's `circuit_power_w` and `pa_efficiency`.
        unit_w: the power that `quality`, `shares` and `harm` are counted in.
        headroom: the UE's limit in that unit, or None if the unit is the limit itself.
        quality, shares, harm: the SINR of one unit, the last move, and what one unit costs the others.
        wanted: the rate that it needs in this step, or under traffic the rate that would empty the queue.
        alone: marks links that are their UE's only one. The others belong together along the channels.
        changes: the features that come from the UE's memory.
        affordable: its present limit in that unit, if a battery sets one.
        of_parts: the features that come from a battery, or from its totals in the episode.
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
    """Return running means in which the values `now` have that `weight`."""
    return now if before is None else now + (1 - weight) * (before - now)


def describe(seen: Sensed, objective: int, xp: Any) -> tuple[list[Any], Any]:
    """Return the features, and the action that would just meet a UE's QoS on its most worthwhile channel.

    That action takes one unit as the limit.
    """

    def over_channels(reduce: Any, values: Any) -> Any:
        reduced = reduce(values, axis=0)
        return reduced if seen.alone is None else xp.where(seen.alone, values, reduced)

    quality = seen.quality
    shares = seen.shares
    rate = seen.rate
    wanted = seen.wanted
    sent = over_channels(xp.sum, shares)
    sinr = quality * shares
    level = bels(quality, xp, -3, 12)
    consumed_w = consumed_power(sent * seen.unit_w, seen.ue) + _TINY
    per_utility = rate_per_utility(objective, rate, consumed_w)
    # In utility per unit of power: what sending costs the UE itself, and what it costs the others.
    # Divided in turn: without circuit power, the gradient of one division by both overflows float32.
    cost = rate.clip(0.1) * seen.unit_w / seen.ue.pa_efficiency / consumed_w / per_utility
    cost = cost if counts_energy(objective) else xp.ones_like(cost)
    harm = 0.0 if seen.harm is None else seen.harm
    # What the first watt on a channel brings, against those costs.
    worth = bels(LOG2_E * quality / per_utility / (cost + harm), xp, -3, 9)
    needed = bels(xp.expm1(wanted.clip(0, 40) / LOG2_E) / (quality + _TINY), xp, -9, 2)
    best_level = over_channels(xp.amax, level)
    best_worth = over_channels(xp.amax, worth)
    features = [
        level / 2,
        (level - best_level).clip(-2),
        bels(seen.noise_rise, xp, 0, 12) / 2,
        bels(shares, xp) / 2,
        shares / (sent + _TINY),
        bels(sent, xp) / 2,
        bels(sinr, xp, -2, 9) / 2,
        xp.tanh(2 * (worth - xp.log10(1 + sinr))),
        xp.tanh(worth),
        worth / 2,
        (worth - best_worth).clip(-2),
        bels((10**worth - 1).clip(0) / (quality + _TINY), xp, -4, 0) / 2,
        bels(rate / consumed_w, xp, -1) / 2,
        needed / 2,
    ]
    if seen.steps_left is None:
        reached = rate / (wanted + _TINY)
        features += [xp.tanh(2 * bels(reached, xp)), xp.tanh(3 * (reached - 1))]
    else:
        left = seen.steps_left.clip(1)
        good = over_channels(xp.sum, level > best_level - 1)
        features += [xp.log1p(wanted), wanted / (1 + 3 * good * best_level.clip(0)), 1 / left, xp.log(left)]
    if seen.harm is not None:
        features += [bels(harm / cost, xp, -3, 4) / 2, harm / (harm + cost)]
    features += seen.changes
    if seen.headroom is not None:
        limit = bels(seen.headroom, xp)
        is_first = (rate == 0) & (over_channels(xp.amax, seen.noise_rise) < 1 + 1e-6)
        features += [
            limit / 2,
            xp.tanh(2 * (needed - limit)),
            xp.log1p(wanted),
            is_first * xp.ones_like(rate),
        ]
    if seen.affordable is not None:
        affordable = bels(seen.affordable, xp, -3, 2)
        features += [affordable, xp.tanh(2 * (over_channels(xp.amin, needed) - affordable))]
    features += seen.of_parts
    aims = (worth == best_worth) & (quality > 0) & (seen.steps_left is None)
    return features, xp.where(aims, 1 + needed * 10 / DB_PER_UNIT, 2 * float(SILENT))
