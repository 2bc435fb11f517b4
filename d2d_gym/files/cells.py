"""Parse the numbers in the table cells of a text file."""

import re
from collections.abc import Iterable, Sequence

import numpy as np


def as_number(cell: str) -> complex | None:
    """Return a cell's real or complex value, as NumPy, MATLAB or R write it, or None for text."""
    text = cell.replace(",", ".")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        text = text.strip("()").replace(" ", "").replace("+-", "-")
    try:
        return complex(text[:-1] + "j") if re.search(r"[\d.][ij]$", text, re.IGNORECASE) else None
    except ValueError:
        return None


def has_number(cells: Iterable[str]) -> bool:
    return any(as_number(cell) is not None for cell in cells)


def whole_numbers(cells: Sequence[str]) -> np.ndarray | None:
    values: list[float] = []
    for value in map(as_number, cells):
        if not isinstance(value, float) or not value.is_integer() or value < 0:
            return None
        values.append(value)
    return np.array(values)
