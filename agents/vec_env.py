"""The game as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from d2d_gym.envs.view import METADATA, View
from d2d_gym.game.actions import SILENT
from d2d_gym.game.move import Info
from d2d_gym.radio.draws import check_seed
from d2d_gym.support.errors import InputError


class SharedPolicyVecEnv(View, VecEnv):
    """`num_cells` cells with one row per UE, so that one SB3 policy learns from every UE's own reward.

    Rows run cell by cell: the pairs, then the cellular UEs. `num_timesteps` therefore counts UE steps.
    Cell i is seeded with `seed + i * 2**32`: the first cell matches the other views, and two seeds share
    no drop. It takes the keywords of `gym.make`, and `scenario=ID`.
    """

    _batched = True
    _per_ue = True

    def __init__(self, num_cells: int = 1, render_mode: str | None = None, **settings: Any) -> None:
        self._open(num_cells, render_mode, settings)
        self.num_cells = self._game.count
        rows = self.num_cells * (self.config.num_ues if self._per_ue else 1)
        self.num_envs = rows  # get_attr needs it while SB3's constructor runs
        VecEnv.__init__(self, rows, *self._spaces())
        self.metadata = dict(METADATA)
        self._actions = np.full((self.num_cells, *self.config.powers_shape), SILENT)
        self._returns, self._began_s = np.zeros(rows), time.time()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Returns each row's seed, which is that of its cell."""
        first = int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else check_seed(seed)
        per_cell = self.num_envs // self.num_cells
        self._seeds = [first + (row // per_cell << 32) for row in range(self.num_envs)]
        return self._seeds

    def reset(self) -> np.ndarray:
        """Start new episodes. `set_options({"gains": g})` gives one drop for all cells, or one each."""
        options, seeds = self._options[0], self._seeds[:: self.num_envs // self.num_cells]
        self._reset_options()
        self._reset({cell: seed for cell, seed in enumerate(seeds) if seed is not None}, options)
        self._reset_seeds()
        self._returns[:] = 0
        return self._observe()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = self._joint_action(
            self._game.actions.check(actions, (self.num_envs, *(self.action_space.shape or ())))
        )

    def step_wait(self) -> VecEnvStepReturn:
        with self._game.all_or_nothing():
            game, info = self._game, self._step(self._actions)
            observations, infos, over = self._observe(), self._infos(info), game.over
            if over:
                game.reset()
        self._returns += self._per_row(info["rewards"])
        if over:
            self._end_episodes(observations, infos)
            self._returns[:] = 0
            observations = self._observe()
        return observations, self._signal(info).astype(np.float32), np.full(self.num_envs, over), infos

    def _joint_action(self, actions: np.ndarray) -> np.ndarray:
        return self._game.actions.from_ues(actions.reshape(self.num_cells, -1, *actions.shape[1:]))

    def _observe(self) -> np.ndarray:
        return self._rows().reshape(self.num_envs, -1)

    def _per_row(self, per_ue: np.ndarray) -> np.ndarray:
        return per_ue.ravel()

    def _signal(self, info: Info) -> np.ndarray:
        return self._per_row(info["rewards"])

    def _infos(self, info: Info) -> list[dict[str, Any]]:
        return [own | {"TimeLimit.truncated": False} for own in self._ue_infos(info)]

    def _end_episodes(self, observations: np.ndarray, infos: list[dict[str, Any]]) -> None:
        length, elapsed_s = self._game.rules.episode_length, round(time.time() - self._began_s, 6)
        for info, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
            # "episode" is what SB3's Monitor would add, and what rollout/ep_rew_mean is made from.
            info.update(terminal_observation=last, episode={"r": total, "l": length, "t": elapsed_s})
            info["TimeLimit.truncated"] = True

    def get_images(self) -> list[np.ndarray | None]:
        """One frame per cell."""
        return [self._renderer.frame(cell) for cell in range(self.num_cells)]

    def render(self, mode: str | None = None) -> Any:
        """All cells, tiled, for `rgb_array`; otherwise the first cell."""
        return VecEnv.render(self, mode) if self.render_mode == "rgb_array" else self._renderer.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError(f"All rows share {attr_name}; set it without indices.")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """True for `Monitor` alone, since the rows carry its episode statistics."""
        return [wrapper_class.__name__ == "Monitor"] * len(list(self._get_indices(indices)))
