"""The solo view: one learning UE among UEs that follow a fixed policy."""

from typing import Any

import numpy as np

from d2d_gym.envs.joint import CellEnv
from d2d_gym.game.move import Info
from d2d_gym.policies.team import SOLO_LEARNER, LearnerSlots


class SoloEnv(CellEnv):
    """One UE's side of the game, with the spaces, reward and info that it has in `parallel_env`.

    Arguments: `agent` names the UE. `opponents` is any policy that `evaluate` takes, or a dict of them by
        role or name; it moves for all other UEs, at the same time. The other keywords are those of the
        joint view.
    """

    _per_ue = True

    def __init__(
        self, agent: str = "d2d_0", opponents: Any = SOLO_LEARNER.opponents, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self._play_among(LearnerSlots(str(agent), opponents))
        self._keywords["agent"] = self._names[0]

    def _observe(self) -> np.ndarray:
        return self._rows()[0, 0]

    def _own_info(self, info: Info) -> dict[str, Any]:
        return self._ue_infos(info)[0]

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        info = self._step(self._to_joint(action))
        return (
            self._observe(),
            self._own(info["rewards"]).item(),
            False,
            self._game.over,
            self._own_info(info),
        )

    def _from_joint(self, joint: np.ndarray) -> np.ndarray:
        return self._game.actions.to_ues(joint).take(self._ues[0], axis=joint.ndim - 2)

    def _to_joint(self, action: Any) -> np.ndarray:
        """The UE's own action, with all others silent."""
        actions = self._game.actions
        return actions.from_ues(actions.check(action, actions.ue_shape)[None], self._ues)
