"""Scores as LaTeX tables that need no LaTeX packages."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from d2d_gym.reports.labels import in_words
from d2d_gym.reports.tables import has_no_qos
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.support import markup
from d2d_gym.support.files import PathLike, write_text

# An interval narrower than this fraction of its value is not shown.
_ROUNDING = 1e-6
# Smaller values use scientific notation.
_LEAST_PLAIN = 1e-3


def latex_cell(row: Mapping[str, Any], key: str) -> str:
    """Format a value plus or minus the longer side of its interval, which gets two significant digits.

    A fraction is shown with both bounds instead, if the symmetric interval would extend below 0 or above 1.
    """
    value = None if key == "qualified" and has_no_qos(row) else row.get(key)
    interval = row.get(f"{key}_ci")
    if not isinstance(value, float):
        return "-" if value is None else {True: "yes", False: "no"}.get(value, str(value))
    half = max(value - interval[0], interval[1] - value) if interval else 0.0
    if half <= _ROUNDING * abs(value):
        return markup.Math(f"{value:.0f}" if abs(value) >= 1000 else f"{value:z.3g}")
    largest = max(abs(value), half)
    exponent = math.floor(math.log10(largest)) if largest < _LEAST_PLAIN else 0
    decimals = max(1 - math.floor(math.log10(half)) + exponent, 0)
    text = rf"{value / 10**exponent:z.{decimals}f} \pm {half / 10**exponent:.{decimals}f}"
    shown_value, shown_half = (round(each, decimals - exponent) for each in (value, half))
    if kind_of(key) is Kind.SHARE and shown_half > min(shown_value, 1 - shown_value):
        mean, low, high = (f"{each:z.{decimals - exponent}f}" for each in (value, *row[f"{key}_ci"]))
        return markup.Math(f"{mean} [{low}, {high}]")
    return markup.Math(f"({text})e{exponent}" if exponent else text)


def setting_cell(value: Any) -> str:
    """Format a grid value for a table. Numbers are set in math mode."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    return markup.Math(in_words(value)) if is_number else in_words(value)


def latex_table(table: markup.Table, comment: str, path: PathLike | None, notes: Sequence[str] = ()) -> str:
    text = f"% {markup.printable(comment)} Means with 95% intervals.\n{markup.latex(table, notes)}\n"
    if path is not None:
        write_text(path, text)
    return text
