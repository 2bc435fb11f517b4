"""`make_policy`: any policy behind SB3's `predict`, for any view under any wrappers."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.catalog.loading import load_policy, resolved
from d2d_gym.envs.inversion import changes_observations, inverse_of, shows_present, unchanged
from d2d_gym.game.controlled_actions import CONTROLLER, ControlledActions
from d2d_gym.game.features import look_built_in
from d2d_gym.game.meter import ACCESS_LOG
from d2d_gym.policies.actor import Actor, Form, is_model, stacked
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.loops import masks_of
from d2d_gym.policies.marks import PerAgent, Through
from d2d_gym.policies.models import fits, needs_normaliser
from d2d_gym.policies.policy import ObservationPolicy
from d2d_gym.policies.users import UserPolicy
from d2d_gym.radio.arrays import real_array
from d2d_gym.support.errors import InputError

_READS_THE_ENV = "This policy reads the env given to make_policy; pass that env's present observations"
_OF_ANOTHER_ENV = (
    f"{_READS_THE_ENV}, or make a policy for the env that these come from, with all of its wrappers."
)


class _Call(NamedTuple):
    """The checked arguments of `predict`. `lead` is the batch shape, and `ues` holds any agents named."""

    observation: Any
    lead: tuple[int, ...]
    ues: np.ndarray | None
    state: Any
    starts: np.ndarray | None
    deterministic: bool
    masks: Any


class Predictor:
    """A policy that is bound to an env."""

    def __init__(self, source: Any, env: LayeredEnv) -> None:
        self._d2d_source = source
        self._env = env

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return the action for an observation of the env, a batch of them, or PettingZoo's dict of them.

        The second result is a recurrent model's state, to pass back in. A model that takes `action_masks`
        gets the env's unless they are given.
        """
        names = self._env.innermost._names
        is_turn = (
            self._env.protocol == "aec" and getattr(self._env.innermost, "agent_selection", "") == CONTROLLER
        )
        if is_turn or (isinstance(observation, Mapping) and CONTROLLER in observation):
            return self._with_controller(None if is_turn else observation)
        agents = isinstance(observation, Mapping) and any(name in observation for name in names)
        given = stacked([*observation.values()]) if agents else observation
        if agents and isinstance(episode_start, Mapping):
            episode_start = [episode_start[agent] for agent in observation]
        lead = self._batch_shape(given)
        starts = None if episode_start is None else np.resize(episode_start, math.prod(lead)).astype(bool)
        ues = np.array([*map(self._env.innermost.config.ue_names.index, observation)]) if agents else None
        actions, state = self._answer(_Call(given, lead, ues, state, starts, deterministic, action_masks))
        return dict(zip(observation, actions, strict=True)) if agents else actions, state

    def _with_controller(self, observations: Mapping[str, Any] | None) -> tuple[Any, Any]:
        """Answer for all agents of a parallel env, or without `observations`, for the controller's turn."""
        env = self._env
        if env.may_change_actions:
            raise InputError(
                f"make_policy cannot pass a controller's action through the wrappers {env.names}; use it on "
                "env.unwrapped, or score it with d2d_gym.evaluate."
            )
        actions = env.innermost._from_joint(self._joint_action()[0])
        return (
            actions[CONTROLLER] if observations is None else {name: actions[name] for name in observations}
        ), None

    def _joint_action(self) -> np.ndarray:
        """Return the joint actions for the env's present step."""
        raise InputError(
            "This model has the spaces of a UE, and cannot act for the controller; make the env with "
            'opponents={"controller": ...}.'
        )

    def _batch_shape(self, observation: Any, space: Any = None) -> tuple[int, ...]:
        """Check the observations, and return the axes that come before those of one."""
        space = self._env.space("observation") if space is None else space
        if space.shape is None:  # a dict or tuple of spaces
            keys = space if isinstance(observation, Mapping) else range(len(space))
            return [self._batch_shape(observation[key], space[key]) for key in keys][-1]
        array = real_array("The observation", observation, "fiub")
        if array.shape[array.ndim - len(space.shape) :] != space.shape or not array.size:
            raise InputError(f"The observation has shape {array.shape}; give one or more of {space.shape}.")
        if np.isnan(array).any() or (np.isinf(array).any() and space.is_bounded()):
            where = np.argwhere(~np.isfinite(array))[0].tolist()
            raise InputError(f"The observation is {array[*where]} at index {where}; pass finite values.")
        return array.shape[: array.ndim - len(space.shape)]

    def _answer(self, call: _Call) -> tuple[Any, Any]:
        raise NotImplementedError


class _ModelPredictor(Predictor):
    """Passes everything on to a model whose spaces are the env's."""

    def __init__(self, source: Any, env: LayeredEnv, model: Any) -> None:
        super().__init__(source, env)
        self._actor = Actor(model)
        self._masks = masks_of(env) if "action_masks" in self._actor.takes else None

    def _answer(self, call: _Call) -> tuple[Any, Any]:
        self._actor.state = call.state
        self._actor.deterministic = call.deterministic
        masks = self._masks() if call.masks is None and self._masks else call.masks
        return self._actor(call.observation, call.starts, masks), self._actor.state


class _PolicyPredictor(Predictor):
    """Answers from the observations if the policy needs no more, and else from the env's present step."""

    def __init__(self, source: Any, env: LayeredEnv, found: Any) -> None:
        super().__init__(source, env)
        self._game = env.innermost._game
        self._scenario = self._game.scenario
        self._is_changed = changes_observations(env)
        is_function = self._load(found)
        self._outward = unchanged if is_function else inverse_of(env)

    def _follow_the_env(self) -> None:
        """Make the policy anew if scoring has given the env another cell, or has given it back its own."""
        if (game := self._env.innermost._game) is not self._game:
            self._game = game
            scenario = game.scenario
            if (scenario.config, scenario.rules) != (self._scenario.config, self._scenario.rules):
                self._scenario = replace(self._scenario, config=scenario.config, rules=scenario.rules)
                self._load(resolved(self._d2d_source, self._scenario))
        if (log := ACCESS_LOG.get()) is not None:
            log.scenarios_asked.add(self._scenario)

    def _load(self, found: Any) -> bool:
        """Take up a policy for the present scenario. Return whether it is a user's plain function."""
        env = self._env
        view = env.innermost
        game = self._game
        # A plain function reads the joint observation here, whatever the view.
        ues = view._ues if isinstance(found, PerAgent | Through) else None
        self._policy = policy = load_policy(found, self._scenario, ues)
        if isinstance(policy, UserPolicy) and not is_model(found):
            policy.part_features = game.observation.part_features
        self._needed = game.sized(policy.level)
        self._others = [policy.clone() for _ in env.base_envs[1:]]
        is_shown = game.observation.includes(self._needed)
        if not is_shown and isinstance(game.rules.observation, str) and isinstance(policy.level, str):
            raise InputError(
                f'This policy observes more than the env shows; pass observation="{policy.level}" to the env.'
            )
        wanted = policy.observer(game)
        is_shown &= wanted.objective == game.observation.objective
        is_shown &= wanted.part_features == game.observation.part_features
        is_stateless = isinstance(policy, ObservationPolicy) and (policy.per_ue or not view._per_ue)
        # Only the game knows the present limits, which decide the nearest choice on a menu.
        is_stateless &= isinstance(policy, UserPolicy) or not (
            game.constraints_vary and len(game.actions.discrete_levels)
        )
        is_stateless &= getattr(policy, "acts_independently", True) and not isinstance(found, PerAgent)
        # Only the game can supply the controls of a policy that does not set them.
        is_stateless &= game.controls is None or isinstance(policy.actions, ControlledActions)
        self._reads_observations = is_shown and is_stateless and not self._is_changed
        is_function = isinstance(policy, UserPolicy) and not (is_model(found) or isinstance(found, PerAgent))
        if isinstance(policy, UserPolicy) and is_function:
            # It gets what it is passed, wrappers or none. Only the game can tell it when episodes begin.
            is_bare = len(env.layers) == 1 or not self._is_changed
            self._reads_observations = is_shown and is_stateless and not (policy.actor.remembers and is_bare)
        return is_function

    def _answer(self, call: _Call) -> tuple[Any, Any]:
        self._follow_the_env()
        given, lead, ues, state, starts, *_ = call
        ues = self._movers() if ues is None else ues
        count = math.prod(lead)
        flat = self._readable(given)
        if flat is None and not (self._is_changed or shows_present(self._env, np.asarray(given))):
            raise InputError(_OF_ANOTHER_ENV)
        if self._env.innermost._per_ue and count < len(ues) and flat is None:
            ues = self._shown_in(given, count)
        with self._policy.eval_mode():
            if flat is None:
                actions = self._from_game(ues)
                state = None
            else:
                actions, state = self._from_observations(flat, np.resize(ues, count), state, starts)
        if len(actions) != count:
            raise InputError(f"{_READS_THE_ENV}, not a batch of shape {lead}.")
        actions = self._outward(actions)
        return actions.reshape((*lead, *actions.shape[1:])), state

    def _joint_action(self) -> np.ndarray:
        self._follow_the_env()
        game = self._env.innermost._game
        with self._policy.eval_mode():
            return self._policy.joint_action(game, self._env.innermost._learner_links)

    def _readable(self, observation: Any) -> np.ndarray | None:
        """Return the observations as rows, if the policy can answer from them."""
        if not self._reads_observations:
            return None
        view = self._env.innermost
        shown = self._env.innermost._game.observation
        array = real_array("The observation", observation).astype(np.float32, copy=False)
        if array.shape[-1:] != (size := shown.ue_size if view._per_ue else shown.joint_size,):
            raise InputError(f"The observation has shape {array.shape}; pass d2d_gym.through(env, function).")
        flat = array.reshape(-1, size)
        is_ours = shown.channel_columns and not isinstance(self._policy, UserPolicy)
        if is_ours and view._game.now and not look_built_in(flat, view.config.num_channels):
            raise InputError(_OF_ANOTHER_ENV)
        return flat

    def _shown_in(self, observations: Any, count: int) -> np.ndarray:
        """Return the UEs whose present observations these are."""
        view = self._env.innermost
        rows = view._rows()[0]
        if np.size(observations) == count * rows.shape[1]:
            same = (np.reshape(observations, (count, 1, -1)) == rows).all(axis=2)
            if (same.sum(axis=1) == 1).all():
                return view._ues[same.argmax(axis=1)]
        raise InputError(f"{_READS_THE_ENV} all at once, as it returns them.")

    def _movers(self) -> np.ndarray:
        """Return the UEs whose actions the next `step` takes."""
        env = self._env
        agent = getattr(env.env, "agent_selection", None) if env.protocol == "aec" else None
        return env.innermost._ues if agent is None else np.array([env.innermost.config.ue_names.index(agent)])

    def _from_observations(self, flat: np.ndarray, ues: np.ndarray, state: Any, starts: Any) -> Any:
        policy: Any = self._policy
        game = self._env.innermost._game
        size = self._needed.ue_size
        carries = isinstance(policy, UserPolicy) and policy.form is Form.BATCH
        if isinstance(policy, UserPolicy):
            policy.starts = starts
            policy.actor.state = state if carries else policy.actor.state
        if self._env.innermost._per_ue:
            actions = game.actions.from_vectors(
                policy.actions.to_vectors(policy.answer(flat[:, :size]), ues), ues
            )
        elif policy.per_ue:
            own = policy.answer(game.observation.ue_observations_in(flat)[..., :size])
            actions = game.actions.to_flat(policy.actions.from_ues(own))
        else:
            needed = (
                flat
                if self._needed is game.observation
                else game.observation.ue_observations_in(flat)[..., :size]
            )
            actions = game.actions.to_flat(policy.answer(needed.reshape(len(flat), -1)))
        return actions, policy.actor.state if carries else None

    def _from_game(self, ues: np.ndarray) -> np.ndarray:
        found = []
        for view, policy in zip(self._env.base_envs, [self._policy, *self._others], strict=True):
            actions = view._game.actions
            joint = policy.joint_action(view._game, view._learner_links)
            own = actions.to_ues(joint)[:, ues].reshape(-1, *actions.ue_shape) if view._per_ue else None
            found.append(actions.to_flat(joint) if own is None else own)
        return np.concatenate(found)


def make_policy(name_or_path: Any, env: Any) -> Predictor:
    """Return any policy as an object with SB3's `predict`, for use in a loop over `env`.

    A policy that needs more than an observation, such as all gains or a memory, reads `env` and answers for
    its present step. It refuses any other observation.

    Args:
        name_or_path: a name from `d2d-gym list`, a run directory, or any other policy of `evaluate`.
        env: a d2d-gym view of this process, under any wrappers.

    Returns:
        An object whose `predict(observation)` gives `(action, state)`, in the shapes of the env's spaces.

    Example:
        >>> env = gym.make("D2DUnderlay-v0")
        >>> policy = d2d_gym.make_policy("dinkelbach", env)
        >>> policy.predict(env.reset(seed=0)[0])[0].shape
        (18,)
    """
    layered = LayeredEnv(env)
    if layered.workers is not None:
        raise InputError("This env runs in worker processes; give make_policy one of this process instead.")
    scenario = layered.innermost._game.scenario
    found = resolved(name_or_path, scenario)
    is_through_env = isinstance(found, Through) and found.env is env
    if is_through_env and is_model(inner := resolved(found.function, scenario)):
        return _ModelPredictor(name_or_path, layered, inner)
    can_play = is_model(found) and fits(found, layered)
    if can_play and (layered.normaliser or not needs_normaliser(found, scenario)):
        return _ModelPredictor(name_or_path, layered, found)
    return _PolicyPredictor(name_or_path, layered, found)
