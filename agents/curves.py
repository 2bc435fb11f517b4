"""Learning curves: validation scores, their TensorBoard events and their picture."""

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
# How often a run is scored while it learns.
VALIDATIONS = 30
# The episodes of each validation. A large cell gets fewer.
MOST_EPISODES = 400
# Beside its event, a record holds its length and two checksums.
_RECORD_OVERHEAD_BYTES = 16
_METRICS = {"score", "missed", "reward", "sum_ee", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos"}
_METRICS |= {"vs_nash", "score_vs_nash"}

Scalars = dict[str, float]
# (UE steps, wall time in seconds, scalars by curve: the agent's, and each baseline's)
Point = tuple[int, float, dict[str, Scalars]]


class Validation:
    """Scores policies on fixed drops that neither training nor `evaluate` draws, or on held-out ones.

    With `metrics`, which may be empty, the scores have those and every key of a report. Without, they have
    only the main keys.
    """

    def __init__(
        self, setup: ScoringSetup, episodes: int | None = None, metrics: Functions | None = None
    ) -> None:
        self._scenario = setup.scenario
        self._metrics = metrics
        episodes = episodes or int(np.clip(2**19 // np.prod(setup.config.gains_shape), 8, MOST_EPISODES))
        self._drops = replace(validation_drops(episodes, 0, setup.dataset), regret=metrics is not None)
        check_hooks(setup.scenario)
        # The usual baselines do not plan ahead, so a game that rewards planning also shows its best rule.
        plans = any(part.setting not in CODE_KEYS for part in parts_of(setup.scenario))
        names = [*BASELINES, rival_of("local", replace(setup, learners=None))] if plans else BASELINES
        results = {name: self._play(setup.load(name)) for name in names}
        # Among opponents, the curve of nash is the learners' alone, but in the reference every UE plays it.
        self._nash = self._play(load_policy("nash", setup.scenario)) if setup.learners else results["nash"]
        self.baselines = {name: self._tagged(each) for name, each in results.items()}

    def _play(self, policy: Policy) -> Results:
        watchers = [partial(measure_with, self._metrics, self._scenario.config)] if self._metrics else []
        return run_policy(policy, self._scenario, self._drops, watchers)

    def _tagged(self, results: Results) -> Scalars:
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
        # TensorBoard lists groups by name, so this one comes first.
        return {f"eval/{name}": value for name, value in means.items()}

    def score(self, policy: Policy) -> Scalars:
        return self._tagged(self._play(policy))


def _whole_records(path: Path) -> tuple[int, int]:
    """Return how many whole records an event file holds, and where they end. A kill may tear one more."""
    sizes = [len(event) + _RECORD_OVERHEAD_BYTES for event in RawEventFileLoader(str(path)).Load()]
    return len(sizes), sum(sizes)


class EventFile:
    """The last file of TensorBoard events in `directory`, or a new one if there is none.

    Attributes:
        count: the points that it holds.
    """

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        new = directory / f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
        self._path = max(directory.glob("events.out.tfevents.*"), default=new)
        records, end = _whole_records(self._path) if self._path.exists() else (0, 0)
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
        # Written here, not by TensorBoard's background thread, so that a full disk is an error at once.
        with self._path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())


class RunCurves:
    """Writes one TensorBoard run for the agent and one per baseline, so that they share each chart.

    Events are only appended, since a TensorBoard that is open cannot follow a file that is replaced. They
    are written after the checkpoint that holds them, so resuming a killed run repeats none.
    """

    def __init__(self, directory: Path, history: list[Point], baselines: Iterable[str]) -> None:
        self.history = list(history)
        self._files = {name: EventFile(directory / run.CURVES / name) for name in ("agent", *baselines)}

    def add(self, steps: int, scalars: dict[str, Scalars]) -> None:
        self.history.append((steps, time.time(), scalars))

    def flush(self) -> None:
        for curve, file in self._files.items():
            points = [(steps, at_s, own[curve]) for steps, at_s, own in self.history if curve in own]
            file.append(points[file.count :])


def write_learning_curve(history: Sequence[Point], table: PathLike) -> None:
    """Write the validation scores as CSV, with a row for each step and curve."""
    rows = [
        {
            "steps": steps,
            "curve": curve,
            **{tag.removeprefix("eval/"): own[tag] for tag in own if "eval/" in tag},
        }
        for steps, _, scalars in history
        for curve, own in scalars.items()
        if "eval/score" in own
    ]
    write_csv(table, [row | {"format": run.FORMAT} for row in rows])


def _by_seed(points: list[line_plots.Point]) -> list[list[line_plots.Point]]:
    """Split a curve where its steps go back, if that shows seeds that were logged at different steps."""
    if len(set(Counter(point.x for point in points).values())) == 1:
        return [points]
    starts = [at for at in range(1, len(points)) if points[at].x < points[at - 1].x]
    return [points[first:last] for first, last in pairwise([0, *starts, len(points)])]


def _mean_and_range(points: list[line_plots.Point]) -> list[line_plots.Point]:
    by_step = defaultdict[int, list[Any]](list)
    for point in points:
        by_step[point.x].append(point.mean)
    return [
        line_plots.Point(step, sum(own) / len(own), (min(own), max(own)) if own[1:] else None)
        for step, own in by_step.items()
    ]


def learning_curves(history: Sequence[Point], metric: str) -> dict[str, list[line_plots.Point]]:
    """Return each curve's values of a metric. Several values at one step give their mean and their range."""
    logged = defaultdict[str, list[line_plots.Point]](list)
    for steps, _, scalars in history:
        for curve in (curve for curve in scalars if f"eval/{metric}" in scalars[curve]):
            logged[curve].append(line_plots.Point(steps, scalars[curve][f"eval/{metric}"]))
    lines = {}
    for curve, points in logged.items():
        for number, own in enumerate(seeds := _by_seed(points), 1):
            lines[f"{curve} ({number})" if seeds[1:] else curve] = _mean_and_range(own)
    return lines


def plot_learning_curve(history: Sequence[Point], path: PathLike, objective: str) -> None:
    """Draw a run's validation scores beside the baselines'. A panel without values is left out."""
    panels = {metric: learning_curves(history, metric) for metric in ("score", "vs_nash", "missed")}
    line_plots.plot_lines("UE_steps", {key: lines for key, lines in panels.items() if lines}, path, objective)
