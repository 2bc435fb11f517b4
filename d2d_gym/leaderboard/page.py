"""The leaderboard, as a Markdown page with pictures, as LaTeX, or as plain text."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from d2d_gym.leaderboard import core
from d2d_gym.leaderboard.gathering import Standing
from d2d_gym.leaderboard.ranking import Ranking
from d2d_gym.leaderboard.suite import Suite, suite
from d2d_gym.reports.plots import plot_ranking
from d2d_gym.support import markup
from d2d_gym.support.figures import save_figure
from d2d_gym.support.files import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTRODUCTION = """\
Each environment's table shows the best policy of each method at each information level. Expand "All policies"
below a table to see the rest, including agents that were trained for another environment or objective.
Brackets give 95% confidence intervals.

| column | meaning |
|---|---|
| knows | The policy's information level. "not checked" means that the level could not be verified. |
| score | The sum of the UEs' mean utilities, with a penalty for each missed QoS requirement. |
| method | `designed` is a classical rule. A trained agent is `model-based` if its training used the \
simulator's model, and `model-free` otherwise. |
| gap to level's best | The score minus the best score at the same information level, on the same drops. |
| of ceiling | The score divided by the score of `optimum-score`, which is the best solution found with \
perfect CSI in every step. |
| of best global | The score divided by the best score at the `global` level. It is shown if the CSI is \
delayed or noisy. |
| missed | The outage probability: the fraction of UE steps, or of packets, that miss their QoS requirement. |
| starved | The fraction of UEs whose mean rate in an episode is almost zero. |
| qualified | Whether the outage probability of each class of UE is at most one percentage point above its \
value under `nash`. "close" means that other drops might give the opposite result. |
| train steps | The length of training. One UE step is one UE's action in one step. |
| decision | The decision time per drop and step, measured in a batch on the machine that scored the \
policy. |"""


def suite_of(standings: Sequence[Standing]) -> Suite | None:
    """Return the suite scores of the policies that have equally many seeds in all the suite's environments.

    Policies at the information level `nothing` are left out, because their low scores would squeeze the plot.
    """
    reports = {
        each.table.title: each.report
        for each in standings
        if each.table.title in core.IDS and each.report.setup["episodes"] == core.EPISODES
    }
    if len(reports) < len(core.IDS):
        return None
    entries = [report._paired().entries for report in reports.values()]
    names = [
        name
        for name, first in entries[0].items()
        if first.row["knows"] != "nothing"
        and all(name in rows for rows in entries)
        and len({len(rows[name].by_seed()) for rows in entries}) == 1
    ]
    return suite(dict.fromkeys(names, reports)) if names else None


def _titled_tables(
    standings: Sequence[Standing], with_units: bool = False
) -> list[tuple[str, markup.Table, list[str]]]:
    tables = []
    if overall := suite_of(standings):
        tables.append((overall._title, overall._table(), overall._notes()))
    for ranking in map(Ranking, standings):
        leading = ranking.table(ranking.leading, with_unit=with_units)
        tables.append(
            (f"{ranking.title}. The best policy of each method at each information level.", leading, [])
        )
        whole = ranking.table(list(ranking.rows), in_full=True, with_unit=with_units)
        tables.append((f"{ranking.title}. {ranking.summary}", whole, ranking.callers_notes))
    return tables


def as_text(standings: Sequence[Standing]) -> str:
    return "\n\n".join(
        "\n".join([markup.printable(title), "", markup.plain(table, left=2), *map(markup.printable, notes)])
        for title, table, notes in _titled_tables(standings)
    )


def _as_latex(standings: Sequence[Standing]) -> str:
    return "\n\n".join(
        "\n".join(
            [
                *(f"% {markup.printable(line)}" for line in (title, *notes)),
                markup.latex(markup.with_math(table, 1)),
            ]
        )
        for title, table, notes in _titled_tables(standings, with_units=True)
    )


def _picture(figure: "Figure", page: Path, name: str, title: str) -> str:
    """Write a figure beside a page, and return the Markdown that shows it."""
    path = page.parent / "images" / f"{page.stem}-{name}.png"
    save_figure(figure, path)
    return f"![The scores on {markup.markdown_text(title)}](images/{quote(path.name)})"


def _listed(notes: Sequence[str]) -> list[str]:
    return ["\n".join(f"- {markup.markdown_text(note)}" for note in notes)] if notes else []


def _section(standing: Standing, page: Path) -> list[str]:
    ranking = Ranking(standing)
    names = list(ranking.rows)
    figure = plot_ranking(ranking.rows, ranking.key, standing.table.setup.rules.objective_name)
    return [
        f"## {ranking.title}",
        markup.markdown_text(ranking.summary),
        markup.markdown(ranking.table(ranking.leading)),
        *_listed(ranking.callers_notes),
        _picture(figure, page, standing.table.folder, ranking.title),
        "<details>\n<summary>All policies, and the commands that score them</summary>",
        markup.markdown(ranking.table(names, in_full=True)),
        *_listed(ranking.notes(names)),
        markup.markdown(ranking.commands),
        "</details>",
    ]


def _as_markdown(standings: Sequence[Standing], page: Path, command: str) -> str:
    written = (
        f"This page is generated by {markup.markdown_code(command)}. "
        "All results use the scoring drops of seed 0."
    )
    parts = ["# Leaderboard", written, _INTRODUCTION]
    if overall := suite_of(standings):
        parts += [f"## The suite {core.NAME}", core.SUMMARY, markup.markdown(overall._table())]
        parts += [
            *_listed(overall._notes()),
            _picture(overall.plot(notes=False), page, core.NAME, "the suite"),
        ]
    for standing in standings:
        parts += _section(standing, page)
    return "\n\n".join(parts)


def write_leaderboard(standings: Sequence[Standing], path: Path, command: str) -> None:
    """Write LaTeX to a `.tex` file. Otherwise write Markdown, with its pictures in `images/` beside it."""
    text = _as_latex(standings) if path.suffix.lower() == ".tex" else _as_markdown(standings, path, command)
    write_text(path, text + "\n")
