"""`suite`: one score for each method, over the environments of core-v2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from d2d_gym.catalog.setup import is_result_file, label_of, named, seeds_of
from d2d_gym.game.drops import Drops
from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.leaderboard import bootstrap, core
from d2d_gym.leaderboard.gathering import check_game
from d2d_gym.leaderboard.tables import Table
from d2d_gym.policies.policy import Policy
from d2d_gym.reports.evaluation import score
from d2d_gym.reports.loading import load_report
from d2d_gym.reports.merging import Entry
from d2d_gym.reports.pooling import distinct, row_named
from d2d_gym.reports.report import Report
from d2d_gym.reports.tables import with_interval
from d2d_gym.support import markup
from d2d_gym.support.errors import InputError, check_choice
from d2d_gym.support.figures import add_legend, add_notes, literal, new_figure, save_figure
from d2d_gym.support.files import PathLike, write_text
from d2d_gym.support.inputs import guarding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osv^DP*X"


def _short(env: str) -> str:
    return env.rpartition("-v")[0].removeprefix("D2D").removeprefix("Underlay") or "default"


@dataclass(frozen=True, repr=False)
class Suite:
    """The result of `suite`, with the best method first. Print it or display it in a notebook to see a table.

    Attributes:
        ids: the environment ids, in the order of the columns of `scores`.
        scores: each method's normalised scores, shape (seeds, environments). This is the format of rliable.
        iqm: each method's interquartile mean over environments and seeds.
        iqm_ci: the 95% confidence interval of each interquartile mean.
    """

    ids: tuple[str, ...]
    scores: dict[str, np.ndarray]
    iqm: dict[str, float]
    iqm_ci: dict[str, tuple[float, float]]
    _entries: Mapping[str, list[tuple[str, Entry]]] = field(compare=False)
    _inputs: frozenset[Path] = field(compare=False)

    _title = f"The suite {core.NAME}. {core.SUMMARY}"

    def _table(self, if_unchecked: str = " (not checked)") -> markup.Table:
        table = [["policy", "knows", "method", "seeds", "IQM [95%]", *map(_short, self.ids)]]
        for name, scores in self.scores.items():
            rows = [entry.row for _, entry in self._entries[name]]
            knows = max((row["knows"] for row in rows), key=KNOWLEDGE.index)
            knows += "" if all(row["knows_checked"] for row in rows) else if_unchecked
            methods = ", ".join(sorted({row["method"] or "not stated" for row in rows}))
            numbers = [str(len(scores)), with_interval(self.iqm[name], self.iqm_ci[name])]
            numbers += [f"{value:z.2f}" for value in scores.mean(axis=0)]
            table.append([name, knows, methods, *numbers])
        return table

    def _notes(self) -> list[str]:
        notes = []
        if single_seed := [name for name, scores in self.scores.items() if len(scores) == 1]:
            notes.append(
                "These methods have only one seed, so their intervals reflect only the variation between "
                f"drops: {', '.join(single_seed)}."
            )
        for name, entries in self._entries.items():
            if transferred := {
                _short(env): 1 for env, each in entries if each.source.get("trained_on", env) != env
            }:
                notes.append(
                    f"In {', '.join(transferred)}, {name} uses an agent trained in another environment."
                )
        return notes

    def __repr__(self) -> str:
        notes = "\n".join(map(markup.printable, self._notes()))
        return "\n\n".join(filter(None, [self._title, markup.plain(self._table(), left=3), notes]))

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(markup.html_text, self._notes()))
        return f"<p>{self._title}</p>{markup.html_table(self._table())}<p>{notes}</p>"

    def to_latex(self, path: PathLike | None = None, notes: bool = True) -> str:
        """Return a LaTeX `tabular` with one row per method. It needs no LaTeX packages.

        Args:
            path: a file to write the table to.
            notes: whether to add the notes below the table.
        """
        table = markup.with_math(self._table("*"), 3)  # a star keeps the table within a page
        legend = (
            ["* The information level was not checked."] if any(row[1].endswith("*") for row in table) else []
        )
        under = legend + (self._notes() if notes else [])
        text = f"% {self._title}\n{markup.latex(table, under)}\n"
        if path is not None:
            with guarding(inputs=self._inputs):
                write_text(path, text)
        return text

    def plot(self, path: PathLike | None = None, notes: bool = True) -> "Figure":
        """Plot each method's interquartile mean and its mean in each environment, and return the figure.

        Args:
            path: a file to save the figure to, such as a .pdf, .svg or .png.
            notes: whether to add the notes below the figure.
        """
        figure = new_figure(7, 1.1 + 0.28 * len(self.iqm))
        overall, by_id = figure.subplots(1, 2, sharey=True)
        rows = np.arange(len(self.iqm))
        for row, bounds in zip(rows, self.iqm_ci.values(), strict=True):
            overall.plot(bounds, [row, row], "|-", color="C0")
        overall.plot(list(self.iqm.values()), rows, "o", color="C0", markersize=4)
        means = np.array([scores.mean(axis=0) for scores in self.scores.values()])
        for env, marker, values in zip(self.ids, _MARKERS, means.T, strict=True):
            by_id.plot(values, rows, marker, fillstyle="none", markersize=5, label=_short(env))
        for axes, label in (
            (overall, "IQM, with its 95% interval"),
            (by_id, "mean normalised score by environment"),
        ):
            for anchor in (0, 1):
                axes.axvline(anchor, color="0.7", linewidth=0.8, zorder=0)
            axes.set_xlabel(label, fontsize=9)
            axes.tick_params(labelsize=8)
        overall.set_yticks(rows, map(literal, self.iqm))
        overall.set_ylim(len(rows) - 0.5, -0.5)
        add_legend(figure, dict(zip(map(_short, self.ids), by_id.lines, strict=False)), 7)
        add_notes(figure, self._notes() if notes else [])
        if path is not None:
            with guarding(inputs=self._inputs):
                save_figure(figure, path)
        return figure


def _by_id(name: str, given: Any) -> dict[str, list[Any]]:
    """Return a method's policies or reports for each environment of the suite."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(core.IDS, given)
    by_id = {check_choice(f"environment id for {name}", env, core.IDS): each for env, each in given.items()}
    if missing := [env for env in core.IDS if env not in by_id]:
        raise InputError(
            f"{name} has no policy or result for {', '.join(missing)}. "
            "Give one for every environment of the suite."
        )
    return {env: seeds_of(name, by_id[env]) for env in core.IDS}


class _Seeds(NamedTuple):
    """A method's seeds in one environment: stored rows, and policies to run with their `sources`."""

    stored: list[Entry]
    policies: list[Policy]
    sources: list[Any]


def _load_seeds(name: str, sources: Sequence[Any], table: Table) -> _Seeds:
    seeds = _Seeds([], [], [])
    for source in sources:
        if isinstance(source, Report) or is_result_file(source):
            label = f"The report for {name}" if isinstance(source, Report) else label_of(source)
            report = source if isinstance(source, Report) else load_report(source)
            check_game(report, label, table, core.EPISODES)
            seeds.stored.append(row_named(name, report._paired(), label))
            continue
        try:
            seeds.policies.append(table.setup.load(source))
        except InputError as error:
            raise type(error)(f"{name} on {table.env}: {error}") from error
        seeds.sources.append(source)
    return seeds._replace(stored=distinct(seeds.stored))


def _check_seeds(name: str, by_id: Mapping[str, _Seeds]) -> None:
    counts = {
        env: len(seeds.policies) + sum(len(entry.by_seed()) for entry in seeds.stored)
        for env, seeds in by_id.items()
    }
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{count} on {env}" for env, count in counts.items())
        raise InputError(
            f"{name} has unequal numbers of seeds: {listed}. Give the same number in each environment."
        )


def _score_seeds(table: Table, methods: Mapping[str, _Seeds], progress: bool) -> dict[str, list[Entry]]:
    """Return each method's rows in one environment: its stored rows, and one row for its loaded policies."""
    rows = {name: list(seeds.stored) for name, seeds in methods.items()}
    if policies := {name: seeds.policies for name, seeds in methods.items() if seeds.policies}:
        sources = {name: methods[name].sources for name in policies}
        drops = Drops(core.EPISODES, 0, regret=False)
        for name, entry in score(policies, sources, table.setup, drops, progress=progress).entries.items():
            rows[name].append(entry)
    return rows


def _by_seed(entries: Sequence[Sequence[Entry]]) -> tuple[np.ndarray, bool]:
    """Return a method's scores (seeds, ids, episodes), and whether any seed runs in several environments.

    A seed is identified by its weights, or else by its name. One that runs in all environments gets the same
    index in each.
    """
    scores = np.stack([np.vstack([entry.by_seed() for entry in rows]) for rows in entries], axis=1)
    seeds = [
        [
            weights or policy
            for entry in rows
            for weights, policy in zip(entry.source["weights_sha256"], entry.source["policy"], strict=True)
        ]
        for rows in entries
    ]
    for number, names in enumerate(seeds):
        if names != seeds[0] and sorted(names) == sorted(seeds[0]) and len(set(names)) == len(names):
            scores[:, number] = scores[[names.index(seed) for seed in seeds[0]], number]
    return scores, len({seed for names in seeds for seed in names}) < sum(len(set(names)) for names in seeds)


def suite(methods: Any, *, progress: bool = False) -> Suite:
    """Score methods on the eight environments of the suite core-v2, and give each method one overall score.

    Each environment runs its 1,000 scoring drops of seed 0. The scores are normalised so that `dinkelbach`
    scores 0 and the best built-in classical rule with local information scores 1.

    Args:
        methods: a list of policies, or a dict that maps names to methods. A method is one policy for all
            environments, or a dict that maps each environment id to a policy. In place of a policy, you can
            pass a list of its training seeds, a report, or the path of a report's `.json` file. A method
            needs the same number of seeds in every environment.
        progress: whether to show a progress bar.

    Returns:
        A `Suite` with each method's normalised scores and their interquartile mean.

    Example:
        >>> result = d2d_gym.suite({"mine": "max-power"})
        >>> result.scores["mine"].shape
        (1, 8)
    """
    sources = {name: _by_id(name, given) for name, given in named(methods).items()}
    if not sources:
        raise InputError("There is no method to score; name at least one, such as 'price-local'.")
    tables = {env: Table(env) for env in core.IDS}
    with guarding() as inputs:
        seeds = {
            name: {env: _load_seeds(name, by_id[env], table) for env, table in tables.items()}
            for name, by_id in sources.items()
        }
        for name, by_id in seeds.items():
            _check_seeds(name, by_id)
        rows = {
            env: _score_seeds(table, {name: seeds[name][env] for name in seeds}, progress)
            for env, table in tables.items()
        }
    anchors = core.anchors()
    scores = {}
    intervals = {}
    for name in sources:
        episode_scores, shares_seeds = _by_seed([rows[env][name] for env in rows])
        scores[name] = bootstrap.normalised(episode_scores.mean(-1), anchors.mean(-1))
        intervals[name] = bootstrap.interval(episode_scores, anchors, shares_seeds)
    iqm = {name: float(bootstrap.interquartile_mean(scores[name])) for name in sources}
    order = sorted(iqm, key=lambda name: -iqm[name])
    return Suite(
        core.IDS,
        {name: scores[name] for name in order},
        {name: iqm[name] for name in order},
        {name: intervals[name] for name in order},
        {name: [(env, entry) for env in rows for entry in rows[env][name]] for name in order},
        frozenset(inputs),
    )
