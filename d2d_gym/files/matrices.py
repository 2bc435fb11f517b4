"""Read a matrix of numbers from a text file, with an optional title, header and label columns."""

import csv
import re

import numpy as np

from d2d_gym.files.cells import as_number, has_number
from d2d_gym.files.labels import arrange, count_labels, is_header, labels_first, without_remarks
from d2d_gym.files.variables import Stored
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.units import parse_number

# A spreadsheet's error, such as #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
_MISSING_HINT = "For a missing link, write a gain of 0, or -inf dB"
Row = tuple[int, list[str]]


def _rows(text: str) -> tuple[str, list[Row]]:
    """Return the delimiter, and the rows with their line numbers."""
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
    return delimiter, rows


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the header, which may be empty, and the rows below it. Any title is left out."""
    width = next((len(cells) for _, cells in reversed(rows) if has_number(cells)), 0)
    header: list[str] = []
    for index, (_, cells) in enumerate(rows):
        if has_number(cells) and (len(cells) == width or as_number(cells[0]) is not None):
            if is_header(cells, [cells for _, cells in rows[index + 1 :]]):
                header = cells
                index = index + 1
            # R leaves out the cell above its row names, and repeats the header when it appends.
            header = [""] * (len(header) == width - 1 > 0) + header
            body = [row for row in rows[index:] if has_number(row[1]) or row[1] not in (header, header[1:])]
            return header * (len(header) == width), body
        header = cells
    return [], []


def _value(line: int, cell: str, decimal_comma: bool) -> complex:
    value = as_number(cell)
    if value is None or (decimal_comma and "." in cell):
        fix = f"a number, with no unit. {_MISSING_HINT}" if value is None else "one decimal mark throughout"
        raise InputError(f"row {line} holds {brief(cell)}; write {fix}.")
    return value if decimal_comma or isinstance(value, complex) else parse_number(f"row {line}", cell)


def parse_matrix(text: str) -> Stored:
    """Parse a matrix delimited by commas, semicolons, tabs or spaces.

    With any delimiter other than a comma, a comma is a decimal mark.
    """
    delimiter, rows = _rows(text)
    kept, unit = without_remarks([cells for _, cells in rows])
    header, rows = _split_header([(number, [*cells]) for (number, _), cells in zip(rows, kept, strict=True)])
    if not rows:
        raise InputError("the file contains no numbers. Save a matrix with a row for each transmitter.")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"row {number} has {len(cells)} cells, but row {rows[0][0]} has {len(rows[0][1])}. "
                f"Fill every cell. With decimal commas, separate the cells by semicolons. {_MISSING_HINT}."
            )
    heads, table = labels_first(header, [cells for _, cells in rows])
    count = count_labels(heads, table)
    commas = delimiter != "," and any("," in cell for cells in table for cell in cells[count:])
    numbered = zip((number for number, _ in rows), table, strict=True)
    matrix = np.array(
        [[_value(number, cell, commas) for cell in cells[count:]] for number, cells in numbered]
    )
    labels = [[cells[column] for cells in table] for column in range(count)]
    return arrange(matrix, heads, labels)._replace(unit=unit)
