"""The labels around a matrix in a text file: which cells they are, and what they say of its axes."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from d2d_gym.files.variables import Stored, axis_named, in_memory
from d2d_gym.support.errors import InputError, brief

Table = Sequence[Sequence[str]]
_INDEX_HEADERS = re.compile(r"|index|idx|id|row|link|unnamed: 0", re.IGNORECASE)
_KEEP_SQUARES = "keep only a row for each transmitter and a column for each receiver."
# So many consecutive numbers are no gains, wherever they start.
_LONG_COUNT = 8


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


def _whole_numbers(cells: Sequence[str]) -> np.ndarray | None:
    values: list[float] = []
    for value in map(as_number, cells):
        if not isinstance(value, float) or not value.is_integer() or value < 0:
            return None
        values.append(value)
    return np.array(values)


def _are_text(cells: Sequence[str]) -> bool:
    return all(as_number(cell) is None for cell in cells)


def _are_counted(cells: Sequence[str]) -> bool:
    """Whether they count up as the numbers of rows do, or of rows within a matrix, or of matrices."""
    numbers = _whole_numbers(cells)
    if numbers is None or not len(numbers) or not (steps := numbers - numbers[0]).max():
        return False
    expected = np.arange(len(steps)) // np.argmax(steps != 0) % (steps.max() + 1)
    return (numbers[0] < 2 or steps.max() >= _LONG_COUNT) and np.array_equal(steps, expected)


def _names_labels(head: str) -> bool:
    """Whether a header's cell is one that stands above labels, and not above a receiver's gains."""
    axes = [axis_named(word) for word in re.split(r"\s*[/\\]\s*", head)]
    return bool(_INDEX_HEADERS.fullmatch(head)) or (all(axes) and not head[-1].isdigit())


def _may_be_gains(table: Table) -> bool:
    """Whether it is one square so small, or so made up, that its values may count up by chance."""
    return len(table) == len(table[0]) and (
        len(table) < 3 or _whole_numbers([*itertools.chain(*table)]) is not None
    )


def is_header(cells: Sequence[str], below: Table) -> bool:
    """Whether a first row that has numbers in it is a header."""
    if not below:
        return False
    corner = len([*itertools.takewhile(lambda cell: as_number(cell) is None, cells)])
    if corner and _names_labels(cells[0]) and _whole_numbers(cells[corner:]) is not None:
        return True
    names = cells[corner:]
    is_whole = len(cells) == len(below[0]) and not corner and _may_be_gains([cells, *below])
    return _are_counted(names) and len(set(names)) == len(names) and not is_whole


def labels_first(header: Sequence[str], table: Table) -> tuple[Sequence[str], Table]:
    """Move the columns that number the axes to the left, if there are several."""
    if len({axis_named(head) for head in header if _names_labels(head)} - {None}) < 2:
        return header, table
    order = sorted(range(len(header)), key=lambda column: not _names_labels(header[column]))
    return [header[column] for column in order], [[row[column] for column in order] for row in table]


def count_labels(header: Sequence[str], table: Table) -> int:
    """Return how many columns, from the left, hold labels."""
    height = len(table)
    width = len(table[0])

    def shows_labels(column: int) -> bool:
        cells = [row[column] for row in table]
        return (_are_text(cells) and height > 1) or (_are_counted(cells) and not _may_be_gains(table))

    def suggests_labels(column: int) -> bool:
        cells = [row[column] for row in table]
        is_named = bool(header) and _names_labels(header[column]) and _whole_numbers(cells) is not None
        return is_named or (_are_text(cells) and width == 2)

    labels = [*itertools.takewhile(lambda at: shows_labels(at) or suggests_labels(at), range(width - 1))]
    if not labels or not height % (width - len(labels)):
        return len(labels)
    if not height % width and not any(map(shows_labels, labels)):  # what looked like a header was a title
        return 0
    raise InputError(
        f"beside its labels it has {height} rows and {width - len(labels)} columns; {_KEEP_SQUARES}"
    )


def _numbers_in(labels: Sequence[str]) -> list[float] | None:
    """Return the numbers of labels that differ in nothing else, such as tx0 and tx1."""
    if (numbers := _whole_numbers(labels)) is not None:
        return [*numbers]
    found = [re.fullmatch(r"(\D*)(\d{1,9})", label) for label in labels]
    parts = [match.groups() for match in found if match]
    is_alike = len(parts) == len(labels) and len({prefix for prefix, _ in parts}) == 1
    return [float(number) for _, number in parts] if is_alike else None


def _check_order(rows: Sequence[str], columns: Sequence[str]) -> None:
    """Check that each link has the same place among the rows and the columns. No labels are no objection."""
    by_row = _numbers_in(rows)
    by_column = _numbers_in(columns)
    same_links = sorted(rows) == sorted(columns) and [*rows] != [*columns]
    if same_links or (by_row and by_column and (np.argsort(by_row) != np.argsort(by_column)).any()):
        raise InputError(
            f"its rows are in the order {brief(', '.join(rows))}, and its columns in the order "
            f"{brief(', '.join(columns))}; sort both alike, so that each link's own gain is on the diagonal."
        )
    for labels, numbers in ((rows, by_row), (columns, by_column)):
        if numbers and numbers != sorted(numbers):
            warnings.warn(
                f"Links are read in the file's order, {brief(', '.join(labels))}; if they are meant in the "
                "order of their numbers, sort the rows and the columns.",
                stacklevel=2,
            )
            return


def _one_axis(labels: Sequence[str]) -> str | None:
    """Return the one of tx and rx that some labels name, if no others name the other."""
    named = {axis_named(label) for label in labels} & {"tx", "rx"}
    return named.pop() if len(named) == 1 else None


def _unstacked(matrix: np.ndarray, named: dict[str, Sequence[str]], columns: Sequence[str]) -> Stored:
    """Return the array of a table in which each of several columns numbers one axis."""
    # The axis whose labels change least often is the outermost.
    named = dict(sorted(named.items(), key=lambda column: len([*itertools.groupby(column[1])])))
    labels = {axis: [*dict.fromkeys(cells)] for axis, cells in named.items()}
    shape = tuple(map(len, labels.values()))
    rows = zip(*named.values(), strict=True)
    if math.prod(shape) != len(matrix) or [*rows] != [*itertools.product(*labels.values())]:
        raise InputError(
            f"its rows do not run through every {', '.join(named)} in order; sort and fill them."
        )
    if missing := [axis for axis in ("rx", "tx") if axis not in labels]:
        labels[missing[0]] = [*columns]
        shape = (*shape, matrix.shape[1])
    if len(missing) == 2 or math.prod(shape) != matrix.size:
        raise InputError(f"it has the columns {', '.join(named)} and {matrix.shape[1]} more; {_KEEP_SQUARES}")
    if len(labels["tx"]) == len(labels["rx"]):
        _check_order(labels["tx"], labels["rx"])
    return in_memory(matrix.reshape(shape))._replace(axes=tuple(labels))


def arrange(matrix: np.ndarray, header: Sequence[str], label_columns: Table) -> Stored:
    """Return a `matrix` with the axes that its labels name. Labels that deny its order are refused."""
    corner = header[: len(label_columns)]
    columns = header[len(label_columns) :]
    side = matrix.shape[1]
    heads = zip(map(axis_named, corner), label_columns, strict=False)
    named = {axis: cells for axis, cells in heads if axis}
    if len(named) > 1:
        return _unstacked(matrix, named, columns)
    if side == 1 and len(label_columns) > 1:
        raise InputError("it has one gain in each row; add a header, such as drop,channel,tx,rx,gain.")
    rows = label_columns[-1] if label_columns else []
    for first in range(0, len(rows), side):
        block = rows[first : first + side]
        if len(set(block)) == side and (not first or sorted(block) == sorted(rows[:side])):
            _check_order(block, columns or rows[:side])
    if not rows:
        _check_order(columns, columns)
    down = _one_axis([*rows[:side], *(re.split(r"\s*[/\\]", head)[0] for head in corner)])
    across = _one_axis(columns)
    axes = ("tx", "rx") if down == "tx" or across == "rx" else ("rx", "tx")
    return in_memory(matrix)._replace(axes=axes if down != across else ())
