"""The PettingZoo view in which UEs move in turn, as in the paper."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import AECEnv

from d2d_gym.envs.base import CELLULAR_ONLY, METADATA
from d2d_gym.envs.manual import with_manual
from d2d_gym.envs.multi_agent import MultiAgentBase
from d2d_gym.game.controlled_actions import CONTROLLER, ControlledActions
from d2d_gym.game.settings import takes_settings

# The entries of an agent's info that tell of its own move. Those of the parts change as the round ends.
_OF_A_MOVE = ("ee", "rate", "cost", "qos_met", "powers", *CELLULAR_ONLY)


@with_manual
class SequentialEnv(MultiAgentBase, AECEnv):
    """A PettingZoo AEC environment, in which the UEs move in turn. `d2d_gym.aec_env` makes it.

    ## Description
    The agents are `d2d_0`, ..., `cellular_0`, .... A move takes effect at once. Time advances when all have
    moved. A `controller` moves first, and is paid when the round ends.

    ## Action Space
    Shape (K,) for each agent: its power on each channel.

    ## Observation Space
    Shape (F,) for each agent: its own row.

    ## Rewards
    An agent gets its own reward as it moves. Under traffic, all get theirs when the round ends.

    ## Example
    >>> env = d2d_gym.aec_env()
    >>> env.reset(seed=0)
    >>> env.step(np.zeros(3))
    >>> env.agent_selection
    'd2d_1'
    """

    metadata = METADATA | {"name": "d2d_underlay_aec_v0", "is_parallelizable": False}
    _in_turn = True

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._open_agents(render_mode, None, settings)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        self._start(seed, options)
        self.agent_selection = CONTROLLER if self._has_controller else self.agents[0]
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = self._blank_infos()
        actions = self._game.actions
        # The moves that stand: each UE's action or, with controls, the joint action.
        self._standing = actions.idle if self._game.controls else actions.to_ues(actions.idle.copy())

    def observe(self, agent: str) -> np.ndarray:
        if agent == CONTROLLER and self._has_controller:
            return self._game.state.parts[-1].controller_observations()[0]
        return self._rows()[0, self.possible_agents.index(agent)]

    def _with_move(self, index: int, action: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the standing moves after that of one agent, and the joint action that they make."""
        actions = self._game.actions
        if not isinstance(actions, ControlledActions):
            standing = self._standing.copy()
            standing[index] = self._checked(self.agents[index], action)
            return standing, actions.from_ues(standing)
        if self.agents[index] == CONTROLLER:
            joint = actions.joined(self._standing, self._controller_entries(action))
        else:
            ue = np.array([index])
            own = actions.from_ues(self._checked(self.agents[index], action)[None], ue)
            joint = np.where(actions.mask_of(ue), own, self._standing)
        return joint, joint

    def step(self, action: np.ndarray | None) -> None:
        if not self.agents:
            raise ResetNeeded("No episode is running; call reset() first.")
        agent = self.agent_selection
        if self.truncations[agent]:
            self._was_dead_step(action)
            return
        ue = self.agents.index(agent)
        ends_round = ue == len(self._ues) - 1
        standing, joint = self._with_move(ue, action)
        info = self._step(joint, advance=ends_round)
        self._standing = standing
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards[agent] = 0.0
        infos = self._ue_infos(info)
        # A part pays once, when all have moved, so only then is there anything to tell.
        after_round = range(len(infos) if ends_round else 0)
        told = [ue] * (agent != CONTROLLER) if self._game.has_stepwise_rewards else after_round
        for each in told:
            name = self.agents[each]
            self.rewards[name] = self._cumulative_rewards[name] = info["rewards"].item(0, each)
            self.infos[name] = infos[each]
        if ends_round and self._game.parts and self._game.has_stepwise_rewards:
            for name, own in zip(self._names, infos, strict=True):
                self.infos[name] = own | {key: self.infos[name][key] for key in _OF_A_MOVE if key in own}
        if ends_round and self._has_controller:
            _, reward, self.infos[CONTROLLER] = self._of_controller(info)
            self.rewards[CONTROLLER] = self._cumulative_rewards[CONTROLLER] = reward
        over = self._game.over
        self.terminations = dict.fromkeys(self.agents, over and self._game.terminates)
        self.truncations = dict.fromkeys(self.agents, over)
        self.agent_selection = self.agents[(ue + 1) % len(self.agents)]


@takes_settings
def aec_env(**settings: Any) -> SequentialEnv:
    """Make the PettingZoo environment in which UEs move in turn. `help()` on the result is its manual.

    It takes the keywords of `gym.make`, and `scenario=ID`. An agent observes shape (F,), and acts in (K,).

    Example:
        >>> d2d_gym.aec_env(num_d2d=2, num_cellular=1).possible_agents
        ['d2d_0', 'd2d_1', 'cellular_0']
    """
    return SequentialEnv(**settings)
