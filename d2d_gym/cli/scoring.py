"""The commands that evaluate policies and draw figures."""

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


def _missing_rivals(
    report: "Report", policies: Sequence[str], env: str, settings: dict[str, Any]
) -> list[str]:
    """Return the baselines that the user's policies should beat, except those already evaluated."""
    from d2d_gym.catalog.registry import is_built_in
    from d2d_gym.catalog.setup import scoring_setup
    from d2d_gym.leaderboard.rivals import rival_of

    if all(map(is_built_in, policies)):
        return []
    levels = [row["knows"] for name, row in report.policies.items() if not is_built_in(name)]
    setup = scoring_setup(env, [], settings)
    rivals = dict.fromkeys(rival_of(level, setup) for level in levels)
    return [name for name in rivals if name not in map(str.lower, policies)]


def evaluate(
    policies: Annotated[
        list[str], Argument(metavar="POLICY...", help=f"The policies to evaluate. {options.POLICY}")
    ],
    env: options.Env = DEFAULT,
    config: options.Config = None,
    changes: options.Set = None,
    episodes: Annotated[
        int | None,
        Option(help="The number of evaluation episodes. [default: 1000, or all episodes in --gains]"),
    ] = None,
    seed: options.ScoringSeed = 0,
    gains: options.Gains = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    unit: options.Unit = None,
    replay: options.Replay = False,
    rank_by: Annotated[
        str, Option(metavar="KEY", help="The metric by which the policies are sorted, such as sum_ee.")
    ] = "score",
    json: Annotated[
        Path | None, Option(metavar="FILE", help="Save the report as a JSON result file.")
    ] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Save the metrics as CSV, with one row per policy.")
    ] = None,
    trace: Annotated[
        Path | None,
        Option(metavar="FILE.npz", help="Save the channel gains and transmit powers of every step."),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Save plots of the scores and the energy efficiency distributions in DIR."
        ),
    ] = None,
    name: Annotated[
        str | None, Option(help="Report all POLICY arguments as training seeds of one policy with this name.")
    ] = None,
    method: Annotated[
        str | None,
        Option(help="Record how your own policies were obtained: designed, model-free or model-based."),
    ] = None,
    train_steps: Annotated[
        int | None, Option(metavar="N", help="Record how many UE steps your own policies were trained for.")
    ] = None,
    details: options.Details = False,
) -> None:
    """Evaluate policies and print a table of their scores.

    All policies run on the same drops. For example: d2d-gym evaluate runs/first dinkelbach nash
    """
    from d2d_gym.catalog.registry import is_built_in
    from d2d_gym.reports import evaluation
    from d2d_gym.reports.report import PICTURES

    if plot is not None:
        check_output(plot, directory=True)
    with options.writing([json, csv, trace, *(plot / each for each in PICTURES if plot)]):
        env_settings = options.settings(config, changes, "agent", "opponents", "scenario")
        drops = {"gains": gains, "axes": axes, "variable": variable, "unit": unit, "episodes": episodes}
        settings: dict[str, Any] = (
            env_settings | drops | {"replay": replay, "seed": seed, "trace": trace, "rank_by": rank_by}
        )
        user_policies = [name] if name else [each for each in policies if not is_built_in(each)] or policies
        for key, stated in (("methods", method), ("train_steps", train_steps)):
            settings[key] = None if stated is None else dict.fromkeys(user_policies, stated)
        report = evaluation.evaluate({name: policies} if name else policies, env, progress=True, **settings)
        try:
            for path, write in ((json, report.to_json), (csv, report.to_csv), (plot, report.plot)):
                if path is not None:
                    write(path)
        finally:  # Print last, so that a closed pipe loses no file and a full disk loses no score.
            print(report.details() if details else report)
    sizes = {key: report.setup["config"][key] for key in ("num_d2d", "num_cellular") if gains}
    if rivals := _missing_rivals(report, policies, env, sizes | env_settings):
        values = {"env": None if env == DEFAULT else env, "config": config, **drops, "seed": seed or None}
        changed = [word for change in changes or () for word in ("--set", change)]
        flags = [*as_flags(values), *changed, *as_flags({"replay": replay})]
        print(
            f"\nAdd the baseline to beat: {shlex.join(['d2d-gym', 'evaluate', *policies, *rivals, *flags])}"
        )


def render(
    policy: Annotated[str, Argument(help=f"The policy to run. {options.POLICY}")],
    out: Annotated[
        Path,
        Option(metavar="FILE", help="The output file: a .gif of the episode, or a .png of its last step."),
    ],
    env: options.Env = DEFAULT,
    config: options.Config = None,
    changes: options.Set = None,
    seed: options.ScoringSeed = 0,
) -> None:
    """Render one episode of a policy as a GIF or PNG."""
    from d2d_gym.catalog.setup import scoring_setup
    from d2d_gym.reports.animation import draw_episode

    with options.writing([out]):
        setup = scoring_setup(env, [], options.settings(config, changes))
        draw_episode(setup.load(policy), setup, seed, out)
    print(f"Wrote {out}")


def paper(
    out: Annotated[
        Path, Option(metavar="DIR", help="The directory in which to save the figures and their data.")
    ],
    policy: Annotated[
        options.Texts,
        Option(help="Add this policy to the figures of energy efficiency per iteration. Repeatable."),
    ] = None,
    drops: Annotated[int, Option(help="The number of random drops to average over.")] = 1000,
    seed: options.ScoringSeed = 0,
) -> None:
    """Reproduce the figures of Zhou et al.

    This also prints a table that compares the simulated values with the published ones.
    """
    from d2d_gym.paper.figures import reproduce

    with guarding():
        print(plain(reproduce(out, drops, seed, policy or [])))
    print("\nZhou et al. give a circuit power of 10 mW in Table I, but their trade-off figure implies 20 mW.")
