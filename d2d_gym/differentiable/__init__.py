"""Differentiable versions of one step's physics and score.

The functions take NumPy arrays or tensors, and return the same kind. Arrays may have any leading batch axes,
which are broadcast. Tensors keep their dtype and device, and NumPy arrays passed with them are converted.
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
    """The result of `measure`. It is a named tuple, so that `vmap` and `jit` in torch and JAX accept it."""

    sinr: Array
    interference_w: Array
    rate: Array
    consumed_power_w: Array
    ee: Array
    qos_met: Array


def measure(env: Any, gains: Array, powers: Array) -> Measurement:
    """Compute the SINRs, rates and EEs for given powers. This is a differentiable `d2d_gym.measure`.

    Args:
        env: an environment id, an environment or a `CellConfig`.
        gains: linear power gains, shape (..., K, L, L).
        powers: transmit powers in watts, shape (..., K, L). The power limits are not applied.

    Returns:
        A named tuple. `sinr` (linear) and `interference_w` are per link, shape (..., K, L). `rate`
        (bit/s/Hz), `consumed_power_w`, `ee` (bit/Hz/J) and `qos_met` are per UE, shape (..., U).

    Example:
        >>> gains = d2d_gym.sample_gains("D2DUnderlay-v0", 100)
        >>> d2d_gym.differentiable.measure("D2DUnderlay-v0", gains, np.full((3, 6), 0.01)).rate.shape
        (100, 8)
    """
    scenario = scenario_of(env)
    network = network_for(scenario.config)
    arrays = alike(scenario.config, gains=gains, powers=powers)
    cell = ArrayCell(network, arrays["powers"])
    drops = drops_of(scenario, cell, arrays["gains"])
    shares = arrays["powers"] / cell.limit_w
    signals = drops.measure(shares)
    qos_met = meets_qos(signals.rate, cell.min_rate)
    load = drops.load(shares)
    return Measurement(
        sinr=signals.sinr,
        interference_w=drops.interference(shares) * network.noise_w,
        rate=signals.rate,
        consumed_power_w=signals.consumed_w + cell.xp.zeros_like(signals.rate),
        ee=signals.ee,
        qos_met=qos_met if load is None else qos_met & keeps_threshold(load, 1.0),
    )


def score(env: Any, gains: Array, powers: Array, weights: Array = None, smoothing: float = 0) -> Array:
    """Compute one step's score for each drop, with the environment's objective and outage penalty.

    If the objective or the link model is your own function, it receives the same kind of array that you pass
    here.

    Args:
        env: an environment id, an environment or a `CellConfig`.
        gains: linear power gains, shape (..., K, L, L).
        powers: transmit powers in watts, shape (..., K, L). The power limits are not applied, so call
            `limit_powers` first. Fixed cellular UEs transmit at their power limit, as in the environment.
        weights: each UE's weight in the score, shape (..., U). A UE of weight 0 is absent and does not
            transmit.
        smoothing: 0 gives the exact score, which jumps where a UE reaches its minimum rate. A positive value
            replaces the jump with a logistic function of ln(rate / minimum rate) / smoothing.

    Returns:
        The scores, with the shape of the leading axes.

    Example:
        >>> gains = d2d_gym.sample_gains("D2DUnderlay-v0", 100)
        >>> d2d_gym.differentiable.score("D2DUnderlay-v0", gains, np.full((3, 6), 0.01)).shape
        (100,)
    """
    scenario = scenario_of(env)
    refuse_parts(scenario, "The score of one step", weights is not None, allowed=("objective", "link"))
    smoothing = check_float("smoothing", smoothing, 0, 100)
    network = network_for(scenario.config)
    arrays = alike(
        scenario.config, gains=gains, powers=powers, **({} if weights is None else {"weights": weights})
    )
    cell = ArrayCell(network, arrays["powers"])
    xp = cell.xp
    shares = arrays["powers"] / cell.limit_w
    if scenario.config.fixed_cellular:
        shares = xp.where(cell.constant(network.links["is_fixed"], xp.bool), 1.0, shares)
    if weights is not None:
        shares = xp.where(cell.per_link(arrays["weights"]) > 0, shares, 0.0)
    drops = drops_of(scenario, cell, arrays["gains"])
    if callable(scenario.rules.objective) or scenario.rules.objective == "network_ee":
        ue_scores = terms_under_utility(
            scenario, drops, arrays["gains"], shares, arrays.get("weights"), smoothing
        )
        return xp.sum(ue_scores, axis=-1)
    rate = drops.rate(shares, drops.sinr(shares, drops.noise_rise(shares)))
    ee = None if scenario.rules.objective == "sum_rate" else cell.ee(rate, cell.consumed_w(shares))
    ue_scores = cell.score_terms(scenario.rules, rate, ee, drops.load(shares), smoothing)
    return xp.sum(ue_scores if weights is None else ue_scores * arrays["weights"], axis=-1)


def limit_powers(env: Any, powers: Array) -> Array:
    """Scale down the powers of each UE whose total exceeds its power limit, as the environment does.

    Args:
        env: an environment id, an environment or a `CellConfig`.
        powers: transmit powers in watts, shape (..., K, L).

    Returns:
        The limited powers in watts, with the same shape.

    Example:
        >>> float(d2d_gym.differentiable.limit_powers("D2DUnderlay-v0", np.ones((3, 6)))[:, 0].sum().round(6))
        0.2
    """
    config = scenario_of(env).config
    powers_w = alike(config, powers=powers)["powers"]
    cell = ArrayCell(network_for(config), powers_w)
    return cell.xp.reshape(powers_w / cell.excess(powers_w / cell.limit_w), tuple(np.shape(powers)))
