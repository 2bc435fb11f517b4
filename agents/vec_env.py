"""The Stable-Baselines3 `VecEnv` API, for one policy that all UEs share."""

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
_BATCH_METHODS = ("reset", "step", "step_async", "step_wait", "seed", "set_options", "close")


@with_manual
class SharedPolicyVecEnv(BaseEnv, VecEnv):
    """An SB3 `VecEnv` in which each UE is a sub-environment, so that all UEs train one shared policy.

    ## Description
    It simulates `num_cells` independent copies of the scenario. The sub-environments are ordered by copy,
    and within a copy the pairs come before the cellular UEs. SB3's `num_timesteps` therefore counts UE steps.
    Copy i is seeded with `seed + i * 2**32`, so the first copy matches the other APIs, and different seeds
    never share a drop.

    ## Action Space
    Each sub-environment takes an action of shape (K,): the UE's power on each channel.

    ## Observation Space
    Each sub-environment returns its UE's observation, of shape (F,).

    ## Rewards
    Each sub-environment returns its UE's reward. At the end of an episode, `info["episode"]["r"]` is the
    mean return over the sub-environments of the same copy.

    ## Arguments
    - `num_cells`: the number of copies of the scenario.
    - `opponents`: a fixed policy for some roles or agent names. UEs that follow it have no sub-environment.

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
            self._set_opponents(LearnerSlots(None, opponents))
        self._sub_env_attributes: dict[str, dict[int, Any]] = {}
        num_envs = self.num_cells * (len(self._ues) if self._per_ue else 1)
        self._keywords["num_envs"] = num_envs  # get_attr needs it while SB3's constructor runs
        VecEnv.__init__(self, num_envs, *self._spaces())
        self.metadata = dict(METADATA)
        self._actions = np.tile(self._game.actions.idle, (self.num_cells, 1, 1))
        self._returns = np.zeros(num_envs)
        self._began_s = time.time()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset, and return each sub-environment's seed. UEs of one copy share a seed."""
        first = int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else check_seed(seed)
        per_cell = self.num_envs // self.num_cells
        self._seeds = [first + (index // per_cell << 32) for index in range(self.num_envs)]
        return self._seeds

    def reset(self) -> np.ndarray:
        """Start new episodes, and return the observations, shape (num_envs, F).

        To use your own gains, call `set_options({"gains": g})` first. `g` holds either one drop for all
        copies, or one drop per copy.
        """
        env_options = self._options
        seeds = self._seeds[:: self.num_envs // self.num_cells]
        self._reset_options()
        self._reset(
            {cell: seed for cell, seed in enumerate(seeds) if seed is not None},
            self._merge_options(env_options),
        )
        self._reset_seeds()
        self._returns[:] = 0
        self.reset_infos = self._ue_infos(self._game.blank_info())[: self.num_envs]
        return self._observe()

    def _merge_options(self, env_options: list[dict[str, Any]]) -> dict[str, Any]:
        """Merge the sub-environments' reset options. They may give each copy a different drop."""
        if len(env_options) != self.num_envs:
            raise InputError(
                f"There are {len(env_options)} option dicts for {self.num_envs} sub-environments. "
                "Pass one dict per sub-environment."
            )
        gains: list[Any] = [options.get("gains") for options in env_options]
        if all(each is gains[0] for each in gains):
            return env_options[0]
        per_cell = self.num_envs // self.num_cells
        for index, each in enumerate(gains):
            if each is None or not np.array_equal(each, gains[index - index % per_cell]):
                raise InputError(
                    f"The gains for sub-environment {index} are missing, or differ from the other gains for "
                    f"its copy of the scenario. Pass the same gains to all {per_cell} UEs of a copy."
                )
        same = all(np.array_equal(each, gains[0]) for each in gains[::per_cell])
        is_batch = same and np.ndim(gains[0]) > 3
        return env_options[0] | {"gains": gains[0] if is_batch else gains[::per_cell]}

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
        return self._ue_observations().reshape(self.num_envs, -1)

    def _per_row(self, per_ue: np.ndarray) -> np.ndarray:
        return self._select_learners(per_ue).ravel()

    def _signal(self, info: Info) -> np.ndarray:
        return self._per_row(info["rewards"])

    def _infos(self, info: Info) -> list[dict[str, Any]]:
        return [ue_info | {"TimeLimit.truncated": False} for ue_info in self._ue_infos(info)]

    def _end_episodes(self, observations: np.ndarray, infos: list[dict[str, Any]]) -> None:
        length = self._game.rules.episode_length
        elapsed_s = round(time.time() - self._began_s, 6)
        # SB3's evaluate_policy may count only the first sub-environments, so per-UE returns would bias it.
        means = self._returns.reshape(self.num_cells, -1).mean(axis=1).repeat(self.num_envs // self.num_cells)
        for info, last, total in zip(infos, observations, means.tolist(), strict=True):
            # SB3 computes rollout/ep_rew_mean from "episode", which its Monitor would normally add.
            info.update(terminal_observation=last, episode={"r": total, "l": length, "t": elapsed_s})
            info["TimeLimit.truncated"] = not self._game.terminates

    def get_images(self) -> list[np.ndarray | None]:
        """Return one RGB frame for each copy of the scenario."""
        return [frame(self._game, cell) for cell in range(self.num_cells)]

    def render(self, mode: str | None = None) -> Any:
        """Render all copies as one tiled image in `rgb_array` mode, or the first copy in other modes."""
        return VecEnv.render(self, mode) if self.render_mode == "rgb_array" else self._render_one()

    def _resolve_indices(self, indices: VecEnvIndices) -> list[int]:
        all_indices = range(self.num_envs)
        requested = np.array(all_indices if indices is None else indices, object)
        return [all_indices[index] for index in np.atleast_1d(requested)]

    def _cell_of(self, index: int) -> int:
        return index * self.num_cells // self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute for each sub-environment. `gains` and `layout` differ between copies."""
        selected = self._resolve_indices(indices)
        overrides = self._sub_env_attributes.get(attr_name, {})
        if attr_name in ("gains", "layout"):
            of_cell = self._layout_of if attr_name == "layout" else self.gains.__getitem__
            return [of_cell(self._cell_of(i)) for i in selected]
        return [overrides[i] if i in overrides else getattr(self, attr_name) for i in selected]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute. Settings and spaces are fixed at construction, and cannot be set."""
        selected = self._resolve_indices(indices)
        if attr_name in _FIXED or attr_name.endswith("_space"):
            fix = "set_options" if attr_name == "gains" else "a new SharedPolicyVecEnv"
            raise InputError(f"{attr_name} cannot be set on an existing environment. Pass it to {fix}.")
        if len(set(selected)) == self.num_envs:
            self._sub_env_attributes.pop(attr_name, None)
            setattr(self, attr_name, value)
        elif hasattr(self, attr_name):
            raise InputError(f"All sub-environments share {attr_name}. Set it without indices.")
        else:
            self._sub_env_attributes.setdefault(attr_name, {}).update(dict.fromkeys(selected, value))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method, and return one result per sub-environment. `state` and `render` are per copy."""
        selected = self._resolve_indices(indices)
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], selected)
        if method_name in ("state", "render"):
            of_cell = self._render_one if method_name == "render" else self.state().__getitem__
            results = {cell: of_cell(cell) for cell in set(map(self._cell_of, selected))}
            return [results[self._cell_of(i)] for i in selected]
        if method_name in _BATCH_METHODS and len(set(selected)) < self.num_envs:
            raise InputError(f"{method_name} applies to all sub-environments. Call it without indices.")
        if method_name == "reset":
            if kwargs.get("seed") is not None:
                self.seed(kwargs["seed"])
            if kwargs.get("options"):
                self.set_options(kwargs["options"])
            observations = self.reset()
            return [(observations[i], self.reset_infos[i]) for i in selected]
        return [getattr(self, method_name)(*args, **kwargs)] * len(selected)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return True only for `Monitor`, because the infos already contain its episode statistics."""
        return [wrapper_class.__name__ == "Monitor"] * len(self._resolve_indices(indices))
