"""A grid of settings: its points, and the lines that a figure draws through them."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from d2d_gym.reports.labels import Label, in_words
from d2d_gym.reports.line_plots import Point
from d2d_gym.scoring.intervals import Interval
from d2d_gym.support.errors import InputError, brief, check_int

MAX_POINTS = 100_000
Settings = Mapping[str, Any]


def _count(key: str, values: Any) -> int:
    is_list = isinstance(values, Sequence | Mapping) or (isinstance(values, np.ndarray) and values.ndim > 0)
    try:
        count = len(values) if is_list and not isinstance(values, str) else 0
    except OverflowError:
        raise InputError(
            f"The grid's {key} is {brief(values)}; a grid has at most {MAX_POINTS:,} points."
        ) from None
    if not count:
        raise InputError(f"The grid's {key} is {brief(values)}; give a list of one or more values.")
    return count


def _plain(values: Any) -> list[Any]:
    listed = values.values() if isinstance(values, Mapping) else values
    return [each.item() if isinstance(each, np.generic) else each for each in listed]


def _shown(values: Any) -> list[Any]:
    """Return each value's label, or else the value. Non-numbers that print identically are numbered."""
    plain = _plain(values)
    is_labelled = isinstance(values, Mapping)
    shown = [Label(in_words(label)) for label in values] if is_labelled else plain
    counts = Counter(texts := list(map(in_words, shown)))
    occurrences = Counter[str]()
    for index, text in enumerate(texts):
        if counts[text] > 1 and not isinstance(shown[index], Real):
            occurrences[text] += 1
            shown[index] = Label(f"{text} ({occurrences[text]})")
    return shown


def points_of(grid: Any, as_shown: bool = False) -> list[dict[str, Any]]:
    """Return every combination of the grid's values, or of their labels. The last key varies fastest."""
    if not isinstance(grid, Mapping):
        raise InputError(f'grid is {brief(grid)}; give a dict of lists, such as {{"num_d2d": [4, 8, 16]}}.')
    check_int("The number of points", math.prod(itertools.starmap(_count, grid.items())), 1, MAX_POINTS)
    by_key = map(_shown if as_shown else _plain, grid.values())
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*by_key)]


def lines_through(
    key: str, rows: Iterable[tuple[str, Settings, float | None, Interval]]
) -> dict[str, list[Point]]:
    """Group (policy, point, mean, interval) tuples into lines along the setting `key`.

    There is one line for each policy and each combination of the other settings.
    """
    lines = defaultdict[str, list[Point]](list)
    for policy, point, mean, interval in rows:
        others = [f"{name}={in_words(value)}" for name, value in point.items() if name != key]
        lines[", ".join([policy, *others])].append(Point(point.get(key, policy), mean, interval))
    return dict(lines)
