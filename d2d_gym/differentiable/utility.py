"""The score under network EE, or under a user's objective that is written for tensors."""

from typing import Any

import numpy as np

from d2d_gym.differentiable.physics import Array, ArrayDrops
from d2d_gym.game.outcome import Outcome
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio.physics import keeps_threshold, meets_qos
from d2d_gym.support.errors import InputError, brief, call_user_function


def _users_utility(
    scenario: Scenario, drops: ArrayDrops, gains: Array, shares: Array, weights: Array
) -> Array:
    """Call the user's objective, with all leading axes flattened into one axis of drops."""
    rules = scenario.rules
    cell = drops.cell
    xp = cell.xp
    signals = drops.measure(shares)
    batch_shape = tuple(signals.rate.shape[:-1])

    def flat(array: Array, axes: int = 1) -> Array:
        return cell.as_drops(array, batch_shape, axes)

    reached = signals.rate / xp.where(cell.min_rate > 0, cell.min_rate, 1.0)
    cost = xp.where(meets_qos(signals.rate, cell.min_rate), 0.0, 1 - reached)
    if (load := drops.load(shares)) is not None:
        cost = xp.maximum(cost, 1 - 1 / xp.where(keeps_threshold(load, 1.0), 1.0, load))
    cost = xp.where(weights > 0, cost, 0.0)
    name = rules.planned_objective
    planned = signals.rate if name == "sum_rate" else xp.log1p(signals.ee) if name == "fair" else signals.ee
    reward = weights * xp.where(cost == 0, rules.reward_scale * planned, -rules.qos_penalty * (1 + cost))
    powers_w = shares * cell.limit_w
    info = {
        "rate": flat(signals.rate),
        "ee": flat(signals.ee),
        "cost": flat(cost),
        "qos_met": flat(cost == 0),
    }
    info["powers"] = flat(powers_w, 2)
    move = Outcome(
        scenario.config,
        rules.reward_scale,
        rules.qos_penalty,
        **info,
        gains=flat(gains, 3),
        sent_w=flat(cell.per_ue(powers_w)),
        ee_reward=flat(reward),
        info=info,
        step=cell.constant(np.zeros(len(info["rate"])), xp.int32),
        state=None,
        sinr=flat(signals.sinr, 2),
        consumed_power_w=flat(xp.where(weights > 0, signals.consumed_w, 0.0)),
        controls=None,
        controls_state=None,
    )
    function: Any = rules.objective
    utility = call_user_function("objective", function, move)
    if type(utility) is not type(move.rate) or utility.shape != move.rate.shape:
        raise InputError(
            f"The objective {rules.objective_name} returned {brief(utility)}. Return an array of the same "
            f"type and shape as move.rate: {type(move.rate).__name__}, {tuple(move.rate.shape)}."
        )
    return xp.reshape(utility, tuple(signals.rate.shape))


def terms_under_utility(
    scenario: Scenario,
    drops: ArrayDrops,
    gains: Array,
    shares: Array,
    weights: Array | None,
    smoothing: float,
) -> Array:
    """Return each UE's contribution to the score (..., U). `shares` are fractions of the power limits."""
    cell = drops.cell
    xp = cell.xp
    signals = drops.measure(shares)
    weights = xp.ones_like(signals.rate) if weights is None else weights
    if callable(scenario.rules.objective):
        utility = _users_utility(scenario, drops, gains, shares, weights)
    else:
        total_w = xp.sum(xp.where(weights > 0, signals.consumed_w, 0.0), axis=-1, keepdims=True)
        utility = signals.rate / xp.where(total_w > 0, total_w, np.inf)
    ue_scores = cell.score_terms(
        scenario.rules, signals.rate, signals.ee, drops.load(shares), smoothing, utility=utility
    )
    return xp.where(weights > 0, ue_scores * weights, 0.0)
