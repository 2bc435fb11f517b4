"""The joint environment, in which one agent sets the powers of all UEs."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.envs.base import METADATA, BaseEnv, Options, check_time_limit
from d2d_gym.envs.manual import with_manual
from d2d_gym.game.rewards import mean_reward
from d2d_gym.game.step import Info


def _time_limit_asked_for() -> int | None:
    """Return the `max_episode_steps` of the running `gym.make`, which does not pass it to the env."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not getattr(gym.envs.registration.make, "__code__", None):
        frame = frame.f_back
    if frame is None:
        return None
    given = frame.f_locals.get("max_episode_steps")
    return getattr(frame.f_locals.get("env_spec"), "max_episode_steps", None) if given is None else given


class CellEnv(BaseEnv, gym.Env[np.ndarray, Any]):
    """The base class of the unbatched Gymnasium environments."""

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._open(1, render_mode, settings)
        self.observation_space, self.action_space = self._spaces()
        check_time_limit(_time_limit_asked_for(), self._game.rules.episode_length)

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[np.ndarray, dict[str, Any]]:
        seeds: dict[int, Any] = {} if seed is None else {0: seed}
        if seed is None and self._game.now is None:
            # Gymnasium's own seed, so that `np_random_seed` replays an unseeded env. It is -1 if unknown.
            seeds[0] = self.np_random_seed if self.np_random_seed >= 0 else self.np_random.integers(2**63)
        self._reset(seeds, options)
        super().reset(seed=None if seed is None else int(seed))
        return self._observe(), self._agent_info(self._game.blank_info())

    def _observe(self) -> np.ndarray:
        raise NotImplementedError

    def _agent_info(self, info: Info) -> dict[str, Any]:
        for name, array in info.items():
            info[name] = array[0]
        return info


@with_manual
class JointEnv(CellEnv, gym.Env):  # skrl looks for `gym.Env` among the direct bases
    """A Gymnasium environment in which one agent chooses the powers of all UEs. Create it with `gym.make`.

    ## Action Space
    Shape (K * L,): the power of each link, channel by channel. With discrete actions, the shape is (U,).

    ## Observation Space
    Shape (U * F,): the observations of all UEs, concatenated.

    ## Rewards
    The reward is the mean of the UEs' rewards. `info["rewards"]` holds the reward of each UE.

    ## Example
    >>> env = gym.make("D2DUnderlay-v0", num_d2d=4)
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(np.zeros(15))
    >>> observation.shape, info["ee"].shape
    ((133,), (7,))
    """

    def _observe(self) -> np.ndarray:
        return self._game.observation.flat(self._game.now or self._game.state)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        game = self._game
        actions = self._game.actions
        info = game.step(actions.from_flat(actions.check(action, actions.flat_shape)))
        if self.render_mode:
            self._show()
        reward = float(mean_reward(info["rewards"], 0))
        over = game.over
        return self._observe(), reward, over and game.terminates, over, self._agent_info(info)
