"""The reward "paced": a smooth estimate of what a step adds to the score of a whole episode.

Agents learn poorly from the exact reward of `average="episode"`, which jumps when a UE reaches its minimum
rate. On NR's link layer, `harm` also misses that interference lowers the MCS of the next step.
"""

from typing import Any

import numpy as np

from d2d_gym.game.long_run import EpisodeAverage, steps_behind
from d2d_gym.game.objectives import RewardSettings, counts_energy, rate_per_utility
from d2d_gym.game.outcome import consumed_in
from d2d_gym.game.state import State
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network

# These constants were tuned on the validation drops of D2DNewRadio-v0.
# A UE's urgency is 1 when it is this many steps behind, and grows with the fourth power of its lag.
_URGENT_STEPS = 10.0
_MOST_STEPS_BEHIND = 30.0
# The weight of the delivered rate against the estimated one, and that of the harm to the others' utility.
_DELIVERED_WEIGHT = 0.3
_HARM_WEIGHT = 2.0
# Rewards beyond this rate in bit/s/Hz grow only with its logarithm.
_LINEAR_RANGE = 0.5


def _estimated_rate(network: Network, sinr: np.ndarray, is_nr: bool) -> np.ndarray:
    """Return a smooth rate estimate for each SINR. For NR it includes overhead, an SINR gap and a cap."""
    sinr = np.minimum(sinr, network.ues["max_sinr"][0])
    return 0.8 * np.log2(1 + sinr / (3 + sinr / 100)) if is_nr else np.log2(1 + sinr)


def _harm(
    network: Network, gains: np.ndarray, result: StepResult, worth: np.ndarray, is_nr: bool
) -> np.ndarray:
    """Return the rate that each UE's interference costs the others, weighted by `worth`. Shape (B, U)."""
    caused_w = result.powers_w[..., None] * gains * (1 - np.eye(gains.shape[-1]))
    received_w = result.interference_noise_w[:, :, None]
    sinr = result.sinr[:, :, None]
    relieved = sinr * received_w / np.maximum(received_w - caused_w, network.noise_w)
    lost = _estimated_rate(network, relieved, is_nr) - _estimated_rate(network, sinr, is_nr)
    return network.by_ue((lost * worth[:, network.links["owner"]][:, :, None]).sum(axis=-1)).sum(axis=-1)


def paced_rewards(
    config: CellConfig,
    network: Network,
    settings: RewardSettings,
    before: State,
    result: StepResult,
    info: Info,
) -> np.ndarray:
    """Return each UE's rate minus the costs of its energy and its harm, converted to rate. Shape (B, U)."""
    part: Any = next(part for part in before.parts if isinstance(part, EpisodeAverage))
    constraints = before.constraints
    steps = before.steps[:, None]
    is_nr = "bler" in info
    consumed_w = consumed_in(config, network, constraints.weight, info)
    rate_sum = part.length * part.accounts["rate"]
    mean_rate: Any = (rate_sum + info["rate"]) / (steps + 1)
    mean_w: Any = (part.length * part.accounts["consumed_w"] + consumed_w) / (steps + 1)

    # The marginal value of one more bit/s/Hz, for a UE's utility and for its QoS.
    rate_needed = np.asarray(rate_per_utility(settings.objective, mean_rate, mean_w))
    for_utility = ratio_or(settings.scale * constraints.weight, rate_needed, 0.0)
    lag = np.clip(steps_behind(steps, rate_sum, constraints.min_rate), 0, _MOST_STEPS_BEHIND)
    for_qos = ratio_or(
        settings.penalty * constraints.weight * (lag / _URGENT_STEPS) ** 4, constraints.min_rate, 0.0
    )

    rate = info["rate"]
    if is_nr:
        estimate = network.by_ue(_estimated_rate(network, result.sinr, is_nr)).sum(axis=-1)
        rate = _DELIVERED_WEIGHT * rate + (1 - _DELIVERED_WEIGHT) * estimate
    cost = for_utility * ratio_or(mean_rate, mean_w, 0.0) * consumed_w * counts_energy(settings.objective)
    cost += _harm(network, before.channel.gains, result, _HARM_WEIGHT * for_utility + for_qos, is_nr)
    return _LINEAR_RANGE * np.arcsinh((rate - ratio_or(cost, for_utility + for_qos, 0.0)) / _LINEAR_RANGE)
