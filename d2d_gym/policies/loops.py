"""The plain loop over each kind of env, as a user would write it."""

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
            with suppress(AttributeError):  # SuperSuit's cannot be seeded
                env.env.seed(seed)
        return env.env.reset()
    if env.takes_tensordicts:
        raise InputError("A TorchRL env steps on TensorDicts; score it with d2d_gym.through or own_loop.")
    result = env.env.reset(seed=seed)
    return env.env.last()[0] if env.protocol == "aec" else result[0]


def step_env(env: LayeredEnv, action: Any) -> tuple[Any, bool]:
    """Step once. Return the next observation, and whether the episode is over."""
    result = env.env.step(action)
    result = env.env.last() if env.protocol == "aec" else result
    if len(result) != (usual := 4 if env.protocol == "sb3" else 5):
        raise InputError(
            f"The env's step gives {len(result)} values, not {usual}; write its loop yourself, and score "
            "that with d2d_gym.own_loop(env, play)."
        )
    return result[0], not (result[2] is result[-2] is False) and (_any(result[2]) or _any(result[-2]))


def masks_of(env: LayeredEnv) -> Callable[[], Any] | None:
    """Return a function that gives the env's action masks, as sb3-contrib reads them, if it has any."""
    for layer in env.chain:
        if inspect.getattr_static(layer, "action_masks", None) is not None:
            return layer.action_masks
        with suppress(AttributeError):  # it is no vector of envs
            if layer.has_attr("action_masks"):
                return partial(lambda vector: np.stack(vector.env_method("action_masks")), layer)
        with suppress(AttributeError):
            if all(layer.call("has_wrapper_attr", "action_masks")):
                return partial(lambda vector: np.stack(vector.call("action_masks")), layer)
    return None


def _of_ues(action: Any, env: LayeredEnv) -> list[Any]:
    """Return the actions of the UEs in one step, without that of any controller."""
    if isinstance(action, dict):
        return [each for name, each in action.items() if name != CONTROLLER]
    return [] if env.protocol == "aec" and env.env.agent_selection == CONTROLLER else [action]


class LoopActor:
    """An actor in a plain loop. It is called in the `form` given, and answers for `agents`, or for all."""

    def __init__(self, actor: Actor, form: Form, agents: list[str] | None = None) -> None:
        self.actor = actor
        self.form = form
        self.agents = agents
        self.last_rows: Any = None
        self._states: dict[Any, Any] = {}

    def begin(self) -> None:
        self.actor.begin()
        self._states = {}

    def __call__(self, observation: Any, masks: Any, rows: int, key: Any = None) -> Any:
        """Ask the actor. Each `key`, such as an agent that moves in turn, has its own recurrent state."""
        actor = self.actor
        self.last_rows = observation if self.form == Form.BATCH else None
        if not actor.takes:
            return actor(observation, None)
        starts = np.full(rows, key not in self._states)
        actor.state = self._states.get(key)
        answer = actor(observation, starts, masks)
        self._states[key] = actor.state
        return answer

    def by_agent(self, observations: dict[str, Any], masks: Any, is_tuple: bool) -> dict[str, Any]:
        """Return the actions of its own agents among `observations`."""
        names = tuple(name for name in observations if self.agents is None or name in self.agents)
        if self.form == Form.BATCH:  # the controller has other spaces, and then plays its default
            names = tuple(name for name in names if name != CONTROLLER)
        if self.form == Form.SINGLE or not names:
            return {name: self(observations[name], masks, 1, name) for name in names}
        if self.form == Form.BY_AGENT:
            return dict(zip(names, in_order(self(observations, masks, 1, names), names), strict=True))
        answer = self(stacked([observations[name] for name in names]), masks, len(names), names)
        answer = answer if is_tuple else first_of_pair(answer)
        return dict(zip(names, unstacked(answer, len(names), is_tuple), strict=True))


class PlainLoop:
    """Plays one episode of `length` steps at each call, with the actions of `players`.

    Attributes:
        batch: how many envs of a vector it decides for. Players of named agents know one, and the others
            copy that one's actions.
    """

    def __init__(self, env: LayeredEnv, players: list[LoopActor], length: int, tally: Tally) -> None:
        self._env = env
        self._players = players
        self._length = length
        self._tally = tally
        self._space = env.space("action")
        is_vector = env.protocol in ("vector", "sb3")
        self._masks = masks_of(env) if any("action_masks" in each.actor.takes for each in players) else None
        self._rows = env.env.num_envs if is_vector else 1
        self._is_tuple = isinstance(self._space, Tuple)
        whole = Form.BATCH if is_vector and env.innermost._per_ue else Form.SINGLE
        self._is_whole = (players[0].form, players[0].agents) == (whole, None)
        self._is_whole &= env.protocol not in ("parallel", "aec")
        self.batch = None if self._is_whole else 1
        self._is_vector = is_vector
        self._has_users_layer = env.workers is None and any(layer.is_users for layer in env.layers)

    def _choose(self, observation: Any) -> Any:
        env = self._env
        masks = self._masks and self._masks()
        if self._is_whole:
            return self._players[0](observation, masks, self._rows)
        if env.protocol == "parallel":
            return self._by_agent(observation, masks)
        names = [env.env.agent_selection] if env.protocol == "aec" else env.innermost._names
        if env.protocol in ("gym", "aec"):
            return self._by_agent({names[0]: observation}, masks)[names[0]]
        rows = unstacked(observation, self._rows, True)
        actions = self._by_agent(dict(zip(names, rows, strict=False)), masks)
        return stacked([as_numpy(actions[name]) for name in names] * (self._rows // len(names)))

    def _by_agent(self, observations: dict[str, Any], masks: Any) -> dict[str, Any]:
        actions: dict[str, Any] = {}
        for player in self._players:
            actions |= player.by_agent(observations, masks, self._is_tuple)
        return {name: actions.get(name) for name in observations}

    def _plain(self, answer: Any) -> Any:
        """Return the action in an answer, as NumPy arrays."""
        return as_numpy(answer if self._is_tuple else first_of_pair(answer))

    def _for_env(self, answer: Any, plain: Any, observation: Any) -> Any:
        """Return an answer as the env takes it. A user's wrappers, and an env of tensors, get it as it is."""
        if not (self._has_users_layer or hasattr(observation, "data_ptr")):
            return plain
        first = first_of_pair(answer)
        is_action = (
            isinstance(first, Mapping) or getattr(plain, "shape", ())[self._is_vector :] == self._space.shape
        )
        return first if first is answer or (is_action and not self._is_tuple) else answer

    def __call__(self, seed: int | None) -> None:
        for player in self._players:
            player.begin()
        observation = reset_env(self._env, seed)
        values = list[Any]()
        is_tallied = isinstance(self._space, Box) and self._tally.values < _ENOUGH_VALUES
        for step in range(1, self._length + _MAX_IDLE_STEPS):
            action = self._choose(observation)
            plain = action if type(action) is np.ndarray else self._plain(action)
            if is_tallied:
                values += _of_ues(plain, self._env)
            observation, done = step_env(
                self._env, action if plain is action else self._for_env(action, plain, observation)
            )
            # A wrapper may hide the end of an episode.
            if done or (step >= self._length and self._env.ask(lambda view: bool(view._game.finished))[0]):
                return self._tally.add(values, self._space.low, self._space.high) if values else None
        raise InputError("The wrappers never step the env inside them; check their step methods.")
