"""Baselines for minimum rates that apply to the episode mean. A link that falls behind gets more weight."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from d2d_gym.baselines.price_rules import PriceLocal
from d2d_gym.baselines.search_range import SearchRange, per_role
from d2d_gym.baselines.solvers.wmmse import solve_wmmse
from d2d_gym.game.actions import encode
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.long_run import RATE_SO_FAR, rate_owed
from d2d_gym.game.objectives import LEAST_RATE, SUM_RATE
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import GainsPolicy, Policy

_RANGES = {
    "dual_step": SearchRange(0.4, 1e-3, 30, "qos"),
    "dual_margin": SearchRange(0.15, 1e-3, 30, "qos"),
    "most_dual": SearchRange(8, 1, 1e3, "qos"),
    "boost": SearchRange(2.5, 0.01, 1e3, "qos"),
    "exponent": SearchRange(1, 0.05, 5, "qos"),
    "reserve": SearchRange(0.01, 1e-3, 3, "qos"),
    "most_owed": SearchRange(20, 0.3, 100, "qos"),
    "prior": SearchRange(0.1, 1e-4, 30, "log_rate"),
    "fairness": SearchRange(1, 0.2, 5, "log_rate"),
}


class _DualWeights(Policy):
    """Computes each UE's weight from its dual variable. docs/long-run.md explains the settings."""

    _needs: ClassVar[Mapping[str, str]] = {
        "average": "This policy weights each link by its mean rate so far, so it needs episode averages. "
        'Use D2DLongRun-v0, or set average="episode".'
    }
    # The step numbers (B,) and dual variables (B, A) of the last call.
    _memory: tuple[np.ndarray, np.ndarray] | None = None

    def _dual_setting(self, name: str) -> float:
        return self.settings.get(name, _RANGES[name].default)

    def _duals(self, obs: Features, steps: np.ndarray) -> np.ndarray:
        """Return the dual variables (B, A). They rise after each step below the minimum rate."""
        last_steps, duals = self._memory or (steps, 0 * obs.rate)
        if len(last_steps) != len(steps):
            last_steps, duals = steps, 0 * obs.rate
        shortfall = (1 + self._dual_setting("dual_margin")) * obs.min_rate - obs.rate
        updated = np.maximum(duals + self._dual_setting("dual_step") * shortfall, 0)
        # A second call in the same step must not update the dual variables again.
        duals = np.where((steps == last_steps)[:, None], duals, updated) * (steps > 0)[:, None]
        self._memory = steps, duals
        return duals

    def _weights_now(self, game: Game) -> np.ndarray:
        """Return each agent's weight in the sum rate of this step, shape (B, A)."""
        obs = self.read(self.observer(game).ue_observations(game.state))
        length = self.rules.episode_length
        slope = np.ones(obs.rate.shape)
        if self.rules.objective == "log_rate":
            total = obs.of(RATE_SO_FAR) * length + self._dual_setting("prior")
            slope = (LEAST_RATE + total / (game.steps[:, None] + 1)) ** -self._dual_setting("fairness")
        needed_rate = rate_owed(obs, length, 1 + self._dual_setting("reserve"))
        needed_rate = np.where(needed_rate > self._dual_setting("most_owed"), 0.0, needed_rate)
        urgency = np.minimum(1 + self._duals(obs, game.steps), self._dual_setting("most_dual"))
        return slope + self._dual_setting("boost") * needed_rate ** self._dual_setting("exponent") * urgency


class DualWmmse(_DualWeights, GainsPolicy):
    """Weighted MMSE with the CSI of all links, and with weights from the dual variables."""

    knows = "global"
    remembers = True
    ranges = _RANGES

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        self.settings = settings

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.network, gains)

    def decide(self, game: Game) -> np.ndarray:
        ues = game.present_ues(game.state)
        ues["weight"][:, : self.config.num_agents] *= self._weights_now(game)
        self.solved_gains = self.gains_in(game.state)
        return encode(self.network, solve_wmmse(self.network._replace(ues=ues), self.solved_gains))


class DualLocal(_DualWeights, PriceLocal):
    """Each UE maximises its weighted rate minus a price per watt."""

    ranges = PriceLocal.ranges | per_role(aim=SearchRange(0.3, 1e-3, 10, "qos")) | _RANGES

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario, settings)
        self.acts_independently = False
        if scenario.rules.objective == "log_rate":  # the weight already includes the slope of the log
            self._objective = SUM_RATE

    def _target_rate(self, obs: Features) -> np.ndarray:
        return self._setting("aim", obs) * rate_owed(obs, self.rules.episode_length)

    def _ues(self, obs: Features) -> np.ndarray:
        ues = super()._ues(obs)
        ues["min_rate"] = self._target_rate(obs) * (1 + self._margins(obs))
        return ues

    def _weights(self, obs: Features) -> np.ndarray:
        return obs.weight * self._present_weights

    def decide(self, game: Game) -> np.ndarray:
        weights = self._weights_now(game)
        self._present_weights = (weights if len(self._discrete_levels) else weights[:, self.ues]).ravel()
        return super().decide(game)
