"""`make_policy`, which gives any policy SB3's `predict` method for any wrapped environment."""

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

_READS_THE_ENV = (
    "This policy reads the environment that was given to make_policy. Pass that environment's current "
    "observations"
)
_OF_ANOTHER_ENV = (
    f"{_READS_THE_ENV}, or call make_policy with the environment that produced these observations, including "
    "all its wrappers."
)


class _Call(NamedTuple):
    """The validated arguments of `predict`. `lead` is the batch shape, and `ues` indexes any named agents."""

    observation: Any
    lead: tuple[int, ...]
    ues: np.ndarray | None
    state: Any
    starts: np.ndarray | None
    deterministic: bool
    masks: Any


class Predictor:
    """A policy that is bound to an environment, and has SB3's `predict` method."""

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
        """Return the action for an observation.

        Args:
            observation: one observation, a batch of them, or a PettingZoo dict of them.
            state: the recurrent state from the previous call, if any.
            episode_start: whether each observation is the first of an episode.
            deterministic: whether a model takes its deterministic action, rather than a sample.
            action_masks: the masks for a model that takes them. The default is the environment's masks.

        Returns:
            `(action, state)`. For a recurrent model, pass `state` to the next call.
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
        actions, state = self._predict(_Call(given, lead, ues, state, starts, deterministic, action_masks))
        return dict(zip(observation, actions, strict=True)) if agents else actions, state

    def _with_controller(self, observations: Mapping[str, Any] | None) -> tuple[Any, Any]:
        """Act for all agents of a parallel env or, if `observations` is None, for the controller's turn."""
        env = self._env
        if env.may_change_actions:
            raise InputError(
                f"make_policy cannot pass a controller's action through the wrappers {env.names}. Use the "
                "policy on env.unwrapped, or score it with d2d_gym.evaluate."
            )
        actions = env.innermost._from_joint(self._joint_action()[0])
        return (
            actions[CONTROLLER] if observations is None else {name: actions[name] for name in observations}
        ), None

    def _joint_action(self) -> np.ndarray:
        """Return the joint actions for the environment's current step."""
        raise InputError(
            "This model has the spaces of a UE, so it cannot act for the controller. Create the env with "
            'opponents={"controller": ...}.'
        )

    def _batch_shape(self, observation: Any, space: Any = None) -> tuple[int, ...]:
        """Validate the observations, and return the shape of their batch axes."""
        space = self._env.space("observation") if space is None else space
        if space.shape is None:  # a dict or tuple of spaces
            keys = space if isinstance(observation, Mapping) else range(len(space))
            return [self._batch_shape(observation[key], space[key]) for key in keys][-1]
        array = real_array("The observation", observation, "fiub")
        if array.shape[array.ndim - len(space.shape) :] != space.shape or not array.size:
            raise InputError(
                f"The observation has shape {array.shape}. Pass an observation of shape {space.shape}, or a "
                "batch of them."
            )
        if np.isnan(array).any() or (np.isinf(array).any() and space.is_bounded()):
            where = np.argwhere(~np.isfinite(array))[0].tolist()
            raise InputError(f"The observation is {array[*where]} at index {where}; pass finite values.")
        return array.shape[: array.ndim - len(space.shape)]

    def _predict(self, call: _Call) -> tuple[Any, Any]:
        raise NotImplementedError


class _ModelPredictor(Predictor):
    """Forwards each call to a model that has the same spaces as the environment."""

    def __init__(self, source: Any, env: LayeredEnv, model: Any) -> None:
        super().__init__(source, env)
        self._actor = Actor(model)
        self._masks = masks_of(env) if "action_masks" in self._actor.takes else None

    def _predict(self, call: _Call) -> tuple[Any, Any]:
        self._actor.state = call.state
        self._actor.deterministic = call.deterministic
        masks = self._masks() if call.masks is None and self._masks else call.masks
        return self._actor(call.observation, call.starts, masks), self._actor.state


class _PolicyPredictor(Predictor):
    """Acts on the observations if they suffice for the policy, or else on the environment's current state."""

    def __init__(self, source: Any, env: LayeredEnv, loaded: Any) -> None:
        super().__init__(source, env)
        self._game = env.innermost._game
        self._scenario = self._game.scenario
        self._is_changed = changes_observations(env)
        is_function = self._load(loaded)
        self._invert_wrappers = unchanged if is_function else inverse_of(env)

    def _follow_the_env(self) -> None:
        """Reload the policy if scoring has replaced or restored the environment's scenario."""
        if (game := self._env.innermost._game) is not self._game:
            self._game = game
            scenario = game.scenario
            if (scenario.config, scenario.rules) != (self._scenario.config, self._scenario.rules):
                self._scenario = replace(self._scenario, config=scenario.config, rules=scenario.rules)
                self._load(resolved(self._d2d_source, self._scenario))
        if (log := ACCESS_LOG.get()) is not None:
            log.scenarios_asked.add(self._scenario)

    def _load(self, loaded: Any) -> bool:
        """Load a policy for the current scenario. Return whether it is a user's plain function."""
        env = self._env
        base_env = env.innermost
        game = self._game
        # A plain function reads the joint observation here, regardless of the API.
        ues = base_env._ues if isinstance(loaded, PerAgent | Through) else None
        self._policy = policy = load_policy(loaded, self._scenario, ues)
        if isinstance(policy, UserPolicy) and not is_model(loaded):
            policy.part_features = game.observation.part_features
        self._needed = game.sized(policy.level)
        self._others = [policy.clone() for _ in env.base_envs[1:]]
        is_observed = game.observation.includes(self._needed)
        if not is_observed and isinstance(game.rules.observation, str) and isinstance(policy.level, str):
            raise InputError(
                "This policy needs features that the observations lack. Create the environment with "
                f'observation="{policy.level}".'
            )
        wanted = policy.observer(game)
        is_observed &= wanted.objective == game.observation.objective
        is_observed &= wanted.part_features == game.observation.part_features
        is_stateless = isinstance(policy, ObservationPolicy) and (policy.per_ue or not base_env._per_ue)
        # Only the game knows the current power limits, which determine the nearest discrete action.
        is_stateless &= isinstance(policy, UserPolicy) or not (
            game.constraints_vary and len(game.actions.discrete_levels)
        )
        is_stateless &= getattr(policy, "acts_independently", True) and not isinstance(loaded, PerAgent)
        # Only the game can supply the controls of a policy that does not set them.
        is_stateless &= game.controls is None or isinstance(policy.actions, ControlledActions)
        self._reads_observations = is_observed and is_stateless and not self._is_changed
        is_function = isinstance(policy, UserPolicy) and not (
            is_model(loaded) or isinstance(loaded, PerAgent)
        )
        if isinstance(policy, UserPolicy) and is_function:
            # A function receives the given observations, wrapped or not. Only the game knows episode starts.
            is_bare = len(env.layers) == 1 or not self._is_changed
            self._reads_observations = (
                is_observed and is_stateless and not (policy.actor.remembers and is_bare)
            )
        return is_function

    def _predict(self, call: _Call) -> tuple[Any, Any]:
        self._follow_the_env()
        given, lead, ues, state, starts, *_ = call
        ues = self._acting_ues() if ues is None else ues
        count = math.prod(lead)
        flat = self._readable(given)
        if flat is None and not (self._is_changed or shows_present(self._env, np.asarray(given))):
            raise InputError(_OF_ANOTHER_ENV)
        if self._env.innermost._per_ue and count < len(ues) and flat is None:
            ues = self._ues_of(given, count)
        with self._policy.eval_mode():
            if flat is None:
                actions = self._from_game(ues)
                state = None
            else:
                actions, state = self._from_observations(flat, np.resize(ues, count), state, starts)
        if len(actions) != count:
            raise InputError(f"{_READS_THE_ENV}, not a batch of shape {lead}.")
        actions = self._invert_wrappers(actions)
        return actions.reshape((*lead, *actions.shape[1:])), state

    def _joint_action(self) -> np.ndarray:
        self._follow_the_env()
        game = self._env.innermost._game
        with self._policy.eval_mode():
            return self._policy.joint_action(game, self._env.innermost._learner_links)

    def _readable(self, observation: Any) -> np.ndarray | None:
        """Return the observations as a 2-D array, or None if the policy must read the environment instead."""
        if not self._reads_observations:
            return None
        base_env = self._env.innermost
        observer = self._env.innermost._game.observation
        array = real_array("The observation", observation).astype(np.float32, copy=False)
        if array.shape[-1:] != (size := observer.ue_size if base_env._per_ue else observer.joint_size,):
            raise InputError(
                f"The observation has shape {array.shape}, which differs from the unwrapped environment's. "
                "For a function of wrapped observations, pass d2d_gym.through(env, function)."
            )
        flat = array.reshape(-1, size)
        expects_built_in = observer.channel_columns and not isinstance(self._policy, UserPolicy)
        if expects_built_in and base_env._game.now and not look_built_in(flat, base_env.config.num_channels):
            raise InputError(_OF_ANOTHER_ENV)
        return flat

    def _ues_of(self, observations: Any, count: int) -> np.ndarray:
        """Return the UEs whose current observations match `observations`."""
        base_env = self._env.innermost
        current = base_env._ue_observations()[0]
        if np.size(observations) == count * current.shape[1]:
            same = (np.reshape(observations, (count, 1, -1)) == current).all(axis=2)
            if (same.sum(axis=1) == 1).all():
                return base_env._ues[same.argmax(axis=1)]
        raise InputError(f"{_READS_THE_ENV} for all UEs at once.")

    def _acting_ues(self) -> np.ndarray:
        """Return the UEs whose actions the next `step` takes."""
        env = self._env
        agent = getattr(env.env, "agent_selection", None) if env.protocol == "aec" else None
        return env.innermost._ues if agent is None else np.array([env.innermost.config.ue_names.index(agent)])

    def _from_observations(self, flat: np.ndarray, ues: np.ndarray, state: Any, starts: Any) -> Any:
        policy: Any = self._policy
        game = self._env.innermost._game
        size = self._needed.ue_size
        passes_state = isinstance(policy, UserPolicy) and policy.form is Form.BATCH
        if isinstance(policy, UserPolicy):
            policy.starts = starts
            policy.actor.state = state if passes_state else policy.actor.state
        if self._env.innermost._per_ue:
            actions = game.actions.from_vectors(
                policy.actions.to_vectors(policy.answer(flat[:, :size]), ues), ues
            )
        elif policy.per_ue:
            ue_actions = policy.answer(game.observation.ue_observations_in(flat)[..., :size])
            actions = game.actions.to_flat(policy.actions.from_ues(ue_actions))
        else:
            needed = (
                flat
                if self._needed is game.observation
                else game.observation.ue_observations_in(flat)[..., :size]
            )
            actions = game.actions.to_flat(policy.answer(needed.reshape(len(flat), -1)))
        return actions, policy.actor.state if passes_state else None

    def _from_game(self, ues: np.ndarray) -> np.ndarray:
        by_env = []
        for base_env, policy in zip(self._env.base_envs, [self._policy, *self._others], strict=True):
            actions = base_env._game.actions
            joint = policy.joint_action(base_env._game, base_env._learner_links)
            ue_actions = (
                actions.to_ues(joint)[:, ues].reshape(-1, *actions.ue_shape) if base_env._per_ue else None
            )
            by_env.append(actions.to_flat(joint) if ue_actions is None else ue_actions)
        return np.concatenate(by_env)


def make_policy(name_or_path: Any, env: Any) -> Predictor:
    """Wrap any policy in an object with SB3's `predict` method, for use in your own loop over `env`.

    Some policies need more than an observation, such as all gains or a memory. Such a policy reads `env`
    directly and acts for the current step, so it raises an error for any observation but the current one.

    Args:
        name_or_path: a name from `d2d-gym list`, a run directory, or any other policy `evaluate` accepts.
        env: a d2d-gym environment, with any wrappers. It must not run in worker processes.

    Returns:
        An object whose `predict(observation)` returns `(action, state)`. The action fits the space of `env`.

    Example:
        >>> env = gym.make("D2DUnderlay-v0")
        >>> policy = d2d_gym.make_policy("dinkelbach", env)
        >>> policy.predict(env.reset(seed=0)[0])[0].shape
        (18,)
    """
    layered = LayeredEnv(env)
    if layered.workers is not None:
        raise InputError(
            "make_policy does not support environments in worker processes. Pass one that runs in this "
            "process."
        )
    scenario = layered.innermost._game.scenario
    loaded = resolved(name_or_path, scenario)
    is_through_env = isinstance(loaded, Through) and loaded.env is env
    if is_through_env and is_model(inner := resolved(loaded.function, scenario)):
        return _ModelPredictor(name_or_path, layered, inner)
    model_fits = is_model(loaded) and fits(loaded, layered)
    if model_fits and (layered.normaliser or not needs_normaliser(loaded, scenario)):
        return _ModelPredictor(name_or_path, layered, loaded)
    return _PolicyPredictor(name_or_path, layered, loaded)
