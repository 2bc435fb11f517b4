"""Read and write layout CSV files: one row per device, or per link end if links share a device."""

import csv
import io
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from d2d_gym.files.cells import as_number
from d2d_gym.support.errors import InputError, brief, unknown
from d2d_gym.support.files import PathLike, check_format, read_text, write_csv
from d2d_gym.support.units import parse_number

# Version 2 has the column `device`, and does not move the origin. Files that need neither use version 1.
FORMAT = 2
_ROLES = ("d2d_tx", "d2d_rx", "cellular")
_COLUMNS = ("role", "index", "x_m", "y_m")
_ALIASES = {"x": "x_m", "y": "y_m"}
_STATIONS = ("bs", "base_station", "basestation", "enb", "enodeb", "gnb", "gnodeb")
_HEIGHT = re.compile(r"((pos|position|coord|antenna)_?)?(z|h|height|alt|altitude|elevation)(_m)?")
_TO_METRES = "Project the coordinates to metres from the base station, in the columns x_m and y_m."

Point = tuple[float, float]


class _Row(NamedTuple):
    """A row's line number, its position in metres, and its optional cells, which may be ""."""

    line: int
    point: Point
    device: str
    station: str


def write_layout(path: PathLike, layout: Mapping[str, Any]) -> None:
    stations = layout["stations_m"]
    devices = iter(layout["devices"])
    rows = []
    version = FORMAT if stations or layout["devices"] else 1
    for role in (*_ROLES, "bs"):
        points = stations if role == "bs" else layout[f"{role}_m"]
        for index, (x_m, y_m) in enumerate(points):
            row = {"role": role, "index": index, "x_m": x_m, "y_m": y_m, "format": version}
            if layout["devices"]:
                row["device"] = next(devices, "")
            if len(stations) > 1:
                row["station"] = index * len(stations) // len(points) if role == "cellular" else ""
            rows.append(row)
    write_csv(path, rows)


def read_layout(path: PathLike) -> dict[str, Any]:
    """Return the arguments of `Layout`. In version 1, a single base station becomes the origin."""
    by_role: dict[str, dict[int, _Row]] = {role: {} for role in (*_ROLES, "bs")}
    delimiter, records = _records(read_text(path))
    _check_decimal_marks(records)
    _check_flat(records)
    single_station = sum(_name(row.get("role", "")) in _STATIONS for _, row in records) == 1
    version = 1.0
    for line, row in records:
        try:
            row_version = _number(row, "format") if row.get("format") else 1.0
            check_format(row_version, FORMAT)
            version = max(version, row_version)
            # Semicolons go with decimal commas. With other delimiters, 1,000 may be a thousand.
            _add_device(by_role, line, row, delimiter == ";", single_station)
        except InputError as error:
            raise InputError(f"row {line}: {error}") from None
    first = min((index for role in _ROLES for index in by_role[role]), default=0)
    pairs = max(len(by_role["d2d_tx"]), len(by_role["d2d_rx"]), 1)
    _check_metres([row.point for role in _ROLES for row in by_role[role].values()])
    rows = {}
    for role, by_index in by_role.items():
        start = min(by_index, default=0) if role == "bs" else first
        for index in range(start, start + (pairs if role.startswith("d2d") else len(by_index))):
            if index not in by_index:
                raise InputError(f"there is no row for {role} {index}; add it, or renumber.")
        rows[role] = [by_index[index] for index in sorted(by_index)]
    _check_stations(rows["cellular"], dict(sorted(by_role["bs"].items())))
    x0_m, y0_m = rows.pop("bs")[0].point if single_station and version == 1 else (0.0, 0.0)
    layout: dict[str, Any] = {
        "stations_m" if role == "bs" else f"{role}_m": [(x - x0_m, y - y0_m) for _, (x, y), *_ in role_rows]
        for role, role_rows in rows.items()
    }
    names = [row.device.lower() or row.line for role in _ROLES for row in rows[role]]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return layout | {"devices": [numbers[name] for name in names]}


def _check_stations(cellular: list[_Row], stations: dict[int, _Row]) -> None:
    """Check that the cellular UEs are numbered station by station, since that order assigns them."""
    if len(stations) < 2 or not cellular or len(cellular) % len(stations):
        return
    channels = len(cellular) // len(stations)
    fix = f"number the cellular UEs station by station, {channels} for each."
    served = [index for index in stations for _ in range(channels)]
    num_misplaced = 0
    for row, index in zip(cellular, served, strict=True):
        if row.station and not re.fullmatch(f"0*{index}([.,]0*)?", row.station):
            raise InputError(
                f"row {row.line}: station is {brief(row.station)}, but this UE's index assigns it to "
                f"station {index}; {fix}"
            )
        _, nearest = min((math.dist(row.point, site.point), number) for number, site in stations.items())
        num_misplaced += not row.station and nearest != index
    if 3 * num_misplaced > len(cellular):
        warnings.warn(
            f"{num_misplaced} of the layout's {len(cellular)} cellular UEs are nearer to another base "
            "station than to their own. If this is intended, add a column named station. "
            f"Otherwise, {fix}",
            stacklevel=2,
        )


def _check_decimal_marks(records: list[tuple[int, dict[str, str]]]) -> None:
    """Reject a number whose mark may separate thousands, such as 1.200 in a file that also has 40,5."""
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


def _check_flat(records: list[tuple[int, dict[str, str]]]) -> None:
    """Reject devices at different heights, since all distances are computed in two dimensions."""
    for column in filter(_HEIGHT.fullmatch, dict.fromkeys(name for _, row in records for name in row)):
        heights = {as_number(cell) or cell.strip("0.,") for _, row in records if (cell := row.get(column))}
        if len(heights) > 1:
            raise InputError(
                f"the column {column} gives the devices different heights, but a layout is two-dimensional. "
                "Remove the column to ignore heights, or compute and pass the gains yourself."
            )


def _check_metres(points: list[tuple[float, float]]) -> None:
    """Reject points that look like degrees: a tiny cluster of devices far from the origin."""
    span = max((max(axis) - min(axis) for axis in zip(*points, strict=True)), default=0)
    if 0 < span < 0.2 and 20 * span < max(map(abs, points[0])) <= 360:
        raise InputError(
            f"all devices lie within {span:.2g} of {points[0]}, which looks like degrees of longitude and "
            f"latitude. {_TO_METRES}"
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
        raise InputError(f"the file gives latitude and longitude, but a layout is in metres. {_TO_METRES}")
    raise InputError(f"no header row has all the columns {', '.join(_COLUMNS)}; add what is missing.")


def _number(row: dict[str, str], column: str, decimal_comma: bool = False) -> float:
    text = row.get(column, "")
    if not re.fullmatch(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)(e[+-]?\d{1,2})?", text, flags=re.IGNORECASE):
        raise InputError(f"{column} is {brief(text)}; write a number such as 12.5, with no unit or grouping.")
    return parse_number(column, text.replace(",", ".") if decimal_comma else text)


def _add_device(
    by_role: dict[str, dict[int, _Row]],
    line: int,
    row: dict[str, str],
    decimal_comma: bool,
    single_station: bool,
) -> None:
    role = "bs" if _name(row.get("role", "")) in _STATIONS else _name(row.get("role", ""))
    if role not in by_role:
        raise InputError(unknown("role", row.get("role", ""), by_role))
    is_unnumbered = role == "bs" and (single_station or not row.get("index"))
    index = float(len(by_role[role])) if is_unnumbered else _number(row, "index")
    if index < 0 or not index.is_integer():
        raise InputError(f"index is {row['index']!r}; number the devices of each role from 0.")
    if int(index) in by_role[role]:
        raise InputError(f"{role} {int(index)} appears twice; remove or renumber one.")
    point = _number(row, "x_m", decimal_comma), _number(row, "y_m", decimal_comma)
    by_role[role][int(index)] = _Row(line, point, row.get("device", ""), row.get("station", ""))
