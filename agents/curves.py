"""Learning curves: validation scores, TensorBoard event files and plots."""

import os
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from d2d_gym.catalog.loading import load_policy
from d2d_gym.catalog.setup import ScoringSetup
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import has_selfish_game
from d2d_gym.game.scenario import CODE_KEYS
from d2d_gym.leaderboard.rivals import rival_of
from d2d_gym.learned import run
from d2d_gym.policies.policy import Policy
from d2d_gym.reports import line_plots
from d2d_gym.scoring.checks import check_hooks
from d2d_gym.scoring.keys import RATIOS
from d2d_gym.scoring.rollout import Results, run_policy, validation_drops
from d2d_gym.scoring.user_metrics import Functions, measure_with
from d2d_gym.support.files import PathLike, write_csv

BASELINES = ("nash", "dinkelbach", "random", "se")
# The number of validations during a training run.
VALIDATIONS = 30
# The number of episodes per validation. Large scenarios use fewer.
MOST_EPISODES = 400
# In addition to the event, a record holds its length and two checksums.
_RECORD_OVERHEAD_BYTES = 16
_METRICS = {"score", "missed", "reward", "sum_ee", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos"}
_METRICS |= {"vs_nash", "score_vs_nash"}

Scalars = dict[str, float]
# (UE steps, wall time in seconds, scalars by curve: the agent's, and each baseline's)
Point = tuple[int, float, dict[str, Scalars]]


class Validation:
    """Scores policies on fixed validation drops, or on the held-out drops of a dataset.

    Neither training nor `evaluate` draws the validation drops. If `metrics` is None, only the main report
    keys are scored. Otherwise, even if it is empty, the scores include `metrics` and every report key.
    """

    def __init__(
        self, setup: ScoringSetup, episodes: int | None = None, metrics: Functions | None = None
    ) -> None:
        self._scenario = setup.scenario
        self._metrics = metrics
        episodes = episodes or int(np.clip(2**19 // np.prod(setup.config.gains_shape), 8, MOST_EPISODES))
        self._drops = replace(validation_drops(episodes, 0, setup.dataset), regret=metrics is not None)
        check_hooks(setup.scenario)
        # The default baselines do not plan ahead. Where planning helps, add the best classical rule.
        needs_planning = any(part.setting not in CODE_KEYS for part in parts_of(setup.scenario))
        names = (
            [*BASELINES, rival_of("local", replace(setup, learners=None))] if needs_planning else BASELINES
        )
        results = {name: self._rollout(setup.load(name)) for name in names}
        # With opponents, only the learners use nash in its curve, but all UEs use it in the reference.
        self._nash = self._rollout(load_policy("nash", setup.scenario)) if setup.learners else results["nash"]
        self.baselines = {name: self._scalars_of(each) for name, each in results.items()}

    def _rollout(self, policy: Policy) -> Results:
        watchers = [partial(measure_with, self._metrics, self._scenario.config)] if self._metrics else []
        return run_policy(policy, self._scenario, self._drops, watchers)

    def _scalars_of(self, results: Results) -> Scalars:
        nash = self._nash
        results.compare_with(nash)
        means = {name: results.mean(name) for name in results.metrics if results.has(name)}
        for name, key in RATIOS.items():
            if key in means and nash.has(key) and nash.mean(key) > 0:
                means[name] = means[key] / nash.mean(key)
        if not has_selfish_game(self._scenario.rules):
            means.pop("score_vs_nash", None)
        if self._metrics is None:
            means = {
                name: value for name, value in means.items() if name in _METRICS or name.startswith("own_")
            }
        # TensorBoard sorts groups by name, so "eval/" is listed near the top.
        return {f"eval/{name}": value for name, value in means.items()}

    def score(self, policy: Policy) -> Scalars:
        return self._scalars_of(self._rollout(policy))


def _complete_records(path: Path) -> tuple[int, int]:
    """Return the number and total size of the complete records. A killed process may leave a partial one."""
    sizes = [len(event) + _RECORD_OVERHEAD_BYTES for event in RawEventFileLoader(str(path)).Load()]
    return len(sizes), sum(sizes)


class EventFile:
    """Appends to the latest TensorBoard event file in `directory`, or to a new file if there is none.

    Attributes:
        count: The number of points in the file.
    """

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        new = directory / f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
        self._path = max(directory.glob("events.out.tfevents.*"), default=new)
        records, end = _complete_records(self._path) if self._path.exists() else (0, 0)
        if self._path.exists() and self._path.stat().st_size > end:
            os.truncate(self._path, end)
        if not records:
            self._write([Event(wall_time=time.time(), file_version="brain.Event:2")])
        self.count = max(records - 1, 0)

    def append(self, points: list[tuple[int, float, Scalars]]) -> None:
        events = []
        for steps, wall_time_s, scalars in points:
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
            events.append(Event(wall_time=wall_time_s, step=steps, summary=Summary(value=values)))
        self._write(events)
        self.count += len(events)

    def _write(self, events: list[Event]) -> None:
        # Bypass TensorBoard's background thread, so that a full disk raises an error immediately.
        with self._path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())


class RunCurves:
    """Writes one TensorBoard run for the agent and one per baseline, so that they share each chart.

    Events are only appended, because a running TensorBoard cannot follow a replaced file. They are written
    after the checkpoint that contains them, so that resuming a killed run does not duplicate any.
    """

    def __init__(self, directory: Path, history: list[Point], baselines: Iterable[str]) -> None:
        self.history = list(history)
        self._files = {name: EventFile(directory / run.CURVES / name) for name in ("agent", *baselines)}

    def add(self, steps: int, scalars: dict[str, Scalars]) -> None:
        self.history.append((steps, time.time(), scalars))

    def flush(self) -> None:
        for curve, file in self._files.items():
            points = [
                (steps, at_s, by_curve[curve]) for steps, at_s, by_curve in self.history if curve in by_curve
            ]
            file.append(points[file.count :])


def write_learning_curve(history: Sequence[Point], table: PathLike) -> None:
    """Write the validation scores as CSV, with a row for each step and curve."""
    rows = [
        {
            "steps": steps,
            "curve": curve,
            **{tag.removeprefix("eval/"): scores[tag] for tag in scores if "eval/" in tag},
        }
        for steps, _, scalars in history
        for curve, scores in scalars.items()
        if "eval/score" in scores
    ]
    write_csv(table, [row | {"format": run.FORMAT} for row in rows])


def _by_seed(points: list[line_plots.Point]) -> list[list[line_plots.Point]]:
    """Split a curve where its steps decrease, unless every step was logged equally often."""
    if len(set(Counter(point.x for point in points).values())) == 1:
        return [points]
    starts = [at for at in range(1, len(points)) if points[at].x < points[at - 1].x]
    return [points[first:last] for first, last in pairwise([0, *starts, len(points)])]


def _mean_and_range(points: list[line_plots.Point]) -> list[line_plots.Point]:
    by_step = defaultdict[int, list[Any]](list)
    for point in points:
        by_step[point.x].append(point.mean)
    return [
        line_plots.Point(step, sum(values) / len(values), (min(values), max(values)) if values[1:] else None)
        for step, values in by_step.items()
    ]


def learning_curves(history: Sequence[Point], metric: str) -> dict[str, list[line_plots.Point]]:
    """Return each curve's values of a metric. Several values at one step are reduced to a mean and range."""
    logged = defaultdict[str, list[line_plots.Point]](list)
    for steps, _, scalars in history:
        for curve in (curve for curve in scalars if f"eval/{metric}" in scalars[curve]):
            logged[curve].append(line_plots.Point(steps, scalars[curve][f"eval/{metric}"]))
    lines = {}
    for curve, points in logged.items():
        for number, seed_points in enumerate(seeds := _by_seed(points), 1):
            lines[f"{curve} ({number})" if seeds[1:] else curve] = _mean_and_range(seed_points)
    return lines


def plot_learning_curve(history: Sequence[Point], path: PathLike, objective: str) -> None:
    """Plot the validation scores of a run and of the baselines. Panels without values are omitted."""
    panels = {metric: learning_curves(history, metric) for metric in ("score", "vs_nash", "missed")}
    line_plots.plot_lines("UE_steps", {key: lines for key, lines in panels.items() if lines}, path, objective)
