"""The game as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from d2d_gym.envs.base import METADATA, BaseEnv
from d2d_gym.envs.manual import with_manual
from d2d_gym.envs.rendering import frame
from d2d_gym.game.settings import SETTINGS
from d2d_gym.game.step import Info
from d2d_gym.policies.team import LearnerSlots
from d2d_gym.radio.draws import check_seed
from d2d_gym.support.errors import InputError

_FIXED = {*SETTINGS, "config", "gains", "scenario", "opponents", "render_mode", "num_cells", "num_envs"}
_FOR_ALL_ROWS = ("reset", "step", "step_async", "step_wait", "seed", "set_options", "close")


@with_manual
class SharedPolicyVecEnv(BaseEnv, VecEnv):
    """An SB3 `VecEnv` with one row for each UE, so that one policy learns from every UE's own reward.

    ## Description
    It runs `num_cells` independent copies of the cell. The rows run copy by copy: the pairs, then the
    cellular UEs. SB3's `num_timesteps` therefore counts UE steps. Copy i is seeded with
    `seed + i * 2**32`, so the first matches the other views, and two seeds share no drop.

    ## Action Space
    Shape (K,) in each row: that UE's power on each channel.

    ## Observation Space
    Shape (F,) in each row.

    ## Rewards
    Each row gets its UE's own. At the end of an episode, `info["episode"]["r"]` is the mean return of the
    rows of that cell.

    ## Arguments
    - `num_cells`: the number of copies.
    - `opponents`: a policy for some roles or agent names. Those UEs play it, and have no rows.

    ## Example
    >>> env = d2d_gym.agents.SharedPolicyVecEnv(num_cells=4)
    >>> env.reset().shape
    (32, 19)
    """

    _batched = True
    _per_ue = True
    num_cells: int

    def __init__(
        self, num_cells: int = 1, render_mode: str | None = None, opponents: Any = None, **settings: Any
    ) -> None:
        self._open(num_cells, render_mode, settings)
        self._keywords |= {"opponents": opponents, "num_cells": self._game.count}
        if opponents:
            self._play_among(LearnerSlots(None, opponents))
        self._row_attributes: dict[str, dict[int, Any]] = {}
        rows = self.num_cells * (len(self._ues) if self._per_ue else 1)
        self._keywords["num_envs"] = rows  # get_attr needs it while SB3's constructor runs
        VecEnv.__init__(self, rows, *self._spaces())
        self.metadata = dict(METADATA)
        self._actions = np.tile(self._game.actions.idle, (self.num_cells, 1, 1))
        self._returns = np.zeros(rows)
        self._began_s = time.time()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Returns each row's seed, which is that of its cell."""
        first = int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else check_seed(seed)
        per_cell = self.num_envs // self.num_cells
        self._seeds = [first + (row // per_cell << 32) for row in range(self.num_envs)]
        return self._seeds

    def reset(self) -> np.ndarray:
        """Start new episodes. `set_options({"gains": g})` gives one drop for all cells, or one each."""
        by_row = self._options
        seeds = self._seeds[:: self.num_envs // self.num_cells]
        self._reset_options()
        self._reset({cell: seed for cell, seed in enumerate(seeds) if seed is not None}, self._merged(by_row))
        self._reset_seeds()
        self._returns[:] = 0
        self.reset_infos = self._ue_infos(self._game.blank_info())[: self.num_envs]
        return self._observe()

    def _merged(self, by_row: list[dict[str, Any]]) -> dict[str, Any]:
        """Return the options of the whole batch. A list of options may give each copy its own drop."""
        if len(by_row) != self.num_envs:
            raise InputError(f"There are {len(by_row)} options for {self.num_envs} rows; give one each.")
        gains: list[Any] = [options.get("gains") for options in by_row]
        if all(each is gains[0] for each in gains):
            return by_row[0]
        per_cell = self.num_envs // self.num_cells
        for row, each in enumerate(gains):
            if each is None or not np.array_equal(each, gains[row - row % per_cell]):
                raise InputError(
                    f"Row {row} lacks the gains of its cell; give all its {per_cell} rows the same."
                )
        same = all(np.array_equal(each, gains[0]) for each in gains[::per_cell])
        whole = same and np.ndim(gains[0]) > 3
        return by_row[0] | {"gains": gains[0] if whole else gains[::per_cell]}

    def step_async(self, actions: np.ndarray) -> None:
        shape = self.num_envs, *(self.action_space.shape or ())
        self._actions = self._joint_action(self._game.actions.check(actions, shape))

    def step_wait(self) -> VecEnvStepReturn:
        with self._game.all_or_nothing():
            game = self._game
            info = self._step(self._actions)
            observations = self._observe()
            infos = self._infos(info)
            over = game.over
            if over:
                game.reset()
        self._returns += self._per_row(info["rewards"])
        if over:
            self._end_episodes(observations, infos)
            self._returns[:] = 0
            observations = self._observe()
        return observations, self._signal(info).astype(np.float32), np.full(self.num_envs, over), infos

    def _joint_action(self, actions: np.ndarray) -> np.ndarray:
        return self._game.actions.from_ues(actions.reshape(self.num_cells, -1, *actions.shape[1:]), self._ues)

    def _observe(self) -> np.ndarray:
        return self._rows().reshape(self.num_envs, -1)

    def _per_row(self, per_ue: np.ndarray) -> np.ndarray:
        return self._own(per_ue).ravel()

    def _signal(self, info: Info) -> np.ndarray:
        return self._per_row(info["rewards"])

    def _infos(self, info: Info) -> list[dict[str, Any]]:
        return [own | {"TimeLimit.truncated": False} for own in self._ue_infos(info)]

    def _end_episodes(self, observations: np.ndarray, infos: list[dict[str, Any]]) -> None:
        length = self._game.rules.episode_length
        elapsed_s = round(time.time() - self._began_s, 6)
        # SB3's evaluate_policy takes the first rows' episodes, so a UE's own return would bias its mean.
        means = self._returns.reshape(self.num_cells, -1).mean(axis=1).repeat(self.num_envs // self.num_cells)
        for info, last, total in zip(infos, observations, means.tolist(), strict=True):
            # "episode" is what SB3's Monitor would add, and what rollout/ep_rew_mean is made from.
            info.update(terminal_observation=last, episode={"r": total, "l": length, "t": elapsed_s})
            info["TimeLimit.truncated"] = not self._game.terminates

    def get_images(self) -> list[np.ndarray | None]:
        """Return one frame for each copy of the cell."""
        return [frame(self._game, cell) for cell in range(self.num_cells)]

    def render(self, mode: str | None = None) -> Any:
        """Return all copies, tiled, for `rgb_array`. Other modes show the first."""
        return VecEnv.render(self, mode) if self.render_mode == "rgb_array" else self._render_one()

    def _chosen(self, indices: VecEnvIndices) -> list[int]:
        rows = range(self.num_envs)
        wanted = np.array(rows if indices is None else indices, object)
        return [rows[index] for index in np.atleast_1d(wanted)]

    def _cell_of(self, row: int) -> int:
        return row * self.num_cells // self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return a value for each row. `gains` and `layout` are those of the row's own copy."""
        rows = self._chosen(indices)
        own = self._row_attributes.get(attr_name, {})
        if attr_name in ("gains", "layout"):
            of_cell = self._layout_of if attr_name == "layout" else self.gains.__getitem__
            return [of_cell(self._cell_of(row)) for row in rows]
        return [own[row] if row in own else getattr(self, attr_name) for row in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute. Settings are refused, since they are fixed once the env is made."""
        rows = self._chosen(indices)
        if attr_name in _FIXED or attr_name.endswith("_space"):
            fix = "set_options" if attr_name == "gains" else "a new SharedPolicyVecEnv"
            raise InputError(f"{attr_name} cannot be set on a running env; pass it to {fix}.")
        if len(set(rows)) == self.num_envs:
            self._row_attributes.pop(attr_name, None)
            setattr(self, attr_name, value)
        elif hasattr(self, attr_name):
            raise InputError(f"All rows share {attr_name}; set it without indices.")
        else:
            self._row_attributes.setdefault(attr_name, {}).update(dict.fromkeys(rows, value))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method, and return a result for each row. `state` and `render` are of its own copy."""
        rows = self._chosen(indices)
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], rows)
        if method_name in ("state", "render"):
            of_cell = self._render_one if method_name == "render" else self.state().__getitem__
            results = {cell: of_cell(cell) for cell in set(map(self._cell_of, rows))}
            return [results[self._cell_of(row)] for row in rows]
        if method_name in _FOR_ALL_ROWS and len(set(rows)) < self.num_envs:
            raise InputError(f"All rows {method_name} together; call it without indices.")
        if method_name == "reset":
            if kwargs.get("seed") is not None:
                self.seed(kwargs["seed"])
            if kwargs.get("options"):
                self.set_options(kwargs["options"])
            observations = self.reset()
            return [(observations[row], self.reset_infos[row]) for row in rows]
        return [getattr(self, method_name)(*args, **kwargs)] * len(rows)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Answer true for `Monitor` alone, since the rows carry its episode statistics."""
        return [wrapper_class.__name__ == "Monitor"] * len(self._chosen(indices))
