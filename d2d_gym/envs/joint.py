"""The joint view: one agent sets every power in a cell."""

from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.envs.actions import check_action
from d2d_gym.envs.view import METADATA, View, spaces


class CellEnv(View, gym.Env[np.ndarray, np.ndarray]):
    """A Gymnasium environment over one cell."""

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._open(1, render_mode, settings)
        self.observation_space, self.action_space = spaces(self._game, self._per_ue)
        self._level, self._action_shape = self._game.rules.observation, self.action_space.shape

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if seed is None and not self._game.started:
            # Gymnasium's own seed, so that `np_random_seed` replays an unseeded env. It is -1 if unknown.
            own = self.np_random_seed
            self._game.seed([own if own >= 0 else int(self.np_random.integers(2**63))])
        self._reset_cell(seed, options)
        super().reset(seed=None if seed is None else int(seed))
        return self._observe(), {}

    def _observe(self) -> np.ndarray:
        raise NotImplementedError


class JointEnv(CellEnv):
    """A D2D underlay cell in which one agent picks the powers of all N pairs and K cellular UEs.

    Actions: K * (N+1) values in [-1, 1], in the order of `powers.ravel()`. +1 is the UE's limit, each unit
        below it is 30 dB less, and -1 is silence. A pair over its limit is scaled down to it.
    Observations: every UE's features, end to end; docs/environment.md has the table.
    Rewards: the mean over UEs of `reward_scale * EE`, or of `-qos_penalty * (1 + shortfall)` without QoS.
    Start: a new random drop, or `options={"gains": ...}`, with all UEs silent.
    End: truncated after `episode_length` steps; never terminated.
    Arguments: `scenario`, `config`, any `CellConfig` field, `episode_length`, `observation`, `reward`,
        `reward_scale`, `qos_penalty` and `render_mode`.
    """

    def _observe(self) -> np.ndarray:
        return (self._game.rows("local") if self._level == "local" else self._game.joint(self._level)).ravel()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        game, info = self._game, self._step(check_action(action, self._action_shape))
        for name, array in info.items():
            info[name] = array[0]
        return self._observe(), game.mean_reward.item(), False, game.over, info
