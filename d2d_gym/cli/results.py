"""The commands that work on result files."""

import itertools
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from d2d_gym.cli import options
from d2d_gym.game.ids import DEFAULT
from d2d_gym.support.errors import InputError
from d2d_gym.support.figures import figure_format
from d2d_gym.support.markup import plain, printable

# Above this many rows, each is compared only with the best.
_MOST_FOR_ALL_PAIRS = 5


def compare(
    files: Annotated[list[Path], Argument(metavar="FILE.json...", help="Reports on the same drops.")],
    json: Annotated[Path | None, Option(metavar="FILE", help="Write the merged report.")] = None,
    details: options.Details = False,
) -> None:
    """Merge stored reports, and compare their scores drop by drop."""
    from d2d_gym.reports.loading import load_report
    from d2d_gym.reports.report import merge_named
    from d2d_gym.reports.tables import estimate, with_interval

    with options.writing([json]):
        report = merge_named([(str(path), load_report(path)) for path in files])
        if json is not None:
            report.to_json(json)
    metric = "own_score" if "agents" in report.setup else "score"
    best, *rest = names = list(report.policies)
    pairs = (
        itertools.combinations(names, 2) if len(names) <= _MOST_FOR_ALL_PAIRS else ((best, b) for b in rest)
    )
    table = [["a", "b", f"{metric}: a - b [95%]", "a / b [95%]"]]
    for a, b in pairs:
        found = report.compare(a, b, metric)
        table.append(
            [a, b, estimate(found.difference, found.difference_ci), with_interval(found.ratio, found.ci)]
        )
    print(report.details() if details else report, *([plain(table, left=2)] if rest else []), sep="\n\n")


def verify(
    file: Annotated[Path, Argument(metavar="FILE.json", help="A stored report.")],
    policies: Annotated[list[str], Argument(metavar="POLICY...", help=f"A row's seeds. {options.POLICY}")],
    env: Annotated[
        str | None, Option(metavar="ID", help="module:Id, for a cell with your own functions.")
    ] = None,
    changes: options.Set = None,
    gains: options.Gains = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    unit: options.Unit = None,
    replay: options.Replay = False,
) -> None:
    """Play a policy on a report's drops. Exit with 0 only if it gives the scores of a row."""
    from d2d_gym.reports import verification
    from d2d_gym.reports.loading import load_report

    given = options.settings(None, changes, "agent", "opponents") | {"progress": True}
    given |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit, "replay": replay}
    verdict = verification.verify(load_report(file)._paired(str(file)), policies, env, given)
    print(*map(printable, verdict.text.split("\n")), sep="\n")
    if not verdict.passed:
        raise Exit(1)


def suite(
    entries: Annotated[
        list[str],
        Argument(
            metavar="ENTRY...",
            help="A result file, a folder of them, a POLICY, or NAME=POLICY. In that, {id} stands for each "
            "id. Repeat a NAME to give its seeds.",
        ),
    ],
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw it, as .pdf, .svg or .png.")] = None,
    latex: Annotated[Path | None, Option(metavar="FILE", help="Write its table as LaTeX.")] = None,
) -> None:
    """Give each method one score over the eight ids of the suite core-v2."""
    from d2d_gym.leaderboard.suite import suite as score_suite
    from d2d_gym.leaderboard.suite_entries import from_command_line

    if plot is not None:
        figure_format(plot)
    with options.writing([plot, latex]):
        methods, incomplete = from_command_line(entries)
        result = score_suite(methods, progress=True)
        try:
            for path, write in ((plot, result.plot), (latex, result.to_latex)):
                if path is not None:
                    write(path)
        finally:  # last, so that a closed pipe loses no file, and a full disk no score
            print(result)
    if incomplete:
        print(printable(f"Left out, as they lack some of the ids: {', '.join(incomplete)}."))


def leaderboard(
    policies: Annotated[
        options.Texts, Argument(metavar="[POLICY...]", help=f"Your own. {options.POLICY}")
    ] = None,
    env: Annotated[
        options.Texts, Option(metavar="ID", help=f"Repeatable. [default: all, or with a POLICY, {DEFAULT}]")
    ] = None,
    out: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Write Markdown, or LaTeX to a .tex file. Repeatable.")
    ] = None,
    episodes: Annotated[
        int,
        Option(
            help="Per environment; fewer on the costly ones. With another number, all rows are played anew."
        ),
    ] = 1000,
    objective: Annotated[
        options.Texts, Option(help="Such as sum_ee, sum_rate or fair. Repeatable. [default: the id's]")
    ] = None,
    results: Annotated[
        Path | None, Option(metavar="DIR", help="The result files. [default: docs/results, in a checkout]")
    ] = None,
) -> None:
    """Rank the published results, and your policies among them."""
    from d2d_gym.leaderboard import gathering, page
    from d2d_gym.leaderboard.tables import ENVS, Table

    policies = policies or []
    pages = out or []
    words = ["d2d-gym", "leaderboard", *policies, *(word for each in env or () for word in ("--env", each))]
    words += [word for each in objective or () for word in ("--objective", each)]
    words += ["--episodes", str(episodes)] if episodes != 1000 else []
    words += ["--results", _as_shown(results)] if results else []
    if results is not None and not results.is_dir():
        raise InputError(f"--results is {results}, which is no folder; give one such as docs/results.")
    with options.writing(pages):
        folder = results or gathering.published_results()
        ids = env or ([DEFAULT] if policies else ENVS)
        tables = [Table(each, aim) for each in ids for aim in objective or [""]]
        if not (policies or env or objective):
            tables = gathering.all_tables(folder)
        standings = gathering.gather(tables, policies, episodes, folder, progress=True)
        try:
            for path in pages:
                page.write_leaderboard(standings, path, shlex.join([*words, "--out", _as_shown(path)]))
                print(f"Wrote {path}")
        except BaseException:  # the scores took long, so a full disk or Ctrl-C must not lose them
            print(page.as_text(standings))
            raise
    if not pages:
        print(page.as_text(standings))


def _as_shown(path: Path) -> str:
    """Return a path as a page may show it, without the folders of this machine."""
    return path.name if path.is_absolute() else path.as_posix()
