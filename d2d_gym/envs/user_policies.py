"""Users' models and functions, as policies."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.envs.actions import check_action
from d2d_gym.envs.game import Game
from d2d_gym.envs.observations import LEVELS, joint_size, row_size
from d2d_gym.envs.policy import JointPolicy, PerUE, Policy, RowPolicy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief


class _Model(Policy):
    """Anything with SB3's `predict`. Its recurrent state is carried through each episode."""

    def __init__(self, config: CellConfig, model: Any, level: str) -> None:
        super().__init__(config)
        self._model, self.level = model, level
        self._state: Any = None

    def play(self, game: Game) -> np.ndarray:
        if game.steps[0] == 0:
            self._state = None
        return super().play(game)

    def act(self, observations: np.ndarray) -> np.ndarray:
        # A model that was trained behind VecNormalize expects its statistics.
        normaliser = getattr(self._model, "get_vec_normalize_env", lambda: None)()
        if normaliser is not None:
            observations = normaliser.normalize_obs(observations)
        actions, self._state = self._model.predict(observations, state=self._state, deterministic=True)
        return actions


class _RowModel(_Model, RowPolicy):
    pass


class _JointModel(_Model, JointPolicy):
    pass


class _RowFunction(RowPolicy):
    def __init__(self, config: CellConfig, marked: PerUE) -> None:
        super().__init__(config)
        self._function = marked.function
        self.knows = self.level = marked.level

    def act(self, rows: np.ndarray) -> np.ndarray:
        return self._function(rows)


class _JointFunction(JointPolicy):
    """Called as in a user's own loop over `gym.make`: one observation at a time, episode by episode."""

    batched = False

    def __init__(self, config: CellConfig, function: Callable[[np.ndarray], Any], level: str) -> None:
        super().__init__(config)
        self._function, self.level = function, level

    def act(self, observations: np.ndarray) -> np.ndarray:
        results = map(self._function, observations)
        actions = (r[0] if isinstance(r, tuple) and len(r) == 2 and np.ndim(r[0]) else r for r in results)
        return np.array([check_action(action, (math.prod(self.config.powers_shape),)) for action in actions])


def _from_spaces(model: Any, config: CellConfig) -> Policy:
    """A model's view and observation level follow from the sizes of its spaces."""
    found = model.observation_space.shape, model.action_space.shape
    if not isinstance(model.action_space, Box):
        raise InputError(
            f"The model acts in {model.action_space}, but scoring needs continuous actions; wrap it in a "
            "function that converts them, such as DiscreteActions.action."
        )
    for level in LEVELS:
        if found == ((joint_size(config, level),), (math.prod(config.powers_shape),)):
            return _JointModel(config, model, level)
        if found == ((row_size(config, level),), (config.num_cellular,)):
            policy = _RowModel(config, model, level)
            policy.knows = level
            return policy
    raise InputError(
        f"The model observes shape {found[0]} and acts in shape {found[1]}, which fits no view of "
        f"{config.num_d2d} pairs and {config.num_cellular} cellular UEs; set num_d2d and num_cellular as in "
        "its training."
    )


def adapt(policy: Any, config: CellConfig, level: str) -> Policy:
    """`level` is what a function is shown; a model with spaces brings its own."""
    if isinstance(policy, PerUE):
        return _RowFunction(config, policy)
    if isinstance(policy, type):
        raise InputError(f"{policy.__name__} is a class; pass an instance of it.")
    if hasattr(policy, "predict"):
        if hasattr(policy, "observation_space") and hasattr(policy, "action_space"):
            return _from_spaces(policy, config)
        return _JointFunction(config, policy.predict, level)
    if callable(policy):
        return _JointFunction(config, policy, level)
    raise InputError(f"{brief(policy)} is not a policy; pass a name, a path, an SB3 model or a function.")
