"""Users' models and functions, as policies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game.game import Game
from d2d_gym.game.observations import LEVELS, Level, check_level
from d2d_gym.game.rules import Rules
from d2d_gym.policies.policy import JointPolicy, Policy, RowPolicy
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError, brief


@dataclass(frozen=True)
class PerUE:
    """A user's function, marked as deciding for single UEs."""

    function: Callable[[np.ndarray], Any]
    level: Level | None


def per_ue(function: Callable[[np.ndarray], Any], observation: Level | None = None) -> PerUE:
    """Make a policy of a stateless function from the observations (M, F) of any M UEs to their actions.

    It is shown `observation`: by default "local", or the scoring env's own if that is a function.
    """
    return PerUE(function, None if observation is None else check_level(observation))


class _Model(Policy):
    """Anything with SB3's `predict`. Its recurrent state is carried through each episode."""

    def __init__(self, config: CellConfig, rules: Rules, model: Any, level: Level) -> None:
        super().__init__(config, rules)
        self._model, self.level = model, level
        self._state: Any = None

    def decide(self, game: Game) -> np.ndarray:
        if game.steps[0] == 0:
            self._state = None
        return super().decide(game)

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
    def __init__(self, config: CellConfig, rules: Rules, marked: PerUE) -> None:
        super().__init__(config, rules)
        self._function, self.actions = marked.function, rules.actions_in(self.network)
        self.level = marked.level or (rules.observation if callable(rules.observation) else "local")
        self.knows = self.level if isinstance(self.level, str) else "global"

    def act(self, rows: np.ndarray) -> np.ndarray:
        return self._function(rows)


class _JointFunction(JointPolicy):
    """Called as in a user's own loop over `gym.make`: one observation at a time, episode by episode."""

    batched = False

    def __init__(self, config: CellConfig, rules: Rules, function: Callable[[np.ndarray], Any]) -> None:
        super().__init__(config, rules)
        self._function, self.level, self.actions = function, rules.observation, rules.actions_in(self.network)

    def act(self, observations: np.ndarray) -> np.ndarray:
        results = map(self._function, observations)
        actions = (r[0] if isinstance(r, tuple) and len(r) == 2 and np.ndim(r[0]) else r for r in results)
        return np.array([self.actions.check(action, self.actions.cell_shape) for action in actions])


def _from_spaces(model: Any, config: CellConfig, rules: Rules) -> Policy:
    """A model's view, observation and kind of action follow from its spaces."""
    game = Game(config, rules)
    for level in (rules.observation, *LEVELS):
        for per_ue, kind in ((False, _JointModel), (True, _RowModel)):
            policy, observation = kind(config, rules, model, level), game.sized(level)
            if not isinstance(model.action_space, Box):
                policy.actions = game.actions
            wanted = observation.space(per_ue).shape, policy.actions.space(per_ue).shape
            fits = isinstance(model.action_space, Box) or model.action_space == game.actions.space(per_ue)
            if fits and wanted == (model.observation_space.shape, model.action_space.shape):
                policy.knows = observation.knows if per_ue else "global"
                return policy
    raise InputError(
        f"The model observes shape {model.observation_space.shape} and acts in {model.action_space}, which "
        f"fits no view of {size_in_words(config)}; set num_d2d, num_cellular, action and observation as in "
        "its training."
    )


def adapt(policy: Any, config: CellConfig, rules: Rules) -> Policy:
    """A function is shown the observation of the `rules`; a model with spaces brings its own."""
    if isinstance(policy, PerUE):
        return _RowFunction(config, rules, policy)
    if isinstance(policy, type):
        raise InputError(f"{policy.__name__} is a class; pass an instance of it.")
    if hasattr(policy, "predict"):
        if hasattr(policy, "observation_space") and hasattr(policy, "action_space"):
            return _from_spaces(policy, config, rules)
        return _JointFunction(config, rules, policy.predict)
    if callable(policy):
        return _JointFunction(config, rules, policy)
    raise InputError(f"{brief(policy)} is not a policy; pass a name, a path, an SB3 model or a function.")
