"""What is known of a setting, kept beside its field."""

import dataclasses
import enum
import functools
from typing import Any


class Tag(enum.Enum):
    """A fact about a setting that code elsewhere needs."""

    CODE = "it may name a user's code"
    EVERYDAY_WORD = "the title of a file may begin with its name"
    CHANNEL = "it only serves to draw gains"
    GEOMETRY = "it gives the size or shape of a placement"
    FADING = "it has no effect without fading"
    SITES = "it arranges the base stations"
    SIZE = "it decides the shape of the joint observation"
    PART = "any value but its default switches on a part of the game"
    ACTION = "it decides which actions there are"
    TRAINING = "it shapes training, and changes no score"
    OBJECTIVE = "it decides what an outcome is worth in the score"
    SCORED = "a loop plays under the scored value, and not under that of its own env"


def setting(default: Any, *tags: Tag) -> Any:
    """Return a dataclass field with tags."""
    return dataclasses.field(default=default, metadata={"tags": tags})


def number(default: Any, low: float, high: float, *tags: Tag, per: str | None = None) -> Any:
    """Return a field with its range. `per` names the count of UEs, if it takes one value for each."""
    return dataclasses.field(default=default, metadata={"tags": tags, "range": (low, high), "per": per})


@functools.cache
def tagged(kind: Any, tag: Tag) -> tuple[str, ...]:
    """Return the names of a dataclass's fields that have the tag, in their order."""
    return tuple(field.name for field in dataclasses.fields(kind) if tag in field.metadata.get("tags", ()))
