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
    "placement": "placement(rng, config), and returns a Layout",
    "mobility": "mobility(layout, rng, config), and returns a Layout",
    "path loss": "path_loss(tx_m, rx_m) on arrays of shape (..., 2), and returns dB of shape (...)",
    "loader": "function(path), and returns a policy",
    "dynamics' start": "start(config, draws), and returns the state, shape (drops, UEs, n)",
    "dynamics' terms": "terms(state, config), and returns a dict of arrays of shape (drops, UEs)",
    "dynamics' advance": "advance(state, move, config, draws), and returns the next state",
    "dynamics' observe": "observe(state, config), and returns shape (drops, UEs, features)",
    "controls' start": "start(positions, config, draws), and returns the state, with the drops first",
    "controls' gains": "gains(state, controls, gains, config), and returns shape (drops, K, L, L)",
    "controls' advance": "advance(state, move, config, draws), and returns the next state",
    "controls' observe": "observe(state, config), and returns shape (drops, owners, features)",
    "controls' default": "default(state, config, draws), and returns shape (drops, owners, size)",
    "function of with_controls": "function(state, gains, config), and returns shape (drops, owners, size)",
    "link model": "link(link), and returns each link's rate in bit/s/Hz, shape (drops, K, L)",
    "objective": "objective(move), and returns each UE's utility, shape (drops, UEs)",
}


class InputError(ValueError):
    """The error for a value or file that cannot be used. Its message names the value and the fix.

    Example:
        >>> try:
        ...     d2d_gym.CellConfig(num_d2d=0)
        ... except d2d_gym.InputError as error:
        ...     print(error)
        num_d2d is 0; use a whole number from 1 to 5,000.
    """


class ArgumentsError(InputError, TypeError):
    """A mistyped keyword or a wrong number of arguments, for which Python itself raises `TypeError`."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def brief(value: object) -> str:
    """Return `repr(value)`, cut to fit in a message."""
    try:
        text = repr(value)
    except (RecursionError, ValueError):  # nested too deeply, or with too many digits
        text = f"a huge {type(value).__name__}"
    return text if len(text) <= 80 else text[:77] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the message for a name that is not among `known`. It suggests the nearest one."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
    return f"Unknown {kind} {brief(name)}. {hint}"


def check_keywords(given: Iterable[str], known: Iterable[str], in_python: bool = False) -> None:
    """Refuse any name that is not `known`.

    `in_python` adds Python's own words, by which libraries find out which keywords an env takes.
    """
    names = list(known)
    for name in given:
        if name not in names:
            words = f"Got an unexpected keyword argument {brief(name)}. " if in_python else ""
            raise ArgumentsError(words + unknown("setting", name, names))


def check_choice(kind: str, value: object, known: Iterable[str]) -> str:
    """Return `value` as `known` spells it, whatever its letter case, or refuse it."""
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
    """Refuse an array that is too large, before it is allocated."""
    size = math.prod(shape)
    if size > MAX_VALUES:
        raise InputError(f"{what} would hold {size:,} values; the limit is {MAX_VALUES:,}. {fix}")


def require_extra(job: str) -> None:
    """Refuse a job whose modules are missing. Each asks only for the part of an extra that it imports."""
    extra, *modules = _NEEDS[job]
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f'This needs {module}, from the "{extra}" extra (d2d-gym[{extra}]). '
                f'In the checkout, run: pip install ".[{extra}]"'
            )


@contextmanager
def importing_from(directory: str) -> Iterator[None]:
    """Let a block import the modules in `directory`, after all others."""
    sys.path.append(directory)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(directory)]


def import_object(reference: str) -> Any:
    """Import what `module:attribute` names. Modules in the working directory are found too."""
    module_name, _, attribute = reference.partition(":")
    try:
        with importing_from(os.getcwd()):
            found = importlib.import_module(module_name.removesuffix(".py"))
            for part in attribute.split("."):
                found = getattr(found, part)
    except MissingExtraError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot load {reference!r} ({type(error).__name__}: {error}). "
            "Write module:attribute, for a module that imports from this directory."
        ) from error
    return found


def import_if_named(value: Any) -> Any:
    """Return the object that a text of the form `module:attribute` names. Other values are unchanged."""
    return import_object(value) if isinstance(value, str) and ":" in value else value


def reference_to(function: Any) -> str:
    """Return the `module:attribute` name under which reports and runs record a user's callable."""
    owner = function if hasattr(function, "__qualname__") else type(function)
    return f"{owner.__module__}:{owner.__qualname__}"


def call_users(kind: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function. If it fails, raise an `InputError` that names it and the line."""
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
        where = "".join(f" at line {each.lineno} of {os.path.basename(each.filename)}" for each in frames[:1])
        raise InputError(
            f"The {kind} {reference_to(function)} failed{where} ({type(error).__name__}: {error}). "
            f"It is called as {_CALLED_AS[kind]}."
        ) from error
