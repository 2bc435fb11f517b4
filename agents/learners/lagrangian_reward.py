"""The reward of constrained training: utility minus the multiplier-weighted QoS violations."""

from typing import Any

import numpy as np

from d2d_gym.agents.learners.constraint import Constraint
from d2d_gym.game.objectives import Constraints, RewardSettings
from d2d_gym.game.rewards import Reward, rate_relief
from d2d_gym.game.state import State
from d2d_gym.game.step import Info, StepResult
from d2d_gym.learned.hyperparameters import Hyperparameters
from d2d_gym.learned.run import RunSettings
from d2d_gym.radio.measurement import consumed_powers, transmit_powers
from d2d_gym.radio.network import network_of
from d2d_gym.scoring.qualifying import THRESHOLD

# Under traffic, energy is normalised by the energy of one step at about this fraction of the power limit.
_TYPICAL_POWER_SHARE = 0.01


def qos_deficit(reached: Any, recipe: Hyperparameters) -> Any:
    """Return the QoS violation for `reached`, the ratio of rate to minimum rate (an array or a tensor).

    The result is 1 at zero rate. It falls to 0 slightly above the minimum rate, so that it still has a
    gradient where the QoS is just met.
    """
    return 1 - (reached / recipe.qos_margin).clip(0, 1) ** recipe.qos_steepness


class LagrangianReward(Reward):
    """The Lagrangian as a reward. `reward` selects the UE's term, the team mean, or the term minus harm."""

    def __init__(self, settings: RunSettings, constraint: Constraint) -> None:
        config = settings.config
        super().__init__(config, network_of(config), RewardSettings(settings.rules.reward_scale, 0.0))
        self._constraint = constraint
        self._kind = settings.rules.reward
        self._recipe = settings.recipe
        self._objective = settings.rules.objective
        self._ues = self._network.ues.view(np.recarray)

    def _lagrangian(self, rate: np.ndarray, consumed_w: np.ndarray, constraints: Constraints) -> np.ndarray:
        """Return each UE's term of the Lagrangian, for rates (..., U) and broadcastable constraints."""
        ee = rate / (consumed_w * self._constraint.typical_ee)
        welfare = rate / self._constraint.typical_rate if self._objective == "sum_rate" else ee
        if self._objective == "fair":
            welfare = np.log(ee + 1 / self._constraint.typical_ee)
        prices = self._constraint.prices(self._ues) * (constraints.min_rate > 0)
        deficit = qos_deficit(rate / np.maximum(constraints.min_rate, 1e-30), self._recipe)
        return constraints.weight * (welfare - prices * deficit)

    def compute(self, before: State, result: StepResult, info: Info) -> np.ndarray:
        gains = before.channel.gains
        if "dropped_packets" in info:
            rewards = before.constraints.weight * self._packet_rewards(
                gains, result, info, self._config.step_duration_s
            )
            if self._config.fixed_cellular:  # Fixed cellular UEs have no queue.
                rewards = np.where(
                    self._ues.is_fixed, self._rate_rewards(gains, before.constraints, result), rewards
                )
        else:
            rewards = self._rate_rewards(gains, before.constraints, result)
        if self._kind == "team":
            rewards = rewards.mean(axis=1, keepdims=True).repeat(rewards.shape[1], axis=1)
        price = self._constraint.multipliers.get(THRESHOLD)
        return rewards if price is None else rewards - price * self._excess(gains, result)

    def _rate_rewards(self, gains: np.ndarray, constraints: Constraints, step: StepResult) -> np.ndarray:
        consumed_w = np.maximum(
            consumed_powers(self._network, transmit_powers(self._network, step.powers_w)), 1e-100
        )
        rewards = self._lagrangian(step.rate, consumed_w, constraints)
        if self._kind != "harm":
            return rewards
        relief = rate_relief(self._network, gains, step, 0, len(self._ues))
        without_ue = self._lagrangian(
            step.rate[:, None] + relief,
            consumed_w[:, None],
            Constraints(*(each[:, None] for each in constraints)),
        )
        return rewards - (without_ue - rewards[:, None]).sum(axis=-1)

    def _packet_rewards(self, gains: np.ndarray, step: StepResult, info: Info, step_s: float) -> np.ndarray:
        """Return the rewards under traffic. The bits to deliver are fixed, so less energy means higher EE.

        A UE's harm is the energy that the other UEs would save, at their current rates, if it were silent.
        """
        energy_j = info["energy_j"]
        if self._kind == "harm":
            per_w_j = step.powers_w / step.interference_noise_w * step_s / self._config.pa_efficiency
            per_sent_j = np.einsum("bktr,bkr->bkt", gains * (1 - np.eye(gains.shape[-1])), per_w_j)
            energy_j = energy_j + self._network.by_ue(per_sent_j * step.powers_w).sum(axis=-1)
        typical_j = step_s * (self._ues.circuit_power_w + _TYPICAL_POWER_SHARE * self._ues.max_power_w)
        late = info["dropped_packets"] + info["cost"]
        return (
            -energy_j / typical_j * (self._objective != "sum_rate")
            - self._constraint.prices(self._ues) * late
        )

    def _excess(self, gains: np.ndarray, step: StepResult) -> np.ndarray:
        """Return each UE's contribution (B, U) to interference above the receivers' thresholds, in nats."""
        links = self._network.links
        channel, guarded = np.nonzero(links["threshold_w"] < np.inf)
        others = np.arange(links.shape[1]) != guarded[:, None]
        caused_w = step.powers_w[:, channel] * np.moveaxis(gains[:, channel, :, guarded], 0, 1) * others
        total_w = caused_w.sum(axis=-1, keepdims=True)
        threshold_w = links["threshold_w"][channel, guarded][:, None] / self._recipe.qos_margin
        now, without = (np.log(np.maximum(sum_w / threshold_w, 1)) for sum_w in (total_w, total_w - caused_w))
        by_station = (now - without).reshape(len(gains), len(links), -1, links.shape[1])
        return self._network.by_ue(by_station.sum(axis=2)).sum(axis=-1)
