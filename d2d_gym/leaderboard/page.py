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

_READING = """\
Each table leads with the best policy of each method at each level of knowledge. The others are under
"All rows", as are those that were trained for another id or objective.

| column | meaning |
|---|---|
| score | the sum over UEs of their mean utility, with a price on each missed QoS |
| method | `designed` from formulas, or trained: `model-free` without the model, `model-based` with it |
| gap to level's best | the score less that of the best row that knows the same, paired drop by drop |
| of ceiling | the share of the score of `optimum-score`: the best found, with the true gains of each step |
| of best global | where gains are known late, the share of the best score with all those late gains |
| missed | the share of UE steps, or of packets, without QoS |
| starved | the share of UEs with almost no rate in an episode |
| qualified | whether each class's QoS is at most one point below that of `nash`; "close": too close to call |
| train steps | the UE steps that it was trained for |
| decision | its time per drop and step in a batch, on the machine that scored it |"""


def suite_of(standings: Sequence[Standing]) -> Suite | None:
    """Return the suite's scores of the rows that all its ids have, with as many seeds on each.

    Those that know nothing lie so far below 0 that they would squeeze the plot.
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
    found = []
    if overall := suite_of(standings):
        found.append((overall._title, overall._table(), overall._notes()))
    for ranking in map(Ranking, standings):
        leading = ranking.table(ranking.leading, with_unit=with_units)
        found.append((f"{ranking.title}. The best of each method at each level.", leading, []))
        whole = ranking.table(list(ranking.rows), in_full=True, with_unit=with_units)
        found.append((f"{ranking.title}. {ranking.summary}", whole, ranking.callers_notes))
    return found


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
        "<details>\n<summary>All rows, and their commands</summary>",
        markup.markdown(ranking.table(names, in_full=True)),
        *_listed(ranking.notes(names)),
        markup.markdown(ranking.commands),
        "</details>",
    ]


def _as_markdown(standings: Sequence[Standing], page: Path, command: str) -> str:
    written = f"Written by {markup.markdown_code(command)}, on the scoring drops of seed 0."
    parts = ["# Leaderboard", written, _READING]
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
