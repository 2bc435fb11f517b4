"""The settings that a classical rule leaves to tuning."""

from typing import NamedTuple


class SearchRange(NamedTuple):
    """A setting's usual value and its range, which is searched on a log scale."""

    usual: float
    low: float
    high: float


def per_role(**ranges: SearchRange) -> dict[str, SearchRange]:
    return {f"{role}_{name}": bounds for name, bounds in ranges.items() for role in ("d2d", "cellular")}
