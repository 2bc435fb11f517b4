"""What the labels of a matrix say of the order of its links."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from d2d_gym.files.cells import whole_numbers
from d2d_gym.support.errors import InputError, brief

_PAIR = re.compile(r"(?<![a-z])(d2d|due|pair|v2v)(?![a-z])", re.IGNORECASE)
_CELLULAR = re.compile(r"(?<![a-z])(cell(ular)?|cue?|bs|[eg]nb|v2i)(?![a-z])", re.IGNORECASE)


def _roles(labels: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return the places of the labels that name a pair, and of those that name a cellular link."""
    pairs = [at for at, label in enumerate(labels) if _PAIR.search(label)]
    return pairs, [at for at, label in enumerate(labels) if _CELLULAR.search(label) and at not in pairs]


def _numbers_in(labels: Sequence[str]) -> list[float] | None:
    """Return the numbers of labels that differ in nothing else, such as tx0 and tx1."""
    if (numbers := whole_numbers(labels)) is not None:
        return [*numbers]
    found = [re.fullmatch(r"(.*?)(\d{1,9})", label) for label in labels]
    parts = [match.groups() for match in found if match]
    is_alike = len(parts) == len(labels) and len({prefix for prefix, _ in parts}) == 1
    return [float(number) for _, number in parts] if is_alike else None


def check_order(rows: Sequence[str], columns: Sequence[str]) -> None:
    """Check that each link has the same place among the rows and the columns. No labels are no objection."""
    by_row = _numbers_in(rows)
    by_column = _numbers_in(columns)
    same_links = sorted(rows) == sorted(columns) and [*rows] != [*columns]
    if same_links or (by_row and by_column and (np.argsort(by_row) != np.argsort(by_column)).any()):
        raise InputError(
            f"its rows are in the order {brief(', '.join(rows))}, and its columns in the order "
            f"{brief(', '.join(columns))}; sort both alike, so that each link's own gain is on the diagonal."
        )
    for labels in rows, columns:
        pairs, cellular = _roles(labels)
        if pairs and cellular and cellular[0] < pairs[-1]:
            raise InputError(
                f"it has {brief(labels[cellular[0]])} before {brief(labels[pairs[-1]])}; put the pairs first "
                "and the cellular links last, in both the rows and the columns."
            )
    for labels in rows, columns:
        by_role = (_numbers_in([labels[at] for at in own]) for own in _roles(labels))
        if any(numbers and numbers != sorted(numbers) for numbers in (_numbers_in(labels), *by_role)):
            warnings.warn(
                f"Links are read in the file's order, {brief(', '.join(labels))}; if they are meant in the "
                "order of their numbers, sort the rows and the columns.",
                stacklevel=2,
            )
            return
