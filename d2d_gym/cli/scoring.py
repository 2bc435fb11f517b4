"""The commands that score and draw."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from d2d_gym.cli import options
from d2d_gym.game.ids import DEFAULT
from d2d_gym.support.files import check_output
from d2d_gym.support.flags import as_flags
from d2d_gym.support.inputs import guarding
from d2d_gym.support.markup import plain

if TYPE_CHECKING:
    from d2d_gym.reports.report import Report


def _missing_rivals(report: "Report", policies: Sequence[str], env: str, cell: dict[str, Any]) -> list[str]:
    """Return the rules that the caller's own policies should beat, but for those that were scored."""
    from d2d_gym.catalog.registry import is_built_in
    from d2d_gym.catalog.setup import scoring_setup
    from d2d_gym.leaderboard.rivals import rival_of

    if all(map(is_built_in, policies)):
        return []
    levels = [row["knows"] for name, row in report.policies.items() if not is_built_in(name)]
    setup = scoring_setup(env, [], cell)
    rivals = dict.fromkeys(rival_of(level, setup) for level in levels)
    return [name for name in rivals if name not in map(str.lower, policies)]


def evaluate(
    policies: Annotated[list[str], Argument(metavar="POLICY...", help=options.POLICY)],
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
    name: Annotated[
        str | None, Option(help="Give one row this name. Each POLICY is then one of its seeds.")
    ] = None,
    method: Annotated[
        str | None, Option(help="Of your own policies: designed, model-free or model-based.")
    ] = None,
    train_steps: Annotated[
        int | None, Option(metavar="N", help="The UE steps that they were trained for.")
    ] = None,
    details: options.Details = False,
) -> None:
    """Score policies on common drops."""
    from d2d_gym.catalog.registry import is_built_in
    from d2d_gym.reports import evaluation
    from d2d_gym.reports.report import PICTURES

    if plot is not None:
        check_output(plot, directory=True)
    with options.writing([json, csv, trace, *(plot / each for each in PICTURES if plot)]):
        cell = options.settings(config, changes, "agent", "opponents", "scenario")
        drops = {"gains": gains, "axes": axes, "variable": variable, "unit": unit, "episodes": episodes}
        settings: dict[str, Any] = (
            cell | drops | {"replay": replay, "seed": seed, "trace": trace, "rank_by": rank_by}
        )
        user_policies = [name] if name else [each for each in policies if not is_built_in(each)] or policies
        for key, stated in (("methods", method), ("train_steps", train_steps)):
            settings[key] = None if stated is None else dict.fromkeys(user_policies, stated)
        report = evaluation.evaluate({name: policies} if name else policies, env, progress=True, **settings)
        try:
            for path, write in ((json, report.to_json), (csv, report.to_csv), (plot, report.plot)):
                if path is not None:
                    write(path)
        finally:  # last, so that a closed pipe loses no file, and a full disk no score
            print(report.details() if details else report)
    sizes = {key: report.setup["config"][key] for key in ("num_d2d", "num_cellular") if gains}
    if rivals := _missing_rivals(report, policies, env, sizes | cell):
        values = {"env": None if env == DEFAULT else env, "config": config, **drops, "seed": seed or None}
        changed = [word for change in changes or () for word in ("--set", change)]
        flags = [*as_flags(values), *changed, *as_flags({"replay": replay})]
        print(f"\nAdd the rule to beat: {shlex.join(['d2d-gym', 'evaluate', *policies, *rivals, *flags])}")


def render(
    policy: Annotated[str, Argument(help=options.POLICY)],
    out: Annotated[Path, Option(metavar="FILE", help="A .gif of the episode, or a .png of its last step.")],
    env: options.Env = DEFAULT,
    config: options.Config = None,
    changes: options.Set = None,
    seed: options.ScoringSeed = 0,
) -> None:
    """Draw one episode of a policy."""
    from d2d_gym.catalog.setup import scoring_setup
    from d2d_gym.reports.animation import draw_episode

    with options.writing([out]):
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

    with guarding():
        print(plain(reproduce(out, drops, seed, policy or [])))
    print("\n10 mW is the circuit power of Table I; 20 mW is what the paper's trade-off figure implies.")
