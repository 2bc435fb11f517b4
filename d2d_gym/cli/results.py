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

# With more policies than this, each one is compared only with the best.
_MOST_FOR_ALL_PAIRS = 5


def compare(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE.json...", help="Result files from `d2d-gym evaluate --json`, on the same drops."
        ),
    ],
    json: Annotated[Path | None, Option(metavar="FILE", help="Save the merged report as JSON.")] = None,
    details: options.Details = False,
) -> None:
    """Merge result files and compare their policies.

    The comparison is paired by drop. It shows the differences and ratios of the scores, with 95% confidence
    intervals.
    """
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
        comparison = report.compare(a, b, metric)
        table.append(
            [
                a,
                b,
                estimate(comparison.difference, comparison.difference_ci),
                with_interval(comparison.ratio, comparison.ci),
            ]
        )
    print(report.details() if details else report, *([plain(table, left=2)] if rest else []), sep="\n\n")


def verify(
    file: Annotated[Path, Argument(metavar="FILE.json", help="The result file to verify.")],
    policies: Annotated[
        list[str],
        Argument(metavar="POLICY...", help=f"The policy, or one policy per training seed. {options.POLICY}"),
    ],
    env: Annotated[
        str | None,
        Option(metavar="ID", help="The environment as module:Id, if the scenario uses your own code."),
    ] = None,
    changes: options.Set = None,
    gains: options.Gains = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    unit: options.Unit = None,
    replay: options.Replay = False,
) -> None:
    """Check that a policy reproduces a result file.

    The policy is evaluated on the file's drops. The exit status is 0 only if the policy reproduces the scores
    of one result in the file.
    """
    from d2d_gym.reports import verification
    from d2d_gym.reports.loading import load_report

    keywords = options.settings(None, changes, "agent", "opponents") | {"progress": True}
    keywords |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit, "replay": replay}
    verdict = verification.verify(load_report(file)._paired(str(file)), policies, env, keywords)
    print(*map(printable, verdict.text.split("\n")), sep="\n")
    if not verdict.passed:
        raise Exit(1)


def suite(
    entries: Annotated[
        list[str],
        Argument(
            metavar="ENTRY...",
            help="A result file, a folder of result files, a POLICY as in `d2d-gym evaluate`, or "
            "NAME=POLICY. In a POLICY, {id} is replaced by each environment id, as in ppo=runs/{id}/0. "
            "Repeat a NAME to give several training seeds.",
        ),
    ],
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Save a plot of the scores as a .pdf, .svg or .png file.")
    ] = None,
    latex: Annotated[Path | None, Option(metavar="FILE", help="Save the table as LaTeX.")] = None,
) -> None:
    """Score methods on the benchmark suite core-v2.

    Each method gets one score that summarises the suite's eight environments.
    """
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
        finally:  # Print last, so that a closed pipe loses no file and a full disk loses no score.
            print(result)
    if incomplete:
        print(printable(f"Left out for lack of results on some environments: {', '.join(incomplete)}."))


def leaderboard(
    policies: Annotated[
        options.Texts, Argument(metavar="[POLICY...]", help=f"Your own policies to rank. {options.POLICY}")
    ] = None,
    env: Annotated[
        options.Texts,
        Option(
            metavar="ID",
            help="The environment to show. Repeatable. "
            f"[default: all environments, or {DEFAULT} if you give a POLICY]",
        ),
    ] = None,
    out: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Save the leaderboard as Markdown, or as LaTeX if FILE ends in .tex. Repeatable.",
        ),
    ] = None,
    episodes: Annotated[
        int,
        Option(
            help="The number of evaluation episodes per environment. Slow environments use fewer. If you "
            "change it, the stored results are not used and the policies are evaluated again."
        ),
    ] = 1000,
    objective: Annotated[
        options.Texts,
        Option(
            help="The objective to score by, such as sum_ee, sum_rate or fair. Repeatable. "
            "[default: the environment's objective]"
        ),
    ] = None,
    results: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder of stored result files. [default: docs/results, in a source checkout]",
        ),
    ] = None,
) -> None:
    """Rank your policies among the published results.

    Without a POLICY, this shows only the published results.
    """
    from d2d_gym.leaderboard import gathering, page
    from d2d_gym.leaderboard.tables import ENVS, Table

    policies = policies or []
    pages = out or []
    command = ["d2d-gym", "leaderboard", *policies, *(word for each in env or () for word in ("--env", each))]
    command += [word for each in objective or () for word in ("--objective", each)]
    command += ["--episodes", str(episodes)] if episodes != 1000 else []
    command += ["--results", _as_shown(results)] if results else []
    if results is not None and not results.is_dir():
        raise InputError(
            f"--results is {results}, which is not a folder. Give a folder such as docs/results."
        )
    with options.writing(pages):
        folder = results or gathering.published_results()
        ids = env or ([DEFAULT] if policies else ENVS)
        tables = [Table(each, objective_name) for each in ids for objective_name in objective or [""]]
        if not (policies or env or objective):
            tables = gathering.all_tables(folder)
        standings = gathering.gather(tables, policies, episodes, folder, progress=True)
        try:
            for path in pages:
                page.write_leaderboard(standings, path, shlex.join([*command, "--out", _as_shown(path)]))
                print(f"Wrote {path}")
        except BaseException:  # Scoring is slow, so a full disk or Ctrl-C must not lose the scores.
            print(page.as_text(standings))
            raise
    if not pages:
        print(page.as_text(standings))


def _as_shown(path: Path) -> str:
    """Return a path for display on a page. An absolute path is reduced to its file name."""
    return path.name if path.is_absolute() else path.as_posix()
