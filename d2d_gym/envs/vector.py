"""A native `VectorEnv` that steps all its environments in one kernel call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.envs.base import METADATA, BaseEnv, Options, check_time_limit
from d2d_gym.envs.manual import with_manual
from d2d_gym.files.game_fields import MAX_EPISODE_LENGTH
from d2d_gym.game.rewards import mean_reward
from d2d_gym.game.step import Info
from d2d_gym.radio.draws import check_seed
from d2d_gym.support.errors import InputError, check_choice, check_int
from d2d_gym.support.jit import kernel

Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


@kernel
def _mean_rewards(rewards: np.ndarray) -> np.ndarray:
    return np.array([mean_reward(rewards, index) for index in range(len(rewards))])


def _masked(info: Info, mask: np.ndarray, has_info: np.ndarray) -> dict[str, Any]:
    """Return Gymnasium's vector info, with zeros outside `mask` and `has_info` under each `_name` key."""
    everywhere = mask.all()
    result: dict[str, Any] = {}
    for name, array in info.items():
        if not everywhere:
            array = array.copy()
            array[~mask] = 0
        result[name] = array
        result[f"_{name}"] = has_info.copy()
    return result


@with_manual
class BatchedEnv(BaseEnv, VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """A Gymnasium vector of joint environments, stepped in one call. Create it with `gym.make_vec`.

    ## Description
    Given a list of seeds, it returns the same results as `SyncVectorEnv`, in every autoreset mode.

    ## Action Space
    Shape (num_envs, K * L). With discrete actions, the shape is (num_envs, U).

    ## Observation Space
    Shape (num_envs, U * F): for each environment, the observations of all UEs, concatenated.

    ## Rewards
    Shape (num_envs,): for each environment, the mean of the UEs' rewards.

    ## Arguments
    - `num_envs`, `autoreset_mode`: as for any Gymnasium vector environment.
    - `max_episode_steps`: truncates the episodes earlier. It must not exceed `episode_length`.

    ## Example
    >>> envs = gym.make_vec("D2DUnderlay-v0", num_envs=64)
    >>> observations, info = envs.reset(seed=0)
    >>> envs.step(np.zeros((64, 18)))[0].shape
    (64, 152)
    """

    _batched = True
    autoreset_mode: AutoresetMode

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self._open(num_envs, render_mode, settings)
        game = self._game
        if max_episode_steps is not None:
            limit = check_int("max_episode_steps", max_episode_steps, 1, MAX_EPISODE_LENGTH)
            check_time_limit(limit, game.rules.episode_length)
            game.terminates &= limit == game.rules.episode_length
            game.scenario = game.scenario.with_rules(episode_length=limit)
            game.rules = game.scenario.rules
        if not isinstance(autoreset_mode, AutoresetMode):
            names = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(check_choice("autoreset_mode", autoreset_mode, names))
        self._keywords |= {"num_envs": game.count, "autoreset_mode": autoreset_mode}
        self._keywords["max_episode_steps"] = max_episode_steps
        self.metadata = METADATA | {"autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, game.count)
        self.action_space = batch_space(self.single_action_space, game.count)
        self._ended = np.zeros(game.count, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Options = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes, and return the observations and the info.

        Args:
            seed: one seed for each environment, or an integer. An integer seeds environment i with
                `seed + i * 2**32`, so that two different seeds share no drop.
            options: may contain `gains`, your own gains, and `reset_mask`, the environments to reset.
        """
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise InputError(f"reset_mask must be {self.num_envs} booleans, at least one of them true.")
        given = {}
        if seed is not None:
            seeds = seed if isinstance(seed, Sequence | np.ndarray) else None
            if seeds is None:
                seeds = [check_seed(seed) + (index << 32) for index in range(self.num_envs)]
            if len(seeds) != self.num_envs:
                raise InputError(
                    f"Got {len(seeds)} seeds for {self.num_envs} environments. Pass one seed for each."
                )
            given = {index: one for index, one in enumerate(seeds) if one is not None and mask[index]}
        self._reset(given, options, mask)
        super().reset(seed=int(given[0]) if 0 in given else None)  # seeds `np_random`, for wrappers
        self._ended[mask] = False
        return self._observe(), _masked(self._game.blank_info(), mask, mask)

    def _observe(self) -> np.ndarray:
        return self._game.observation.joint(self._game.state)

    def step(self, actions: np.ndarray) -> Step:
        action_set = self._game.actions
        joint = action_set.from_flat(action_set.check(actions, (self.num_envs, *action_set.flat_shape)))
        with self._game.all_or_nothing():
            return self._step_and_reset(joint)

    def _step_and_reset(self, joint: np.ndarray) -> Step:
        game = self._game
        stale = self._ended
        any_stale = stale.any()
        if any_stale and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded("An episode has ended and autoreset is disabled; call reset() first.")
        all_stale = any_stale and stale.all()
        if any_stale and not all_stale:
            game.rewind(stale)
        step = game.blank_info() if all_stale else self._step(joint)
        rewards = _mean_rewards(step["rewards"])
        every = np.ones(self.num_envs, bool)
        if any_stale:
            game.reset(mask=stale)
            rewards[stale] = 0.0
        truncated = game.steps >= game.rules.episode_length
        observation = self._observe()
        terminated = truncated & game.terminates
        if self.autoreset_mode is not AutoresetMode.SAME_STEP or not truncated.any():
            self._ended = truncated.copy()
            return observation, rewards, terminated, truncated, _masked(step, ~stale, every)
        final = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(truncated):
            final[index] = observation[index]
        info = _masked(step, ~truncated, every)
        info.update(final_obs=final, final_info=_masked(step, truncated, truncated))
        info.update(_final_obs=truncated.copy(), _final_info=truncated.copy())
        game.reset(mask=truncated)
        return self._observe(), rewards, terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """Return one frame for each environment. The `human` mode shows only the first environment."""
        if self.render_mode in (None, "human"):
            self._render_one()
            return None
        return tuple(self._render_one(index) for index in range(self.num_envs))

    def close(self, **kwargs: Any) -> None:
        BaseEnv.close(self)
        VectorEnv.close(self, **kwargs)
