"""The solo environment: one learning UE among UEs that follow a fixed policy."""

from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.envs.joint import CellEnv
from d2d_gym.envs.manual import with_manual
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.step import Info
from d2d_gym.policies.team import LearnerSlots


@with_manual
class SoloEnv(CellEnv, gym.Env):  # as for `JointEnv`
    """A Gymnasium environment for one learning UE, among UEs that follow a fixed policy.

    ## Action Space
    Shape (K,): the UE's transmit power on each channel.

    ## Observation Space
    Shape (F,): the UE's observation.

    ## Rewards
    The agent receives the reward of its UE.

    ## Arguments
    - `agent`: the name of the learning UE, such as "d2d_0" or "cellular_1". It may also be "controller".
    - `opponents`: the policy of the other UEs, which act at the same time as the agent. Pass any policy that
      `evaluate` accepts, or a dict of policies by role or agent name.

    ## Example
    >>> env = gym.make("D2DUnderlaySolo-v0", agent="d2d_0", opponents="dinkelbach")
    >>> observation, info = env.reset(seed=0)
    >>> env.step(np.zeros(3))[0].shape
    (19,)
    """

    _per_ue = True

    def __init__(self, agent: str = "d2d_0", opponents: Any = "dinkelbach", **settings: Any) -> None:
        super().__init__(**settings)
        self._set_opponents(LearnerSlots(str(agent), opponents))
        self._keywords["agent"] = self._agent_names[0]
        if self._has_controller:
            self.observation_space, self.action_space = self._controller_spaces()

    def _observe(self) -> np.ndarray:
        if self._has_controller:
            return self._game.state.parts[-1].controller_observations()[0]
        return self._game.cached_observations()[0, self._flat_indices[0]].copy()

    def _agent_info(self, info: Info) -> dict[str, Any]:
        return self._of_controller(info)[2] if self._has_controller else self._ue_infos(info)[0]

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        actions = self._game.actions
        if isinstance(actions, ControlledActions):
            info = self._step(self._to_joint(action))
        else:
            # A column (K, 1) broadcasts the action to all links, and `_step` keeps only this UE's links.
            info = self._step(actions.to_vectors(actions.check(action, actions.ue_shape)[None], self._ues).T)
        reward = (
            self._of_controller(info)[1]
            if self._has_controller
            else info["rewards"].item(self._flat_indices[0])
        )
        over = self._game.over
        return self._observe(), reward, over and self._game.terminates, over, self._agent_info(info)

    def _from_joint(self, joint: np.ndarray) -> np.ndarray:
        if self._game.controls and self._has_controller:
            return self._game.controls.to_controller(joint)
        return self._game.actions.to_ues(joint).take(self._ues[0], axis=joint.ndim - 2)

    def _to_joint(self, action: Any) -> np.ndarray:
        """Return the joint action in which the UE takes `action`, and all other UEs are silent."""
        actions = self._game.actions
        if isinstance(actions, ControlledActions) and self._has_controller:
            return actions.joined(actions.idle, actions.from_controller(action))
        return actions.from_ues(actions.check(action, actions.ue_shape)[None], self._ues)
