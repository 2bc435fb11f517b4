"""The labels around a matrix in a text file: which cells they are, and what they say of its axes."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from d2d_gym.files.cells import as_number, whole_numbers
from d2d_gym.files.link_order import check_order
from d2d_gym.files.variables import Stored, axis_named, in_memory
from d2d_gym.support.errors import InputError

Table = Sequence[Sequence[str]]
_INDEX_HEADERS = re.compile(r"|index|idx|id|row|link|unnamed: 0", re.IGNORECASE)
_KEEP_SQUARES = "keep only a row for each transmitter and a column for each receiver."
# So many consecutive numbers are no gains, wherever they start.
_LONG_COUNT = 8
_MOST_TITLE_ROWS = 20


def _are_text(cells: Sequence[str]) -> bool:
    return all(as_number(cell) is None for cell in cells)


def _are_counted(cells: Sequence[str]) -> bool:
    """Whether they count up as the numbers of rows do, or of rows within a matrix, or of matrices."""
    numbers = whole_numbers(cells)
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
        len(table) < 3 or whole_numbers([*itertools.chain(*table)]) is not None
    )


def is_header(cells: Sequence[str], below: Table) -> bool:
    """Whether a first row that has numbers in it is a header."""
    if not below:
        return False
    corner = len([*itertools.takewhile(lambda cell: as_number(cell) is None, cells)])
    if corner and _names_labels(cells[0]) and whole_numbers(cells[corner:]) is not None:
        return True
    names = cells[corner:]
    is_whole = len(cells) == len(below[0]) and not corner and _may_be_gains([cells, *below])
    return _are_counted(names) and len(set(names)) == len(names) and not is_whole


def _is_long(header: Sequence[str]) -> bool:
    """Whether it heads a long table, in which several columns each number one axis."""
    return len({axis_named(head) for head in header if _names_labels(head)} - {None}) > 1


def without_remarks(table: Table) -> tuple[Table, str]:
    """Return a long table without its columns of text, such as a site's name, and any unit that one gives."""
    top = next((at for at, cells in enumerate(table[:_MOST_TITLE_ROWS]) if _is_long(cells)), len(table))
    body = [cells for cells in table[top + 1 :] if cells != table[top]]
    if not body or not _are_text(header := table[top]) or max(map(len, body)) > len(header):
        return table, ""
    others = {
        at: {cells[at] for cells in body if at < len(cells)}
        for at, head in enumerate(header)
        if not _names_labels(head)
    }
    remarks = {at: cells for at, cells in others.items() if _are_text([*cells])}
    if len(remarks) == len(others):
        return table, ""
    units = [cell for at, cells in remarks.items() if "unit" in header[at].lower() for cell in sorted(cells)]
    kept = [[cell for at, cell in enumerate(cells) if at not in remarks] for cells in table[top:]]
    return [*table[:top], *kept], ", ".join(units)


def labels_first(header: Sequence[str], table: Table) -> tuple[Sequence[str], Table]:
    """Move the columns that number the axes to the left, if there are several."""
    if not _is_long(header):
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
        is_named = bool(header) and _names_labels(header[column])
        is_named = is_named and (_is_long(header) or whole_numbers(cells) is not None)
        return is_named or (_are_text(cells) and width == 2)

    labels = [*itertools.takewhile(lambda at: shows_labels(at) or suggests_labels(at), range(width - 1))]
    if not labels or not height % (width - len(labels)):
        return len(labels)
    if not height % width and not any(map(shows_labels, labels)):  # what looked like a header was a title
        return 0
    raise InputError(
        f"beside its labels it has {height} rows and {width - len(labels)} columns; {_KEEP_SQUARES}"
    )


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
        fix = "sort and fill them"
        if len(columns) > 1 and len(matrix) > math.prod(shape):
            fix = f"if one of {', '.join(columns)} tells repeated links apart, name that column drop or step"
        raise InputError(f"its rows do not run once through every {', '.join(named)} in order; {fix}.")
    if missing := [axis for axis in ("rx", "tx") if axis not in labels]:
        labels[missing[0]] = [*columns]
        shape = (*shape, matrix.shape[1])
    if len(missing) == 2 or math.prod(shape) != matrix.size:
        raise InputError(f"it has the columns {', '.join(named)} and {matrix.shape[1]} more; {_KEEP_SQUARES}")
    if len(labels["tx"]) == len(labels["rx"]):
        check_order(labels["tx"], labels["rx"])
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
            check_order(block, columns or rows[:side])
    if not rows:
        check_order(columns, columns)
    down = _one_axis([*rows[:side], *(re.split(r"\s*[/\\]", head)[0] for head in corner)])
    across = _one_axis(columns)
    axes = ("tx", "rx") if down == "tx" or across == "rx" else ("rx", "tx")
    return in_memory(matrix)._replace(axes=axes if down != across else ())
