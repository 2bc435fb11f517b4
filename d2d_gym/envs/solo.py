"""The solo view: one learning UE among UEs that follow a fixed policy."""

from typing import Any

import numpy as np

from d2d_gym.envs.joint import CellEnv
from d2d_gym.game.actions import SILENT
from d2d_gym.policies.registry import load_policy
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
        self._ues = np.array([self._ue])
        self._opponents = load_policy(opponents, self.config, self._game.rules)

    def _observe(self) -> np.ndarray:
        return self._rows()[0, self._ue]

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        game = self._game
        own = self._to_joint(action)
        info = self._step(np.where(game.network.links["owner"] == self._ue, own, self._opponents.play(game)))
        return (
            self._observe(),
            info["rewards"].item(0, self._ue),
            False,
            game.over,
            self._ue_infos(info)[self._ue],
        )

    def _from_joint(self, joint: np.ndarray) -> np.ndarray:
        return self._game.actions.to_ues(joint).take(self._ue, axis=joint.ndim - 2)

    def _to_joint(self, action: Any) -> np.ndarray:
        """The UE's own action, with all others silent."""
        actions = self._game.actions
        row = actions.to_rows(actions.check(action, actions.ue_shape)[None], self._ues)
        return np.where(actions.network.links["owner"] == self._ue, row.T, SILENT)
