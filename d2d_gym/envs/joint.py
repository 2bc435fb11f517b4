"""The joint view: one agent sets every power in a cell."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.envs.view import METADATA, View, mean_reward, warn_if_longer
from d2d_gym.game.move import Info


def _time_limit_asked_for() -> int | None:
    """The `max_episode_steps` of the `gym.make` that is running, which tells an env nothing of it."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not getattr(gym.envs.registration.make, "__code__", None):
        frame = frame.f_back
    if frame is None:
        return None
    given = frame.f_locals.get("max_episode_steps")
    return getattr(frame.f_locals.get("env_spec"), "max_episode_steps", None) if given is None else given


class CellEnv(View, gym.Env[np.ndarray, Any]):
    """A Gymnasium environment over one cell."""

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._open(1, render_mode, settings)
        self.observation_space, self.action_space = self._spaces()
        warn_if_longer(_time_limit_asked_for(), self._game.rules.episode_length)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seeds = {} if seed is None else {0: seed}
        if seed is None and self._game.now is None:
            # Gymnasium's own seed, so that `np_random_seed` replays an unseeded env. It is -1 if unknown.
            seeds[0] = (
                self.np_random_seed if self.np_random_seed >= 0 else int(self.np_random.integers(2**63))
            )
        self._reset(seeds, options)
        super().reset(seed=None if seed is None else int(seed))
        return self._observe(), self._own_info(self._game.blank_info())

    def _observe(self) -> np.ndarray:
        raise NotImplementedError

    def _own_info(self, info: Info) -> dict[str, Any]:
        for name, array in info.items():
            info[name] = array[0]
        return info


class JointEnv(CellEnv):
    """A D2D underlay cell in which one agent picks the powers of all N pairs and K cellular UEs.

    Actions: K * L values in [-1, 1], in the order of `powers.ravel()`. +1 is the UE's limit, each unit
        below it is 30 dB less, and -1 is silence. A pair over its limit is scaled down to it. With
        `action="discrete"`, one choice of channel and level for each UE.
    Observations: every UE's features, end to end; docs/environment.md has the table.
    Rewards: the mean over UEs of `reward_scale * EE`, or of `-qos_penalty * (1 + shortfall)` without QoS.
    Start: a new random drop, or `options={"gains": ...}`, with all UEs silent.
    End: truncated after `episode_length` steps; never terminated.
    Arguments: `scenario`, `config`, `render_mode`, any `CellConfig` field, and the game's settings. `gains`
        draws the drops from a file or an array, with `axes`, `variable`, `unit`, `replay` and `held_out`.
    """

    def _observe(self) -> np.ndarray:
        return self._game.observation.flat(self._game.now or self._game.state)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        game, actions = self._game, self._game.actions
        info = game.step(actions.from_flat(actions.check(action, actions.flat_shape)))
        if self.render_mode:
            self._show()
        reward = float(mean_reward(info["rewards"], 0))
        return self._observe(), reward, False, game.over, self._own_info(info)
