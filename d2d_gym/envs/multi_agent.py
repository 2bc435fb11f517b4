"""What the two PettingZoo views share."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from d2d_gym.envs.view import View
from d2d_gym.policies.team import LearnerSlots
from d2d_gym.support.errors import InputError, brief, unknown


class MultiAgentView(View):
    """A view with agents named `d2d_0`, ..., `cellular_0`, ..., which all have the same spaces."""

    _per_ue = True

    def _open_agents(self, render_mode: str | None, opponents: Any, settings: dict[str, Any]) -> None:
        self._open(1, render_mode, settings)
        self._keywords["opponents"] = opponents
        if opponents:
            self._play_among(LearnerSlots(None, opponents))
        self.possible_agents = self._names
        self.agents: list[str] = []
        self.np_random = np.random.default_rng()  # for wrappers that draw from it; the game never does
        # Each agent's space has its own generator. The bounds can be large, and are shared.
        seen, acts = self._spaces()
        self.observation_spaces = {agent: copy.copy(seen) for agent in self.possible_agents}
        self.action_spaces = {agent: copy.copy(acts) for agent in self.possible_agents}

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
        return dict(zip(self.possible_agents, self._ue_infos(self._game.blank_info()), strict=True))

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
        own = np.moveaxis(self._game.actions.to_ues(joint), joint.ndim - 2, 0)[self._ues]
        return dict(zip(self.possible_agents, own, strict=True))

    def _to_joint(self, action: Any) -> np.ndarray:
        actions = self._game.actions
        agents = self.possible_agents
        if not isinstance(action, (dict, Mapping)):
            raise InputError(f"The actions are {brief(action)}; give a dict from agent name to action.")
        given = [*action.values()] if [*action] == agents else self._in_order(action)
        try:
            own = actions.check(np.array(given), (len(agents), *actions.ue_shape))
        except (ValueError, TypeError, RuntimeError):  # one by one is slower, but says whose fault it is
            own = np.array([*map(self._checked, agents, given)])
        return actions.from_ues(own, self._ues)
