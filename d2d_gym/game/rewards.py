"""Per-UE rewards. Each starts from the default reward, which the step and the parts have put in the info."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.game.actions import encode
from d2d_gym.game.objectives import Constraints, RewardSettings, ue_reward, ue_rewards
from d2d_gym.game.outcome import Outcome, outcome_of
from d2d_gym.game.paced_reward import paced_rewards
from d2d_gym.game.state import State
from d2d_gym.game.step import Info, StepResult, compute_step
from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import (
    consumed_powers,
    excess_by_ue,
    interference_at_receivers,
    transmit_powers,
)
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import (
    capped_sinr,
    consumed_power,
    energy_efficiency,
    qos_shortfall,
    rate,
    threshold_excess,
    transmit_power,
)
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.jit import inline, kernel, no_alloc, over_batch, unsigned


class Reward:
    """The default reward: each UE's own utility, or a penalty where it misses its QoS."""

    def __init__(self, config: CellConfig, network: Network, settings: RewardSettings) -> None:
        self._config = config
        self._network = network
        self._settings = settings

    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        """Return the rewards (B, U) for one step from the state `before`."""
        return info["rewards"]


class _Rate(Reward):
    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        if "rate_so_far" in info:  # average="episode" has already rewarded the rate.
            return info["rewards"]
        return np.where(
            info["qos_met"], self._settings.scale * before.constraints.weight * info["rate"], info["rewards"]
        )


@no_alloc
def mean_reward(rewards: np.ndarray, b: int) -> float:
    total = 0.0
    for u in range(rewards.shape[1]):
        total += rewards[b, u]
    return total / rewards.shape[1]


@over_batch
@no_alloc
def _share_evenly(start: int, stop: int, rewards: np.ndarray, out: np.ndarray) -> None:
    for b in range(start, stop):
        mean = mean_reward(rewards, b)
        for u in range(out.shape[1]):
            out[b, u] = mean


class _Team(Reward):
    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        out = np.empty(result.ee.shape)
        _share_evenly(len(out), 1, info["rewards"], out)
        return out


@inline
def _relieve(
    network: Network, gains: np.ndarray, result: StepResult, b: int, ue: Ue, relief: np.ndarray
) -> None:
    """Fill `relief` (U,) with the rate that each UE in drop `b` would gain if `ue` were silent."""
    for v in range(len(relief)):
        relief[v] = 0.0
    t = unsigned(ue.link)
    powers_w = result.powers_w[b]
    for k in range(ue.first_channel, ue.end_channel):
        for r in range(powers_w.shape[1] if powers_w[k, t] > 0.0 else 0):
            if r != ue.link:
                remaining_w = result.interference_noise_w[b, k, r] - powers_w[k, t] * gains[b, k, t, r]
                without = rate(
                    capped_sinr(powers_w[k, r], gains[b, k, r, r], max(remaining_w, network.noise_w), ue)
                )
                relief[network.links[k, r].owner] += without - result.link_rate[b, k, r]


@kernel
def rate_relief(network: Network, gains: np.ndarray, result: StepResult, first: int, end: int) -> np.ndarray:
    """Return the rate that each UE gains if one of the A UEs `first` to `end` is silent. Shape (B, A, U)."""
    relief = np.empty((len(gains), end - first, len(network.ues)))
    for b in range(len(gains)):
        for u in range(first, end):
            _relieve(network, gains, result, b, network.ues[u], relief[b, u - first])
    return relief


@inline
def _interference_without(gains: np.ndarray, result: StepResult, b: int, silent: Ue, cellular: Ue) -> float:
    """Return the interference plus noise at a cellular UE's receiver, if one UE of drop `b` were silent."""
    k = cellular.first_channel
    interferes = silent.link != cellular.link and silent.first_channel <= k < silent.end_channel
    caused_w = (
        result.powers_w[b, k, silent.link] * gains[k, silent.link, cellular.link] if interferes else 0.0
    )
    return result.interference_noise_w[b, k, cellular.link] - caused_w


@over_batch
@kernel
def _charge_harm(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    gains: np.ndarray,
    result: StepResult,
    out: np.ndarray,
) -> None:
    """Fill `out` (B, U) with each UE's reward, minus what the others would gain if that UE were silent."""
    ues = network.ues
    relief = np.empty(len(network.ues))
    consumed_w = np.empty(len(network.ues))
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            consumed_w[u] = consumed_power(transmit_power(result.powers_w[b], ue), ue)
        for u, ue in enumerate(ues):
            _relieve(network, gains, result, b, ue, relief)
            harm = 0.0
            for v in range(len(ues)):
                relieved = result.rate[b, v] + relief[v]
                ee = energy_efficiency(relieved, consumed_w[v])
                shortfall = qos_shortfall(relieved, constraints.min_rate[b, v])
                if ues[v].threshold_w < np.inf:
                    interference_w = _interference_without(gains[b], result, b, ue, ues[v]) - network.noise_w
                    shortfall = max(shortfall, threshold_excess(interference_w, ues[v].threshold_w))
                harm += (
                    constraints.weight[b, v] * ue_reward(settings, relieved, ee, shortfall)
                    - result.rewards[b, v]
                )
            out[b, u] = result.rewards[b, u] - harm


class _Harm(Reward):
    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        network = self._network
        gains = before.channel.gains
        out = np.empty(result.ee.shape)
        if "utility" in info or (before.parts and before.parts[0].setting == "link"):
            return self._by_replay(before, result, info["rewards"])
        if not before.parts or not any(part.sets_rewards for part in before.parts):
            work = 20 * gains.size // len(out)
            _charge_harm(len(out), work, network, self._settings, before.constraints, gains, result, out)
            return out
        consumed_w = np.maximum(consumed_powers(network, transmit_powers(network, result.powers_w)), 1e-100)
        for u in range(len(network.ues)):  # Only the part that sets the rewards can value a rate.
            rates = result.rate + rate_relief(network, gains, result, u, u + 1)[:, 0]
            received_w = result.interference_noise_w
            if network.has_thresholds:
                others_w = result.powers_w * (network.links["owner"] != u)
                received_w = interference_at_receivers(gains, others_w, network.noise_w)
            # A part keeps the default reward for UEs that it does not handle, so compute that too.
            excess = excess_by_ue(network, received_w)
            default_rewards = ue_rewards(
                self._settings, before.constraints, rates, rates / consumed_w, excess
            )
            counterfactual = result._replace(
                interference_noise_w=received_w, rate=rates, rewards=default_rewards
            )
            relieved = before.info_if(counterfactual)["rewards"]
            out[:, u] = info["rewards"][:, u] - (relieved - info["rewards"]).sum(axis=1)
        return out

    def _by_replay(self, before: State, result: StepResult, rewards: np.ndarray) -> np.ndarray:
        """Return the rewards for any objective and link model, by replaying the step without each UE."""
        joint = encode(self._network, result.powers_w)
        out = rewards.copy()
        for u in range(len(self._network.ues)):
            limits_w = before.constraints.max_power_w.copy()
            limits_w[:, u] = 0.0
            constraints = before.constraints._replace(max_power_w=limits_w)
            without = compute_step(self._network, self._settings, constraints, before.channel.gains, joint)
            out[:, u] -= np.delete(before.info_if(without)["rewards"] - rewards, u, axis=1).sum(axis=1)
        return out


class _Paced(Reward):
    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        return paced_rewards(self._config, self._network, self._settings, before, result, info)


class _Custom(Reward):
    """A user's function of an `Outcome`."""

    def __init__(self, function: Callable[[Outcome], Any], *args: Any) -> None:
        super().__init__(*args)
        self._function = function

    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        step = outcome_of(self._config, self._network, self._settings, before, result, info)
        rewards = real_array("The reward", self._function(step))
        if rewards.shape != result.ee.shape or not np.isfinite(rewards).all():
            raise InputError(
                f"The reward {reference_to(self._function)} must return finite values of shape "
                f"{result.ee.shape}, one per drop and UE. It returned shape {rewards.shape}, starting with "
                f"{rewards.ravel()[:8]}."
            )
        return rewards.astype(float, order="C")


REWARDS = {"ee": Reward, "se": _Rate, "team": _Team, "harm": _Harm, "paced": _Paced}
MEANINGS = {
    "ee": "each UE's own utility",
    "se": "each UE's own rate",
    "team": "the mean utility of all UEs",
    "harm": "each UE's own utility, minus what its interference costs the others",
    "paced": "an estimate of harm that gives more weight to UEs that are behind on their minimum rate",
}


def reward_for(config: CellConfig, network: Network, settings: RewardSettings, reward: Any) -> Reward:
    """Return the reward of that name, or one that calls a user's function."""
    kind: Any = REWARDS[reward] if isinstance(reward, str) else partial(_Custom, reward)
    return kind(config, network, settings)
