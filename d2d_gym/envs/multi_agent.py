"""What the two PettingZoo views share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.envs.actions import check_action, joint_from_rows, rows_from_joint
from d2d_gym.envs.view import View, spaces
from d2d_gym.support.errors import InputError, brief, unknown


class MultiAgentView(View):
    """Agents named `d2d_0`, ..., `cellular_0`, ..., all with the same spaces."""

    _per_ue = True

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._open(1, render_mode, settings)
        self.possible_agents = self.config.ue_names
        self.agents: list[str] = []
        pairs = {agent: spaces(self._game, per_ue=True) for agent in self.possible_agents}
        self.observation_spaces = {agent: pair[0] for agent, pair in pairs.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in pairs.items()}

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def _rows(self) -> np.ndarray:
        return self._game.rows(self._game.rules.observation)[0]

    def _checked_row(self, agent: str, action: Any) -> np.ndarray:
        try:
            return check_action(action, (self.config.num_cellular,))
        except InputError as error:
            raise InputError(f"{agent}: {error}") from None

    def _from_joint(self, joint: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.possible_agents, np.moveaxis(rows_from_joint(joint), -2, 0), strict=True))

    def _to_joint(self, action: Any) -> np.ndarray:
        if not isinstance(action, Mapping):
            raise InputError(f"The actions are {brief(action)}; give a dict from agent name to action.")
        for agent in action:
            if agent not in self.action_spaces:
                raise InputError(unknown("agent", agent, self.possible_agents))
        for agent in self.possible_agents:
            if agent not in action:
                raise InputError(f"There is no action for {agent}; every agent acts in every step.")
        return joint_from_rows(np.array([self._checked_row(a, action[a]) for a in self.possible_agents]))
