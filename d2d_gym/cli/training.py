"""The commands that train."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from d2d_gym.cli import options
from d2d_gym.game.ids import DEFAULT
from d2d_gym.support.errors import InputError, check_choice, require_extra
from d2d_gym.support.inputs import guarding

if TYPE_CHECKING:
    from d2d_gym.game.recordings import GainDataset
    from d2d_gym.learned.run import RunSettings
    from d2d_gym.radio.config import CellConfig

HeldOut = Annotated[
    float | None,
    Option(metavar="SHARE", help="The last drops of --gains, which are not trained on. [default: 0.2]"),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="The run directory. [default: a new one in runs/]")]


def _tensorboard_command(directory: Path) -> str:
    """Return the command for TensorBoard, with its full path, since this virtual env may not be active."""
    beside = Path(sys.executable).with_name("tensorboard")
    if beside.is_relative_to(Path.cwd()) and beside.parent != Path.cwd():
        beside = beside.relative_to(Path.cwd())
    return shlex.join([str(beside) if beside.exists() else "tensorboard", "--logdir", str(directory)])


def _dataset_in_words(dataset: "GainDataset", config: "CellConfig") -> str:
    from d2d_gym.reports.tables import gains_in_words

    trained = len(dataset.training)
    held_out = len(dataset.held_out)
    split = f"Training on the first {trained:,}, and validating on the last {held_out:,}."
    if not held_out:
        split = "No drop is held out, so the validation curves are on the training drops."
    return f"{gains_in_words(dataset.recording.name, dataset.recording.summary(config))}\n{split}"


def _aim_in_words(settings: "RunSettings") -> str:
    """Return what a run maximises, as the end of a sentence."""
    from d2d_gym.game.rewards import MEANINGS

    if settings.recipe.learns_the_score:
        return "directly for the score"
    if settings.recipe.constrained:
        return "for the objective under QoS constraints"
    reward = settings.rules.to_dict()["reward"]
    return f"with reward={reward} ({MEANINGS.get(reward, 'your function')})"


def _run(directory: Path, settings: "RunSettings", resume: bool, watched: Path | None = None) -> None:
    from d2d_gym.learned.run import require_unused

    if not resume:
        require_unused(directory)  # before the seconds that importing torch takes
    from d2d_gym.agents.training import run_training

    watch = _tensorboard_command(watched or directory)
    print(f"Training {settings.algo} on {settings.env}, {_aim_in_words(settings)}.")
    print(f"Watch it with: {watch}", flush=True)
    try:
        run_training(directory, settings, resume, progress=True)
    except KeyboardInterrupt as stop:
        print(f"Interrupted. {stop}", file=sys.stderr)
        raise Exit(130) from None


def train(
    algo: Annotated[str | None, Option(help="ppo (default), sac, td3, dqn, rloo, bptt, es or gnn.")] = None,
    env: Annotated[str | None, Option(metavar="ID", help=f"The environment id. [default: {DEFAULT}]")] = None,
    view: Annotated[
        str | None, Option(help="shared: one policy for every UE. joint: a central one. [default: shared]")
    ] = None,
    config: options.Config = None,
    changes: options.Set = None,
    gains: options.Gains = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    unit: options.Unit = None,
    replay: options.Replay = False,
    held_out: HeldOut = None,
    steps: options.Steps = None,
    seed: Annotated[int | None, Option(help="[default: 0]")] = None,
    recipe: Annotated[Path | None, Option(metavar="FILE", help="A TOML file of hyperparameters.")] = None,
    hp: options.Hp = None,
    constrained: Annotated[
        bool, Option("--constrained", help="Find the price of missed QoS that makes the agent qualify.")
    ] = False,
    out: Out = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out, up to --steps.")] = False,
) -> None:
    """Train an agent, with its curves in TensorBoard. Ctrl-C saves."""
    require_extra("train")
    from d2d_gym.agents.planning import flags_for, flags_for_cell, plan
    from d2d_gym.catalog.registry import path_as_policy
    from d2d_gym.learned.run import unused_directory

    if resume and out is None:
        raise InputError("--resume needs the run to continue; add --out DIR.")
    choices = {"algo": algo, "env": env, "view": view, "seed": seed}
    tuning = options.hyperparameters(hp, steps)
    settings = options.settings(config, changes)
    tuning |= {"constrained": True} if constrained else {}
    settings |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit}
    settings |= {"replay": replay, "held_out": held_out}
    planned = plan(choices, None, recipe, tuning, settings, out if resume else None)
    directory = out or unused_directory(f"{planned.algo}-seed{planned.seed}")
    if planned.dataset is not None:
        print(_dataset_in_words(planned.dataset, planned.config))
    _run(directory, planned, resume)
    cell = [] if planned.env == DEFAULT else ["--env", planned.env.on_command_line]
    if layout := planned.config.layout:  # a resumed run does not know the file that this came from
        layout.to_csv(directory / "run_layout.csv")
    cell += flags_for_cell(planned, str(directory / "run_layout.csv"))
    if planned.dataset is not None and not planned.env.gains:
        # The agent should be scored on unseen drops, which are stored in the same way.
        cell += flags_for(planned.dataset.keywords | {"gains": "OTHER_DROPS", "held_out": None})
    command = shlex.join(["d2d-gym", "evaluate", path_as_policy(directory), "dinkelbach", "nash", *cell])
    print(f"Done. Score it with: {command}")


def demo(
    out: Out = None, steps: options.Steps = "7e5", seed: Annotated[int, Option(help="The training seed.")] = 0
) -> None:
    """Train PPO briefly on two rewards, and score both agents."""
    require_extra("train")
    from d2d_gym.agents.planning import plan
    from d2d_gym.learned.run import CURVE_PICTURE, require_unused, unused_directory
    from d2d_gym.reports.evaluation import evaluate

    directory = out or unused_directory("demo")
    runs = {"ee": directory, "harm": directory / "harm"}
    require_unused(runs["harm"])
    for reward, run in runs.items():
        planned = plan({"seed": seed}, None, None, options.hyperparameters(None, steps), {"reward": reward})
        _run(run, planned, False, directory)
    from d2d_gym.agents.curves import BASELINES

    agents = {f"ppo-{reward}": run for reward, run in runs.items()}
    report = evaluate(agents | {name: name for name in BASELINES}, progress=True)
    report.to_json(directory / "scores.json")
    print(f"\n{report}\n\nLearning curves: {' and '.join(str(run / CURVE_PICTURE) for run in runs.values())}")
    print(f"TensorBoard:     {_tensorboard_command(directory)}")


def sweep(
    out: Annotated[Path, Option(metavar="DIR", help="Where results go. A rerun skips finished runs.")],
    algo: Annotated[
        options.Texts, Option(metavar="A,B", help="Algorithms to train, or any POLICY. [default: ppo]")
    ] = None,
    seeds: Annotated[str, Option(metavar="A,B", help="The training seeds.")] = "0,1,2",
    grid: Annotated[
        options.Texts, Option(metavar="NAME=A,B", help="A setting or hyperparameter to sweep. Repeatable.")
    ] = None,
    env: options.Env = DEFAULT,
    config: options.Config = None,
    changes: options.Set = None,
    gains: options.Gains = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    unit: options.Unit = None,
    replay: options.Replay = False,
    held_out: HeldOut = None,
    steps: options.Steps = None,
    hp: options.Hp = None,
    episodes: Annotated[int, Option(help="Scoring episodes per run; at most the held-out ones.")] = 1000,
    metric: Annotated[
        options.Texts, Option(metavar="KEY", help="One more to tabulate and draw. Repeatable.")
    ] = None,
    jobs: Annotated[int | None, Option(help="Local processes. [default: one per core]")] = None,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
) -> None:
    """Train and score algorithms x seeds x settings, in parallel."""
    require_extra("sweep")
    from d2d_gym.agents.sweeps.summary import SUMMARY_FILES
    from d2d_gym.agents.sweeps.sweep import plan_sweep, run_sweep
    from d2d_gym.scoring.keys import KEYS

    algos = [name for item in algo or ["ppo"] for name in item.split(",")]
    tuning = options.hyperparameters(hp, steps)
    settings = options.settings(config, changes)
    settings |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit}
    settings |= {"replay": replay, "held_out": held_out}
    metrics = [check_choice("metric", key, sorted(KEYS)) for key in metric or ()]
    with guarding([out / name for name in SUMMARY_FILES]):
        numbers = options.values_of("seeds", seeds)
        points = options.grid(grid)
        planned = plan_sweep(algos, numbers, points, env, episodes, tuning, settings)
        table, skipped = run_sweep(out, planned, jobs, cluster, metrics)
    print(f"{table}\n{len(planned)} runs, of which {skipped} had finished before. Wrote {out}")
    failed = [row for row, _ in planned if row.error]
    for row in failed:
        print(f"failed: {row.algo}, seed {row.seed}, {row.point}: {row.error}", file=sys.stderr)
    if failed:
        raise Exit(1)
