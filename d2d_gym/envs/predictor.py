"""`make_policy`: any policy behind SB3's `predict`, for any view under any wrappers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.envs.inversion import inverse_of, unchanged
from d2d_gym.game.features import look_built_in
from d2d_gym.policies.actor import Actor, is_model
from d2d_gym.policies.loading import load_policy, resolved
from d2d_gym.policies.loops import stacked
from d2d_gym.policies.marks import PerAgent, Through
from d2d_gym.policies.models import fits, needs_normaliser
from d2d_gym.policies.policy import JointPolicy, RowPolicy
from d2d_gym.policies.stack import Stack
from d2d_gym.policies.users import CellsAtOnce, RowsAtOnce, UserPolicy
from d2d_gym.radio.arrays import real_array
from d2d_gym.support.errors import InputError

_READS_THE_ENV = (
    "This policy reads the env that was given to make_policy; pass all of that env's observations"
)


class Predictor:
    """A policy bound to an environment."""

    def __init__(self, source: Any, stack: Stack) -> None:
        self._d2d_source, self._stack = source, stack

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """The action for an observation of the env, a batch of them, or PettingZoo's dict of them.

        The second result is a recurrent model's state, to pass back in. A policy that needs more than the
        observation, or a baseline under wrappers, reads the env and answers for its present step.
        """
        raise NotImplementedError

    def _by_agent(self, observation: Any) -> bool:
        """Whether it is PettingZoo's dict, and no wrapper's dict of features."""
        return isinstance(observation, Mapping) and any(
            name in observation for name in self._stack.view._names
        )


class _ModelPredictor(Predictor):
    """A model whose spaces are the env's needs no help."""

    def __init__(self, source: Any, stack: Stack, model: Any) -> None:
        super().__init__(source, stack)
        self._actor = Actor(model)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        actor = self._actor
        actor.state, actor.deterministic = state, deterministic
        if not self._by_agent(observation):
            return actor(observation, episode_start), actor.state
        if isinstance(episode_start, Mapping):
            episode_start = [episode_start[agent] for agent in observation]
        starts = None if episode_start is None else np.resize(episode_start, len(observation))
        return dict(
            zip(observation, actor(stacked([*observation.values()]), starts), strict=True)
        ), actor.state


class _PolicyPredictor(Predictor):
    """Answers from the observations given where the policy needs no more, and else from the game."""

    def __init__(self, source: Any, stack: Stack, found: Any) -> None:
        super().__init__(source, stack)
        view, game = stack.view, stack.view._game
        # A plain function reads the joint observation here, whatever the view.
        ues = view._ues if isinstance(found, PerAgent | Through) else None
        self._policy = policy = load_policy(found, game.config, game.rules, ues)
        self._needed = game.sized(policy.level)
        shown = game.observation.includes(self._needed)
        if not shown and isinstance(game.rules.observation, str) and isinstance(policy.level, str):
            raise InputError(
                f'This policy observes more than the env shows; pass observation="{policy.level}" to the env.'
            )
        self._others = [policy.another() for _ in stack.views[1:]]
        # A user's function gets what it is passed, and its answer goes back as it is, wrappers or none.
        function = isinstance(policy, UserPolicy) and not (is_model(found) or isinstance(found, PerAgent))
        self._reads_observations = (
            shown
            and not (function and policy.actor.remembers and not stack.opaque)  # type: ignore[attr-defined]
            and isinstance(policy, RowPolicy if view._per_ue else RowPolicy | JointPolicy)
            and getattr(policy, "reads_rows_alone", True)
            and (function or not (stack.may_change_observations or isinstance(found, PerAgent)))
        )
        self._outward = (
            inverse_of(stack) if stack.opaque and not (function and stack.unexplained) else unchanged
        )
        if isinstance(policy, UserPolicy):
            policy.menu = stack.menu

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        view, agents = self._stack.view, self._by_agent(observation)
        given = stacked([*observation.values()]) if agents else observation
        ues = np.array([*map(view.config.ue_names.index, observation)]) if agents else self._movers()
        lead, flat = self._lead(given), self._readable(given)
        count = math.prod(lead)
        if view._per_ue and count < len(ues):
            ues = self._shown_in(given, count) if flat is None or self._outward is not unchanged else ues
        if flat is None:
            actions, state = self._from_game(ues), None
        else:
            actions, state = self._from_observations(flat, ues, state, episode_start)
        if len(actions) != count:
            raise InputError(f"{_READS_THE_ENV}, not a batch of shape {lead}.")
        actions = self._outward(actions, np.resize(ues, count))
        actions = actions.reshape((*lead, *actions.shape[1:]))
        return dict(zip(observation, actions, strict=True)) if agents else actions, state

    def _shown_in(self, observations: Any, count: int) -> np.ndarray:
        """The UEs whose present observations these are."""
        view = self._stack.view
        rows = view._rows()[0]
        if np.size(observations) == count * rows.shape[1]:
            same = (np.reshape(observations, (count, 1, -1)) == rows).all(axis=2)
            if (same.sum(axis=1) == 1).all():
                return view._ues[same.argmax(axis=1)]
        raise InputError(f"{_READS_THE_ENV} at once, as it returns them.")

    def _from_observations(
        self, flat: np.ndarray, ues: np.ndarray, state: Any, episode_start: Any
    ) -> tuple[np.ndarray, Any]:
        view, policy = self._stack.view, self._policy
        carried = isinstance(policy, RowsAtOnce | CellsAtOnce)
        if isinstance(policy, UserPolicy):
            policy.starts = (
                None if episode_start is None else np.resize(episode_start, len(flat)).astype(bool)
            )
            policy.actor.state = state if carried else policy.actor.state
        actions = self._for_ues(flat, np.resize(ues, len(flat))) if view._per_ue else self._for_cells(flat)
        return actions, policy.actor.state if isinstance(policy, UserPolicy) and carried else None

    def _movers(self) -> np.ndarray:
        """The UEs whose actions the next `step` takes."""
        view = self._stack.view
        agent = getattr(self._stack.env, "agent_selection", None) if self._stack.protocol == "aec" else None
        return view._ues if agent is None else np.array([view.config.ue_names.index(agent)])

    def _lead(self, observation: Any) -> tuple[int, ...]:
        """The shape of a batch of observations, before that of one."""
        space = self._stack.space("observation")
        while space.shape is None:  # a dict or tuple of spaces
            key = next(iter(space)) if isinstance(observation, Mapping) else 0
            space, observation = space[key], observation[key]
        shape = real_array("The observation", observation, "fiub").shape
        if shape[len(shape) - len(space.shape) :] != space.shape:
            raise InputError(f"The observation has shape {shape}; this env's end in {space.shape}.")
        return shape[: len(shape) - len(space.shape)]

    def _readable(self, observation: Any) -> np.ndarray | None:
        """The observations as rows, if the policy can answer from them."""
        if not self._reads_observations:
            return None
        view, shown = self._stack.view, self._stack.view._game.observation
        array = real_array("The observation", observation).astype(np.float32, copy=False)
        size = shown.row_size if view._per_ue else shown.joint_size
        if array.shape[-1:] != (size,):
            raise InputError(f"The observation has shape {array.shape}; pass d2d_gym.through(env, function).")
        flat = array.reshape(-1, size)
        # The caller may have put wrappers around the env after handing it over.
        changed = shown.channel_columns and not look_built_in(flat, view.config.num_channels)
        return None if changed and not isinstance(self._policy, UserPolicy) and view._game.now else flat

    def _for_ues(self, rows: np.ndarray, ues: np.ndarray) -> np.ndarray:
        own = self._policy.answer(rows[:, : self._needed.row_size])  # type: ignore[attr-defined]
        return self._stack.view._game.actions.from_rows(self._policy.actions.to_rows(own, ues), ues)

    def _for_cells(self, observations: np.ndarray) -> np.ndarray:
        game, policy = self._stack.view._game, self._policy
        if isinstance(policy, JointPolicy) and self._needed is game.observation:
            return game.actions.to_flat(policy.answer(observations))
        rows = game.observation.rows_in(observations)[..., : self._needed.row_size]
        if isinstance(policy, RowPolicy):
            own = policy.answer(rows)
            return game.actions.to_flat(policy.actions.from_ues(own))
        return game.actions.to_flat(policy.answer(rows.reshape(len(rows), -1)))  # type: ignore[attr-defined]

    def _from_game(self, ues: np.ndarray) -> np.ndarray:
        found = []
        for view, policy in zip(self._stack.views, [self._policy, *self._others], strict=True):
            actions, joint = view._game.actions, policy.play(view._game)
            own = actions.to_ues(joint)[:, ues].reshape(-1, *actions.ue_shape) if view._per_ue else None
            found.append(actions.to_flat(joint) if own is None else own)
        return np.concatenate(found)


def make_policy(name_or_path: Any, env: Any) -> Predictor:
    """Any policy that `evaluate` takes, as an object with SB3's `predict` for `env`, wrappers and all."""
    stack = Stack(env)
    if stack.remote:
        raise InputError(
            "This env runs in worker processes; give make_policy one of this process with the same keywords."
        )
    config, rules = stack.view.config, stack.view._game.rules
    found = resolved(name_or_path, config, rules)
    if (
        isinstance(found, Through)
        and found.env is env
        and is_model(inner := resolved(found.function, config, rules))
    ):
        return _ModelPredictor(name_or_path, stack, inner)
    if (
        is_model(found)
        and fits(found, stack)
        and (stack.normaliser or not needs_normaliser(found, config, rules))
    ):
        return _ModelPredictor(name_or_path, stack, found)
    return _PolicyPredictor(name_or_path, stack, found)
