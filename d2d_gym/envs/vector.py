"""The batched view: a native `VectorEnv` that steps all its cells in one kernel call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.envs.view import METADATA, View, mean_reward, warn_if_longer
from d2d_gym.game.move import Info
from d2d_gym.game.settings import MAX_EPISODE_LENGTH
from d2d_gym.radio.draws import check_seed
from d2d_gym.support.errors import InputError, check_choice, check_int
from d2d_gym.support.jit import kernel


@kernel
def _mean_rewards(rewards: np.ndarray) -> np.ndarray:
    return np.array([mean_reward(rewards, cell) for cell in range(len(rewards))])


def _masked(info: Info, mask: np.ndarray, told: np.ndarray) -> dict[str, Any]:
    """Gymnasium's vector info: zeros outside `mask`, and under `_name` the cells that are `told` of."""
    everywhere = mask.all()
    result: dict[str, Any] = {}
    for name, array in info.items():
        if not everywhere:
            array = array.copy()
            array[~mask] = 0
        result[name], result[f"_{name}"] = array, told.copy()
    return result


class BatchedEnv(View, VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` joint environments. It returns what `SyncVectorEnv` would, in each autoreset mode."""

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
            warn_if_longer(limit, game.rules.episode_length)
            game.rules = dataclasses.replace(game.rules, episode_length=min(limit, game.rules.episode_length))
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
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """An int seeds cell i with `seed + i`. Options: `gains`, and `reset_mask` to reset some cells."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise InputError(f"reset_mask must be {self.num_envs} booleans, at least one of them true.")
        given = {}
        if seed is not None:
            seeds = seed if isinstance(seed, Sequence | np.ndarray) else None
            if seeds is None:
                seeds = range(check_seed(seed), check_seed(seed) + self.num_envs)
            if len(seeds) != self.num_envs:
                raise InputError(f"There are {len(seeds)} seeds for {self.num_envs} cells; give one each.")
            given = {cell: one for cell, one in enumerate(seeds) if one is not None and mask[cell]}
        self._reset(given, options, mask)
        super().reset(seed=int(given[0]) if 0 in given else None)  # seeds `np_random`, for wrappers
        self._ended[mask] = False
        return self._observe(), _masked(self._game.blank_info(), mask, mask)

    def _observe(self) -> np.ndarray:
        return self._game.observation.joint(self._game.state)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        kind = self._game.actions
        joint = kind.from_flat(kind.check(actions, (self.num_envs, *kind.flat_shape)))
        with self._game.all_or_nothing():
            return self._step_and_reset(joint)

    def _step_and_reset(
        self, joint: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        game, stale = self._game, self._ended
        any_stale = stale.any()
        if any_stale and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded("An episode has ended and autoreset is disabled; call reset() first.")
        step = game.blank_info() if any_stale and stale.all() else self._step(joint)
        rewards, every = _mean_rewards(step["rewards"]), np.ones(self.num_envs, bool)
        if any_stale:
            game.reset(mask=stale)
            rewards[stale] = 0.0
        truncated = game.steps >= game.rules.episode_length
        observation, terminated = self._observe(), np.zeros(self.num_envs, bool)
        if self.autoreset_mode is not AutoresetMode.SAME_STEP or not truncated.any():
            self._ended = truncated.copy()
            return observation, rewards, terminated, truncated, _masked(step, ~stale, every)
        final = np.full(self.num_envs, None, dtype=object)
        for cell in np.flatnonzero(truncated):
            final[cell] = observation[cell]
        info = _masked(step, ~truncated, every)
        info.update(final_obs=final, final_info=_masked(step, truncated, truncated))
        info.update(_final_obs=truncated.copy(), _final_info=truncated.copy())
        game.reset(mask=truncated)
        return self._observe(), rewards, terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """One frame per cell. `human` shows the first cell."""
        if self.render_mode in (None, "human"):
            self._render_one()
            return None
        return tuple(self._render_one(cell) for cell in range(self.num_envs))

    def close(self, **kwargs: Any) -> None:
        View.close(self)
        VectorEnv.close(self, **kwargs)
