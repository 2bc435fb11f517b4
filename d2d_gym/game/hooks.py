"""Code shared by `Dynamics` and `Controls`: random numbers, validation, and descriptions for reports."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from d2d_gym.radio import draws
from d2d_gym.support.errors import InputError, brief, check_int, check_size, import_object, reference_to

MAX_DRAWS = 10**6
Shape = int | Sequence[int] | None


class Draws:
    """The source of random numbers that is passed to the methods of a `Dynamics` or of `Controls`.

    Each call returns new numbers. They are derived from each drop's random key and the current step, so every
    policy sees the same numbers, whatever the batch size.

    Attributes:
        shape: the numbers of drops and UEs, (drops, U).
    """

    def __init__(self, keys: np.ndarray, steps: np.ndarray, num_ues: int, calls: int = 0) -> None:
        self._keys = keys
        self._steps = steps
        self._calls = calls
        self.shape = len(keys), num_ues

    def uniform(self, n: int = 1, *, shape: Shape = None) -> np.ndarray:
        """Draw uniform numbers on (0, 1), of shape (drops, U, n), or `(drops, *shape)` with `shape`."""
        return self._draw(n, shape, is_normal=False)

    def normal(self, n: int = 1, *, shape: Shape = None) -> np.ndarray:
        """Draw standard normal numbers, of shape (drops, U, n), or `(drops, *shape)` with `shape`."""
        return self._draw(n, shape, is_normal=True)

    def _draw(self, n: int, shape: Any, is_normal: bool) -> np.ndarray:
        if shape is None:
            sizes = [self.shape[1], check_int("The number of draws for each UE", n, 0, MAX_DRAWS)]
        else:
            listed = shape if isinstance(shape, Sequence) else [shape]
            sizes = [check_int("Each entry of shape", size, 0, MAX_DRAWS) for size in listed]
        check_size("The array of random numbers", (len(self._keys), *sizes), "Draw fewer numbers per call.")
        self._calls += 1
        # Extending the first axis keeps the earlier numbers, so a sweep over its length stays paired.
        matrix = math.prod(sizes[:1]), math.prod(sizes[1:])
        numbers = draws.per_ue(self._keys, self._steps, self._calls, matrix, is_normal)
        return numbers.reshape(len(numbers), *sizes)


class Hook:
    """The base of the classes that users subclass to extend the model."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_parameters(self)})"


H = TypeVar("H", bound=Hook)


def _in_words(value: Any) -> str:
    if isinstance(value, np.ndarray | list | tuple) and (len(repr(value)) > 60 or "\n" in repr(value)):
        content = value.tolist() if isinstance(value, np.ndarray) else value
        return f"<values {hashlib.sha256(repr(content).encode()).hexdigest()[:8]}>"
    # The default repr holds an address, which differs from one process to the next.
    return reference_to(value) if " at 0x" in repr(value) else repr(value)


def _parameters(hook: Hook) -> str:
    names = [*vars(hook), *getattr(hook, "__slots__", ())]
    public = [name for name in names if not name.startswith("_") and hasattr(hook, name)]
    return ", ".join(f"{name}={_in_words(getattr(hook, name))}" for name in public)


def describe(hook: Hook | None) -> str | None:
    """Return a hook's name for reports and runs: `module:Class`, with any public attributes in brackets."""
    if hook is None:
        return None
    parameters = _parameters(hook)
    return f"{reference_to(hook)}({parameters})" if parameters else reference_to(hook)


def class_in(description: str) -> str:
    """Return the `module:Class` of a result of `describe`."""
    return description.partition("(")[0]


def _imported(setting: str, base: type[Hook], text: str) -> Any:
    """Import the object named by `module:name` or by a result of `describe`. A class is instantiated."""
    imported = import_object(class_in(text))
    if not (isinstance(imported, type) and issubclass(imported, base)):
        return imported
    fix = "Pass the object itself, or refer to an instance as module:name"
    try:
        hook = imported()
    except Exception as error:
        raise InputError(
            f"{setting} is {brief(text)}, but creating an instance without arguments failed ({error}). {fix}."
        ) from None
    if text != class_in(text) and describe(hook) != text:
        raise InputError(
            f"{setting} is {brief(text)}, but calling the class without arguments gives {hook!r}. {fix}."
        )
    return hook


def check_hook(setting: str, value: Any, base: type[H], required: str, usage: str) -> H | None:
    """Validate a setting, and return it as an instance of `base` that overrides the `required` method."""
    if isinstance(value, str) and ":" in value:
        value = _imported(setting, base, value)
    if value is None:
        return None
    if isinstance(value, type) and issubclass(value, base):
        raise InputError(f"{setting} is the class {value.__name__}; pass an instance: {value.__name__}().")
    if not isinstance(value, base):
        raise InputError(
            f"{setting} is {brief(value)}; pass an instance of a subclass of d2d_gym.{base.__name__}."
        )
    if not overrides(value, base, required):
        raise InputError(f"{reference_to(value)}, given as {setting}, has no method {required}{usage}.")
    return value


def overrides(hook: Hook, base: type[Hook], method: str) -> bool:
    """Whether a user's object overrides a method of its base class."""
    return getattr(getattr(hook, method), "__func__", None) is not getattr(base, method)
