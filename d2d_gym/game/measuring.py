"""`measure`: what a set of powers achieves under a scenario's link model."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.game.link_models import LinkModel
from d2d_gym.game.parts import link_model_of
from d2d_gym.game.scenario import Scenario, rules_of
from d2d_gym.radio import measurement
from d2d_gym.radio.arrays import ratio_or, with_batch
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import VERIFIED, Form, Gains, flat_drops, takes_form
from d2d_gym.radio.measurement import Measurement, excess_by_ue
from d2d_gym.radio.network import network_of
from d2d_gym.radio.physics import meets_qos
from d2d_gym.support.errors import InputError


def memoryless_link_of(scenario: Scenario) -> LinkModel | None:
    """Return any link model that replaces Shannon's. Refuse one that needs more than gains and powers."""
    rules = scenario.rules
    if rules.link == "nr" or (callable(rules.link) and rules.controls is not None):
        cause = "the earlier steps" if rules.link == "nr" else "the controls"
        raise InputError(
            f"The rates of link={rules.link_name} also depend on {cause}, so gains and powers do not give "
            'them; read the info of a step, or make the environment with link="shannon".'
        )
    return link_model_of(scenario)


@takes_form
def measure(config: CellConfig, gains: Gains, powers: ArrayLike, **form: Unpack[Form]) -> Measurement:
    """Compute what a set of powers achieves on a set of gains.

    Args:
        config: the cell. An environment's config brings that environment's link model.
        gains: linear power gains of shape (..., K, L, L), or their file. L is N plus the base stations.
        powers: in watts, shape (..., K, L). They are taken as given, even above the limits. Batch axes
            broadcast with those of `gains`.
        axes, variable, unit: how the gains are stored; see `load_gains`.

    Returns:
        `sinr` and `interference_w` per link, shape (..., K, L), and `rate`, `consumed_power_w`, `ee` and
        `qos_met` per UE, shape (..., U).

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> d2d_gym.measure(config, d2d_gym.sample_gains(config, 100), np.full((3, 6), 0.01)).ee.shape
        (100, 8)
    """
    if not isinstance(config, CellConfig) or rules_of(config).link == "shannon":
        return measurement.measure(config, gains, powers, **form)
    link = memoryless_link_of(Scenario.of(config))
    assert link is not None
    flat, powers_w, batch = flat_drops(config, gains, powers, form)
    network = network_of(config)
    found = measurement.measure(config, flat, powers_w, **VERIFIED)
    rate = np.sum(network.by_ue(link.rates(link.links_of(found.sinr, powers_w, flat))), axis=-1)
    is_within = excess_by_ue(network, found.interference_w + network.noise_w) == 0
    qos_met = meets_qos(rate, network.ues["min_rate"]) & is_within
    ee = ratio_or(rate, found.consumed_power_w, 0.0)
    return with_batch(replace(found, rate=rate, ee=ee, qos_met=qos_met), batch)
