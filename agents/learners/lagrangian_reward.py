"""The reward of constrained training: welfare, less the multipliers' price of missed QoS."""

from typing import Any

import numpy as np

from d2d_gym.agents.learners.constraint import Constraint
from d2d_gym.game.objectives import Constraints, RewardSettings
from d2d_gym.game.rewards import Reward, rate_relief
from d2d_gym.game.state import State
from d2d_gym.game.step import Info, StepResult
from d2d_gym.learned.hyperparameters import Hyperparameters
from d2d_gym.learned.run import RunSettings
from d2d_gym.radio.measurement import consumed_powers, sent_powers
from d2d_gym.radio.network import network_of
from d2d_gym.scoring.qualifying import THRESHOLD

# Under traffic, the unit of energy is a step at about this share of the limit.
_USUAL_SHARE = 0.01


def qos_deficit(reached: Any, recipe: Hyperparameters) -> Any:
    """Return what a multiplier is charged on, for a rate over its minimum, as an array or a tensor.

    It is 1 at no rate, and falls to 0 a little above the minimum, so that it has a slope where QoS is met.
    """
    return 1 - (reached / recipe.qos_margin).clip(0, 1) ** recipe.qos_steepness


class LagrangianReward(Reward):
    """The Lagrangian as a reward. The run's `reward` says if a UE gets its own, the team's, or less harm."""

    def __init__(self, settings: RunSettings, constraint: Constraint) -> None:
        config = settings.config
        super().__init__(config, network_of(config), RewardSettings(settings.rules.reward_scale, 0.0))
        self._constraint = constraint
        self._kind = settings.rules.reward
        self._recipe = settings.recipe
        self._objective = settings.rules.objective
        self._ues = self._network.ues.view(np.recarray)

    def _worth(self, rate: np.ndarray, consumed_w: np.ndarray, constraints: Constraints) -> np.ndarray:
        """Return each UE's term of the Lagrangian, for rates (..., U) and terms that broadcast to them."""
        ee = rate / (consumed_w * self._constraint.usual_ee)
        welfare = rate / self._constraint.usual_rate if self._objective == "sum_rate" else ee
        if self._objective == "fair":
            welfare = np.log(ee + 1 / self._constraint.usual_ee)
        prices = self._constraint.prices(self._ues) * (constraints.min_rate > 0)
        deficit = qos_deficit(rate / np.maximum(constraints.min_rate, 1e-30), self._recipe)
        return constraints.weight * (welfare - prices * deficit)

    def compute(self, before: State, move: StepResult, info: Info) -> np.ndarray:
        gains = before.channel.gains
        if "dropped_packets" in info:
            worth = before.constraints.weight * self._of_packets(
                gains, move, info, self._config.step_duration_s
            )
            if self._config.fixed_cellular:  # those UEs have no queue
                worth = np.where(self._ues.is_fixed, self._of_rates(gains, before.constraints, move), worth)
        else:
            worth = self._of_rates(gains, before.constraints, move)
        if self._kind == "team":
            worth = worth.mean(axis=1, keepdims=True).repeat(worth.shape[1], axis=1)
        price = self._constraint.multipliers.get(THRESHOLD)
        return worth if price is None else worth - price * self._excess(gains, move)

    def _of_rates(self, gains: np.ndarray, constraints: Constraints, move: StepResult) -> np.ndarray:
        consumed_w = np.maximum(
            consumed_powers(self._network, sent_powers(self._network, move.powers_w)), 1e-100
        )
        worth = self._worth(move.rate, consumed_w, constraints)
        if self._kind != "harm":
            return worth
        relief = rate_relief(self._network, gains, move, 0, len(self._ues))
        relieved = self._worth(
            move.rate[:, None] + relief,
            consumed_w[:, None],
            Constraints(*(each[:, None] for each in constraints)),
        )
        return worth - (relieved - worth[:, None]).sum(axis=-1)

    def _of_packets(self, gains: np.ndarray, move: StepResult, info: Info, step_s: float) -> np.ndarray:
        """Return the rewards under traffic. The bits are given, so EE is highest where energy is least.

        A UE's harm is the energy that the others would save, at their present rates, if it were silent.
        """
        energy_j = info["energy_j"]
        if self._kind == "harm":
            per_w_j = move.powers_w / move.interference_noise_w * step_s / self._config.pa_efficiency
            per_sent_j = np.einsum("bktr,bkr->bkt", gains * (1 - np.eye(gains.shape[-1])), per_w_j)
            energy_j = energy_j + self._network.by_ue(per_sent_j * move.powers_w).sum(axis=-1)
        usual_j = step_s * (self._ues.circuit_power_w + _USUAL_SHARE * self._ues.max_power_w)
        late = info["dropped_packets"] + info["cost"]
        return (
            -energy_j / usual_j * (self._objective != "sum_rate") - self._constraint.prices(self._ues) * late
        )

    def _excess(self, gains: np.ndarray, move: StepResult) -> np.ndarray:
        """Return each UE's share (B, U) of how far guarded receivers are above their threshold, in nats."""
        links = self._network.links
        channel, guarded = np.nonzero(links["threshold_w"] < np.inf)
        others = np.arange(links.shape[1]) != guarded[:, None]
        caused_w = move.powers_w[:, channel] * np.moveaxis(gains[:, channel, :, guarded], 0, 1) * others
        total_w = caused_w.sum(axis=-1, keepdims=True)
        bar_w = links["threshold_w"][channel, guarded][:, None] / self._recipe.qos_margin
        now, without = (np.log(np.maximum(sum_w / bar_w, 1)) for sum_w in (total_w, total_w - caused_w))
        by_station = (now - without).reshape(len(gains), len(links), -1, links.shape[1])
        return self._network.by_ue(by_station.sum(axis=2)).sum(axis=-1)
