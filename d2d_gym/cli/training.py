"""The commands that train agents."""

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
    Option(
        metavar="SHARE",
        help="The fraction of the drops in --gains to hold out for validation. They are taken from the end "
        "of the file. [default: 0.2]",
    ),
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The directory in which to save the run. [default: a new one in runs/]"),
]


def _tensorboard_command(directory: Path) -> str:
    """Return the TensorBoard command. It includes the path, since the virtual env may not be active."""
    executable = Path(sys.executable).with_name("tensorboard")
    if executable.is_relative_to(Path.cwd()) and executable.parent != Path.cwd():
        executable = executable.relative_to(Path.cwd())
    return shlex.join([str(executable) if executable.exists() else "tensorboard", "--logdir", str(directory)])


def _dataset_in_words(dataset: "GainDataset", config: "CellConfig") -> str:
    from d2d_gym.reports.tables import gains_in_words

    trained = len(dataset.training)
    held_out = len(dataset.held_out)
    split = f"Training on the first {trained:,} drops, and validating on the last {held_out:,}."
    if not held_out:
        split = "No drop is held out, so the validation curves use the training drops."
    read = gains_in_words(dataset.recording.name, dataset.recording.summary(config), config.to_dict())
    return f"{read}\n{split}"


def _aim_in_words(settings: "RunSettings") -> str:
    """Return what a run maximises, as the end of a sentence."""
    from d2d_gym.game.rewards import MEANINGS

    if settings.recipe.learns_the_score:
        return "maximising the score directly"
    if settings.recipe.constrained:
        return "maximising the objective under QoS constraints"
    reward = settings.rules.to_dict()["reward"]
    return f"with reward={reward} ({MEANINGS.get(reward, 'your function')})"


def _run(directory: Path, settings: "RunSettings", resume: bool, watched: Path | None = None) -> None:
    from d2d_gym.learned.run import require_unused

    if not resume:
        require_unused(directory)  # Fail early, since importing torch takes seconds.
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
    algo: Annotated[
        str | None, Option(help="The algorithm: ppo, sac, td3, dqn, rloo, bptt, es or gnn. [default: ppo]")
    ] = None,
    env: Annotated[
        str | None,
        Option(
            metavar="ID",
            help=f"An environment id from `d2d-gym list`, or module:Id for your own. [default: {DEFAULT}]",
        ),
    ] = None,
    view: Annotated[
        str | None,
        Option(
            help="Use shared to train one policy that each UE runs separately, or joint to train one "
            "centralised policy that sets all powers. [default: shared, or joint with a controller]"
        ),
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
    seed: Annotated[int | None, Option(help="The random seed for training. [default: 0]")] = None,
    recipe: Annotated[
        Path | None, Option(metavar="FILE", help="Read the hyperparameters from a TOML file.")
    ] = None,
    hp: options.Hp = None,
    constrained: Annotated[
        bool,
        Option(
            "--constrained",
            help="Adapt the outage penalty until the agent meets its QoS about as often as the Nash "
            "equilibrium does.",
        ),
    ] = False,
    out: Out = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run saved in --out, up to a total of --steps.")
    ] = False,
) -> None:
    """Train an agent.

    The learning curves are logged to TensorBoard. Press Ctrl-C to save and stop, and use --resume to
    continue.
    """
    require_extra("train")
    from d2d_gym.agents.planning import flags_for, plan, scenario_flags
    from d2d_gym.catalog.registry import path_as_policy
    from d2d_gym.learned.run import unused_directory

    if resume and out is None:
        raise InputError("--resume needs the directory of the run to continue. Add --out DIR.")
    choices = {"algo": algo, "env": env, "view": view, "seed": seed}
    hyperparameters = options.hyperparameters(hp, steps)
    settings = options.settings(config, changes)
    hyperparameters |= {"constrained": True} if constrained else {}
    settings |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit}
    settings |= {"replay": replay, "held_out": held_out}
    planned = plan(choices, None, recipe, hyperparameters, settings, out if resume else None)
    directory = out or unused_directory(f"{planned.algo}-seed{planned.seed}")
    if planned.dataset is not None:
        print(_dataset_in_words(planned.dataset, planned.config))
    _run(directory, planned, resume)
    env_flags = [] if planned.env == DEFAULT else ["--env", planned.env.on_command_line]
    if layout := planned.config.layout:  # A resumed run does not know the layout's original file.
        layout.to_csv(directory / "run_layout.csv")
    env_flags += scenario_flags(planned, str(directory / "run_layout.csv"))
    if planned.dataset is not None and not planned.env.gains:
        # The agent should be evaluated on unseen drops, from a file in the same format.
        env_flags += flags_for(planned.dataset.keywords | {"gains": "OTHER_DROPS", "held_out": None})
    command = shlex.join(["d2d-gym", "evaluate", path_as_policy(directory), "dinkelbach", "nash", *env_flags])
    print(f"Done. Score it with: {command}")


def demo(
    out: Out = None,
    steps: options.Steps = "7e5",
    seed: Annotated[int, Option(help="The random seed for training.")] = 0,
) -> None:
    """Train two PPO agents briefly and evaluate them.

    One agent is rewarded for each UE's own energy efficiency (reward=ee). The other is also penalised for the
    harm that a UE's interference causes (reward=harm). Both are compared with classical baselines.
    """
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
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="The directory for the runs and results. Repeating the command skips finished runs.",
        ),
    ],
    algo: Annotated[
        options.Texts,
        Option(
            metavar="A,B",
            help="The algorithms to train, separated by commas. You can also list any POLICY of "
            "`d2d-gym evaluate`, which is evaluated without training. [default: ppo]",
        ),
    ] = None,
    seeds: Annotated[str, Option(metavar="A,B", help="The training seeds, separated by commas.")] = "0,1,2",
    grid: Annotated[
        options.Texts,
        Option(
            metavar="NAME=A,B",
            help="A setting or hyperparameter and its values, as in num_d2d=3,5. Repeatable.",
        ),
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
    episodes: Annotated[
        int,
        Option(
            help="The number of evaluation episodes per run. With --gains, at most the held-out "
            "episodes are used."
        ),
    ] = 1000,
    metric: Annotated[
        options.Texts,
        Option(metavar="KEY", help="Add this metric to the results and the figures. Repeatable."),
    ] = None,
    jobs: Annotated[
        int | None, Option(help="The number of parallel processes on this machine. [default: one per core]")
    ] = None,
    cluster: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run on a cluster, through the Dask scheduler at this address."),
    ] = None,
) -> None:
    """Train and evaluate a grid of runs in parallel.

    There is one run for each combination of algorithm, seed and --grid values.
    """
    require_extra("sweep")
    from d2d_gym.agents.sweeps.summary import SUMMARY_FILES
    from d2d_gym.agents.sweeps.sweep import plan_sweep, run_sweep
    from d2d_gym.scoring.keys import KEYS

    algos = [name for item in algo or ["ppo"] for name in item.split(",")]
    hyperparameters = options.hyperparameters(hp, steps)
    settings = options.settings(config, changes)
    settings |= {"gains": gains, "axes": axes, "variable": variable, "unit": unit}
    settings |= {"replay": replay, "held_out": held_out}
    metrics = [check_choice("metric", key, sorted(KEYS)) for key in metric or ()]
    with guarding([out / name for name in SUMMARY_FILES]):
        seed_values = options.values_of("seeds", seeds)
        points = options.grid(grid)
        planned = plan_sweep(algos, seed_values, points, env, episodes, hyperparameters, settings)
        table, skipped = run_sweep(out, planned, jobs, cluster, metrics)
    print(f"{table}\n{len(planned)} runs, of which {skipped} had finished before. Wrote {out}")
    failed = [row for row, _ in planned if row.error]
    for row in failed:
        print(f"failed: {row.algo}, seed {row.seed}, {row.point}: {row.error}", file=sys.stderr)
    if failed:
        raise Exit(1)
