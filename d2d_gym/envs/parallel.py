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

    def __init__(self, render_mode: str | None = None, opponents: Any = None, **settings: Any) -> None:
        self._open_agents(render_mode, opponents, settings)
        self._last_info: dict[str, Any] = {}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        self._start(seed, options)
        # SuperSuit marks the last step's infos, resets, and lays these over them. Zeros would wipe them out.
        merged, self._last_info = "terminal_observation" in self._last_info, {}
        infos = {agent: {} for agent in self.agents} if merged else self._blank_infos()
        return dict(zip(self.agents, self._rows()[0], strict=True)), infos

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            raise ResetNeeded("No episode is running; call reset() first.")
        info = self._step(self._to_joint(actions))
        names, over, infos = self.possible_agents, self._game.over, self._ue_infos(info)
        if over:
            self.agents, self._last_info = [], infos[0]
        # A strict zip would add a tenth to the step.
        return (
            dict(zip(names, self._rows()[0])),  # noqa: B905
            dict(zip(names, self._own(info["rewards"]).tolist()[0])),  # noqa: B905
            dict.fromkeys(names, False),
            dict.fromkeys(names, over),
            dict(zip(names, infos)),  # noqa: B905
        )


def parallel_env(**settings: Any) -> SimultaneousEnv:
    """A PettingZoo `ParallelEnv`. It takes the keywords of `gym.make`, and `scenario=ID`.

    With `opponents={"cellular": POLICY}`, keyed by role or agent name, those UEs play it and are not agents.
    """
    return SimultaneousEnv(**settings)
