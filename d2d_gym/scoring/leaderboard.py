"""The leaderboard, as a Markdown page with pictures, as LaTeX, or as plain text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from d2d_gym.game.ids import SCENARIOS, SOLO
from d2d_gym.policies.policy import KNOWLEDGE
from d2d_gym.scoring.contest import Candidates, Contest
from d2d_gym.scoring.evaluation import MAX_EPISODES
from d2d_gym.scoring.plots import plot_trade_off
from d2d_gym.scoring.setup import named
from d2d_gym.scoring.tables import note_lines, score_table, with_interval
from d2d_gym.support import markup
from d2d_gym.support.errors import check_choice, check_int
from d2d_gym.support.figures import save_figure
from d2d_gym.support.files import write_text

ENVS = (*SCENARIOS, SOLO)
_OPENING = """\
For each id and level of knowledge: the best classical rule and the best agent that know no more than that,
with their sum EE over that of `nash`. Qualified policies come first. Between two of them, one wins only if
the paired 95% interval of their ratio excludes 1. A level that changes neither side is left out. Where the
UEs' knowledge is exact, the oracles compete as `global`."""
_READING = """\
Sum EE hides who pays. "fair" is the geometric mean of each UE's EE over its EE under `nash`, and "worse off"
is the share of UEs more than 1% below that. A policy is qualified if its QoS is at most one point below that
of `nash` in each class. `optimum` is the best found that serves every UE it can, so a policy that uses that
point can pass it. Where an id has no `learned-` agent of a level, that of the level below plays. The agents
that see all gains are model-based. EE is in bit/Hz/J. Decision times are per cell and step in a batch, and
depend on the machine. `d2d-gym evaluate` gives every other score."""
_CELLULAR_COLUMNS = ("cell. EE", "cell. QoS")
_COLUMNS = ("knows", "qualified", "vs Nash [95%]", "fair", "worse off", "D2D EE", "D2D QoS")


def run_contests(
    policies: Sequence[Any], envs: Sequence[str], episodes: int, progress: bool
) -> list[Contest]:
    """Score each id. A user's `policies` must fit a lone id. Among several, they play where they fit."""
    check_int("episodes", episodes, 2, MAX_EPISODES // 10)
    ids = dict.fromkeys(check_choice("environment", env.removeprefix("d2d_gym:"), ENVS) for env in envs)
    candidates = [Candidates(env, named(list(policies)), must_fit=len(ids) == 1) for env in ids]
    return [each.play(episodes, progress) for each in candidates]


def summary_table(contests: Sequence[Contest]) -> markup.Table:
    def side(contest: Contest, name: str) -> str:
        score = contest.report.policies[name]
        verdict = "" if score["qualified"] else ", not qualified"
        return f"{name} {with_interval(score['vs_nash'], None)}{verdict}"

    table = [["id", "knows", "best classical", "best agent", "agent / classical [95%]", "winner"]]
    for contest in contests:
        for duel in contest.duels:
            sides = side(contest, duel.classical), side(contest, duel.agent)
            ratio = with_interval(*duel.comparison, digits=4)
            table.append([contest.env, duel.level, *sides, ratio, duel.winner])
    return table


def _near_misses(contests: Sequence[Contest]) -> list[str]:
    return [
        f"On {contest.env}, {miss.name} misses the gate by only {100 * miss.short:.2f} points. Its sum EE is "
        f"{with_interval(*miss.comparison, digits=4)} of that of {miss.rival}."
        for contest in contests
        for miss in contest.near_misses
    ]


def full_table(contest: Contest) -> markup.Table:
    """Return one id's table, ordered by knowledge, and within that as the report ranks them."""
    scores = dict(sorted(contest.report.policies.items(), key=lambda item: KNOWLEDGE.index(item[1]["knows"])))
    if contest.env == SOLO:
        return score_table(scores, ["knows"], optional=True)
    has_cellular = contest.report.nash["cellular_ee"] is not None
    return score_table(scores, [*_COLUMNS, *_CELLULAR_COLUMNS * has_cellular, "decision"])


def _lead(contest: Contest) -> str:
    solo = "the scores of d2d_0 alone, while all other UEs play dinkelbach"
    summary = solo if contest.env == SOLO else SCENARIOS[contest.env].summary
    return f"{summary[0].upper()}{summary[1:]}. {contest.report.setup['episodes']:,} episodes."


def _notes(contest: Contest) -> list[str]:
    scores = contest.report.policies
    shown = {"nash": contest.report.nash} | {n: scores[n] for n in contest.user_policies if n in scores}
    unfit = f"Not listed, since they are made for other channels or traffic: {', '.join(contest.unfit)}."
    return note_lines(shown) + [unfit] * bool(contest.unfit)


def _titled_tables(contests: Sequence[Contest]) -> list[tuple[str, markup.Table, list[str]]]:
    title = "The best classical rule and the best agent: sum EE over that of nash, with scoring seed 0."
    tables = [(f"{each.env}. {_lead(each)}", full_table(each), _notes(each)) for each in contests]
    opening = (title, summary_table(contests), _near_misses(contests))
    return [opening] * any(each.duels for each in contests) + tables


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


def picture_of(page: Path, env: str) -> Path:
    return page.parent / "images" / f"{page.stem}-{env}.png"


def _as_markdown(contests: Sequence[Contest], page: Path, command: str) -> str:
    parts = ["# Leaderboard", f"Written by `{markup.printable(command)}`, on the scoring drops of seed 0."]
    if any(contest.duels for contest in contests):
        parts += [_OPENING, markup.markdown(summary_table(contests))]
        parts += map(markup.markdown_text, _near_misses(contests))
    parts.append(_READING)
    for contest in contests:
        parts += [f"## {contest.env}", markup.markdown_text(_lead(contest))]
        if contest.env != SOLO:
            scores, picture = contest.report.policies, picture_of(page, contest.env)
            save_figure(plot_trade_off(scores, set(filter(contest.is_agent, scores))), picture)
            parts.append(f"![Sum EE against fairness on {contest.env}](images/{quote(picture.name)})")
        parts += [markup.markdown(full_table(contest)), *map(markup.markdown_text, _notes(contest))]
    return "\n\n".join(parts)


def write_leaderboard(contests: Sequence[Contest], path: Path, command: str) -> None:
    """Write LaTeX to a `.tex` file. Otherwise write Markdown, with its pictures in `images/` beside it."""
    text = _as_latex(contests) if path.suffix.lower() == ".tex" else _as_markdown(contests, path, command)
    write_text(path, text + "\n")
