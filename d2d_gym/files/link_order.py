"""Check the order of a matrix's links against its row and column labels."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from d2d_gym.files.cells import whole_numbers
from d2d_gym.support.errors import InputError, brief

_PAIR = re.compile(r"(?<![a-z])(d2d|due|pair|v2v)(?![a-z])", re.IGNORECASE)
_CELLULAR = re.compile(r"(?<![a-z])(cell(ular)?|cue?|bs|[eg]nb|v2i)(?![a-z])", re.IGNORECASE)


def _roles(labels: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return the indices of the labels that name a pair, and of the labels that name a cellular link."""
    pairs = [index for index, label in enumerate(labels) if _PAIR.search(label)]
    return pairs, [
        index for index, label in enumerate(labels) if _CELLULAR.search(label) and index not in pairs
    ]


def _numbers_in(labels: Sequence[str]) -> list[float] | None:
    """Return the numbers in labels that differ only by number, such as tx0 and tx1, or else None."""
    if (numbers := whole_numbers(labels)) is not None:
        return [*numbers]
    matches = [re.fullmatch(r"(.*?)(\d{1,9})", label) for label in labels]
    parts = [match.groups() for match in matches if match]
    is_alike = len(parts) == len(labels) and len({prefix for prefix, _ in parts}) == 1
    return [float(number) for _, number in parts] if is_alike else None


def check_order(rows: Sequence[str], columns: Sequence[str]) -> None:
    """Check that the rows and columns list the links in the same order. Missing labels are accepted."""
    by_row = _numbers_in(rows)
    by_column = _numbers_in(columns)
    same_links = sorted(rows) == sorted(columns) and [*rows] != [*columns]
    if same_links or (by_row and by_column and (np.argsort(by_row) != np.argsort(by_column)).any()):
        raise InputError(
            f"the rows are in the order {brief(', '.join(rows))}, but the columns are in the order "
            f"{brief(', '.join(columns))}. Use the same order, so that the direct gains are on the diagonal."
        )
    for labels in rows, columns:
        pairs, cellular = _roles(labels)
        if pairs and cellular and cellular[0] < pairs[-1]:
            raise InputError(
                f"{brief(labels[cellular[0]])} comes before {brief(labels[pairs[-1]])}. Put the pairs first "
                "and the cellular links last, in both the rows and the columns."
            )
    for labels in rows, columns:
        by_role = (_numbers_in([labels[index] for index in indices]) for indices in _roles(labels))
        if any(numbers and numbers != sorted(numbers) for numbers in (_numbers_in(labels), *by_role)):
            warnings.warn(
                f"Links are read in the file's order, {brief(', '.join(labels))}. To read them in "
                "numerical order, sort the rows and the columns.",
                stacklevel=2,
            )
            return
