"""The settings that a classical rule leaves to tuning."""

from typing import NamedTuple


class Knob(NamedTuple):
    """Where a search starts, and its range. It is searched on a log scale."""

    usual: float
    low: float
    high: float


def per_role(**knobs: Knob) -> dict[str, Knob]:
    return {f"{role}_{name}": knob for name, knob in knobs.items() for role in ("d2d", "cellular")}
