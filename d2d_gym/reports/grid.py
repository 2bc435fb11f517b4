"""A grid of settings: its points, and the lines that a figure draws through them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from d2d_gym.reports.line_plots import Point
from d2d_gym.scoring.intervals import Interval
from d2d_gym.support.errors import InputError, brief, check_int

MAX_POINTS = 100_000
Settings = Mapping[str, Any]


def points_of(grid: Any) -> list[dict[str, Any]]:
    """Return every combination of the grid's values. The last key changes fastest."""
    if not isinstance(grid, Mapping):
        raise InputError(f'grid is {brief(grid)}; give a dict of lists, such as {{"num_d2d": [4, 8, 16]}}.')
    for key, values in grid.items():
        is_list = isinstance(values, Sequence) or (isinstance(values, np.ndarray) and values.ndim > 0)
        if not is_list or isinstance(values, str) or not len(values):
            raise InputError(f"The grid's {key} is {brief(values)}; give a list of one or more values.")
    check_int("The number of points", math.prod(map(len, grid.values())), 1, MAX_POINTS)
    plain = ([each.item() if isinstance(each, np.generic) else each for each in own] for own in grid.values())
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*plain)]


def in_words(value: Any) -> str:
    return (
        str(getattr(value, "__name__", value)) if not isinstance(value, np.ndarray) else brief(value.tolist())
    )


def lines_through(
    key: str, rows: Iterable[tuple[str, Settings, float | None, Interval]]
) -> dict[str, list[Point]]:
    """Sort rows of a policy, a point, a mean and its interval into lines along `key`.

    There is a line for each policy and each value of the other keys.
    """
    lines = defaultdict[str, list[Point]](list)
    for policy, point, mean, interval in rows:
        others = [f"{name}={in_words(value)}" for name, value in point.items() if name != key]
        lines[", ".join([policy, *others])].append(Point(point.get(key, policy), mean, interval))
    return dict(lines)
