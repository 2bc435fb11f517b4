"""The named arrays of a file, and the choice of the one that holds the gains."""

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
    """An array that need not be in memory. `first(axis, count)` reads its beginning along one axis.

    Attributes:
        variable: its name, in a file that can hold several.
        from_matlab: MATLAB leaves out last axes of length 1.
        axes: what the file's own labels call each axis, or None for one that they do not name.
        unit: the text that the file gives as the unit of the values.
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
        shapes: its shape or, for a container, those of the arrays in it. None if they cannot be known.
        refusal: why it cannot be read as gains, and the fix, as the rest of a sentence about it.
        identity: what the names of one and the same array have in common.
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
    """Return the axis that a label such as "Rx 3" or "transmitters" belongs to, if it tells."""
    for axis, words in _AXIS_WORDS.items():
        if re.fullmatch(rf"({words})s?[\W_]*(id|idx|index|\d*)", str(label).lower()):
            return axis
    return None


def _is_square(shape: Shape) -> bool:
    return any(size > 1 and shape.count(size) > 1 for size in shape)


def _like_gains(variables: Mapping[str, Variable]) -> list[str]:
    """Return the entries with two equal axes, and those that stack such a matrix."""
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
    """Return the name of the array that was asked for, or else `gains`, or else the only square one."""
    wanted = "gains" if variable is None else variable.strip().lstrip("/")
    loose = wanted.lower().replace(".", "/")  # MATLAB writes a struct's field as s.gains
    named = [name for name in variables if name == wanted] or [
        name for name in variables if f"/{name}".lower().replace(".", "/").endswith(f"/{loose}")
    ]
    if variable is not None and not named:
        raise InputError(unknown("variable", variable, list(variables)[:20]))
    unseen = [name for name, entry in variables.items() if entry.shapes is None]
    found = _without_aliases(named or _like_gains(variables) or list(variables), variables)
    if len(found) != 1:
        listed = ", ".join(f"{name} {next(iter(variables[name].shapes or ()), '')}" for name in found[:10])
        raise InputError(
            f"it holds {listed or 'no array'}; name one array 'gains', or choose it with variable "
            "(--variable)."
        )
    if refusal := variables[found[0]].refusal:
        raise InputError(f"{found[0]} {refusal}")
    if unseen and not named:
        warnings.warn(
            f"{found[0]} is read as the gains, but the file also holds {', '.join(unseen[:10])}, which "
            "cannot be opened; confirm the choice with variable (--variable).",
            stacklevel=2,
        )
    return found[0]
