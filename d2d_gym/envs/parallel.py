"""The PettingZoo view in which all UEs move at once."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from d2d_gym.envs.multi_agent import MultiAgentView
from d2d_gym.envs.view import METADATA

Observations = dict[str, np.ndarray]
Infos = dict[str, dict[str, Any]]


class SimultaneousEnv(MultiAgentView, ParallelEnv):
    metadata = METADATA | {"name": "d2d_underlay_v0"}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        self._reset({} if seed is None else {0: seed}, options)
        self.agents = list(self.possible_agents)
        return dict(zip(self.agents, self._rows()[0], strict=True)), {agent: {} for agent in self.agents}

    def step(
        self, actions: dict[str, np.ndarray]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            raise ResetNeeded("No episode is running; call reset() first.")
        info = self._step(self._to_joint(actions))
        names, over = self.possible_agents, self._game.over
        if over:
            self.agents = []
        # A strict zip would add a tenth to the step.
        return (
            dict(zip(names, self._rows()[0])),  # noqa: B905
            dict(zip(names, info["rewards"][0].tolist())),  # noqa: B905
            dict.fromkeys(names, False),
            dict.fromkeys(names, over),
            dict(zip(names, self._ue_infos(info))),  # noqa: B905
        )


def parallel_env(**settings: Any) -> SimultaneousEnv:
    """A PettingZoo `ParallelEnv`. It takes the keywords of `gym.make`, and `scenario=ID`."""
    return SimultaneousEnv(**settings)
