"""The PettingZoo parallel environment, in which all UEs act simultaneously."""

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
    """A PettingZoo environment in which all UEs act simultaneously. Create it with `d2d_gym.parallel_env`.

    ## Description
    The agents are `d2d_0`, ..., `cellular_0`, ..., and all have the same spaces.

    ## Action Space
    Shape (K,) for each agent: the UE's transmit power on each channel.

    ## Observation Space
    Shape (F,) for each agent: the UE's observation.

    ## Rewards
    Each agent receives the reward of its UE.

    ## Arguments
    - `opponents`: a dict from role or agent name to a fixed policy. The UEs that it covers are not agents.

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
        # SuperSuit merges the reset infos into the last step's infos, so zeros here would overwrite them.
        merged = "terminal_observation" in self._last_info
        self._last_info = {}
        infos = {agent: {} for agent in self.agents} if merged else self._blank_infos()
        of_controller = (
            list(self._game.state.parts[-1].controller_observations()) if self._has_controller else []
        )
        return dict(zip(self.agents, [*self._ue_observations()[0], *of_controller], strict=True)), infos

    def step(self, actions: dict[str, Any]) -> tuple[Observations, dict[str, float], Flags, Flags, Infos]:
        if not self.agents:
            raise ResetNeeded("No episode is running; call reset() first.")
        info = self._step(self._to_joint(actions))
        names = self.possible_agents
        over = self._game.over
        infos = self._ue_infos(info)
        observations: Any = self._ue_observations()[0]
        rewards = self._select_learners(info["rewards"]).tolist()[0]
        if self._has_controller:
            observation, reward, controller_info = self._of_controller(info)
            observations = [*observations, observation]
            rewards.append(reward)
            infos.append(controller_info)
        if over:
            self.agents = []
            self._last_info = infos[0]
        # A strict zip would make the step about 10% slower.
        return (
            dict(zip(names, observations)),  # noqa: B905
            dict(zip(names, rewards)),  # noqa: B905
            self._flags[over and self._game.terminates].copy(),
            self._flags[over].copy(),
            dict(zip(names, infos)),  # noqa: B905
        )


@takes_settings
def parallel_env(*, opponents: Any = None, **settings: Any) -> SimultaneousEnv:
    """Create a PettingZoo parallel environment, in which all UEs act simultaneously.

    Each agent has observations of shape (F,) and actions of shape (K,). Call `help(env)` for the details.

    Args:
        opponents: a dict from role or agent name to a fixed policy. The UEs that it covers are not agents.
        **settings: the same keywords as for `gym.make`. Use `scenario=ID` to select an environment id.

    Example:
        >>> d2d_gym.parallel_env(num_d2d=2, opponents={"cellular": "dinkelbach"}).possible_agents
        ['d2d_0', 'd2d_1']
    """
    return SimultaneousEnv(opponents=opponents, **settings)
