"""Figures with a line per policy, sized for a journal's column. Lines differ in dash and marker too."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from d2d_gym.reports.labels import (
    Label,
    in_words,
    label_of_key,
    label_of_metric,
    label_of_setting,
    power_unit,
)
from d2d_gym.scoring.intervals import Interval
from d2d_gym.support.errors import InputError
from d2d_gym.support.figures import add_legend, add_notes, literal, new_figure, save_figure, tint
from d2d_gym.support.files import PathLike
from d2d_gym.support.markup import printable
from d2d_gym.support.units import parse_power_w, w_to_dbm

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_MARKERS = "os^vDxP*<>h"
_DASHES = ("-", "--", "-.", ":")
_COLUMN_IN = 3.5
_POINTS = 8
_PRINT_DPI = 300
_MAX_MARKERS = 12
_CDF_LEVELS = 1000
_DECADES_FOR_LOG = 2
_MAX_PANELS_PER_ROW = 4
_SCREEN_DPI = 120
_LETTERS_ON_AN_AXIS = 44
_MAX_UPRIGHT_TICKS = 6


class Point(NamedTuple):
    """A mean and its interval at one value of a setting. The mean is None if there is no result."""

    x: Any
    mean: float | None
    interval: Interval = None


Lines = Mapping[str, Sequence[Point]]


def _style(number: int, points: int) -> dict[str, Any]:
    colour, marker, dash = (each[number % len(each)] for each in (_COLOURS, _MARKERS, _DASHES))
    style = {"color": colour, "marker": marker, "linestyle": dash, "linewidth": 1.1, "markersize": 4}
    every = None if points <= _MAX_MARKERS else (0.03 * (number % 4), 0.12)
    return style | {"markerfacecolor": "white", "markevery": every}


def _tick(text: str, count: int) -> str:
    """Wrap the label of one of `count` ticks to at most three lines, omitting the middle if necessary."""
    lines = textwrap.wrap(printable(text), max(_LETTERS_ON_AN_AXIS // count - 1, 6), break_on_hyphens=False)
    return "\n".join(map(literal, [lines[0], "...", lines[-1]] if len(lines) > 3 else lines))


def _set_x_axis(axes: "Axes", key: str, values: list[Any]) -> list[float]:
    """Label the axis of a setting, and return the values' positions. Non-numbers are evenly spaced."""
    label = label_of_key(key)
    positions = list(values)
    if key.endswith("_w") and all(isinstance(v, str | Real) and not isinstance(v, Label) for v in values):
        with suppress(InputError):  # such a point has failed, and has no mean
            positions = [parse_power_w(key, value) if isinstance(value, str) else value for value in values]
            if power_unit(values) == "dBm":
                label = label.replace("(W)", "(dBm)")
                positions = [w_to_dbm(watts) for watts in positions]
    if not all(isinstance(position, Real) and not isinstance(position, bool) for position in positions):
        label = label_of_setting(key, values)
        texts = list(map(in_words, values))
        ticks = list(dict.fromkeys(texts))
        slanted: Any = {"rotation": 90} if len(ticks) > _MAX_UPRIGHT_TICKS else {}
        axes.set_xticks(
            range(len(ticks)), [_tick(tick, 3 if slanted else len(ticks)) for tick in ticks], **slanted
        )
        positions = [*map(ticks.index, texts)]
    elif (
        len(set(positions)) <= _MAX_MARKERS
        and min(positions) > 0
        and max(positions) >= 10**_DECADES_FOR_LOG * min(positions)
    ):
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", integer=all(isinstance(position, int) for position in positions))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)  # longer labels would overlap
    axes.set_xlabel(literal(label), fontsize=_POINTS)
    return [float(position) for position in positions]


def _draw_lines(axes: "Axes", key: str, label: str, lines: Lines) -> dict[str, "Artist"]:
    """Draw the metric called `label` against the setting `key`, with its intervals. Return the lines."""
    handles: dict[str, Artist] = {}
    positions = iter(_set_x_axis(axes, key, [point.x for line in lines.values() for point in line]))
    for number, (name, line) in enumerate(lines.items()):
        rows = [(next(positions), mean, *(interval or (mean, mean))) for _, mean, interval in line]
        x, mean, low, high = np.array(sorted(rows, key=lambda row: row[0]), float).T
        style = _style(number, len(x))
        (handles[name],) = axes.plot(x, mean, label=literal(name), **style)
        if len(x) > _MAX_MARKERS:
            axes.fill_between(x, low, high, color=tint(style["color"], 0.2), linewidth=0, zorder=0.5)
        else:
            errors = np.maximum([mean - low, high - mean], 0)
            axes.errorbar(x, mean, errors, fmt="none", ecolor=style["color"], elinewidth=0.7, capsize=2)
    axes.set_ylabel(literal(label), fontsize=_POINTS)
    return handles


def _panels(count: int) -> "Figure":
    """Return a figure of panels that are each one column wide."""
    rows = math.ceil(count / _MAX_PANELS_PER_ROW)
    across = min(count, _MAX_PANELS_PER_ROW)
    figure = new_figure(_COLUMN_IN * across, 2.3 * rows)
    for index in range(count):
        axes = figure.add_subplot(rows, across, index + 1)
        axes.grid(color="0.9")
        axes.tick_params(labelsize=_POINTS)
        axes.xaxis.get_offset_text().set_fontsize(_POINTS)
    return figure


def _finished(
    figure: "Figure", handles: Mapping[str, "Artist"], path: PathLike | None, notes: Sequence[str]
) -> "Figure":
    """Add a legend above the figure and the notes below it. Save the figure if `path` is given."""
    add_legend(figure, handles, _POINTS)
    add_notes(figure, notes)
    if path is not None:
        save_figure(figure, path, _PRINT_DPI if len(figure.axes) == 1 else _SCREEN_DPI)
    return figure


def plot_lines(
    key: str,
    panels: Mapping[str, Lines],
    path: PathLike | None,
    objective: str | None = None,
    notes: Sequence[str] = (),
) -> "Figure":
    """Draw a panel for each metric, side by side. The `objective` gives the score its unit."""
    figure = _panels(len(panels))
    handles = [
        _draw_lines(axes, key, label_of_metric(metric, objective), panels[metric])
        for axes, metric in zip(figure.axes, panels, strict=True)
    ]
    return _finished(figure, handles[0], path, notes)


def plot_cdfs(
    values: Mapping[str, np.ndarray],
    label: str,
    is_log: bool,
    path: PathLike | None,
    notes: Sequence[str] = (),
) -> "Figure":
    """Plot the empirical CDF of each array. Values that the axis cannot show still count in the CDF."""
    axes = (figure := _panels(1)).axes[0]
    handles: dict[str, Artist] = {}
    for number, (name, samples) in enumerate(values.items()):
        ordered = np.sort(samples[~np.isnan(samples)])
        if not len(ordered):
            continue
        kept = np.unique(np.linspace(0, len(ordered) - 1, _CDF_LEVELS).round().astype(np.int64))
        kept = kept[ordered[kept] > (0 if is_log else -np.inf)]
        shares = (kept + 1) / len(ordered)
        style = _style(number, len(kept))
        (handles[name],) = axes.plot(
            ordered[kept], shares, drawstyle="steps-post", label=literal(name), **style
        )
    axes.set(xscale="log" if is_log else "linear", ylim=(0, 1.01))
    axes.set_xlabel(label, fontsize=_POINTS)
    axes.set_ylabel("CDF", fontsize=_POINTS)
    return _finished(figure, handles, path, notes)
