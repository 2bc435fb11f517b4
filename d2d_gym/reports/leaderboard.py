"""The leaderboard, as a Markdown page with pictures, as LaTeX, or as plain text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO
from d2d_gym.reports.contest import Candidates, Contest, id_name
from d2d_gym.reports.evaluation import MAX_EPISODES
from d2d_gym.reports.plots import plot_ranking
from d2d_gym.reports.tables import note_lines, number, score_table, with_interval
from d2d_gym.scoring.setup import named
from d2d_gym.support import markup
from d2d_gym.support.errors import check_int
from d2d_gym.support.figures import save_figure
from d2d_gym.support.files import write_text

ENVS = (*SCENARIOS, SOLO)
# An id and an objective for each table of our own leaderboard. "" stands for the id's own objective.
TABLES: list[tuple[str, str]] = [(env, "") for env in ENVS]
TABLES += [(DEFAULT, "fair"), ("D2DUnderlayCrowded-v0", "fair"), ("D2DAdHoc-v0", "sum_rate")]
_OPENING = """\
The score is the sum over UEs of their mean utility, with a price on each missed QoS. The ceiling is the
score of `optimum-score`: the best found, with the true gains of each step.

Each row below has the best classical rule and the best agent that know no more than that level. We
name a winner only if the 95% interval of their difference, on the same random cells, excludes 0. A level
is left out if it has the same two policies as the one above it. An oracle knows the true gains, so it
counts as `global` in an id whose UEs know their gains exactly."""
_READING = """\
In the tables of each id, "missed" is the share of UE steps, or of packets, without QoS. A policy is
qualified if its QoS is at most one point below that of `nash` in each class; "close" means too close to
call. "fair" is the geometric mean of each UE's EE over its EE under `nash`. Those two, sum EE and sum
rate cover the second half of an episode, or all of one that is judged by its packets or its means. A
`learned-` agent was trained for its id's own objective, whatever the table's. Decision times are per drop
and step in a batch, and depend on the machine."""
_COLUMNS = ("score / Nash", "missed", "qualified", "sum EE / Nash", "sum rate", "fair", "decision")


def run_contests(
    policies: Sequence[Any], tables: Sequence[tuple[str, str]], episodes: int, progress: bool
) -> list[Contest]:
    """Score each id and objective. A user's `policies` must fit a lone id, and else play where they fit."""
    check_int("episodes", episodes, 2, MAX_EPISODES // 10)
    checked = {(id_name(env), objective): env for env, objective in tables}
    must_fit = len({name for name, _ in checked}) == 1
    candidates = [Candidates(env, aim, named(list(policies)), must_fit) for (_, aim), env in checked.items()]
    return [each.play(episodes, progress) for each in candidates]


def _title(contest: Contest) -> str:
    objective = contest.report.setup["game"]["objective"]
    return f"{contest.env}, {objective}" if "objective" in contest.report.setup["changed"] else contest.env


def summary_table(contests: Sequence[Contest]) -> markup.Table:
    def side(contest: Contest, name: str) -> str:
        share = contest.share_of_ceiling(name)
        return f"{name} {number(contest.report.policies[name]['score'])}" + (
            f" ({share:.3f})" if share else ""
        )

    sides = [f"best {kind}: score (of ceiling)" for kind in ("classical", "agent")]
    table = [["id", "knows", *sides, "agent / classical [95%]", "winner"]]
    for contest in contests:
        for duel in contest.duels:
            best = side(contest, duel.classical), side(contest, duel.agent)
            table.append([_title(contest), duel.level, *best, with_interval(*duel.comparison), duel.winner])
    return table


def full_table(contest: Contest) -> markup.Table:
    """Return one contest's table, best first."""
    if contest.is_solo:
        return score_table(contest.rows, ["knows", "own score [95%]"], optional=True)
    header, *rows = score_table(contest.rows, ["knows", "score [95%]", *_COLUMNS])
    if not contest.has_ceiling:
        return [header, *rows]
    shares = ["of ceiling", *(with_interval(contest.share_of_ceiling(name), None) for name in contest.rows)]
    return [[*row[:3], share, *row[3:]] for row, share in zip([header, *rows], shares, strict=True)]


def _lead(contest: Contest) -> str:
    setup = contest.report.setup
    summary = SCENARIOS[contest.env].summary if contest.env in SCENARIOS else "your own id"
    if contest.is_solo:
        summary = f"the scores of {setup['agents'][0]} alone, while all other UEs play {setup['opponents']}"
    return f"{summary[0].upper()}{summary[1:]}. {setup['episodes']:,} episodes."


def _notes(contest: Contest) -> list[str]:
    scores = contest.report.policies
    shown = {"nash": contest.report.nash} | {n: scores[n] for n in contest.user_policies if n in scores}
    notes = note_lines(shown)
    if same := ", ".join(f"{name} (as {other})" for name, other in contest.aliases.items()):
        notes.append(f"Not listed, as they play as another does: {same}.")
    if contest.unfit:
        notes.append(f"Not listed, as they are made for another kind of cell: {', '.join(contest.unfit)}.")
    return notes


def _titled_tables(contests: Sequence[Contest]) -> list[tuple[str, markup.Table, list[str]]]:
    title = "The best classical rule and the best agent, with scoring seed 0."
    tables = [(f"{_title(each)}. {_lead(each)}", full_table(each), _notes(each)) for each in contests]
    opening = title, summary_table(contests), list[str]()
    return [opening, *tables] if any(each.duels for each in contests) else tables


def as_text(contests: Sequence[Contest]) -> str:
    return "\n\n".join(
        "\n".join([title, "", markup.plain(table, left=2), *map(markup.printable, notes)])
        for title, table, notes in _titled_tables(contests)
    )


def _as_latex(contests: Sequence[Contest]) -> str:
    return "\n\n".join(
        "\n".join([*(f"% {markup.printable(line)}" for line in (title, *notes)), markup.latex(table)])
        for title, table, notes in _titled_tables(contests)
    )


def picture_of(page: Path, contest: Contest) -> Path:
    return page.parent / "images" / f"{page.stem}-{_title(contest).replace(', ', '-')}.png"


def _as_markdown(contests: Sequence[Contest], page: Path, command: str) -> str:
    parts = ["# Leaderboard", f"Written by `{markup.printable(command)}`, on the scoring drops of seed 0."]
    if any(contest.duels for contest in contests):
        parts += [_OPENING, markup.markdown(summary_table(contests))]
    parts.append(_READING)
    for contest in contests:
        parts += [f"## {_title(contest)}", markup.markdown_text(_lead(contest))]
        if not contest.is_solo:
            scores = contest.rows
            picture = picture_of(page, contest)
            save_figure(plot_ranking(scores, set(filter(contest.is_agent, scores)), "score"), picture)
            parts.append(f"![The scores on {_title(contest)}](images/{quote(picture.name)})")
        parts += [markup.markdown(full_table(contest)), *map(markup.markdown_text, _notes(contest))]
    return "\n\n".join(parts)


def write_leaderboard(contests: Sequence[Contest], path: Path, command: str) -> None:
    """Write LaTeX to a `.tex` file. Otherwise write Markdown, with its pictures in `images/` beside it."""
    text = _as_latex(contests) if path.suffix.lower() == ".tex" else _as_markdown(contests, path, command)
    write_text(path, text + "\n")
