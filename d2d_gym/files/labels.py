"""Find the header and the label columns of a matrix in a text file, and read its axes from them."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from d2d_gym.files.cells import as_number, has_number, whole_numbers
from d2d_gym.files.link_order import check_order
from d2d_gym.files.variables import Stored, axis_named, in_memory
from d2d_gym.support.errors import InputError

Table = Sequence[Sequence[str]]
_INDEX_HEADERS = re.compile(r"|index|idx|id|row|link|unnamed: 0", re.IGNORECASE)
_SHAPE_HINT = "Keep only one row for each transmitter and one column for each receiver."
# Consecutive integers that span this much are an index, even if they do not start at 0 or 1.
_MIN_INDEX_SPAN = 8
_MAX_TITLE_ROWS = 20


def _is_index(cells: Sequence[str]) -> bool:
    """Whether the cells count up like an index: 0 1 2 3, or 0 1 0 1 within matrices, or 0 0 1 1 across."""
    numbers = whole_numbers(cells)
    if numbers is None or not len(numbers) or not (steps := numbers - numbers[0]).max():
        return False
    expected = np.arange(len(steps)) // np.argmax(steps != 0) % (steps.max() + 1)
    return (numbers[0] < 2 or steps.max() >= _MIN_INDEX_SPAN) and np.array_equal(steps, expected)


def _is_label_heading(head: str) -> bool:
    """Whether a header cell names a column of labels, rather than a column of one receiver's gains."""
    axes = [axis_named(word) for word in re.split(r"\s*[/\\]\s*", head)]
    return bool(_INDEX_HEADERS.fullmatch(head)) or (all(axes) and not head[-1].isdigit())


def _may_be_gains(table: Table) -> bool:
    """Whether the table is square, and either tiny or all integers, so that gains may resemble an index."""
    return len(table) == len(table[0]) and (
        len(table) < 3 or whole_numbers([*itertools.chain(*table)]) is not None
    )


def is_header(cells: Sequence[str], below: Table) -> bool:
    """Whether the first row is a header, although it contains numbers."""
    if not below:
        return False
    corner = len([*itertools.takewhile(lambda cell: as_number(cell) is None, cells)])
    if corner and _is_label_heading(cells[0]) and whole_numbers(cells[corner:]) is not None:
        return True
    names = cells[corner:]
    is_first_gain_row = len(cells) == len(below[0]) and not corner and _may_be_gains([cells, *below])
    return _is_index(names) and len(set(names)) == len(names) and not is_first_gain_row


def _is_long_format(header: Sequence[str]) -> bool:
    """Whether the header is that of a long-format table, which has an index column for two or more axes."""
    return len({axis_named(head) for head in header if _is_label_heading(head)} - {None}) > 1


def without_remarks(table: Table) -> tuple[Table, str]:
    """Remove text columns, such as a site's name, from a long-format table.

    Returns:
        The remaining table, and the contents of any unit column.
    """
    top = next((i for i, cells in enumerate(table[:_MAX_TITLE_ROWS]) if _is_long_format(cells)), len(table))
    body = [cells for cells in table[top + 1 :] if cells != table[top]]
    if not body or has_number(header := table[top]) or max(map(len, body)) > len(header):
        return table, ""
    value_columns = {
        i: {cells[i] for cells in body if i < len(cells)}
        for i, head in enumerate(header)
        if not _is_label_heading(head)
    }
    remarks = {i: cells for i, cells in value_columns.items() if not has_number(cells)}
    if len(remarks) == len(value_columns):
        return table, ""
    units = [cell for i, cells in remarks.items() if "unit" in header[i].lower() for cell in sorted(cells)]
    kept = [[cell for i, cell in enumerate(cells) if i not in remarks] for cells in table[top:]]
    return [*table[:top], *kept], ", ".join(units)


def labels_first(header: Sequence[str], table: Table) -> tuple[Sequence[str], Table]:
    """Move the index columns of a long-format table to the left."""
    if not _is_long_format(header):
        return header, table
    order = sorted(range(len(header)), key=lambda column: not _is_label_heading(header[column]))
    return [header[column] for column in order], [[row[column] for column in order] for row in table]


def count_labels(header: Sequence[str], table: Table) -> int:
    """Return how many columns, from the left, hold labels."""
    height = len(table)
    width = len(table[0])

    def has_labels(column: int) -> bool:
        cells = [row[column] for row in table]
        return (not has_number(cells) and height > 1) or (_is_index(cells) and not _may_be_gains(table))

    def may_have_labels(column: int) -> bool:
        cells = [row[column] for row in table]
        is_named = bool(header) and _is_label_heading(header[column])
        is_named = is_named and (_is_long_format(header) or whole_numbers(cells) is not None)
        return has_labels(column) or is_named or (not has_number(cells) and width == 2)

    labels = [*itertools.takewhile(may_have_labels, range(width - 1))]
    if not labels or not height % (width - len(labels)):
        return len(labels)
    if not height % width and not any(map(has_labels, labels)):  # The apparent header was a title.
        return 0
    raise InputError(
        f"the table has {height} rows and {width - len(labels)} columns, excluding labels. {_SHAPE_HINT}"
    )


def _link_axis(labels: Sequence[str]) -> str | None:
    """Return "tx" or "rx" if the labels name exactly one of these axes, and otherwise None."""
    named = {axis_named(label) for label in labels} & {"tx", "rx"}
    return named.pop() if len(named) == 1 else None


def _from_long_format(matrix: np.ndarray, named: dict[str, Sequence[str]], columns: Sequence[str]) -> Stored:
    """Reshape a long-format table into an array. `named` maps each axis to its index column."""
    # The axis whose labels change least often is the outermost.
    named = dict(sorted(named.items(), key=lambda column: len([*itertools.groupby(column[1])])))
    labels = {axis: [*dict.fromkeys(cells)] for axis, cells in named.items()}
    shape = tuple(map(len, labels.values()))
    rows = zip(*named.values(), strict=True)
    if math.prod(shape) != len(matrix) or [*rows] != [*itertools.product(*labels.values())]:
        fix = "Sort the rows and add any that are missing"
        if len(columns) > 1 and len(matrix) > math.prod(shape):
            fix = f"If one of {', '.join(columns)} distinguishes repeated links, rename it to drop or step"
        raise InputError(
            f"the rows do not list every combination of {', '.join(named)} exactly once, in order. {fix}."
        )
    if missing := [axis for axis in ("rx", "tx") if axis not in labels]:
        labels[missing[0]] = [*columns]
        shape = (*shape, matrix.shape[1])
    if len(missing) == 2 or math.prod(shape) != matrix.size:
        raise InputError(
            f"the table has the columns {', '.join(named)} and {matrix.shape[1]} more. {_SHAPE_HINT}"
        )
    if len(labels["tx"]) == len(labels["rx"]):
        check_order(labels["tx"], labels["rx"])
    return in_memory(matrix.reshape(shape))._replace(axes=tuple(labels))


def arrange(matrix: np.ndarray, header: Sequence[str], label_columns: Table) -> Stored:
    """Return `matrix` with the axes that its labels name. Raise if the labels show a wrong link order."""
    corner = header[: len(label_columns)]
    columns = header[len(label_columns) :]
    side = matrix.shape[1]
    heads = zip(map(axis_named, corner), label_columns, strict=False)
    named = {axis: cells for axis, cells in heads if axis}
    if len(named) > 1:
        return _from_long_format(matrix, named, columns)
    if side == 1 and len(label_columns) > 1:
        raise InputError("the table has one gain in each row. Add a header, such as drop,channel,tx,rx,gain.")
    rows = label_columns[-1] if label_columns else []
    for first in range(0, len(rows), side):
        block = rows[first : first + side]
        if len(set(block)) == side and (not first or sorted(block) == sorted(rows[:side])):
            check_order(block, columns or rows[:side])
    if not rows:
        check_order(columns, columns)
    row_axis = _link_axis([*rows[:side], *(re.split(r"\s*[/\\]", head)[0] for head in corner)])
    column_axis = _link_axis(columns)
    axes = ("tx", "rx") if row_axis == "tx" or column_axis == "rx" else ("rx", "tx")
    return in_memory(matrix)._replace(axes=axes if row_axis != column_axis else ())
