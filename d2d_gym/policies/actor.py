"""Call a user's model or function with the arguments that their own loop would pass."""

import copy
import enum
import inspect
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.policies.layers import is_library_code
from d2d_gym.radio.arrays import as_numpy
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.eval_mode import hold_in_eval_mode
from d2d_gym.support.signatures import check_takes

_KEYWORDS = ("state", "episode_start", "deterministic", "action_masks")
_MANY_OUT_OF_RANGE = 0.05


class Form(enum.Enum):
    """The form in which observations are passed to a user's policy."""

    SINGLE = "one observation, as the environment gives it"
    BATCH = "an array with an observation in each row"
    BY_AGENT = "a dict of observations by agent"


def is_model(source: Any) -> bool:
    """Whether `source` has SB3's `predict` method, an observation space and an action space."""
    names = ("predict", "observation_space", "action_space")
    return not isinstance(source, type) and all(hasattr(source, name) for name in names)


def name_of(source: Any) -> str:
    return str(getattr(source, "__name__", type(source).__name__))


def _parameters(call: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(call).parameters.values())
    except (TypeError, ValueError):  # built-in functions have no signature
        return []


def _is_required(parameter: inspect.Parameter) -> bool:
    starred = parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD
    return parameter.default is parameter.empty and parameter.kind not in starred


def first_of_pair(output: Any) -> Any:
    """Return the action in `(action, anything)`, or else `output`. Two numbers count as one action."""
    is_pair = isinstance(output, tuple) and len(output) == 2
    return output[0] if is_pair and not all(isinstance(x, numbers.Number) for x in output) else output


def stacked(items: Any) -> Any:
    """Return observations or actions as one batch. Dicts and tuples are stacked part by part."""
    if isinstance(items[0], Mapping):
        return {key: stacked([item[key] for item in items]) for key in items[0]}
    return tuple(map(stacked, zip(*items, strict=True))) if isinstance(items[0], tuple) else np.stack(items)


def unstacked(batch: Any, count: int, is_tuple: bool = False) -> list[Any]:
    """Split a batch into its `count` items. `is_tuple` says that each item is a tuple."""
    if isinstance(batch, Mapping) or (is_tuple and isinstance(batch, tuple)):
        parts = [unstacked(part, count) for part in (batch if isinstance(batch, tuple) else batch.values())]
        items = zip(*parts, strict=True)
        return [item if isinstance(batch, tuple) else dict(zip(batch, item, strict=True)) for item in items]
    if ((len(batch),) if isinstance(batch, list | tuple) else np.shape(batch)[:1]) != (count,):
        raise InputError(
            f"The policy returned {brief(batch)} for {count} observations. Return one action for each."
        )
    return list(batch)


def in_order(actions: Any, names: Any) -> list[Any]:
    """Return the actions that a `per_agent` function returned, in the order of `names`."""
    if not isinstance(actions := first_of_pair(actions), Mapping):
        raise InputError(
            f"The per_agent function returned {brief(actions)}. Return a dict from agent name to action."
        )
    for name in names:
        if name not in actions:
            raise InputError(
                f"The per_agent function returned no action for {name}. Return one for every agent."
            )
    return [actions[name] for name in names]


@dataclass
class Tally:
    """Counts the action values that suggest that a policy uses the wrong units."""

    values: int = 0
    outside: int = 0
    zeros: int = 0
    ones: int = 0

    def add(self, actions: Any, low: Any = -1.0, high: Any = 1.0) -> None:
        with suppress(TypeError, ValueError):  # the action check reports a value that is not numeric
            values: Any = np.asarray(actions, float)
            self.outside += int(np.count_nonzero((values < low - 1e-6) | (values > high + 1e-6)))
            self.values += values.size
            self.zeros += int(np.count_nonzero(values == 0))
            self.ones += int(np.count_nonzero(values == 1))

    @property
    def range_note(self) -> str:
        if self.outside <= _MANY_OUT_OF_RANGE * self.values:
            return ""
        return (
            f"{self.outside / self.values:.0%} of its action values were out of range, and were "
            "clipped; if they are powers, convert watts with env.unwrapped.encode_powers"
        )

    @property
    def on_off_note(self) -> str:
        if not 0 < self.zeros < self.zeros + self.ones == self.values:
            return ""
        return (
            "its actions are all 0 or 1, but 0 means 30 dB below the power limit, not off; use -1 for silence"
        )


class Actor:
    """A user's function, or an object with `predict`. Only the SB3 keywords in its signature are passed.

    Attributes:
        state: the recurrent state that the last call returned.
        deterministic: the value that is passed to `predict`; None keeps the method's default.
        is_users: whether the code was written by the user, rather than by a library.
        takes: the SB3 keywords in the function's signature.
        resets: whether the object has a `reset()` method that clears its memory.
        remembers: whether the actor has `reset()`, `state` or `episode_start`.
    """

    def __init__(self, source: Any, deterministic: bool | None = True) -> None:
        if isinstance(source, type):
            raise InputError(f"{source.__name__} is a class; pass an instance of it.")
        self.source = source
        self._call = getattr(source, "predict", source)
        if not callable(self._call):
            raise InputError(f"{brief(source)} is not a policy; pass a name, a path, a model or a function.")
        self.state: Any = None
        owner = getattr(self._call, "__self__", source)
        self._module = owner if hasattr(owner, "named_modules") else None
        self.is_users = not is_library_code(self._call) or (self._module is not None and not is_model(source))
        parameters = _parameters(self._call)[1:]
        self.takes = {parameter.name for parameter in parameters}.intersection(_KEYWORDS)
        self._needs = {parameter.name for parameter in parameters if _is_required(parameter)}
        if is_model(source) and any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            self.takes.update(_KEYWORDS)
        is_predict = hasattr(source, "predict") or name_of(source) == "predict"
        self.deterministic = deterministic if is_predict else None
        self._reset: Any = getattr(owner, "reset", None)
        self.resets = callable(self._reset) and not any(map(_is_required, _parameters(self._reset)))
        self.remembers = self.resets or bool(self.takes & {"state", "episode_start"})

    def clone(self) -> "Actor":
        """Return a copy of the actor with a separate memory, for another UE or environment."""
        source = self.source
        if self.resets:
            with suppress(Exception):
                source = copy.deepcopy(source)
            if source is self.source:
                raise InputError(
                    f"{name_of(source)} has a reset() method, so each UE and each environment needs a copy "
                    "of it, but it cannot be copied. Give each UE a separate instance by name in per_agent, "
                    "and run one environment at a time."
                )
        return Actor(source, self.deterministic)

    def begin(self) -> None:
        """Clear the actor's memory at the start of an episode."""
        self.state = None
        if self.resets:
            self._reset()

    def __call__(self, observation: Any, starts: np.ndarray | None, action_masks: Any = None) -> Any:
        """Return the output without any recurrent state. `starts` is SB3's `episode_start`."""
        if self._module is not None:  # a method other than `__call__` runs no forward hook
            hold_in_eval_mode(self._module)
        keywords = {}
        if self.takes:
            given = zip(_KEYWORDS, (self.state, starts, self.deterministic, action_masks), strict=True)
            keywords = {k: v for k, v in given if k in self.takes and (v is not None or k in self._needs)}
        try:
            output = self._call(observation, **keywords)
        except TypeError:
            check_takes("policy", self._call, "observation", **keywords)
            raise
        if isinstance(output, tuple) and len(output) == 2 and ("state" in self.takes or output[1] is None):
            output, self.state = output
        return output

    def mixes_batch(self, observations: Any, prepare: Callable[[Any], Any] = np.asarray) -> bool:
        """Whether the action for one observation depends on the others in the batch.

        This is false for a random policy. Call it after scoring, since it advances the policy's generators.
        """

        def even_actions(batch: np.ndarray) -> np.ndarray:
            output = Actor(self.source, self.deterministic)(prepare(batch.copy()), np.ones(len(batch), bool))
            return np.array(as_numpy(first_of_pair(output)), float)[::2]

        if isinstance(observations, np.ndarray) and not self.resets:
            altered = observations.copy()
            altered[1::2] = altered[0]
            with suppress(Exception):  # this check must not make scoring fail
                before, after, again = map(even_actions, (observations, altered, observations))
                return np.array_equal(before, again) and not np.allclose(before, after, 0, 1e-5)
        return False
