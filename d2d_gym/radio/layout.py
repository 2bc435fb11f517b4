"""Fixed UE positions, and their CSV file."""

import csv
import io
import re
from dataclasses import dataclass, fields

import numpy as np

from d2d_gym.radio.units import parse_number
from d2d_gym.support.errors import InputError, brief, unknown
from d2d_gym.support.files import PathLike, check_format, read_text, reading, write_csv

FORMAT = 1
_ROLES = ("d2d_tx", "d2d_rx", "cellular")
_COLUMNS = ("role", "index", "x_m", "y_m")

Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Layout:
    """Positions in metres around a base station at (0, 0): arrays of shape (N, 2), (N, 2) and (K, 2)."""

    d2d_tx_m: Points
    d2d_rx_m: Points
    cellular_m: Points

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            try:
                points = np.array(value, dtype=float)
            except (TypeError, ValueError):
                points = np.empty(0)
            if points.shape[1:] != (2,) or not points.size or not np.isfinite(points).all():
                raise InputError(f"{field.name} is {brief(value)}; give one or more finite (x, y) points.")
            object.__setattr__(self, field.name, tuple(map(tuple, points.tolist())))
        if len(self.d2d_tx_m) != len(self.d2d_rx_m):
            raise InputError(
                f"the layout has {len(self.d2d_tx_m)} d2d_tx and {len(self.d2d_rx_m)} d2d_rx positions; "
                "give each pair both."
            )

    @property
    def points_m(self) -> np.ndarray:
        """Shape (U + N, 2): every UE's transmitter, then the pairs' receivers."""
        return np.array(self.d2d_tx_m + self.cellular_m + self.d2d_rx_m)

    def to_csv(self, path: PathLike) -> None:
        """Write one row per device, with the columns role, index, x_m, y_m and format."""
        write_csv(
            path,
            [
                {"role": role, "index": index, "x_m": x_m, "y_m": y_m, "format": FORMAT}
                for role in _ROLES
                for index, (x_m, y_m) in enumerate(getattr(self, f"{role}_m"))
            ],
        )

    @classmethod
    def from_csv(cls, path: PathLike) -> "Layout":
        """Read the file of `to_csv`, in any row and column order. The format column is optional."""
        with reading(path):
            found: dict[str, dict[int, tuple[float, float]]] = {role: {} for role in _ROLES}
            delimiter, records = _records(read_text(path))
            # Semicolons go with decimal commas. Elsewhere 1,000 may be a thousand.
            decimal_comma = delimiter == ";"
            for line, row in records:
                try:
                    _add_device(found, row, decimal_comma)
                except InputError as error:
                    raise InputError(f"row {line}: {error}") from None
            first = min((index for points in found.values() for index in points), default=0)
            pairs = max(len(found["d2d_tx"]), len(found["d2d_rx"]))
            for role, count in zip(_ROLES, (pairs, pairs, len(found["cellular"])), strict=True):
                for index in range(first, first + max(count, 1)):
                    if index not in found[role]:
                        raise InputError(f"there is no row for {role} {index}; add it, or renumber.")
            return cls(*(tuple(point for _, point in sorted(found[role].items())) for role in _ROLES))


def _name(cell: str) -> str:
    return re.sub(r"[\s_()\[\]-]+", "_", cell.lower()).strip("_")


def _records(text: str) -> tuple[str, list[tuple[int, dict[str, str]]]]:
    """The delimiter that yields a header, and the rows below that with their line numbers."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"row {reader.line_num} is not CSV ({error}); check its quotes.") from None
        for position, (_, cells) in enumerate(rows):
            header = [_name(cell) for cell in cells]
            if not set(_COLUMNS) <= set(header):
                continue
            if any(header.count(column) > 1 for column in _COLUMNS):
                raise InputError("the header names a column twice; remove one.")
            body = [(n, row) for n, row in rows[position + 1 :] if any(row) and not row[0].startswith("# ")]
            for line, row in body:
                if any(row[len(header) :]):
                    raise InputError(
                        f"row {line} has more cells than the header; "
                        "with decimal commas, separate the cells by semicolons."
                    )
            return delimiter, [(line, dict(zip(header, row, strict=False))) for line, row in body]
    raise InputError(f"no header row has all the columns {', '.join(_COLUMNS)}; add what is missing.")


def _number(row: dict[str, str], column: str, decimal_comma: bool = False) -> float:
    text = row.get(column, "")
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", text, flags=re.IGNORECASE):
        raise InputError(f"{column} is {brief(text)}; write a number such as 12.5, with no unit or grouping.")
    return parse_number(column, text.replace(",", ".") if decimal_comma else text)


def _add_device(
    found: dict[str, dict[int, tuple[float, float]]], row: dict[str, str], decimal_comma: bool
) -> None:
    role = _name(row.get("role", ""))
    if role not in _ROLES:
        raise InputError(unknown("role", row.get("role", ""), _ROLES))
    if row.get("format"):
        check_format(_number(row, "format"), FORMAT)
    index = _number(row, "index")
    if index < 0 or not index.is_integer():
        raise InputError(f"index is {row['index']!r}; number the devices of each role from 0.")
    if int(index) in found[role]:
        raise InputError(f"{role} {int(index)} appears twice; remove or renumber one.")
    found[role][int(index)] = (_number(row, "x_m", decimal_comma), _number(row, "y_m", decimal_comma))
