"""`Report`: the scores of several policies on common drops."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym.reports import printing
from d2d_gym.reports.comparison import Comparison, compare
from d2d_gym.reports.labels import checked_keys, label_of_key, label_of_metric
from d2d_gym.reports.latex import latex_cell, latex_table
from d2d_gym.reports.line_plots import plot_cdfs
from d2d_gym.reports.merging import Entry, ReportData, merged
from d2d_gym.reports.parameters import Parameters
from d2d_gym.reports.plots import plot_scores
from d2d_gym.reports.report_file import EPISODE_KEYS, FORMAT, with_checksum, write_report
from d2d_gym.reports.rows import Score, ranked, ranking_key
from d2d_gym.reports.tables import changes_in_words, note_lines, score_rows, title_of
from d2d_gym.scoring.keys import RATIOS
from d2d_gym.scoring.per_ue import UeResults, joined
from d2d_gym.scoring.rollout import Results
from d2d_gym.support.errors import InputError, brief, check_choice, unknown
from d2d_gym.support.figures import Figures, save_figure
from d2d_gym.support.files import PathLike, write_csv
from d2d_gym.support.inputs import guarding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = ("comparison.png", "distributions.png")
_DEFAULT_COLUMNS = ("score", "score_vs_nash", "missed", "sum_ee")
_ONLY_SCORES = "A report that was loaded from a file has only the score of each episode"


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `evaluate` or `load_report`. Print it or display it in a notebook to see a summary table.

    Attributes:
        policies: a dict that maps each policy's name to its metrics, with the best policy first.
        nash: the metrics of the Nash equilibrium on the same drops.
        setup: the environment id, the config, the game settings, the seed and the number of episodes.
        episodes: each policy's metrics per episode, as arrays of shape (episodes,). A report that was loaded
            from a file has only the scores.
    """

    policies: dict[str, Score]
    nash: Score
    setup: dict[str, Any]
    episodes: dict[str, dict[str, np.ndarray]]
    _data: ReportData | None = field(default=None, compare=False)  # None if a file has no episodes
    _stored: dict[str, Any] | None = field(default=None, compare=False)  # the values of the file, if loaded
    _inputs: frozenset[Path] = field(default=frozenset(), compare=False)

    @classmethod
    def _of(cls, data: ReportData, inputs: frozenset[Path] = frozenset()) -> "Report":
        entries = data.entries
        ranking = ranked({name: entry.row for name, entry in entries.items()}, data.setup)
        policies = {name: entries[name].row for name in ranking}
        episodes = {name: entries[name].results.metrics for name in ranking}
        return cls(policies, data.nash.row, data.setup, episodes, data, None, inputs)

    def __repr__(self) -> str:
        return str(printing.summary(self.policies, self.nash, self.setup))

    def _repr_html_(self) -> str:
        return printing.summary(self.policies, self.nash, self.setup)._repr_html_()

    def parameters(self) -> Parameters:
        """Return the simulation parameters: every setting that has an effect, with its unit.

        The result prints as a table, has `to_latex`, and maps each setting's name to its value.
        """
        return Parameters.of([self.setup], self._inputs)

    def details(self) -> str:
        """Return tables with further metrics, as text. A notebook displays them as HTML tables."""
        return printing.details(self.policies, self.nash, self.setup)

    @property
    def _objective(self) -> str:
        return str(self.setup["game"]["objective"])

    def _paired(self, label: str = "This report") -> ReportData:
        """Return the per-episode data for pairing with another report, or raise an error if impossible."""
        if self._data is None or "unpaired" in self.setup:
            raise InputError(
                f"{label} cannot be paired or verified: {self.setup['unpaired']}. Score its policies again."
            )
        return self._data

    def _results(self, name: str) -> Results:
        data = self._data or self._paired()
        entries = {"nash": data.nash} | data.entries
        if not isinstance(name, str) or name not in entries:
            raise InputError(unknown("policy", str(name), entries))
        return entries[name].results

    def compare(self, a: str, b: str, metric: str | None = None) -> Comparison:
        """Compare two policies on the same drops.

        Args:
            a, b: the names of two policies in the report. Either may be "nash".
            metric: the metric to compare. The default is the metric by which the report is ranked. A report
                that was loaded from a file supports only "score".

        Returns:
            A `Comparison` with the ratio `a / b`, the difference `a - b`, and their paired 95% intervals.
        """
        first = self._results(a)
        second = self._results(b)
        known = [name for name in first.metrics if name in second.metrics]
        if metric is None:
            metric = ranking_key(self.policies, self.setup)
        if metric not in known:
            if (
                "sum_ee" not in known
                and isinstance(metric, str)
                and metric in self.nash.keys() - {"score_vs_nash"}
            ):
                raise InputError(
                    f'{_ONLY_SCORES}, not {metric}. Compare "score", or evaluate the policies again.'
                )
            metric = check_choice(
                "metric", metric, [*known, *(key for key in RATIOS if RATIOS[key] in known)]
            )
        return compare(first, second, RATIOS.get(metric, metric))

    def merge(self, *others: "Report") -> "Report":
        """Return a new report with the policies of this report and of `others`, so that they can be compared.

        All reports must use the same drops and the same scenario. Duplicate results appear only once. If
        different results have the same name, a number is appended to the later name.
        """
        for other in others:
            if not isinstance(other, Report):
                raise InputError(f"merge got {brief(other)}; give reports, from evaluate or load_report.")
        return merge_named([(f"Report {number}", each) for number, each in enumerate([self, *others], 1)])

    def per_ue(self, name: str) -> UeResults:
        """Return the results of each UE under the policy `name`.

        Returns:
            An object with the arrays `ee`, `rate`, `sinr_db`, `power_w` and `qos_met`, each of shape
            (episodes, U). Each value is a mean over an episode's steps. If the policy has several training
            seeds, their episodes are concatenated.
        """
        if not (pieces := self._results(name).per_ue):
            raise InputError(f"{_ONLY_SCORES}, and no per-UE results. Evaluate {name} again.")
        return joined(pieces)

    def _notes(self, wanted: bool) -> list[str]:
        return note_lines(self.policies) if wanted else []

    def plot_cdf(
        self, quantity: str, role: str | None = None, path: PathLike | None = None, notes: bool = True
    ) -> "Figure":
        """Plot the CDF of a per-UE quantity for each policy, and return the figure.

        Args:
            quantity: "ee", "rate", "sinr_db", "power_w" or "qos_met"; see `per_ue`.
            role: "d2d" or "cellular", to include only those UEs.
            path: a file to save the figure to, such as a .pdf, .svg or .png.
            notes: whether to print the policies' notes below the figure. Turn this off if your caption
                includes them.
        """
        quantity = check_choice("quantity", quantity, UeResults.__dataclass_fields__)
        pairs, cellular = (self.setup["config"][name] for name in ("num_d2d", "num_cellular"))
        roles = {"d2d": slice(pairs)} | ({"cellular": slice(pairs, None)} if cellular else {})
        role = None if role is None else check_choice("role", role, roles)
        ues = roles[role] if role else slice(None)
        # Keep the caller's order, so that a policy has the same line style in all figures.
        values = {name: getattr(self.per_ue(name), quantity)[:, ues] for name in self._paired().entries}
        with guarding(inputs=self._inputs):
            return plot_cdfs(
                values, label_of_key(quantity, role), quantity == "power_w", path, self._notes(notes)
            )

    def to_latex(
        self, path: PathLike | None = None, columns: Sequence[str] | None = None, notes: bool = True
    ) -> str:
        """Return a LaTeX `tabular` with one row per policy. It needs no LaTeX packages.

        Args:
            path: a file to write the table to.
            columns: the metrics to show. The default is `score`, `score_vs_nash`, `missed` and `sum_ee`.
            notes: whether to add the policies' notes below the table.
        """
        rows = self.policies.values()
        default_keys = [key for key in _DEFAULT_COLUMNS if any(row.get(key) is not None for row in rows)]
        keys = checked_keys(default_keys if columns is None else columns, rows)
        table = [["policy", *(label_of_metric(key, self._objective) for key in keys)]]
        table += [[name, *(latex_cell(row, key) for key in keys)] for name, row in self.policies.items()]
        with guarding(inputs=self._inputs):
            return latex_table(table, title_of(self.setup), path, self._notes(notes))

    def to_dict(self) -> dict[str, Any]:
        """Return the setup, versions, and each policy's metrics, source and episode scores as JSON values."""
        if self._stored is not None:
            return copy.deepcopy(self._stored)
        data = self._paired()
        header = {"format": FORMAT, **self.setup, "versions": dict(data.versions)}
        rows = {name: _as_stored(data.entries[name]) for name in self.policies}
        return with_checksum(header | {"policies": rows, "nash": _as_stored(data.nash)})

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict()` as JSON, which `load_report` reads."""
        with guarding(inputs=self._inputs):
            write_report(path, self.to_dict())

    def to_csv(self, path: PathLike) -> None:
        """Write a CSV file with one row per policy. Each confidence interval takes two columns."""
        with guarding(inputs=self._inputs):
            write_csv(path, csv_rows(self))

    def plot(self, directory: PathLike | None = None) -> Figures | None:
        """Plot the policies' mean metrics with their intervals, and the distributions over episodes.

        Args:
            directory: where to save the figures, as `comparison.png` and `distributions.png`.

        Returns:
            The two figures if `directory` is None, and otherwise None.
        """
        figures = plot_scores(self.policies, self.episodes, self._objective)
        if directory is None:
            return figures
        with guarding(inputs=self._inputs):
            for figure, name in zip(figures, PICTURES, strict=False):  # a file may have no episodes
                save_figure(figure, Path(directory) / name, dpi=200)
        return None


def _as_stored(entry: Entry) -> Score:
    """Return a row in the format of a result file."""
    stored: Score = {"source": entry.source}
    for metric, key in EPISODE_KEYS.items():
        if metric in entry.results.metrics:
            stored[key] = entry.by_seed(metric).tolist()
    return entry.row | stored


def merge_named(reports: Sequence[tuple[str, Report]]) -> Report:
    """Merge reports, each with its label for error messages."""
    if len(reports) == 1:
        return reports[0][1]
    inputs = frozenset[Path]().union(*(report._inputs for _, report in reports))
    return Report._of(merged([(label, report._paired(label)) for label, report in reports]), inputs)


def csv_rows(report: Report) -> list[dict[str, Any]]:
    shared = {name: report.setup[name] for name in ("env", "episodes", "seed")} | {"format": FORMAT}
    shared["changed"] = changes_in_words(report.setup)
    return [row | shared for row in score_rows(report.policies)]
