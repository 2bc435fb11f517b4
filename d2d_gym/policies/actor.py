"""Calling a user's model or function as their own loop does."""

import copy
import inspect
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.support.errors import InputError, brief

_MANY_OUT_OF_RANGE = 0.05


def is_model(source: Any) -> bool:
    """Whether it has SB3's `predict`, and says which spaces it was made for."""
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


def _as_numpy(answer: Any) -> Any:
    if isinstance(answer, Mapping):
        return {name: _as_numpy(value) for name, value in answer.items()}
    return answer.detach().cpu().numpy() if hasattr(answer, "detach") else answer


@dataclass
class Tally:
    """Counts the action values that lay outside their space."""

    values: int = 0
    outside: int = 0

    def add(self, answer: Any, low: Any = -1.0, high: Any = 1.0) -> None:
        try:
            values = np.asarray(list(answer.values()) if isinstance(answer, Mapping) else answer, float)
            self.outside += int(np.count_nonzero((values < low - 1e-6) | (values > high + 1e-6)))
        except (TypeError, ValueError):  # no action at all, which its check will say
            return
        self.values += values.size

    @property
    def note(self) -> str:
        if self.outside <= _MANY_OUT_OF_RANGE * self.values:
            return ""
        return (
            f"{self.outside / self.values:.0%} of its action values were out of range, and were clipped; "
            "if they are powers, convert watts with env.unwrapped.encode_powers"
        )


class Actor:
    """A function, or an object with `predict`. It is passed those of SB3's keywords that it takes.

    Attributes:
        state: the recurrent state that it last returned.
        deterministic: what a `predict` method is told; None leaves it at its default.
        resets: whether it keeps a memory of its own, which its `reset()` clears.
        remembers: whether it shows any sign of a memory.
    """

    def __init__(self, source: Any, deterministic: bool | None = True) -> None:
        if isinstance(source, type):
            raise InputError(f"{source.__name__} is a class; pass an instance of it.")
        self.source, self._call = source, getattr(source, "predict", source)
        if not callable(self._call):
            raise InputError(
                f"{brief(source)} is not a policy; pass a name, a path, an SB3 model or a function."
            )
        self.state: Any = None
        parameters = _parameters(self._call)[1:]
        self._takes = {parameter.name for parameter in parameters}
        self._needs = {parameter.name for parameter in parameters if _is_required(parameter)}
        if is_model(source) and any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            self._takes |= {"state", "episode_start", "deterministic"}
        is_predict = hasattr(source, "predict") or name_of(source) == "predict"
        self.deterministic = deterministic if is_predict else None
        self._reset = getattr(getattr(self._call, "__self__", source), "reset", None)
        self.resets = callable(self._reset) and not any(map(_is_required, _parameters(self._reset)))
        self.remembers = self.resets or bool(self._takes & {"state", "episode_start"})

    def another(self) -> "Actor":
        """The same policy with a memory of its own, for a further UE or cell."""
        source = self.source
        if self.resets:
            try:
                source = copy.deepcopy(source)
            except Exception:
                source = self.source
            if source is self.source:
                raise InputError(
                    f"{name_of(source)} has a reset(), so each UE and cell needs a copy of it, but it cannot "
                    "be copied; give each UE its own by name in per_agent, and play one cell at a time."
                )
        return Actor(source, self.deterministic)

    def begin(self) -> None:
        """Forget the last episode."""
        self.state = None
        if self.resets:
            self._reset()  # type: ignore[misc]

    def __call__(self, observation: Any, starts: np.ndarray | None) -> Any:
        """The action alone. `starts` tells, for each observation, whether it is an episode's first."""
        offered = {"state": self.state, "episode_start": starts, "deterministic": self.deterministic}
        keywords = {
            name: value
            for name, value in offered.items()
            if name in self._needs or (name in self._takes and value is not None)
        }
        answer = self._call(observation, **keywords)
        if isinstance(answer, tuple) and len(answer) == 2:
            action, state = _as_numpy(answer[0]), answer[1]
            # Two plain numbers are an action on two channels.
            if "state" in self._takes or np.ndim(action) or not isinstance(state, numbers.Number):
                self.state = state if "state" in self._takes else None
                return action
        return _as_numpy(answer)
