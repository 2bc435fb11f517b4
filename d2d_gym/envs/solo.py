"""The solo view: one learning UE among UEs that follow a fixed policy."""

from typing import Any

import numpy as np

from d2d_gym.envs.actions import check_action, joint_from_rows, rows_from_joint
from d2d_gym.envs.joint import CellEnv
from d2d_gym.envs.registry import load_policy
from d2d_gym.envs.view import one_ue, ue_info
from d2d_gym.radio.physics import link_owners
from d2d_gym.support.errors import check_choice


class SoloEnv(CellEnv):
    """One UE's side of the game, with the spaces, reward and info that it has in `parallel_env`.

    Arguments: `agent` names the UE. `opponents` is any policy that `evaluate` takes; it moves for all
        other UEs, at the same time. The other keywords are those of the joint view.
    """

    _per_ue = True

    def __init__(self, agent: str = "d2d_0", opponents: Any = "dinkelbach", **settings: Any) -> None:
        super().__init__(**settings)
        self.agent = check_choice("agent", agent, self.config.ue_names)
        self._ue = self.config.ue_names.index(self.agent)
        self._opponents = load_policy(opponents, self.config, self._game.rules)

    def _observe(self) -> np.ndarray:
        return self._game.rows(self._level)[0, self._ue]

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        own = check_action(action, self._action_shape)
        self._game.require_reset()
        rows = rows_from_joint(self._opponents.play(self._game))
        rows[0, self._ue] = own
        info = self._step(joint_from_rows(rows))
        reward = info["rewards"].item(0, self._ue)
        return self._observe(), reward, False, self._game.over, one_ue(ue_info(self.config, info), self._ue)

    def _from_joint(self, joint: np.ndarray) -> np.ndarray:
        return rows_from_joint(joint)[..., self._ue, :]

    def _to_joint(self, action: Any) -> np.ndarray:
        """The UE's own action, with all others silent."""
        own = check_action(action, self._action_shape)
        return np.where(link_owners(self.config) == self._ue, own[:, None], np.float32(-1))
