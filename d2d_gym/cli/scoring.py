"""The commands that score and draw."""

import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from d2d_gym.cli import options
from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO
from d2d_gym.support.errors import InputError, require_extra
from d2d_gym.support.files import check_output
from d2d_gym.support.inputs import guarding, same_file

_POLICY = "A name from `d2d-gym list`, a run directory, an agent file, an SB3 zip or module:attribute."


@contextmanager
def _writing(outputs: Iterable[Path | None]) -> Iterator[None]:
    """Refuse outputs that cannot be written, or that would replace each other, a run or an input."""
    taken: list[Path] = []
    for path in filter(None, outputs):
        check_output(path)
        place = path.resolve()
        parts = (place.with_name(name) for name in ("config.json", "agent.npz", "checkpoint.npz"))
        in_run = place.with_name("agent.npz").exists() and any(same_file(place, part) for part in parts)
        if in_run or any(same_file(path, other) for other in taken):
            raise InputError(f"{path} is an input, another output or part of a run; choose another path.")
        taken.append(path)
    with guarding(taken):
        yield


def list_names() -> None:
    """Show the environments and the policies."""
    from d2d_gym.policies.registry import POLICIES
    from d2d_gym.support.markup import plain

    envs = [[name, scenario.summary] for name, scenario in SCENARIOS.items()]
    envs += [[SOLO, "one learning UE among fixed policies"]]
    print(plain([["environment", "cell"], *envs], left=2), end="\n\n")
    policies = [[name, entry.knows, entry.summary] for name, entry in POLICIES.items()]
    print(plain([["policy", "observes", "does"], *policies], left=3), end="\n\n")
    print("local: its own gains and interference. neighbours: also the harm that it does. global: all gains.")
    print("oracle: all true gains of the present step, even where the UEs' knowledge is late.")


def evaluate(
    policies: Annotated[list[str], Argument(metavar="POLICY...", help=_POLICY)],
    env: options.Env = DEFAULT,
    config: options.Config = None,
    changes: options.Set = None,
    episodes: Annotated[int | None, Option(help="[default: 1000, or all of --gains]")] = None,
    seed: options.ScoringSeed = 0,
    gains: options.Gains = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    unit: options.Unit = None,
    replay: options.Replay = False,
    rank_by: Annotated[str, Option(metavar="KEY", help="The key that orders the report.")] = "score",
    json: Annotated[Path | None, Option(metavar="FILE", help="Write the report as JSON.")] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row per policy.")] = None,
    trace: Annotated[Path | None, Option(metavar="FILE.npz", help="Write all gains and powers.")] = None,
    plot: Annotated[Path | None, Option(metavar="DIR", help="Draw comparisons and EE distributions.")] = None,
) -> None:
    """Score policies on common drops."""
    from d2d_gym.reports import evaluation
    from d2d_gym.reports.report import PICTURES

    if plot is not None:
        check_output(plot, directory=True)
    with _writing([json, csv, trace, *(plot / name for name in PICTURES if plot)]):
        settings = options.settings(config, changes, "agent", "opponents", "scenario")
        settings |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit, "replay": replay}
        settings |= {"episodes": episodes, "seed": seed, "trace": trace, "rank_by": rank_by}
        report = evaluation.evaluate(policies, env, progress=True, **settings)
        try:
            for path, write in ((json, report.to_json), (csv, report.to_csv), (plot, report.plot)):
                if path is not None:
                    write(path)
        finally:  # last, so that a closed pipe loses no file, and a full disk no score
            print(report)


def render(
    policy: Annotated[str, Argument(help=_POLICY)],
    out: Annotated[Path, Option(metavar="FILE", help="A .gif of the episode, or a .png of its last step.")],
    env: options.Env = DEFAULT,
    config: options.Config = None,
    changes: options.Set = None,
    seed: options.ScoringSeed = 0,
) -> None:
    """Draw one episode of a policy."""
    from d2d_gym.reports.animation import draw_episode
    from d2d_gym.scoring.setup import scoring_setup

    with _writing([out]):
        setup = scoring_setup(env, [], options.settings(config, changes))
        draw_episode(setup.load(policy), setup, seed, out)
    print(f"Wrote {out}")


def paper(
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures and their data go.")],
    policy: Annotated[options.Texts, Option(help="Add it to the per-iteration figures. Repeatable.")] = None,
    drops: Annotated[int, Option(help="The number of random drops.")] = 1000,
    seed: options.ScoringSeed = 0,
) -> None:
    """Redraw the figures of Zhou et al., and compare the numbers."""
    from d2d_gym.paper.figures import reproduce
    from d2d_gym.support.markup import plain

    with guarding():
        print(plain(reproduce(out, drops, seed, policy or [])))
    print("\n10 mW is the circuit power of Table I; 20 mW is what the paper's trade-off figure implies.")


def leaderboard(
    policies: Annotated[options.Texts, Argument(metavar="[POLICY...]", help=f"Your own. {_POLICY}")] = None,
    env: Annotated[
        options.Texts, Option(metavar="ID", help=f"Repeatable. [default: all, or with a POLICY, {DEFAULT}]")
    ] = None,
    out: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Write Markdown, or LaTeX to a .tex file. Repeatable.")
    ] = None,
    episodes: Annotated[int, Option(help="Per environment; fewer on the costly ones.")] = 1000,
    objective: Annotated[
        options.Texts, Option(help="sum_ee, sum_rate, fair or log_rate. Repeatable. [default: the id's]")
    ] = None,
) -> None:
    """Rank every named policy, and yours, and compare the best agents with the best classical rules."""
    from d2d_gym.reports import leaderboard as board

    require_extra("torch")
    policies = policies or []
    pages = out or []
    words = ["d2d-gym", "leaderboard", *policies, *(word for each in env or () for word in ("--env", each))]
    words += [word for each in objective or () for word in ("--objective", each)]
    if episodes != 1000:
        words += ["--episodes", str(episodes)]
    with _writing(pages):
        ids = env or ([DEFAULT] if policies else board.ENVS)
        tables = [(each, aim) for each in ids for aim in objective or [""]]
        is_ours = not (policies or env or objective)
        contests = board.run_contests(policies, board.TABLES if is_ours else tables, episodes, progress=True)
        for page in pages:
            command = shlex.join([*words, "--out", page.name if page.is_absolute() else str(page)])
            board.write_leaderboard(contests, page, command)
            print(f"Wrote {page}")
    if not pages:
        print(board.as_text(contests))
