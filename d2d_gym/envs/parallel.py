"""The PettingZoo view in which all UEs move at once."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from d2d_gym.envs.base import METADATA, Options
from d2d_gym.envs.manual import with_manual
from d2d_gym.envs.multi_agent import MultiAgentBase
from d2d_gym.game.settings import takes_settings

Observations = dict[str, np.ndarray]
Infos = dict[str, dict[str, Any]]
Flags = dict[str, bool]


@with_manual
class SimultaneousEnv(MultiAgentBase, ParallelEnv):
    """A PettingZoo parallel environment, in which all UEs move at once. `d2d_gym.parallel_env` makes it.

    ## Description
    The agents are `d2d_0`, ..., `cellular_0`, ..., and all have the same spaces.

    ## Action Space
    Shape (K,) for each agent: its power on each channel.

    ## Observation Space
    Shape (F,) for each agent: its own row.

    ## Rewards
    Each agent gets its own.

    ## Arguments
    - `opponents`: a policy for some roles or agent names. Those UEs play it, and are not agents.

    ## Example
    >>> env = d2d_gym.parallel_env()
    >>> observations, infos = env.reset(seed=0)
    >>> observations, rewards, *_ = env.step({agent: np.zeros(3) for agent in env.agents})
    >>> observations["d2d_0"].shape, len(rewards)
    ((19,), 8)
    """

    metadata = METADATA | {"name": "d2d_underlay_v0"}

    def __init__(self, render_mode: str | None = None, opponents: Any = None, **settings: Any) -> None:
        self._open_agents(render_mode, opponents, settings)
        self._last_info: dict[str, Any] = {}
        self._flags = {flag: dict.fromkeys(self.possible_agents, flag) for flag in (False, True)}

    def reset(self, seed: int | None = None, options: Options = None) -> tuple[Observations, Infos]:
        self._start(seed, options)
        # SuperSuit marks the last step's infos, resets, and lays these over them. Zeros would wipe them out.
        merged = "terminal_observation" in self._last_info
        self._last_info = {}
        infos = {agent: {} for agent in self.agents} if merged else self._blank_infos()
        of_controller = (
            list(self._game.state.parts[-1].controller_observations()) if self._has_controller else []
        )
        return dict(zip(self.agents, [*self._rows()[0], *of_controller], strict=True)), infos

    def step(self, actions: dict[str, Any]) -> tuple[Observations, dict[str, float], Flags, Flags, Infos]:
        if not self.agents:
            raise ResetNeeded("No episode is running; call reset() first.")
        info = self._step(self._to_joint(actions))
        names = self.possible_agents
        over = self._game.over
        infos = self._ue_infos(info)
        rows: Any = self._rows()[0]
        rewards = self._own(info["rewards"]).tolist()[0]
        if self._has_controller:
            row, reward, controller_info = self._of_controller(info)
            rows = [*rows, row]
            rewards.append(reward)
            infos.append(controller_info)
        if over:
            self.agents = []
            self._last_info = infos[0]
        # A strict zip would add a tenth to the step.
        return (
            dict(zip(names, rows)),  # noqa: B905
            dict(zip(names, rewards)),  # noqa: B905
            self._flags[over and self._game.terminates].copy(),
            self._flags[over].copy(),
            dict(zip(names, infos)),  # noqa: B905
        )


@takes_settings
def parallel_env(*, opponents: Any = None, **settings: Any) -> SimultaneousEnv:
    """Make the PettingZoo environment in which all UEs move at once. `help()` on the result is its manual.

    It takes the keywords of `gym.make`, and `scenario=ID`. An agent observes shape (F,), and acts in (K,).

    Args:
        opponents: a policy for some roles or agent names. Those UEs play it, and are not agents.

    Example:
        >>> d2d_gym.parallel_env(num_d2d=2, opponents={"cellular": "dinkelbach"}).possible_agents
        ['d2d_0', 'd2d_1']
    """
    return SimultaneousEnv(opponents=opponents, **settings)
