"""`measure`: the SINRs, rates and energy efficiencies of given powers under a scenario's link model."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.game.link_models import LinkModel
from d2d_gym.game.parts import link_model_of
from d2d_gym.game.scenario import Scenario, rules_of
from d2d_gym.radio import measurement
from d2d_gym.radio.arrays import ratio_or, with_batch
from d2d_gym.radio.config import CellConfig, check_config
from d2d_gym.radio.gain_source import VERIFIED, Form, Gains, flat_drops, takes_form
from d2d_gym.radio.measurement import Measurement, excess_by_ue
from d2d_gym.radio.network import network_of
from d2d_gym.radio.physics import meets_qos
from d2d_gym.support.errors import InputError


def memoryless_link_of(scenario: Scenario) -> LinkModel | None:
    """Return the link model, or None for Shannon's. Raise an error if it needs more than gains and powers."""
    rules = scenario.rules
    if rules.link == "nr" or (callable(rules.link) and rules.controls is not None):
        cause = "earlier steps" if rules.link == "nr" else "the controls"
        raise InputError(
            f"The rates of link={rules.link_name} also depend on {cause}, so they cannot be computed from "
            "gains and powers alone. Read the rates from the info that step() returns, or create the "
            'environment with link="shannon".'
        )
    return link_model_of(scenario)


@takes_form
def measure(config: CellConfig, gains: Gains, powers: ArrayLike, **form: Unpack[Form]) -> Measurement:
    """Compute the SINRs, rates, energy efficiencies and QoS that given powers achieve on given gains.

    Args:
        config: the scenario's `CellConfig`. If it comes from an environment, that environment's link model
            is used.
        gains: linear power gains of shape (..., K, L, L), or the path of a file that contains them. L is the
            number of pairs plus the number of base stations.
        powers: transmit powers in watts, shape (..., K, L). The power limits are not enforced. The batch
            axes of `powers` and `gains` are broadcast together.
        axes, variable, unit: how the gains are stored; see `load_gains`.

    Returns:
        A `Measurement` with `sinr` and `interference_w` per link, shape (..., K, L), and with `rate`
        (bit/s/Hz), `consumed_power_w`, `ee` (bit/Hz/J) and `qos_met` per UE, shape (..., U).

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> d2d_gym.measure(config, d2d_gym.sample_gains(config, 100), np.full((3, 6), 0.01)).ee.shape
        (100, 8)
    """
    check_config(config)
    if rules_of(config).link == "shannon":
        return measurement.measure(config, gains, powers, **form)
    link = memoryless_link_of(Scenario.of(config))
    assert link is not None
    flat, powers_w, batch = flat_drops(config, gains, powers, form)
    network = network_of(config)
    shannon = measurement.measure(config, flat, powers_w, **VERIFIED)
    rate = np.sum(network.by_ue(link.rates(link.links_of(shannon.sinr, powers_w, flat))), axis=-1)
    is_within = excess_by_ue(network, shannon.interference_w + network.noise_w) == 0
    qos_met = meets_qos(rate, network.ues["min_rate"]) & is_within
    ee = ratio_or(rate, shannon.consumed_power_w, 0.0)
    return with_batch(replace(shannon, rate=rate, ee=ee, qos_met=qos_met), batch)
