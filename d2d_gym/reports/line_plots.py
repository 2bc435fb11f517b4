"""Figures with a line per policy, sized for a journal's column. Lines differ in dash and marker too."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from d2d_gym.reports.labels import label_of_key, label_of_metric
from d2d_gym.scoring.intervals import Interval
from d2d_gym.support.errors import InputError
from d2d_gym.support.figures import add_notes, literal, new_figure, save_figure
from d2d_gym.support.files import PathLike
from d2d_gym.support.units import parse_power_w

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_MARKERS = "os^vDxP*<>h"
_DASHES = ("-", "--", "-.", ":")
_COLUMN_IN = 3.5
_POINTS = 8
_PRINT_DPI = 300
_MOST_MARKERS = 12
_CDF_LEVELS = 1000
_DECADES_FOR_LOG = 2
_MOST_ACROSS = 4
_SCREEN_DPI = 120


class Point(NamedTuple):
    """A mean and its interval at one value of a setting. The mean is None where there is none."""

    x: Any
    mean: float | None
    interval: Interval = None


Lines = Mapping[str, Sequence[Point]]


def _style(number: int, points: int) -> dict[str, Any]:
    colour, marker, dash = (each[number % len(each)] for each in (_COLOURS, _MARKERS, _DASHES))
    style = {"color": colour, "marker": marker, "linestyle": dash, "linewidth": 1.1, "markersize": 4}
    every = None if points <= _MOST_MARKERS else (0.03 * (number % 4), 0.12)
    return style | {"markerfacecolor": "white", "markevery": every}


def _set_x_axis(axes: "Axes", key: str, values: list[Any]) -> list[float]:
    """Label the axis of a setting, and return where its values lie: at their size, if they have one."""
    label = label_of_key(key)
    places = list(values)
    if key.endswith("_w") and all(isinstance(value, str | Real) for value in values):
        try:
            places = [parse_power_w(key, value) if isinstance(value, str) else value for value in values]
        except InputError:  # such a point has failed, and has no mean
            places = list(values)
        if places != values and all(re.search("dbm", str(value), re.IGNORECASE) for value in values):
            label = label.replace("(W)", "(dBm)")
            places = [10 * np.log10(watts) + 30 for watts in places]
    if not all(isinstance(place, Real) and not isinstance(place, bool) for place in places):
        texts = [getattr(value, "__name__", str(value)) for value in values]
        ticks = list(dict.fromkeys(texts))
        axes.set_xticks(range(len(ticks)), [literal(tick[:24]) for tick in ticks])
        places = [*map(ticks.index, texts)]
    elif (
        len(set(places)) <= _MOST_MARKERS
        and min(places) > 0
        and max(places) >= 10**_DECADES_FOR_LOG * min(places)
    ):
        axes.set_xscale("log")
    elif all(isinstance(place, int) for place in places):
        axes.locator_params(axis="x", integer=True)
    axes.set_xlabel(literal(label), fontsize=_POINTS)
    return [float(place) for place in places]


def _draw_lines(axes: "Axes", key: str, label: str, lines: Lines) -> None:
    """Draw the metric called `label` against the setting `key`, with its 95% intervals."""
    places = iter(_set_x_axis(axes, key, [point.x for line in lines.values() for point in line]))
    for number, (name, line) in enumerate(lines.items()):
        rows = [(next(places), mean, *(interval or (mean, mean))) for _, mean, interval in line]
        x, mean, low, high = np.array(sorted(rows, key=lambda row: row[0]), float).T
        style = _style(number, len(x))
        axes.plot(x, mean, label=literal(name), **style)
        if len(x) > _MOST_MARKERS:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            errors = np.maximum([mean - low, high - mean], 0)
            axes.errorbar(x, mean, errors, fmt="none", ecolor=style["color"], elinewidth=0.7, capsize=2)
    axes.set_ylabel(literal(label), fontsize=_POINTS)


def _legend_columns(names: Sequence[str], across: int) -> int:
    return max(1, 56 * across // (max(map(len, names), default=0) + 8))


def _panels(names: Sequence[str], count: int) -> "Figure":
    """Return a figure of panels that are each one column wide, with room for a legend of `names`."""
    rows = math.ceil(count / _MOST_ACROSS)
    across = min(count, _MOST_ACROSS)
    legend_in = 0.16 * math.ceil(len(names) / _legend_columns(names, across))
    figure = new_figure(_COLUMN_IN * across, 2.4 * rows + legend_in)
    for index in range(count):
        axes = figure.add_subplot(rows, across, index + 1)
        axes.grid(color="0.9")
        axes.tick_params(labelsize=_POINTS)
        axes.xaxis.get_offset_text().set_fontsize(_POINTS)
    return figure


def _finished(figure: "Figure", path: PathLike | None, notes: Sequence[str]) -> "Figure":
    """Add the first panel's legend above the figure and the notes under it, and write it to any `path`."""
    handles, names = figure.axes[0].get_legend_handles_labels()
    columns = _legend_columns(names, min(len(figure.axes), _MOST_ACROSS))
    style: Any = {"fontsize": _POINTS, "frameon": False, "columnspacing": 1, "handlelength": 2.6}
    figure.legend(handles, names, loc="outside upper center", ncols=columns, **style)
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
    figure = _panels(list(next(iter(panels.values()))), len(panels))
    for axes, metric in zip(figure.axes, panels, strict=True):
        _draw_lines(axes, key, label_of_metric(metric, objective), panels[metric])
    return _finished(figure, path, notes)


def plot_cdfs(
    values: Mapping[str, np.ndarray],
    label: str,
    is_log: bool,
    path: PathLike | None,
    notes: Sequence[str] = (),
) -> "Figure":
    """Draw the empirical distribution of each array. Values off the axis still count in the shares."""
    axes = (figure := _panels(list(values), 1)).axes[0]
    for number, (name, own) in enumerate(values.items()):
        ordered = np.sort(own[~np.isnan(own)])
        if not len(ordered):
            continue
        kept = np.unique(np.linspace(0, len(ordered) - 1, _CDF_LEVELS).round().astype(np.int64))
        kept = kept[ordered[kept] > (0 if is_log else -np.inf)]
        shares = (kept + 1) / len(ordered)
        style = _style(number, len(kept))
        axes.plot(ordered[kept], shares, drawstyle="steps-post", label=literal(name), **style)
    axes.set(xscale="log" if is_log else "linear", ylim=(0, 1.01))
    axes.set_xlabel(label, fontsize=_POINTS)
    axes.set_ylabel("CDF", fontsize=_POINTS)
    return _finished(figure, path, notes)
