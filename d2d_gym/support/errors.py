"""The error for bad input, and the checks that raise it."""

import difflib
import importlib
import importlib.util
import math
import numbers
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

# One array of 2**29 float64 values takes 4 GiB.
MAX_VALUES = 2**29
_NEEDS = {
    "torch": ("train", "torch"),
    "tensorboard": ("train", "tensorboard"),
    "sb3": ("train", "torch", "stable_baselines3"),
    "curves": ("train", "torch", "stable_baselines3", "tensorboard"),
    "train": ("train", "torch", "stable_baselines3", "tensorboard", "filelock"),
    "sweep": ("train", "torch", "stable_baselines3", "tensorboard", "filelock", "joblib"),
    "torchrl": ("torchrl", "torch", "torchrl"),
    "cluster": ("cluster", "distributed"),
}
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_CALLED_AS = {
    "placement": "placement(rng, config) and must return a Layout",
    "mobility": "mobility(layout, rng, config) and must return a Layout",
    "path loss": "path_loss(tx_m, rx_m) on arrays of shape (..., 2) and must return dB of shape (...)",
    "loader": "function(path) and must return a policy",
    "dynamics' start": "start(config, draws) and must return the state, shape (drops, UEs, n)",
    "dynamics' terms": "terms(state, config) and must return a dict of arrays of shape (drops, UEs)",
    "dynamics' advance": "advance(state, move, config, draws) and must return the next state",
    "dynamics' observe": "observe(state, config) and must return shape (drops, UEs, features)",
    "controls' start": "start(positions, config, draws) and must return the state, with the drops first",
    "controls' gains": "gains(state, controls, gains, config) and must return shape (drops, K, L, L)",
    "controls' advance": "advance(state, move, config, draws) and must return the next state",
    "controls' observe": "observe(state, config) and must return shape (drops, owners, features)",
    "controls' default": "default(state, config, draws) and must return shape (drops, owners, size)",
    "function of with_controls": "function(state, gains, config) and must return shape (drops, owners, size)",
    "link model": "link(link) and must return each link's rate in bit/s/Hz, shape (drops, K, L)",
    "objective": "objective(move) and must return each UE's utility, shape (drops, UEs)",
}


class InputError(ValueError):
    """Raised for an invalid value or file. The message names the value and says how to fix it.

    Example:
        >>> try:
        ...     d2d_gym.CellConfig(num_d2d=0)
        ... except d2d_gym.InputError as error:
        ...     print(error)
        num_d2d is 0; use a whole number from 1 to 5,000.
    """


class ArgumentsError(InputError, TypeError):
    """Raised for an unknown keyword or a wrong number of arguments. It is a `TypeError`, as in Python."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def brief(value: object) -> str:
    """Return `repr(value)`, truncated to fit in a message."""
    try:
        text = repr(value)
    except (RecursionError, ValueError):  # nested too deeply, or with too many digits
        text = f"a huge {type(value).__name__}"
    return text if len(text) <= 80 else text[:77] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the error message for a name that is not in `known`, with the closest match as a hint."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
    return f"Unknown {kind} {brief(name)}. {hint}"


def check_keywords(given: Iterable[str], known: Iterable[str], in_python: bool = False) -> None:
    """Raise an `ArgumentsError` for any name that is not in `known`.

    `in_python` adds Python's standard wording, which libraries parse to detect unsupported keywords.
    """
    names = list(known)
    for name in given:
        if name not in names:
            prefix = f"Got an unexpected keyword argument {brief(name)}. " if in_python else ""
            raise ArgumentsError(prefix + unknown("setting", name, names))


def check_choice(kind: str, value: object, known: Iterable[str]) -> str:
    """Return the name in `known` that matches `value`, ignoring case, or raise an `InputError`."""
    names = {name.lower(): name for name in known}
    if not isinstance(value, str) or value.strip().lower() not in names:
        raise InputError(unknown(kind, value, names.values()))
    return names[value.strip().lower()]


def check_int(name: str, value: Any, low: int, high: int) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= value <= high:
        raise InputError(f"{name} is {brief(value)}; use a whole number from {low:,} to {high:,}.")
    return int(value)


def check_float(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} is {brief(value)}; use a number from {low:g} to {high:g}.")
    return float(value)


def check_size(what: str, shape: Iterable[int], fix: str) -> None:
    """Raise an `InputError` if an array of this shape is too large. Call this before allocating it."""
    size = math.prod(shape)
    if size > MAX_VALUES:
        raise InputError(f"{what} would hold {size:,} values; the limit is {MAX_VALUES:,}. {fix}")


def require_extra(job: str) -> None:
    """Raise a `MissingExtraError` if a module that `job` imports is not installed."""
    extra, *modules = _NEEDS[job]
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f'This needs {module}, from the "{extra}" extra (d2d-gym[{extra}]). '
                f'In the checkout, run: pip install ".[{extra}]"'
            )


@contextmanager
def importing_from(directory: str) -> Iterator[None]:
    """Append `directory` to `sys.path` for the duration of a block."""
    sys.path.append(directory)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(directory)]


def import_object(reference: str) -> Any:
    """Import the object named by `module:attribute`. The working directory is searched too."""
    module_name, _, attribute = reference.partition(":")
    try:
        with importing_from(os.getcwd()):
            target = importlib.import_module(module_name.removesuffix(".py"))
            for part in attribute.split("."):
                target = getattr(target, part)
    except MissingExtraError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot load {reference!r} ({type(error).__name__}: {error}). "
            "Use the form module:attribute, with a module that can be imported from the working directory."
        ) from error
    return target


def import_if_named(value: Any) -> Any:
    """Import `value` if it is a string of the form `module:attribute`. Return other values unchanged."""
    return import_object(value) if isinstance(value, str) and ":" in value else value


def reference_to(function: Any) -> str:
    """Return the `module:attribute` name under which reports and runs record a user's callable."""
    owner = function if hasattr(function, "__qualname__") else type(function)
    return f"{owner.__module__}:{owner.__qualname__}"


def call_user_function(kind: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function. If it fails, raise an `InputError` with its name and the failing line."""
    try:
        return function(*args)
    except MemoryError:
        raise
    except Exception as error:
        frames = [
            each
            for each in traceback.extract_tb(error.__traceback__)
            if not each.filename.startswith(_PACKAGE)
        ]
        location = "".join(
            f" at line {each.lineno} of {os.path.basename(each.filename)}" for each in frames[:1]
        )
        raise InputError(
            f"The {kind} {reference_to(function)} failed{location} ({type(error).__name__}: {error}). "
            f"It is called as {_CALLED_AS[kind]}."
        ) from error
