"""Train and score the rows of the model-free track, and draw their learning curves.

python scripts/model_free.py [ID/LEARNER...]

Run it in the checkout. A row's seeds go to docs/results/ID/LEARNER, and its result file beside that folder.
What exists is kept. All rows take about three core-hours. Without arguments, it also draws the curves.
"""

import argparse
import csv
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import d2d_gym
from d2d_gym.agents.model_free import ROWS, tuned_flags
from d2d_gym.game.ids import DEFAULT, SOLO
from d2d_gym.leaderboard.tables import Table
from d2d_gym.reports.line_plots import Point
from d2d_gym.support.files import atomic_write, write_csv

RESULTS = Path("docs/results")
SEEDS = 0, 1, 2


def command(env: str, learner: str) -> list[str]:
    """Return the command that trains a row, but for its --seed and --out."""
    env_to_train_on = DEFAULT if env == SOLO else env
    if learner == "ppo":
        return ["d2d-gym", "train", "--env", env_to_train_on, *tuned_flags(env, learner)]
    return ["python", f"scripts/recipes/{learner}.py", env, *tuned_flags(env, learner)]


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
            file.write((run / ("agent.npz" if learner == "ppo" else "weights.npz")).read_bytes())
    print(f"{env}/{learner}, seed {seed}: validation score {curve[0]['score']} to {curve[-1]['score']}")


def write_row(env: str, learner: str) -> None:
    folder = RESULTS / env / learner
    seeds = [folder / f"{seed}.npz" for seed in SEEDS]
    for seed, weights in zip(SEEDS, seeds, strict=True):
        if not weights.exists():
            train(env, learner, seed, weights)
    if not (result := folder.with_suffix(".json")).exists():
        loader = "" if learner == "ppo" else "scripts.recipes.reference:load:"
        report = d2d_gym.evaluate(
            {learner: [f"{loader}{weights}" for weights in seeds]},
            env,
            episodes=Table(env).published_episodes,
            methods={learner: "model-free"},
            train_steps={learner: int(read_rows(folder / "0.csv")[-1]["steps"])},
        )
        report.to_json(result)


def curve_of(env: str, learner: str) -> list[Point]:
    """Return the mean validation score of a row's seeds, with the lowest and the highest."""
    seeds = [read_rows(RESULTS / env / learner / f"{seed}.csv") for seed in SEEDS]
    scores = np.array([[float(row["score"]) for row in rows] for rows in seeds]).T
    steps = [int(row["steps"]) for row in seeds[0]]
    return [Point(at, own.mean(), (own.min(), own.max())) for at, own in zip(steps, scores, strict=True)]


def commands_page() -> str:
    rows = [f"| {env} | {learner} | `{shlex.join(command(env, learner))}` |" for env, learner in ROWS]
    return "\n".join(["| id | row | command |", "|---|---|---|", *rows])


if __name__ == "__main__":
    by_name = {f"{env}/{learner}": (env, learner) for env, learner in ROWS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ID/LEARNER")
    asked_for = parser.parse_args().rows
    for name in set(asked_for) - by_name.keys():
        parser.error(f"{name} is no row; use one of {', '.join(by_name)}.")
    for name in asked_for or by_name:
        write_row(*by_name[name])
