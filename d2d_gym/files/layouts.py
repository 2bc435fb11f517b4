"""The CSV file of a layout: one row per device."""

import csv
import io
import re
from collections.abc import Mapping

from d2d_gym.support.errors import InputError, brief, unknown
from d2d_gym.support.files import PathLike, check_format, read_text, write_csv
from d2d_gym.support.units import parse_number

FORMAT = 1
_ROLES = ("d2d_tx", "d2d_rx", "cellular")
_COLUMNS = ("role", "index", "x_m", "y_m")
_ALIASES = {"x": "x_m", "y": "y_m"}
_STATIONS = ("bs", "base_station", "basestation", "enb", "enodeb", "gnb", "gnodeb")
_TO_METRES = "project them to metres from the base station, in the columns x_m and y_m."

Point = tuple[float, float]
Points = tuple[Point, ...]


def write_layout(path: PathLike, points_m: Mapping[str, Points]) -> None:
    rows = [
        {"role": role, "index": index, "x_m": x_m, "y_m": y_m, "format": FORMAT}
        for role in _ROLES
        for index, (x_m, y_m) in enumerate(points_m[f"{role}_m"])
    ]
    write_csv(path, rows)


def read_layout(path: PathLike) -> dict[str, Points]:
    """Return the points, relative to the base station, under `d2d_tx_m`, `d2d_rx_m` and `cellular_m`."""
    found: dict[str, dict[int, tuple[float, float]]] = {role: {} for role in (*_ROLES, "bs")}
    delimiter, records = _records(read_text(path))
    _check_decimal_marks(records)
    # Semicolons go with decimal commas. Elsewhere 1,000 may be a thousand.
    decimal_comma = delimiter == ";"
    for line, row in records:
        try:
            _add_device(found, row, decimal_comma)
        except InputError as error:
            raise InputError(f"row {line}: {error}") from None
    origin_x_m, origin_y_m = found.pop("bs").get(0, (0.0, 0.0))
    _check_metres([point for points in found.values() for point in points.values()])
    first = min((index for points in found.values() for index in points), default=0)
    pairs = max(len(found["d2d_tx"]), len(found["d2d_rx"]), 1)
    for role, count in zip(_ROLES, (pairs, pairs, len(found["cellular"])), strict=True):
        for index in range(first, first + count):
            if index not in found[role]:
                raise InputError(f"there is no row for {role} {index}; add it, or renumber.")
    return {
        f"{role}_m": tuple((x - origin_x_m, y - origin_y_m) for _, (x, y) in sorted(found[role].items()))
        for role in _ROLES
    }


def _check_decimal_marks(records: list[tuple[int, dict[str, str]]]) -> None:
    """Refuse a number whose mark may group thousands, as the point of 1.200 may beside 40,5."""
    cells = [(line, column, row.get(column, "")) for line, row in records for column in ("x_m", "y_m")]
    grouped = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").fullmatch
    for mark, other in (".,", ",."):
        beside = next((text for _, _, text in cells if other in text and not grouped(text)), None)
        for line, column, text in cells if beside else ():
            if mark in text and grouped(text):
                raise InputError(
                    f"row {line}: {column} {text} is ambiguous beside {brief(beside)}, since its '{mark}' "
                    f"may group thousands; write {text.replace(mark, '')} or {text.replace(mark, other)}."
                )


def _check_metres(points: list[tuple[float, float]]) -> None:
    """Refuse points that look like degrees, which put all devices on one spot far from the origin."""
    span = max((max(axis) - min(axis) for axis in zip(*points, strict=True)), default=0)
    if 0 < span < 0.2 and 20 * span < max(map(abs, points[0])) <= 360:
        raise InputError(
            f"all devices lie within {span:.2g} of {points[0]}, which looks like degrees of longitude and "
            f"latitude; {_TO_METRES}"
        )


def _name(cell: str) -> str:
    return re.sub(r"[\s_()\[\]-]+", "_", cell.lower()).strip("_")


def _records(text: str) -> tuple[str, list[tuple[int, dict[str, str]]]]:
    """Return the delimiter that yields a header, and the rows below that header with their line numbers."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"row {reader.line_num} is not CSV ({error}); check its quotes.") from None
        for position, (_, cells) in enumerate(rows):
            if len(cells) < len(_COLUMNS):
                continue
            names = [_name(cell) for cell in cells]
            header = [name if _ALIASES.get(name) in names else _ALIASES.get(name, name) for name in names]
            if not set(_COLUMNS) <= set(header):
                continue
            if any(header.count(column) > 1 for column in _COLUMNS):
                raise InputError("the header names a column twice; remove one.")
            for line, row in rows[:position]:
                role = _name(dict(zip(header, row, strict=False)).get("role", ""))
                if role in (*_ROLES, *_STATIONS) and len(row) > 3:
                    raise InputError(f"row {line} is a device above the header; move the header up.")
            body = [(n, row) for n, row in rows[position + 1 :] if any(row) and not row[0].startswith("# ")]
            for line, row in body:
                if any(row[len(header) :]):
                    raise InputError(
                        f"row {line} has more cells than the header; "
                        "with decimal commas, separate the cells by semicolons."
                    )
            return delimiter, [(line, dict(zip(header, row, strict=False))) for line, row in body]
    if re.search(r"(?<![a-z])(lat(itude)?|lon(gitude)?|lng)(?![a-z])", text[:10_000], re.IGNORECASE):
        raise InputError(f"it gives latitude and longitude, and a layout is in metres; {_TO_METRES}")
    raise InputError(f"no header row has all the columns {', '.join(_COLUMNS)}; add what is missing.")


def _number(row: dict[str, str], column: str, decimal_comma: bool = False) -> float:
    text = row.get(column, "")
    if not re.fullmatch(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)(e[+-]?\d{1,2})?", text, flags=re.IGNORECASE):
        raise InputError(f"{column} is {brief(text)}; write a number such as 12.5, with no unit or grouping.")
    return parse_number(column, text.replace(",", ".") if decimal_comma else text)


def _add_device(found: dict[str, dict[int, Point]], row: dict[str, str], decimal_comma: bool) -> None:
    role = "bs" if _name(row.get("role", "")) in _STATIONS else _name(row.get("role", ""))
    if role not in found:
        raise InputError(unknown("role", row.get("role", ""), found))
    if row.get("format"):
        check_format(_number(row, "format"), FORMAT)
    if role == "bs" and found[role]:
        raise InputError("this is a second base station, and a cell has one; remove it.")
    index = 0.0 if role == "bs" else _number(row, "index")
    if index < 0 or not index.is_integer():
        raise InputError(f"index is {row['index']!r}; number the devices of each role from 0.")
    if int(index) in found[role]:
        raise InputError(f"{role} {int(index)} appears twice; remove or renumber one.")
    found[role][int(index)] = (_number(row, "x_m", decimal_comma), _number(row, "y_m", decimal_comma))
