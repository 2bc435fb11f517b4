"""The named arrays in a file, and the selection of the array that holds the gains."""

import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from d2d_gym.support.errors import InputError, unknown

Shape = tuple[int, ...]
_AXIS_WORDS = {
    "drop": "drop|episode|run|trial|snapshot|sample|reali[sz]ation",
    "step": r"step|slot|frame|tti|time(?:[\W_]*(?:stamp|step|slot))?(?:[\W_]+m?s)?",
    "channel": "channel|subchannel|sub_?band",
    "tx": "tx|transmitter",
    "rx": "rx|receiver",
}


class Stored(NamedTuple):
    """An array that may still be on disk. `first(axis, count)` reads `count` leading entries of an axis.

    Attributes:
        variable: the array's name, if the file can hold several arrays.
        from_matlab: whether the array is from MATLAB, which omits trailing axes of length 1.
        axes: the name that the file's labels give each axis, or None for an unnamed axis.
        unit: the unit of the values, as written in the file.
    """

    shape: Shape
    first: Callable[[int, int], np.ndarray]
    variable: str | None = None
    from_matlab: bool = False
    axes: tuple[str | None, ...] = ()
    unit: str = ""


class Variable(NamedTuple):
    """An entry of a file.

    Attributes:
        shapes: the entry's shape or, for a container, the shapes of its arrays. None if they are unknown.
        refusal: why the entry cannot be read as gains, and the fix. In a message it follows the entry's name.
        identity: a key that is equal for all names of the same array.
    """

    shapes: list[Shape] | None
    refusal: str = ""
    identity: Hashable = None


def beginning(axis: int, count: int) -> tuple[slice, ...]:
    return *[slice(None)] * axis, slice(count)


def field_shapes(shape: Shape, dtype: np.dtype) -> list[Shape]:
    """Return the shape of each field in an array of records. Any other array has none."""
    return [shape + dtype[field].shape for field in dtype.names or ()]


def in_memory(array: np.ndarray) -> Stored:
    return Stored(array.shape, lambda axis, count: array[beginning(axis, count)])


def axis_named(label: object) -> str | None:
    """Return the axis that a label such as "Rx 3" or "transmitters" refers to, or None."""
    for axis, words in _AXIS_WORDS.items():
        if re.fullmatch(rf"({words})s?[\W_]*(id|idx|index|\d*)", str(label).lower()):
            return axis
    return None


def _is_square(shape: Shape) -> bool:
    return any(size > 1 and shape.count(size) > 1 for size in shape)


def _like_gains(variables: Mapping[str, Variable]) -> list[str]:
    """Return the names of entries that have two equal axes, or that are a stack of such matrices."""
    shapes = [(name, shape) for name, entry in variables.items() for shape in entry.shapes or ()]
    sides = {shape[0] for _, shape in shapes if len(shape) == 2 and _is_square(shape) and shape[0] > 3}

    def is_stack(shape: Shape) -> bool:
        return len(shape) == 2 and shape[1] in sides and shape[0] > shape[1] and not shape[0] % shape[1]

    return [*dict.fromkeys(name for name, shape in shapes if _is_square(shape) or is_stack(shape))]


def _without_aliases(names: list[str], variables: Mapping[str, Variable]) -> list[str]:
    """Return the first name of each array."""
    first: dict[Hashable, str] = {}
    for name in names:
        first.setdefault(variables[name].identity or name, name)
    return [*first.values()]


def pick(variables: Mapping[str, Variable], variable: str | None) -> str:
    """Return the name of the requested array. The default is `gains`, or else the only square array."""
    wanted = "gains" if variable is None else variable.strip().lstrip("/")
    loose = wanted.lower().replace(".", "/")  # MATLAB writes a struct's field as s.gains
    named = [name for name in variables if name == wanted] or [
        name for name in variables if f"/{name}".lower().replace(".", "/").endswith(f"/{loose}")
    ]
    if variable is not None and not named:
        raise InputError(unknown("variable", variable, list(variables)[:20]))
    unreadable = [name for name, entry in variables.items() if entry.shapes is None]
    candidates = _without_aliases(named or _like_gains(variables) or list(variables), variables)
    if len(candidates) != 1:
        listed = ", ".join(
            f"{name} {next(iter(variables[name].shapes or ()), '')}" for name in candidates[:10]
        )
        raise InputError(
            f"the file holds {listed or 'no array'}. Name one array 'gains', or choose an array with "
            "variable (--variable)."
        )
    if refusal := variables[candidates[0]].refusal:
        raise InputError(f"{candidates[0]} {refusal}")
    if unreadable and not named:
        warnings.warn(
            f"{candidates[0]} is read as the gains, but the file also holds {', '.join(unreadable[:10])}, "
            "which cannot be opened. Confirm the choice with variable (--variable).",
            stacklevel=2,
        )
    return candidates[0]
