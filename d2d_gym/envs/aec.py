"""The PettingZoo AEC environment, in which the UEs act in turn, as in Zhou et al."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from pettingzoo import AECEnv

from d2d_gym.envs.base import CELLULAR_ONLY, METADATA
from d2d_gym.envs.manual import with_manual
from d2d_gym.envs.multi_agent import MultiAgentBase
from d2d_gym.game.controlled_actions import CONTROLLER, ControlledActions
from d2d_gym.game.settings import takes_settings

# The info keys that describe an agent's turn. The parts' keys are updated at the end of the round.
_TURN_KEYS = ("ee", "rate", "cost", "qos_met", "powers", *CELLULAR_ONLY)


@with_manual
class SequentialEnv(MultiAgentBase, AECEnv):
    """A PettingZoo AEC environment, in which the UEs act in turn. Create it with `d2d_gym.aec_env`.

    ## Description
    The agents are `d2d_0`, ..., `cellular_0`, .... Each action takes effect immediately, and time advances
    once all agents have acted. A `controller` acts first, and is rewarded at the end of the round.

    ## Action Space
    Shape (K,) for each agent: the UE's transmit power on each channel.

    ## Observation Space
    Shape (F,) for each agent: the UE's observation.

    ## Rewards
    Each agent receives its reward when it acts. With traffic, all rewards arrive at the end of the round.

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
        # The actions now in effect: each UE's action or, with controls, the joint action.
        self._current_actions = actions.idle if self._game.controls else actions.to_ues(actions.idle.copy())

    def observe(self, agent: str) -> np.ndarray:
        if agent == CONTROLLER and self._has_controller:
            return self._game.state.parts[-1].controller_observations()[0]
        return self._ue_observations()[0, self.possible_agents.index(agent)]

    def _with_action(self, index: int, action: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the current actions with one agent's action replaced, and the resulting joint action."""
        actions = self._game.actions
        if not isinstance(actions, ControlledActions):
            current = self._current_actions.copy()
            current[index] = self._checked(self.agents[index], action)
            return current, actions.from_ues(current)
        if self.agents[index] == CONTROLLER:
            joint = actions.joined(self._current_actions, self._controller_entries(action))
        else:
            ue = np.array([index])
            ue_action = actions.from_ues(self._checked(self.agents[index], action)[None], ue)
            joint = np.where(actions.mask_of(ue), ue_action, self._current_actions)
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
        current, joint = self._with_action(ue, action)
        info = self._step(joint, advance=ends_round)
        self._current_actions = current
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards[agent] = 0.0
        infos = self._ue_infos(info)
        # Without stepwise rewards, a part computes all rewards at the end of the round.
        after_round = range(len(infos) if ends_round else 0)
        rewarded = [ue] * (agent != CONTROLLER) if self._game.has_stepwise_rewards else after_round
        for each in rewarded:
            name = self.agents[each]
            self.rewards[name] = self._cumulative_rewards[name] = info["rewards"].item(0, each)
            self.infos[name] = infos[each]
        if ends_round and self._game.parts and self._game.has_stepwise_rewards:
            for name, ue_info in zip(self._names, infos, strict=True):
                self.infos[name] = ue_info | {
                    key: self.infos[name][key] for key in _TURN_KEYS if key in ue_info
                }
        if ends_round and self._has_controller:
            _, reward, self.infos[CONTROLLER] = self._of_controller(info)
            self.rewards[CONTROLLER] = self._cumulative_rewards[CONTROLLER] = reward
        over = self._game.over
        self.terminations = dict.fromkeys(self.agents, over and self._game.terminates)
        self.truncations = dict.fromkeys(self.agents, over)
        self.agent_selection = self.agents[(ue + 1) % len(self.agents)]


@takes_settings
def aec_env(**settings: Any) -> SequentialEnv:
    """Create a PettingZoo AEC environment, in which the UEs act in turn.

    Each agent has observations of shape (F,) and actions of shape (K,). Call `help(env)` for the details.

    Args:
        **settings: the same keywords as for `gym.make`. Use `scenario=ID` to select an environment id.

    Example:
        >>> d2d_gym.aec_env(num_d2d=2, num_cellular=1).possible_agents
        ['d2d_0', 'd2d_1', 'cellular_0']
    """
    return SequentialEnv(**settings)
