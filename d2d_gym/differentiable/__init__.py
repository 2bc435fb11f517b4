"""One step's physics and score, with gradients. Arrays or tensors go in, and the same kind comes out.

Each function takes an id, an env or a `CellConfig`. Arrays have any leading axes, which broadcast. Tensors
keep their dtype and device, and NumPy arrays beside them are converted.
"""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.differentiable.inputs import alike, network_for
from d2d_gym.differentiable.links import drops_of
from d2d_gym.differentiable.physics import Array, ArrayCell
from d2d_gym.differentiable.utility import terms_under_utility
from d2d_gym.radio.physics import keeps_threshold, meets_qos
from d2d_gym.scoring.one_step import refuse_parts, scenario_of
from d2d_gym.support.errors import check_float

__all__ = ["limit_powers", "measure", "score"]


class Measurement(NamedTuple):
    """The result of `measure`. It is a named tuple, so `vmap` and `jit` of torch and JAX can return it."""

    sinr: Array
    interference_w: Array
    rate: Array
    consumed_power_w: Array
    ee: Array
    qos_met: Array


def measure(env: Any, gains: Array, powers: Array) -> Measurement:
    """Compute what a set of powers achieves, as `d2d_gym.measure` does.

    Args:
        gains: linear power gains, shape (..., K, L, L).
        powers: in watts, shape (..., K, L). They are taken as given, even above the limits.

    Returns:
        `sinr` and `interference_w` per link, shape (..., K, L), and `rate`, `consumed_power_w`, `ee` and
        `qos_met` per UE, shape (..., U).

    Example:
        >>> gains = d2d_gym.sample_gains("D2DUnderlay-v0", 100)
        >>> d2d_gym.differentiable.measure("D2DUnderlay-v0", gains, np.full((3, 6), 0.01)).rate.shape
        (100, 8)
    """
    scenario = scenario_of(env)
    network = network_for(scenario.config)
    given = alike(scenario.config, gains=gains, powers=powers)
    cell = ArrayCell(network, given["powers"])
    drops = drops_of(scenario, cell, given["gains"])
    shares = given["powers"] / cell.limit_w
    now = drops.measure(shares)
    qos_met = meets_qos(now.rate, cell.min_rate)
    load = drops.load(shares)
    return Measurement(
        sinr=now.sinr,
        interference_w=drops.interference(shares) * network.noise_w,
        rate=now.rate,
        consumed_power_w=now.consumed_w + cell.xp.zeros_like(now.rate),
        ee=now.ee,
        qos_met=qos_met if load is None else qos_met & keeps_threshold(load, 1.0),
    )


def score(env: Any, gains: Array, powers: Array, weights: Array = None, smoothing: float = 0) -> Array:
    """Compute one step's score for each drop, under the env's objective and price of missed QoS.

    A function as the objective or as the link model gets arrays of the kind that was passed here.

    Args:
        gains: linear power gains, shape (..., K, L, L).
        powers: in watts, shape (..., K, L). They are taken as given, so pass them through `limit_powers`.
            Fixed cellular UEs send their whole limit, as in the env.
        weights: a factor on each UE's term, shape (..., U). A UE of weight 0 is absent, and so is silent.
        smoothing: 0 for the exact score. Above 0, its jump at QoS is blurred over so many nats of rate.

    Returns:
        The scores, with the shape of the leading axes.

    Example:
        >>> gains = d2d_gym.sample_gains("D2DUnderlay-v0", 100)
        >>> d2d_gym.differentiable.score("D2DUnderlay-v0", gains, np.full((3, 6), 0.01)).shape
        (100,)
    """
    own = scenario_of(env)
    refuse_parts(own, "The score of one step", weights is not None, allowed=("objective", "link"))
    smoothing = check_float("smoothing", smoothing, 0, 100)
    network = network_for(own.config)
    given = alike(own.config, gains=gains, powers=powers, **({} if weights is None else {"weights": weights}))
    cell = ArrayCell(network, given["powers"])
    xp = cell.xp
    shares = given["powers"] / cell.limit_w
    if own.config.fixed_cellular:
        shares = xp.where(cell.constant(network.links["is_fixed"], xp.bool), 1.0, shares)
    if weights is not None:
        shares = xp.where(cell.per_link(given["weights"]) > 0, shares, 0.0)
    drops = drops_of(own, cell, given["gains"])
    if callable(own.rules.objective) or own.rules.objective == "network_ee":
        terms = terms_under_utility(own, drops, given["gains"], shares, given.get("weights"), smoothing)
        return xp.sum(terms, axis=-1)
    rate = drops.rate(shares, drops.sinr(shares, drops.noise_rise(shares)))
    ee = None if own.rules.objective == "sum_rate" else cell.ee(rate, cell.consumed_w(shares))
    terms = cell.score_terms(own.rules, rate, ee, drops.load(shares), smoothing)
    return xp.sum(terms if weights is None else terms * given["weights"], axis=-1)


def limit_powers(env: Any, powers: Array) -> Array:
    """Scale down the powers (..., K, L) of each UE whose total is over the cell's limit, as the env does.

    Example:
        >>> float(d2d_gym.differentiable.limit_powers("D2DUnderlay-v0", np.ones((3, 6)))[:, 0].sum().round(6))
        0.2
    """
    config = scenario_of(env).config
    own = alike(config, powers=powers)["powers"]
    cell = ArrayCell(network_for(config), own)
    return cell.xp.reshape(own / cell.excess(own / cell.limit_w), tuple(np.shape(powers)))
