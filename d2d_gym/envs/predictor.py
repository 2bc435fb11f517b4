"""`make_policy`: any policy behind SB3's `predict`, for any view."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.envs.view import View, views_in
from d2d_gym.policies.policy import JointPolicy, RowPolicy
from d2d_gym.policies.registry import load_policy
from d2d_gym.radio.arrays import real_array
from d2d_gym.support.errors import InputError


class Predictor:
    """A policy bound to an environment."""

    def __init__(self, source: Any, env: Any) -> None:
        self._d2d_source, self._views = source, views_in(env)
        view, game = self._views[0], self._views[0]._game
        self._policy = policy = load_policy(source, game.config, game.rules)
        self._needed = game.sized(policy.level)
        shown = game.observation.includes(self._needed)
        if not shown and isinstance(game.rules.observation, str) and isinstance(policy.level, str):
            raise InputError(
                f'This policy observes more than the env shows; pass observation="{policy.level}" to the env.'
            )
        self._reads_observations = shown and isinstance(
            policy, RowPolicy if view._per_ue else RowPolicy | JointPolicy
        )

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """The action for an observation of the env, a batch of them, or PettingZoo's dict of them.

        A policy that needs more than the observation reads the env, and answers for its present step.
        """
        view = self._views[0]
        if isinstance(observation, Mapping):
            if not self._reads_observations:
                return view._from_joint(self._policy.play(view._game)[0]), None
            ues = np.array([view.config.ue_names.index(agent) for agent in observation])
            return dict(
                zip(observation, self._for_ues(self._checked(list(observation.values())), ues), strict=True)
            ), None
        array = self._checked(observation)
        flat = array.reshape(-1, array.shape[-1])
        if not self._reads_observations:
            actions = np.concatenate([self._from_game(view) for view in self._views])
        else:
            actions = (
                self._for_ues(flat, np.resize(view._movers, len(flat)))
                if view._per_ue
                else self._for_cells(flat)
            )
        if len(actions) != len(flat):
            raise InputError(
                "This policy reads the gains from the env that was given to make_policy; "
                f"pass all of that env's observations, not shape {array.shape}."
            )
        return actions.reshape((*array.shape[:-1], *actions.shape[1:])), None

    def _checked(self, observation: Any) -> np.ndarray:
        view = self._views[0]
        array = real_array("The observation", observation).astype(np.float32, copy=False)
        size = view._game.observation.row_size if view._per_ue else view._game.observation.joint_size
        if array.shape[-1:] != (size,):
            raise InputError(f"The observation has shape {array.shape}; this env's end in {size}.")
        return array

    def _for_ues(self, rows: np.ndarray, ues: np.ndarray) -> np.ndarray:
        own = self._policy.answer(rows[:, : self._needed.row_size])  # type: ignore[attr-defined]
        return self._views[0]._game.actions.from_rows(self._policy.actions.to_rows(own, ues), ues)

    def _for_cells(self, observations: np.ndarray) -> np.ndarray:
        game, policy = self._views[0]._game, self._policy
        if isinstance(policy, JointPolicy) and self._needed is game.observation:
            return game.actions.to_cells(policy.answer(observations))
        rows = game.observation.rows_in(observations)[..., : self._needed.row_size]
        if isinstance(policy, RowPolicy):
            return game.actions.to_cells(policy.actions.from_ues(policy.answer(rows)))
        return game.actions.to_cells(policy.answer(rows.reshape(len(rows), -1)))  # type: ignore[attr-defined]

    def _from_game(self, view: View) -> np.ndarray:
        actions, joint = view._game.actions, self._policy.play(view._game)
        return (
            actions.to_ues(joint)[:, view._movers].reshape(-1, *actions.ue_shape)
            if view._per_ue
            else actions.to_cells(joint)
        )


def make_policy(name_or_path: Any, env: Any) -> Predictor:
    """A baseline, a trained agent or a run directory as an object with SB3's `predict`, for `env`."""
    return Predictor(name_or_path, env)
