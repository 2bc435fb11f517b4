"""`sweep`: `evaluate` at each point of a grid of settings."""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from d2d_gym.catalog.setup import named, scoring_setup, seeds_of
from d2d_gym.game.settings import SETTINGS
from d2d_gym.reports.evaluation import evaluate
from d2d_gym.reports.grid import lines_through, points_of
from d2d_gym.reports.labels import checked_keys, in_words, label_of_metric, label_of_setting
from d2d_gym.reports.latex import latex_cell, latex_table, setting_cell
from d2d_gym.reports.line_plots import plot_lines
from d2d_gym.reports.parameters import Parameters
from d2d_gym.reports.printing import Page
from d2d_gym.reports.report import Report, csv_rows
from d2d_gym.reports.rows import Score
from d2d_gym.reports.tables import estimate, note_lines
from d2d_gym.support import markup
from d2d_gym.support.errors import InputError, check_choice, check_keywords
from d2d_gym.support.files import PathLike, write_csv
from d2d_gym.support.inputs import guarding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCENARIO_KEYWORDS = (*SETTINGS, "scenario", "config", "agent", "opponents")


def _point_in_words(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={in_words(value)}" for key, value in point.items())


@dataclass(frozen=True, repr=False)
class Sweep:
    """The result of `sweep`. Print it to see the scores and their notes.

    Attributes:
        points: the settings at each point of the grid, in the grid's order.
        reports: the `Report` for each point, in the same order.
    """

    points: list[dict[str, Any]]
    reports: list[Report]
    _names: list[str]
    _shown: list[dict[str, Any]]  # the points, with labels in place of labelled values

    @property
    def _rows(self) -> list[tuple[str, dict[str, Any], Score]]:
        both = zip(self._shown, self.reports, strict=True)
        return [(name, point, report.policies[name]) for point, report in both for name in self._names]

    @property
    def _inputs(self) -> frozenset[Path]:
        return frozenset(chain(*(report._inputs for report in self.reports)))

    def _guarded(self) -> Any:
        return guarding(inputs=self._inputs)

    def _table(self, cell: Callable[[Score], str]) -> markup.Table:
        rows = [
            [*map(setting_cell, point.values()), *(cell(report.policies[name]) for name in self._names)]
            for point, report in zip(self._shown, self.reports, strict=True)
        ]
        settings = [label_of_setting(key, [point[key] for point in self._shown]) for key in self._shown[0]]
        return [[*settings, *self._names], *rows]

    @property
    def _objective(self) -> str | None:
        objective, *others = {report.setup["game"]["objective"] for report in self.reports}
        return None if others else objective

    def _notes(self, wanted: bool) -> list[str]:
        """Return each policy's notes. A note that applies to only some points lists those points."""
        points_by_note = defaultdict[tuple[str, str], list[str]](list)
        for name, point, row in self._rows:
            for note in filter(None, row["note"].split("; ")):
                points_by_note[name, note].append(_point_in_words(point))
        lines = [
            f"{name} does not use the same trained weights at all points."
            for name in self._names
            if len({str(each._paired().entries[name].source["weights_sha256"]) for each in self.reports}) > 1
        ]
        lines += dict.fromkeys(line for report in self.reports for line in report.setup.get("idle", ()))
        for (name, note), points in points_by_note.items():
            where = "" if len(points) == len(self.points) else f" at {'; '.join(points)}"
            lines.append(f"{name}{where}: {note}.")
        return lines if wanted else []

    def __repr__(self) -> str:
        notes = [
            f"At {_point_in_words(point)}: {line}"
            for point, report in zip(self._shown, self.reports, strict=True)
            for line in (*report.setup.get("idle", ()), *note_lines(report.policies))
        ]
        table = self._table(lambda row: estimate(row["score"], row["score_ci"]))
        return str(Page.of(f"{self.reports[0].setup['env']}: scores, with 95% intervals.", [table], notes))

    def plot(
        self, metric: str = "score", path: PathLike | None = None, x: str | None = None, notes: bool = True
    ) -> "Figure":
        """Plot a metric against a setting, with one line per policy and 95% intervals. Return the figure.

        Args:
            metric: the name of any numeric metric in the reports.
            path: a file to save the figure to, such as a .pdf, .svg or .png.
            x: the setting on the horizontal axis. The default is the grid's first key. Each combination of
                the other settings gets a separate line.
            notes: whether to print the policies' notes below the figure. Turn this off if your caption
                includes them.
        """
        numbers = ({key: v for key, v in row.items() if isinstance(v, float)} for _, _, row in self._rows)
        (metric,) = checked_keys([metric], numbers)
        key = check_choice("grid setting", x or next(iter(self.points[0])), self.points[0])
        rows = ((name, point, row.get(metric), row.get(f"{metric}_ci")) for name, point, row in self._rows)
        panels = {metric: lines_through(key, rows)}
        with self._guarded():
            return plot_lines(key, panels, path, self._objective, self._notes(notes))

    def parameters(self) -> Parameters:
        """Return the simulation parameters, as `Report.parameters` does. A swept setting lists its values."""
        return Parameters.of([report.setup for report in self.reports], self._inputs)

    def to_csv(self, path: PathLike) -> None:
        """Write a CSV file with one row per point and policy: the point's settings, then the metrics."""
        rows = []
        for point, report in zip(self._shown, self.reports, strict=True):
            for row in csv_rows(report):
                plain = {key: v if isinstance(v, float | int) else in_words(v) for key, v in point.items()}
                rows.append({f"{key}_setting" if key in row else key: v for key, v in plain.items()} | row)
        with self._guarded():
            write_csv(path, rows)

    def to_latex(self, path: PathLike | None = None, metric: str = "score", notes: bool = True) -> str:
        """Return a LaTeX `tabular` of one metric, with a row per point and a column per policy.

        Args:
            path: a file to write the table to.
            metric: the name of the metric to show.
            notes: whether to add the metric's label and the policies' notes below the table.
        """
        (metric,) = checked_keys([metric], (row for _, _, row in self._rows))
        label = label_of_metric(metric, self._objective)
        table = self._table(lambda row: latex_cell(row, metric))
        under = [f"Each entry shows the {label}.", *self._notes(True)] if notes else []
        with self._guarded():
            return latex_table(table, f"{label} on {self.reports[0].setup['env']}.", path, under)


def _at(point: Mapping[str, Any], source: Any) -> Any:
    """Return a policy, or its seeds, with each `{setting}` in a path replaced by the point's value."""
    if isinstance(source, list | tuple):
        return [_at(point, seed) for seed in source]
    for key, value in point.items():
        if isinstance(source, str | os.PathLike) and f"{{{key}}}" in os.fspath(source):
            source = os.fspath(source).replace(f"{{{key}}}", in_words(value))
    return source


def sweep(
    policies: Any,
    env: Any = None,
    grid: Mapping[str, Sequence[Any] | Mapping[Any, Any]] | None = None,
    **keywords: Any,
) -> Sweep:
    """Score policies at each point of a grid of settings. All points use the same seed.

    Args:
        policies, env: as in `evaluate`. In the path of a run, `{setting}` is replaced by that setting's value
            or label, so that each point can use a different agent.
        grid: a dict that maps each setting to a list of values, or to a dict from labels to values. Every
            combination of values is one point. The key "gains" takes a dict from labels to arrays or files.
        keywords: settings that are the same at all points, and other keywords of `evaluate`, such as
            `episodes`. `trace` is not supported.

    Returns:
        A `Sweep` with the attributes `reports` and `points`, and methods for figures, tables and files.

    Example:
        >>> result = d2d_gym.sweep(["dinkelbach", "random"], grid={"num_d2d": [2, 4, 8]}, episodes=20)
        >>> figure = result.plot("d2d_ee")
        >>> [report.setup["config"]["num_d2d"] for report in result.reports]
        [2, 4, 8]
    """
    points = points_of(grid)
    unlabelled = () if grid is None or isinstance(grid.get("gains"), Mapping) else grid.get("gains", ())
    if not all(isinstance(each, str | os.PathLike) for each in unlabelled):
        raise InputError('The gains of a grid need labels; give a dict, as in {"gains": {"indoor": gains}}.')
    labelled = points_of(grid, as_shown=True)
    sources = named(policies)
    if not points[0]:
        raise InputError('The grid is empty; give a setting to vary, such as {"num_d2d": [4, 8, 16]}.')
    check_keywords(points[0], [*_SCENARIO_KEYWORDS, "seed", "gains"])
    for key in keywords.keys() & {*points[0], "trace"}:
        raise InputError(
            f"The keyword {key} cannot have a single value for all points of this grid. Remove the keyword."
        )
    seeds = [seed for name, source in sources.items() for seed in seeds_of(name, source)]
    # Validate all points before scoring any. Skip this with gains, which may still determine N and K.
    for point in points if (keywords | points[0]).get("gains") is None else ():
        scoring_setup(
            env, seeds, {key: v for key, v in (keywords | point).items() if key in _SCENARIO_KEYWORDS}
        )
    reports = [
        evaluate({name: _at(shown, source) for name, source in sources.items()}, env, **keywords, **point)
        for point, shown in zip(points, labelled, strict=True)
    ]
    return Sweep(points, reports, list(sources), labelled)
