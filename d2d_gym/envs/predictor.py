"""`make_policy`: any policy behind SB3's `predict`, for any view."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.envs.actions import joint_from_rows
from d2d_gym.envs.observations import LEVELS, joint_size, row_size
from d2d_gym.envs.policy import JointPolicy, RowPolicy
from d2d_gym.envs.registry import load_policy
from d2d_gym.envs.view import View, views_in
from d2d_gym.radio.arrays import real_array
from d2d_gym.support.errors import InputError


class Predictor:
    """A policy bound to an environment."""

    def __init__(self, source: Any, env: Any) -> None:
        self._d2d_source, self._views = source, views_in(env)
        game = self._views[0]._game
        self._policy = load_policy(source, game.config, game.rules)
        self._config, self._level = game.config, game.rules.observation
        needed = self._policy.level
        if LEVELS.index(needed) > LEVELS.index(self._level):
            raise InputError(
                f'This policy observes more than the env shows; pass observation="{needed}" to the env.'
            )

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """The action for an observation of the env, a batch of them, or PettingZoo's dict of them.

        Policies that know all gains read them from the env, and answer for its present step.
        """
        view, policy = self._views[0], self._policy
        if isinstance(observation, Mapping):
            if isinstance(policy, RowPolicy):
                rows = self.predict(np.array(list(observation.values())))[0]
                return dict(zip(observation, rows, strict=True)), None
            return view._from_joint(policy.play(view._game)[0]), None
        array = real_array("The observation", observation).astype(np.float32, copy=False)
        size = (row_size if view._per_ue else joint_size)(self._config, self._level)
        if array.shape[-1:] != (size,):
            raise InputError(f"The observation has shape {array.shape}; this env's end in {size}.")
        actions = self._act(array.reshape(-1, size))
        if len(actions) != array.size // size:
            raise InputError(
                "This policy reads the gains from the env that was given to make_policy; "
                f"pass all of that env's observations, not shape {array.shape}."
            )
        return np.asarray(actions, np.float32).reshape(*array.shape[:-1], -1), None

    def _act(self, observations: np.ndarray) -> np.ndarray:
        config, policy, count = self._config, self._policy, len(observations)
        own_size = row_size(config, policy.level)
        if self._views[0]._per_ue and isinstance(policy, RowPolicy):
            return policy.act(observations[:, :own_size])
        if self._views[0]._per_ue or not isinstance(policy, RowPolicy | JointPolicy):
            return np.vstack([self._from_game(view) for view in self._views])
        if isinstance(policy, JointPolicy) and policy.level == self._level:
            return policy.act(observations)
        split = joint_size(config, "local" if self._level == "local" else "neighbours")
        rows = observations[:, :split].reshape(count, config.num_ues, -1)[..., :own_size]
        if isinstance(policy, JointPolicy):
            return policy.act(rows.reshape(count, -1))
        if policy.level == "global":
            rows = np.concatenate(
                [rows, np.repeat(observations[:, None, split:], config.num_ues, 1)], axis=-1
            )
        actions = np.asarray(policy.act(rows.reshape(-1, own_size)))
        return joint_from_rows(actions.reshape(count, config.num_ues, -1)).reshape(count, -1)

    def _from_game(self, view: View) -> np.ndarray:
        view._game.require_reset()
        actions = view._from_joint(self._policy.play(view._game))
        if not isinstance(actions, dict):
            return actions
        if not hasattr(view, "agent_selection"):
            raise InputError("This policy decides for the whole cell; pass the dict of all observations.")
        return actions[view.agent_selection]


def make_policy(name_or_path: Any, env: Any) -> Predictor:
    """A baseline, a trained agent or a run directory as an object with SB3's `predict`, for `env`."""
    return Predictor(name_or_path, env)
