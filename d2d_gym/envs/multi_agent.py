"""The base class of the two PettingZoo environments."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from d2d_gym.envs.base import BaseEnv
from d2d_gym.game.controlled_actions import CONTROLLER, ControlledActions
from d2d_gym.policies.team import LearnerSlots
from d2d_gym.support.errors import InputError, brief, unknown


class MultiAgentBase(BaseEnv):
    """An environment with agents named `d2d_0`, ..., `cellular_0`, ..., which all have the same spaces.

    A controller is the last agent, and has different spaces.
    """

    _per_ue = True

    def _open_agents(self, render_mode: str | None, opponents: Any, settings: dict[str, Any]) -> None:
        self._open(1, render_mode, settings)
        self._keywords["opponents"] = opponents
        if opponents:
            self._set_opponents(LearnerSlots(None, opponents))
        self.possible_agents = self._agent_names
        self.agents: list[str] = []
        self.np_random = np.random.default_rng()  # for wrappers that draw from it; the game never does
        # Each agent's space has its own generator. The bounds can be large, and are shared.
        observation_space, action_space = self._spaces()
        self.observation_spaces = {agent: copy.copy(observation_space) for agent in self.possible_agents}
        self.action_spaces = {agent: copy.copy(action_space) for agent in self.possible_agents}
        if self._has_controller:
            self.observation_spaces[CONTROLLER], self.action_spaces[CONTROLLER] = self._controller_spaces()

    def _start(self, seed: int | None, options: Mapping[str, Any] | None) -> None:
        self._reset({} if seed is None else {0: seed}, options)
        self.agents = list(self.possible_agents)
        if seed is not None:
            self.np_random = np.random.default_rng(int(seed))

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def _blank_infos(self) -> dict[str, dict[str, Any]]:
        info = self._game.blank_info()
        of_controller = [self._of_controller(info)[2]] if self._has_controller else []
        return dict(zip(self.possible_agents, self._ue_infos(info) + of_controller, strict=True))

    def _controller_entries(self, action: Any) -> Any:
        """Convert the controller's action to joint action entries. In scoring, None means the default."""
        assert self._game.controls is not None
        if action is None and self._game.is_scored:
            return np.nan
        try:
            return self._game.controls.from_controller(action)
        except InputError as error:
            raise InputError(f"{CONTROLLER}: {error}") from None

    def _checked(self, agent: str, action: Any) -> np.ndarray:
        try:
            return self._game.actions.check(action, self._game.actions.ue_shape)
        except InputError as error:
            raise InputError(f"{agent}: {error}") from None

    def _in_order(self, actions: Mapping[str, Any]) -> list[Any]:
        """Return each agent's action, in the order of `possible_agents`."""
        for agent in actions.keys() - self.possible_agents:
            raise InputError(unknown("agent", agent, self.possible_agents))
        for agent in self.possible_agents:
            if agent not in actions:
                raise InputError(f"There is no action for {agent}; every agent acts in every step.")
        return [actions[agent] for agent in self.possible_agents]

    def _from_joint(self, joint: np.ndarray) -> dict[str, np.ndarray]:
        ue_actions = np.moveaxis(self._game.actions.to_ues(joint), joint.ndim - 2, 0)[self._ues]
        controls = self._game.controls
        of_controller = [controls.to_controller(joint)] if controls and self._has_controller else []
        return dict(zip(self.possible_agents, [*ue_actions, *of_controller], strict=True))

    def _to_joint(self, action: Any) -> np.ndarray:
        actions = self._game.actions
        agents = self.possible_agents
        if not isinstance(action, (dict, Mapping)):
            raise InputError(f"The actions are {brief(action)}; give a dict from agent name to action.")
        given = [*action.values()] if [*action] == agents else self._in_order(action)
        if not self._has_controller:
            return self._joint_of_ues(given)
        assert isinstance(actions, ControlledActions)
        entries = self._controller_entries(given.pop())
        return actions.joined(self._joint_of_ues(given) if given else actions.idle, entries)

    def _joint_of_ues(self, given: list[Any]) -> np.ndarray:
        actions = self._game.actions
        try:
            ue_actions = actions.check(np.array(given), (len(given), *actions.ue_shape))
        except (ValueError, TypeError, RuntimeError):  # checking one by one is slower, but names the agent
            ue_actions = np.array([*map(self._checked, self.possible_agents, given)])
        return actions.from_ues(ue_actions, self._ues)
