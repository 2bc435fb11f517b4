"""Dataclass fields for settings. Each declares its default, its check and its tags in one place."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from d2d_gym.support.errors import InputError, brief, check_choice, check_float, check_int, import_if_named
from d2d_gym.support.units import parse_power_w

Check = Callable[[str, Any], Any]


class Tag(enum.Enum):
    """A property of a setting, by which other modules select groups of settings."""

    CODE = "the value may refer to a user's code"
    EVERYDAY_WORD = "the name is a common word, so a file's title may begin with it"
    CHANNEL = "the setting is only used to draw gains"
    GEOMETRY = "the setting gives the size or shape of a placement"
    FADING = "the setting has no effect without fading"
    SITES = "the setting arranges the base stations"
    SIZE = "the setting determines the shape of the joint observation"
    PART = "any value other than the default enables a `Part`"
    LINK = "the setting belongs to the link model"
    ACTION = "the setting determines the action space"
    TRAINING = "the setting affects training, but not the score"
    OBJECTIVE = "the setting determines how an outcome is scored"
    SCORED = "a user's loop is run with the scoring scenario's value, not its own environment's"


def setting(default: Any, *tags: Tag, check: Check | None = None, **facts: Any) -> Any:
    """Return a dataclass field with tags. `check(name, value)` returns the value to store, or raises."""
    return dataclasses.field(default=default, metadata={"tags": tags, "check": check, **facts})


def number(default: float | None, low: float, high: float, *tags: Tag, per: str | None = None) -> Any:
    """Return a field for a number in a range. A power in watts may also be text, such as "23 dBm".

    If the field also accepts one value per UE, `per` names the setting that gives the number of UEs.
    """

    def check(name: str, value: Any) -> float:
        is_power = isinstance(value, str) and name.endswith("_w")
        return check_float(name, parse_power_w(name, value) if is_power else value, low, high)

    return setting(default, *tags, check=check, per=per)


def integer(default: int | None, low: int, high: int, *tags: Tag) -> Any:
    return setting(default, *tags, check=functools.partial(check_int, low=low, high=high))


def flag(default: bool, *tags: Tag) -> Any:
    def check(name: str, value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {brief(value)}; use true or false.")
        return bool(value)

    return setting(default, *tags, check=check)


def choice(default: str | None, known: Collection[str], *tags: Tag) -> Any:
    """Return a field for a name in `known`. With `Tag.CODE`, a function or `module:name` is valid too."""

    def check(name: str, value: Any) -> Any:
        value = import_if_named(value) if Tag.CODE in tags else value
        return value if Tag.CODE in tags and callable(value) else check_choice(name, value, known)

    return setting(default, *tags, check=check)


def check_fields(settings: Any) -> None:
    """Replace each field of a frozen dataclass by its checked value. A default of None needs no check."""
    for field in dataclasses.fields(settings):
        name = field.name
        value = getattr(settings, name)
        check = field.metadata.get("check")
        if check is None or (value is None and field.default is None):
            continue
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if (per := field.metadata.get("per")) is None or not isinstance(value, list | tuple):
            value = check(name, value)
        elif len(value) == getattr(settings, per):
            value = tuple(check(name, each) for each in value)
        else:
            raise InputError(
                f"{name} has {len(value)} values, but {per} is {getattr(settings, per)}; "
                "give one value, or one per UE."
            )
        object.__setattr__(settings, name, value)


@functools.cache
def defaults_of(kind: Any) -> dict[str, Any]:
    """Return the default of each field of a dataclass, by name."""
    return {field.name: field.default for field in dataclasses.fields(kind)}


@functools.cache
def tagged(kind: Any, tag: Tag) -> tuple[str, ...]:
    """Return the names of a dataclass's fields that have the tag, in their order."""
    return tuple(field.name for field in dataclasses.fields(kind) if tag in field.metadata.get("tags", ()))
