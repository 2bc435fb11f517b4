"""Scores as LaTeX tables, which need no package."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from d2d_gym.reports.tables import has_no_qos
from d2d_gym.support import markup
from d2d_gym.support.files import PathLike, write_text

_MOST_DECIMALS = 6


def latex_cell(row: Mapping[str, Any], key: str) -> str:
    """Return a value, and the longer side of its interval, to the second digit of that."""
    value = None if key == "qualified" and has_no_qos(row) else row.get(key)
    interval = row.get(f"{key}_ci")
    if not isinstance(value, float):
        return "-" if value is None else {True: "yes", False: "no"}.get(value, str(value))
    half = max(value - interval[0], interval[1] - value) if interval else 0.0
    if half < 10**-_MOST_DECIMALS:
        return markup.Math(
            f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}".replace("e", r"\mathrm{e}")
        )
    decimals = min(max(1 - math.floor(math.log10(half)), 0), _MOST_DECIMALS)
    return markup.Math(rf"{value:.{decimals}f} \pm {half:.{decimals}f}")


def latex_table(table: markup.Table, comment: str, path: PathLike | None, notes: Sequence[str] = ()) -> str:
    text = f"% {markup.printable(comment)} Means with 95% intervals.\n{markup.latex(table, notes)}\n"
    if path is not None:
        write_text(path, text)
    return text
