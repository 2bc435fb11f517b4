"""A matrix of numbers in a text file, with or without a title, a header and a column of labels."""

import csv
import itertools
import re

import numpy as np

from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.files import PathLike, read_text
from d2d_gym.support.units import parse_number

MAX_MATRIX_BYTES = 2**25
# A spreadsheet's error, such as #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
Row = tuple[int, list[str]]


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return "_" not in cell


def _are_labels(cells: list[str]) -> bool:
    """Whether the entries are all text, or count up from 0 or 1."""
    counts = ([str(number) for number in range(first, first + len(cells))] for first in (0, 1))
    return (len(cells) > 1 and cells in counts) or not any(map(_is_number, cells))


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a row is a title, or a header of words."""
    return not any(map(_is_number, cells)) or (len(cells) != width and not _is_number(cells[0]))


def _rows(text: str) -> tuple[str, list[Row]]:
    """Return the delimiter, and the rows below any title with their line numbers."""
    numbered = enumerate(text.split("\n"), 1)
    lines = [(n, line) for n, line in numbered if line.strip(' \t;,|"') and not _COMMENT.match(line)]
    last = "".join(line.strip(" \t;") for _, line in lines[-2:])
    delimiter = next((mark for mark in ";\t|," if mark in last), " ")
    rows: list[Row] = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line.rstrip(" \t;")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"row {number} is not CSV ({error}); check its quotes.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    width = next((len(cells) for _, cells in reversed(rows) if any(map(_is_number, cells))), 0)
    body = itertools.dropwhile(lambda row: _is_title(row[1], width), rows)
    return delimiter, list(body)


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop a header and a column of labels. Numbers count as labels only if that leaves whole squares."""
    header = rows[0][1]
    for skipped_rows, skipped_columns in ((1, 1), (1, 0), (0, 1)):
        body = [(number, cells[skipped_columns:]) for number, cells in rows[skipped_rows:]]
        width, corner = len(header) - skipped_columns, skipped_rows and skipped_columns
        if (
            body
            and width
            and len(body) % width == 0
            and (not skipped_rows or _are_labels(header[skipped_columns:]))
            and (not skipped_columns or _are_labels([cells[0] for _, cells in rows[skipped_rows:]]))
            and not (_is_number(header[0]) and (corner or len(rows) % len(header) == 0))
        ):
            return body
    if len(rows) > 1 and not any(_is_number(cells[0]) for _, cells in rows):
        raise InputError(
            f"beside its labels it has {len(rows)} rows and {len(header) - 1} columns; keep only a row for "
            "each transmitter and a column for each receiver."
        )
    return rows


def read_matrix(path: PathLike) -> np.ndarray:
    """Read a matrix split by commas, semicolons, tabs or blanks. With any but commas, a comma is decimal."""
    delimiter, rows = _rows(read_text(path, MAX_MATRIX_BYTES))
    if not rows:
        raise InputError("it holds no numbers; save a matrix with a row for each transmitter.")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"row {number} has {len(cells)} cells, and row {rows[0][0]} has {len(rows[0][1])}; "
                "fill every cell, and with decimal commas, separate the cells by semicolons."
            )
    rows = _without_labels(rows)
    commas = delimiter != "," and any("," in cell for _, cells in rows for cell in cells)
    matrix = np.empty((len(rows), len(rows[0][1])))
    for values, (number, cells) in zip(matrix, rows, strict=True):
        for column, cell in enumerate(cells):
            if not _is_number(cell) or (commas and "." in cell):
                fix = "one decimal mark throughout" if _is_number(cell) else "a real number, with no unit"
                raise InputError(f"row {number} holds {brief(cell)}; write {fix}.")
            values[column] = float(cell.replace(",", ".")) if commas else parse_number(f"row {number}", cell)
    return matrix
