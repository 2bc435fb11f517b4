"""The SB3 environment of `d2d-gym train`, with shaped rewards, sorted channels and empty infos."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, flatdim
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from d2d_gym.agents.vec_env import SharedPolicyVecEnv
from d2d_gym.game.rewards import Reward
from d2d_gym.game.step import Info
from d2d_gym.learned.hyperparameters import Sb3
from d2d_gym.learned.networks.mlp import or_silent, sort_channels, with_lag
from d2d_gym.learned.run import RunSettings


class TrainingEnv(SharedPolicyVecEnv):
    """The environment in which the SB3 algorithms train. `reward`, if given, replaces the scenario's reward.

    Attributes:
        mean_return: The unshaped return of the last episode, averaged over the sub-environments.
    """

    def __init__(self, num_cells: int, run: RunSettings, recipe: Sb3, reward: Reward | None) -> None:
        self._per_ue = run.view != "joint"
        # The run's settings are already resolved, so pass them as a complete environment id.
        super().__init__(num_cells, scenario=run.env.copy_with(scenario=run.scenario, gains={}))
        self._bootstrap = recipe.gamma > 0 and not self._game.terminates
        self._game.reward = reward or self._game.reward
        self._sorts_gains = run.sorts_gains
        self._game.dataset = run.dataset
        rewards_plain_ee = (run.rules.reward, run.rules.objective, reward) == ("ee", "sum_ee", None)
        self._log_signal = recipe.log_signal and rewards_plain_ee and not self._game.constraints_vary
        self._signal_scale = recipe.signal_scale or 1.0
        self._empty_queue_ends = bool(recipe.empty_queue_ends)
        self._sees_lag = recipe.sees_lag
        self._may_wait = recipe.may_wait
        if recipe.may_wait:
            self.action_space = Box(-1.0, 1.0, (self._game.actions.ue_shape[0] + 1,), np.float32)
        self._ended = np.zeros(self.num_envs, bool)
        self._blank_infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        self.mean_return = 0.0

    def seek(self, seed: int, episode: int) -> None:
        """Make the next reset start episode number `episode` of `seed`."""
        self.seed(seed)
        self.reset()
        self._game.state.episodes.drawn[:] = episode

    def normalise_signal(self, seed: int, gamma: float) -> None:
        """Divide the rewards by the standard deviation of their discounted sum under random actions."""
        self.seek(seed, 0)
        self.reset()
        generator = np.random.default_rng(seed)
        sums = [np.zeros(self.num_envs)]
        for _ in range(self._game.rules.episode_length):
            signal = self.step(generator.integers(flatdim(self.action_space), size=self.num_envs))[1]
            sums.append(gamma * sums[-1] + signal / self._signal_scale)
        self._signal_scale /= float(np.std(sums[1:])) or 1.0

    def step_wait(self) -> VecEnvStepReturn:
        observations, signal, dones, infos = super().step_wait()
        return observations, signal, dones | self._ended, infos

    def _observe(self) -> np.ndarray:
        game = self._game
        if not self._per_ue:
            return game.observation.joint(game.state)
        observations = super()._observe()
        observations, self._order = sort_channels(
            observations, self.config, game.observation, self._sorts_gains
        )
        return with_lag(observations, game) if self._sees_lag else observations

    def _joint_action(self, actions: np.ndarray) -> np.ndarray:
        action_set = self._game.actions
        if not self._per_ue:
            return action_set.from_flat(actions.copy())
        ue_actions = or_silent(actions, self.config.num_channels) if self._may_wait else actions
        return super()._joint_action(action_set.unsorted(ue_actions, self._order))

    def _per_row(self, per_ue: np.ndarray) -> np.ndarray:
        return super()._per_row(per_ue) if self._per_ue else per_ue.mean(axis=1)

    def _signal(self, info: Info) -> np.ndarray:
        # A pair's EE is about 19 times a cellular UE's. The logarithm balances the two classes without
        # changing any UE's best action.
        return self._signal_scale * self._per_row(
            np.where(info["qos_met"] & self._log_signal, np.log1p(info["ee"]), info["rewards"])
        )

    def _infos(self, info: Info) -> list[dict[str, Any]]:
        if self._empty_queue_ends:
            self._ended = self._per_row(info["backlog_bits"]) == 0
        return [{} for _ in range(self.num_envs)] if self._game.over else self._blank_infos

    def _end_episodes(self, observations: np.ndarray, infos: list[dict[str, Any]]) -> None:
        self.mean_return = float(self._returns.mean())
        # SB3 evaluates each terminal observation in a separate call, which is wasted when gamma is 0.
        if self._bootstrap:
            super()._end_episodes(observations, infos)
            for index in np.flatnonzero(self._ended):
                infos[index]["TimeLimit.truncated"] = False
