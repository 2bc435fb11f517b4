"""Train and score the rows of the model-free track, and draw their learning curves.

python scripts/model_free.py [ID/LEARNER...]

Run it in the checkout. A row's seeds go to docs/results/ID/LEARNER, and its result file beside that folder.
What exists is kept. All rows take about 3 core-hours. Without arguments, it also draws the figures of
docs/model-free.md, and prints its table.
"""

import argparse
import csv
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import d2d_gym
from d2d_gym.agents.planning import plan
from d2d_gym.game.ids import DEFAULT, SOLO
from d2d_gym.leaderboard import core
from d2d_gym.leaderboard.tables import Table
from d2d_gym.support.files import atomic_write, write_csv
from d2d_gym.support.markup import Code, markdown

RESULTS = Path("docs/results")
SEEDS = 0, 1, 2
SOLO_STEPS = 2_000_000
LEARNERS = "ppo", "mappo", "dqn", "qmix"
BUILT_IN = "ppo", "dqn"
# The flags of each row, which were tuned on validation drops. `d2d-gym train` has its own as defaults.
FLAGS = {
    DEFAULT: {"mappo": ""},
    "D2DUnderlayCrowded-v0": {"mappo": ""},
    "D2DUnderlayDiscrete-v0": {"mappo": "--entropy 0.1", "dqn": "--algo dqn", "qmix": ""},
    "D2DUnderlayFading-v0": {"mappo": ""},
    "D2DUnderlayTraffic-v1": {"mappo": "--reward ee --gamma 0.97 --reward-factor 0.3 --spread 0.7"},
    "D2DUnderlayHarvest-v0": {
        "mappo": "--gamma 0.985 --gae-lambda 0.6 --reward-factor 0.03 --cells 32 --spread 0.4"
    },
    "D2DLongRun-v0": {"mappo": "--gamma 0.9 --reward-factor 0.01 --cells 32 --spread 0.7 --epochs 2"},
    "D2DVehicles-v1": {
        "mappo": "--gamma 1 --gae-lambda 0.85 --finite --draw --reward-factor 0.01 --entropy 0.005 "
        "--cells 32 --epochs 2",
        "dqn": "--algo dqn",
        "qmix": "--gamma 0.99 --finite --cells 128 --batch 256 --buffer 100000 --tau 0.05 "
        "--learning-rate 5e-4 --epsilon 0.3",
    },
    "D2DUnderlayDense-v0": {},
    "D2DUnderlayMultiCell-v0": {},
    SOLO: {"ppo": f"--steps {SOLO_STEPS / 1e6:g}e6 --set reward=ee"},
    "D2DUrban-v1": {},
    "D2DAdHoc-v1": {},
    "HexDownlink-v0": {},
    "D2DNewRadio-v0": {},
}
IDS = list(FLAGS)
ROWS = [(env, name) for name in LEARNERS for env in IDS if name == "ppo" or name in FLAGS[env]]
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7"


def budget(env: str) -> int:
    """Return the budget of UE steps in an environment, which is the default of `d2d-gym train`."""
    return SOLO_STEPS if env == SOLO else plan({"env": env}, None, None, {}, {}).recipe.steps


def command(env: str, learner: str) -> list[str]:
    """Return the command that trains a row, but for its --seed and --out."""
    flags = shlex.split(FLAGS[env].get(learner, ""))
    if learner in BUILT_IN:
        return ["d2d-gym", "train", "--env", DEFAULT if env == SOLO else env, *flags]
    return ["python", f"scripts/recipes/{learner}.py", env, "--steps", f"{budget(env) / 1e6:g}e6", *flags]


def read_rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def train(env: str, learner: str, seed: int, weights: Path) -> None:
    """Write one seed's weights, and its validation scores beside them."""
    program, *words = command(env, learner)
    words = ["-m", "d2d_gym", *words] if program == "d2d-gym" else words
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        words += ["--seed", str(seed), "--out", str(run)]
        subprocess.run([sys.executable, *words], check=True, stdout=subprocess.DEVNULL)
        own = [row for row in read_rows(run / "learning_curve.csv") if row["curve"] == "agent"]
        curve = [{"steps": int(row["steps"]), "score": round(float(row["score"]), 3)} for row in own]
        write_csv(weights.with_suffix(".csv"), curve)
        with atomic_write(weights) as file:
            file.write((run / ("agent.npz" if learner in BUILT_IN else "weights.npz")).read_bytes())
    print(f"{env}/{learner}, seed {seed}: validation score {curve[0]['score']} to {curve[-1]['score']}")


def write_row(env: str, learner: str) -> None:
    folder = RESULTS / env / learner
    seeds = [folder / f"{seed}.npz" for seed in SEEDS]
    for seed, weights in zip(SEEDS, seeds, strict=True):
        if not weights.exists():
            train(env, learner, seed, weights)
    if not (result := folder.with_suffix(".json")).exists():
        loader = "" if learner in BUILT_IN else "scripts.recipes.reference:load:"
        report = d2d_gym.evaluate(
            {learner: [f"{loader}{weights}" for weights in seeds]},
            env,
            episodes=Table(env).published_episodes,
            methods={learner: "model-free"},
            train_steps={learner: int(read_rows(folder / "0.csv")[-1]["steps"])},
        )
        report.to_json(result)


def best_local_rule(env: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the row of the best designed rule that observes what these learners do."""
    files = (RESULTS / env).glob("*.json")
    rows = [item for path in files for item in d2d_gym.load_report(path).to_dict()["policies"].items()]
    rules = [(name, row) for name, row in rows if (row["method"], row["knows"]) == ("designed", "local")]
    return max(rules, key=lambda rule: rule[1][score_key(env)])


def score_key(env: str) -> str:
    return "own_score" if env == SOLO else "score"


def table() -> str:
    """Return the table of docs/model-free.md."""
    rules = {env: best_local_rule(env) for env in IDS}
    lines = [["environment", "learner", "relative score", "best local rule", "command"]]
    for env, learner in sorted(ROWS, key=lambda row: IDS.index(row[0])):
        name, rule = rules[env]
        own = d2d_gym.load_report(RESULTS / env / f"{learner}.json").policies[learner]
        share = own[score_key(env)] / rule[score_key(env)]
        lines.append([env, learner, f"{share:.2f}", name, Code(shlex.join(command(env, learner)))])
    return markdown(lines)


def draw_curves(axes: Any, env: str) -> None:
    """Draw the seeds' mean and range for each learner, under the best rule's score on the same drops."""
    with tempfile.TemporaryDirectory() as folder:
        rule = d2d_gym.agents.Curves(folder, env).log(0, best_local_rule(env)[1]["source"]["policy"][0])[
            "score"
        ]
    axes.axhline(rule, color="0.3", linestyle=":", label="the best designed local rule")
    for learner, colour, dash in zip(LEARNERS, COLOURS, ("-", "--", "-.", "-"), strict=True):
        if (env, learner) in ROWS:
            seeds = [read_rows(RESULTS / env / learner / f"{seed}.csv") for seed in SEEDS]
            scores = np.array([[float(row["score"]) for row in rows] for rows in seeds])
            millions = [int(row["steps"]) / 1e6 for row in seeds[0]]
            axes.plot(millions, scores.mean(axis=0), dash, color=colour, label=learner)
            axes.fill_between(millions, scores.min(axis=0), scores.max(axis=0), color=colour, alpha=0.2, lw=0)
    axes.set(title=env, ylim=(0, 1.1 * rule), xlabel="million UE steps", ylabel="validation score")


def draw() -> None:
    from matplotlib.figure import Figure

    ids = [env for env in IDS if env != SOLO]
    rows = -(-len(ids) // 3)
    figure = Figure((12, 2.7 * rows), layout="constrained")
    for number, env in enumerate(ids, 1):
        draw_curves(figure.add_subplot(rows, 3, number), env)
    legends = (axes.get_legend_handles_labels() for axes in figure.axes)
    figure.legend(*max(legends, key=lambda own: len(own[0])), loc="outside upper center", ncols=5)
    figure.savefig("docs/images/model-free-curves.png", dpi=80)
    names = "ppo", "mappo", "learned-local"
    files = {name: {env: RESULTS / env / f"{name}.json" for env in core.IDS} for name in names}
    d2d_gym.suite(files).plot("docs/images/model-free-suite.png", notes=False)


if __name__ == "__main__":
    by_name = {f"{env}/{learner}": (env, learner) for env, learner in ROWS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ID/LEARNER")
    asked_for = parser.parse_args().rows
    for name in set(asked_for) - by_name.keys():
        parser.error(f"{name} is no row; use one of {', '.join(by_name)}.")
    for name in asked_for or by_name:
        write_row(*by_name[name])
    if not asked_for:
        draw()
        print(table())
