"""The standard evaluation loop for each environment API, as a user would write it."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Tuple

from d2d_gym.game.controlled_actions import CONTROLLER
from d2d_gym.policies.actor import Actor, Form, Tally, first_of_pair, in_order, stacked, unstacked
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.radio.arrays import as_numpy
from d2d_gym.support.errors import InputError

_MAX_IDLE_STEPS = _ENOUGH_VALUES = 100_000


def _any(flags: Any) -> bool:
    return any(flags.values()) if isinstance(flags, Mapping) else bool(np.asarray(flags).any())


def reset_env(env: LayeredEnv, seed: int | None) -> Any:
    if env.protocol == "sb3":
        if seed is not None:
            with suppress(AttributeError):  # SuperSuit's vector envs cannot be seeded
                env.env.seed(seed)
        return env.env.reset()
    if env.takes_tensordicts:
        raise InputError(
            "A TorchRL environment takes TensorDicts. Score it with d2d_gym.through or own_loop."
        )
    result = env.env.reset(seed=seed)
    return env.env.last()[0] if env.protocol == "aec" else result[0]


def step_env(env: LayeredEnv, action: Any) -> tuple[Any, bool]:
    """Step once. Return the next observation, and whether the episode is over."""
    result = env.env.step(action)
    result = env.env.last() if env.protocol == "aec" else result
    if len(result) != (expected := 4 if env.protocol == "sb3" else 5):
        raise InputError(
            f"The environment's step() returned {len(result)} values, but {expected} were expected. Write "
            "the loop yourself, and score it with d2d_gym.own_loop(env, play)."
        )
    return result[0], not (result[2] is result[-2] is False) and (_any(result[2]) or _any(result[-2]))


def masks_of(env: LayeredEnv) -> Callable[[], Any] | None:
    """Return a function that gives the env's action masks, as sb3-contrib reads them, if it has any."""
    for layer in env.chain:
        if inspect.getattr_static(layer, "action_masks", None) is not None:
            return layer.action_masks
        with suppress(AttributeError):  # the layer is not a vector env
            if layer.has_attr("action_masks"):
                return partial(lambda vector: np.stack(vector.env_method("action_masks")), layer)
        with suppress(AttributeError):
            if all(layer.call("has_wrapper_attr", "action_masks")):
                return partial(lambda vector: np.stack(vector.call("action_masks")), layer)
    return None


def _of_ues(action: Any, env: LayeredEnv) -> list[Any]:
    """Return the UEs' actions in one step, leaving out the controller's action."""
    if isinstance(action, dict):
        return [each for name, each in action.items() if name != CONTROLLER]
    return [] if env.protocol == "aec" and env.env.agent_selection == CONTROLLER else [action]


class LoopActor:
    """An actor in a standard loop. It is called in `form`, and acts for `agents`, or for all if None."""

    def __init__(self, actor: Actor, form: Form, agents: list[str] | None = None) -> None:
        self.actor = actor
        self.form = form
        self.agents = agents
        self.last_batch: Any = None
        self._states: dict[Any, Any] = {}

    def begin(self) -> None:
        self.actor.begin()
        self._states = {}

    def __call__(self, observation: Any, masks: Any, count: int, key: Any = None) -> Any:
        """Call the actor. Each `key`, such as an agent that acts in turn, has a separate recurrent state."""
        actor = self.actor
        self.last_batch = observation if self.form == Form.BATCH else None
        if not actor.takes:
            return actor(observation, None)
        starts = np.full(count, key not in self._states)
        actor.state = self._states.get(key)
        output = actor(observation, starts, masks)
        self._states[key] = actor.state
        return output

    def by_agent(self, observations: dict[str, Any], masks: Any, is_tuple: bool) -> dict[str, Any]:
        """Return the actions of the agents in `observations` that this actor controls."""
        names = tuple(name for name in observations if self.agents is None or name in self.agents)
        if self.form == Form.BATCH:  # the controller has different spaces, so it takes its default action
            names = tuple(name for name in names if name != CONTROLLER)
        if self.form == Form.SINGLE or not names:
            return {name: self(observations[name], masks, 1, name) for name in names}
        if self.form == Form.BY_AGENT:
            return dict(zip(names, in_order(self(observations, masks, 1, names), names), strict=True))
        output = self(stacked([observations[name] for name in names]), masks, len(names), names)
        output = output if is_tuple else first_of_pair(output)
        return dict(zip(names, unstacked(output, len(names), is_tuple), strict=True))


class PlainLoop:
    """Runs one episode of `length` steps in each call, with the actions of `actors`.

    Attributes:
        batch: the number of environments that the actors decide for, or None for all. Actors for named agents
            decide for one environment of a vector, and the other environments copy its actions.
    """

    def __init__(self, env: LayeredEnv, actors: list[LoopActor], length: int, tally: Tally) -> None:
        self._env = env
        self._actors = actors
        self._length = length
        self._tally = tally
        self._space = env.space("action")
        is_vector = env.protocol in ("vector", "sb3")
        self._masks = masks_of(env) if any("action_masks" in each.actor.takes for each in actors) else None
        self._num_envs = env.env.num_envs if is_vector else 1
        self._is_tuple = isinstance(self._space, Tuple)
        native_form = Form.BATCH if is_vector and env.innermost._per_ue else Form.SINGLE
        self._takes_whole_batch = (actors[0].form, actors[0].agents) == (native_form, None)
        self._takes_whole_batch &= env.protocol not in ("parallel", "aec")
        self.batch = None if self._takes_whole_batch else 1
        self._is_vector = is_vector
        self._has_users_layer = env.workers is None and any(layer.is_users for layer in env.layers)

    def _choose(self, observation: Any) -> Any:
        env = self._env
        masks = self._masks and self._masks()
        if self._takes_whole_batch:
            return self._actors[0](observation, masks, self._num_envs)
        if env.protocol == "parallel":
            return self._by_agent(observation, masks)
        names = [env.env.agent_selection] if env.protocol == "aec" else env.innermost._names
        if env.protocol in ("gym", "aec"):
            return self._by_agent({names[0]: observation}, masks)[names[0]]
        by_env = unstacked(observation, self._num_envs, True)
        actions = self._by_agent(dict(zip(names, by_env, strict=False)), masks)
        return stacked([as_numpy(actions[name]) for name in names] * (self._num_envs // len(names)))

    def _by_agent(self, observations: dict[str, Any], masks: Any) -> dict[str, Any]:
        actions: dict[str, Any] = {}
        for actor in self._actors:
            actions |= actor.by_agent(observations, masks, self._is_tuple)
        return {name: actions.get(name) for name in observations}

    def _as_arrays(self, output: Any) -> Any:
        """Return the action in a policy's output, as NumPy arrays."""
        return as_numpy(output if self._is_tuple else first_of_pair(output))

    def _for_env(self, output: Any, arrays: Any, observation: Any) -> Any:
        """Return the action to pass to `step`. A user's wrappers and tensor envs get it unconverted."""
        if not (self._has_users_layer or hasattr(observation, "data_ptr")):
            return arrays
        first = first_of_pair(output)
        is_action = (
            isinstance(first, Mapping) or getattr(arrays, "shape", ())[self._is_vector :] == self._space.shape
        )
        return first if first is output or (is_action and not self._is_tuple) else output

    def __call__(self, seed: int | None) -> None:
        for actor in self._actors:
            actor.begin()
        observation = reset_env(self._env, seed)
        values = list[Any]()
        is_tallied = isinstance(self._space, Box) and self._tally.values < _ENOUGH_VALUES
        for step in range(1, self._length + _MAX_IDLE_STEPS):
            action = self._choose(observation)
            arrays = action if type(action) is np.ndarray else self._as_arrays(action)
            if is_tallied:
                values += _of_ues(arrays, self._env)
            observation, done = step_env(
                self._env, action if arrays is action else self._for_env(action, arrays, observation)
            )
            # A wrapper may hide the end of an episode.
            if done or (
                step >= self._length and self._env.ask(lambda base_env: bool(base_env._game.finished))[0]
            ):
                return self._tally.add(values, self._space.low, self._space.high) if values else None
        raise InputError("The wrappers never step the environment inside them. Check their step() methods.")
