"""The environment inside `TorchRLEnv`: a batch of environments with an agent axis."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import VectorEnv

from d2d_gym.envs.base import BaseEnv, Options
from d2d_gym.game.step import Info
from d2d_gym.policies.team import LearnerSlots
from d2d_gym.radio.draws import check_seed

PER_AGENT = ("ee", "rate", "cost", "qos_met")


class AgentBatch(BaseEnv, VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """B environments with A agents each, without autoreset. The single spaces are those of one agent."""

    _batched = True
    _per_ue = True

    def __init__(self, count: int, render_mode: str | None, opponents: Any, settings: dict[str, Any]) -> None:
        self._open(count, render_mode, settings)
        self._keywords |= {"opponents": opponents, "num_envs": self._game.count}
        if opponents:
            self._set_opponents(LearnerSlots(None, opponents))
        self.single_observation_space, self.single_action_space = self._spaces()

    def begin(self, seed: int | None, options: Options, mask: np.ndarray) -> Info:
        """Reset where `mask` (B,) is true. Environment i gets `seed + i * 2**32`, so seeds share no drop."""
        if mask.any():
            indices = () if seed is None else np.flatnonzero(mask).tolist()
            self._reset({index: check_seed(seed) + (index << 32) for index in indices}, options, mask)
        return self._outputs(self._game.blank_info())

    def step_agents(self, actions: Any) -> Info:
        """Step with the agents' actions, shape (B, A, ...)."""
        game = self._game
        if self.ended.any():
            raise ResetNeeded("An episode has ended; call reset(), or use step_and_maybe_reset.")
        shape = game.count, len(self._ues), *game.actions.ue_shape
        joint = game.actions.from_ues(game.actions.check(actions, shape), self._ues)
        with game.all_or_nothing():
            return self._outputs(self._step(joint))

    @property
    def ended(self) -> np.ndarray:
        return self._game.steps >= self._game.rules.episode_length

    def _outputs(self, info: Info) -> Info:
        per_agent = {name: self._select_learners(info[name]) for name in ("rewards", *PER_AGENT)}
        return per_agent | {"observation": self._ue_observations(), "state": self._state_of(self._game.state)}

    def close(self, **kwargs: Any) -> None:
        BaseEnv.close(self)
