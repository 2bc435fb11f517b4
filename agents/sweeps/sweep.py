"""Train and score algorithms x seeds x settings in parallel, saving each run as it finishes."""

import hashlib
import itertools
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from d2d_gym.agents.planning import plan, scoring_scenario
from d2d_gym.agents.recipe import values_of
from d2d_gym.agents.sweeps.summary import Row, write_summary
from d2d_gym.agents.sweeps.user_code import fingerprint, policy_fingerprint
from d2d_gym.agents.sweeps.workers import run_on_cluster, run_on_processes
from d2d_gym.catalog.registry import POLICIES, names_code
from d2d_gym.catalog.setup import ScoringSetup
from d2d_gym.game.drops import Drops
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import (
    SETTINGS,
    EnvId,
    changed_settings,
    check_scenario,
    resolve_with_dataset,
)
from d2d_gym.learned import run
from d2d_gym.learned.hyperparameters import ALGORITHMS, Hyperparameters
from d2d_gym.reports.evaluation import MAX_EPISODES, held_out, score
from d2d_gym.reports.grid import points_of
from d2d_gym.reports.loading import load_report
from d2d_gym.reports.report import Report
from d2d_gym.reports.tables import changes_in_words
from d2d_gym.support.archives import parsing
from d2d_gym.support.errors import InputError, check_choice, check_int, check_keywords
from d2d_gym.support.files import atomic_write, reading
from d2d_gym.support.progress import progress_bar

MAX_RUNS = 100_000
Files = dict[str, bytes]


def _env_definition(env: EnvId) -> list[Any]:
    """Return the definition of a custom environment id, which may be edited. Built-in ids never change."""
    if env == env.base:
        return []
    scenario, dataset = resolve_with_dataset({"scenario": env})
    return [env.base, changed_settings(env.base, scenario), dataset and dataset.digest]


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs for one run. If `algo` names a policy, it is scored without training."""

    settings: run.RunSettings
    episodes: int
    policy: str = ""

    @property
    def trains(self) -> bool:
        return self.settings.algo in ALGORITHMS

    @property
    def scenario(self) -> Scenario:
        """The scenario in which the run is scored. It is the same for all algorithms."""
        return scoring_scenario(self.settings) if self.trains else self.settings.scenario

    @cached_property
    def name(self) -> str:
        """The run's directory name. It hashes all settings and functions, so stale results are not used."""
        settings = self.settings
        stored = (
            settings.env,
            values_of(settings.recipe) if self.trains else {},
            changed_settings(settings.env, settings.scenario),
            *fingerprint(settings.scenario),
            *(["sorts_gains"] if settings.sorts_gains else ()),
            *_env_definition(settings.env),
            *([settings.dataset.digest] if settings.dataset else ()),
            *([settings.algo, policy_fingerprint(self.policy)] if self.policy else ()),
        )
        digest = hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()[:12]
        stem = re.sub(r"\W+", "-", settings.algo, flags=re.ASCII).strip("-")[-40:] or "policy"
        return f"{stem}-seed{settings.seed}-{digest}"

    @property
    def scores_file(self) -> str:
        return f"scores-{self.episodes}.json"

    def score(self, path: Path) -> None:
        """Write the report to `path`. A trained agent is loaded from the same directory."""
        algo = self.settings.algo
        dataset = self.settings.dataset
        setup = ScoringSetup(self.settings.env, self.scenario, dataset=dataset)
        count = self.episodes if dataset is None else min(self.episodes, len(dataset.validation))
        recording = held_out(setup, count)
        policy = setup.load(path.parent if self.trains else self.policy or algo)
        drops = Drops(count, 0, recording=None if recording is None else recording.episodes)
        given = {algo: [run.AGENT if self.trains else self.policy or algo]}
        report = Report._of(score({algo: [policy]}, given, setup, drops, recording))
        report.to_json(path)


Planned = tuple[Row, Job | None]


def work(job: Job) -> Files:
    """Train and score in a temporary directory on the worker, and return the files' contents."""
    with tempfile.TemporaryDirectory(prefix="d2d-gym-") as scratch:
        directory = Path(scratch)
        if job.trains:
            from d2d_gym.agents.training import run_training

            run_training(directory, job.settings, resume=False, progress=False)
        job.score(directory / job.scores_file)
        paths = (path for path in directory.rglob("*") if path.is_file() and path.name != ".lock")
        return {path.relative_to(directory).as_posix(): path.read_bytes() for path in paths}


def _save_run(directory: Path, files: Files) -> None:
    """Write a run's files atomically, so that its directory is either complete or absent."""
    partial = directory.with_name(f".{directory.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    for name, content in files.items():
        if not re.fullmatch(r"(\w[\w.-]*/)*\w[\w.-]*", name):
            raise InputError(
                f"A worker returned the invalid file name {name!r}. "
                "Check that the worker runs the same version of d2d-gym."
            )
        with atomic_write(partial / name) as file:
            file.write(content)
    partial.rename(directory)


def _read_scores(path: Path, job: Job) -> dict[str, Any]:
    if not path.exists():  # The run exists, but was scored on a different number of episodes.
        job.score(path)
    report = load_report(path)
    with reading(path), parsing("this run's report"):
        scores = report.policies[job.settings.algo]
    if "outdated" in report.setup:  # Keep the outdated report, and write a new one next to it.
        return _read_scores(path.with_name(f"new-{path.name}"), job)
    return scores


def _algo_or_policy(name: str) -> tuple[str, str]:
    """Return the canonical name of an `--algo` entry and, for a user's policy, its import name or path."""
    if name.strip().lower() not in (*ALGORITHMS, *POLICIES):
        if names_code(name):
            return name, name
        if name and (os.path.exists(name) or os.path.exists(f"{name}.zip")):
            return name, os.path.abspath(name)
    return check_choice("algo", name, [*ALGORITHMS, *POLICIES]), ""


def plan_sweep(
    algos: Sequence[str],
    seeds: Sequence[int],
    grid: Mapping[str, Sequence[Any]],
    env: str,
    episodes: int,
    hyperparameters: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> list[Planned]:
    """Return a row and a job for each run. Invalid grid points become failed rows, unless all are invalid."""
    env = check_scenario(env)
    policies = dict(map(_algo_or_policy, algos))
    check_int("episodes", episodes, 1, MAX_EPISODES)
    seeds = list(dict.fromkeys(check_int("seed", seed, 0, 2**32 - 1) for seed in seeds))
    recipes = {algo: ALGORITHMS[algo].__dataclass_fields__ for algo in policies if algo in ALGORITHMS}
    tunable = {name: None for recipe in recipes.values() for name in recipe}
    check_keywords(grid, [*SETTINGS, *tunable])
    check_keywords(set(hyperparameters) - {"steps"}, tunable)
    check_int(
        "The number of runs", len(policies) * len(seeds) * math.prod(map(len, grid.values())), 1, MAX_RUNS
    )
    planned: dict[str, Planned] = {}
    for point, algo in itertools.product(points_of(grid), policies):
        tuned = {name: value for name, value in point.items() if name not in SETTINGS}
        given = {**settings, **{name: value for name, value in point.items() if name in SETTINGS}}
        overrides = {
            name: v for name, v in {**hyperparameters, **tuned}.items() if name in recipes.get(algo, ())
        }
        for seed in seeds if algo in recipes else [None]:
            row = Row(algo, seed, point, env)
            try:
                if seed is None:
                    scenario, dataset = resolve_with_dataset({"scenario": env, **given})
                    run_settings = run.RunSettings(
                        algo, "shared", env, 0, Hyperparameters(), scenario, False, dataset
                    )
                else:
                    run_settings = plan(
                        {"algo": algo, "env": env, "seed": seed}, None, None, overrides, given
                    )
                row.objective = run_settings.rules.objective_name
                job = Job(run_settings, episodes, policies[algo])
                changed = changed_settings(run_settings.env, job.scenario)
                source = {"gains": run_settings.dataset and run_settings.dataset.recording.name}
                row.changed = changes_in_words({"config": changed, "game": {}, "changed": changed, **source})
                # A policy that ignores a hyperparameter runs once, but gets a row for each value.
                planned.setdefault(f"{job.name} {tuned}", (row, job))
            except InputError as error:
                row.error = str(error)
                planned[repr(row)] = row, None
    if not any(job for _, job in planned.values()):
        raise InputError(next(iter(planned.values()))[0].error)
    return list(planned.values())


def run_sweep(
    out: Path, planned: Sequence[Planned], jobs: int | None, cluster: str | None, metrics: Sequence[str]
) -> tuple[str, int]:
    """Run the jobs that are missing from `out` and write the summary. Return (table, rows skipped)."""
    with run.locked(out):
        jobs_by_name = {job.name: job for _, job in planned if job is not None}
        errors = dict[str, str]()
        todo = [job for name, job in jobs_by_name.items() if not (out / "runs" / name).is_dir()]
        skipped = sum(job is not None and (out / "runs" / job.name).is_dir() for _, job in planned)
        results = run_on_cluster(work, todo, cluster) if cluster else run_on_processes(work, todo, jobs)
        with progress_bar("sweep", len(jobs_by_name), True, len(jobs_by_name) - len(todo)) as bar:
            for index, result in results if todo else ():
                if isinstance(result, str):
                    errors[todo[index].name] = result
                else:
                    _save_run(out / "runs" / todo[index].name, result)
                bar.advance(1, todo[index].name)
        for row, job in planned:
            if job is not None and job.name in errors:
                row.error = errors[job.name]
            elif job is not None:
                try:
                    row.scores = _read_scores(out / "runs" / job.name / job.scores_file, job)
                    row.directory = f"runs/{job.name}"
                except InputError as error:
                    row.error = str(error)
        return write_summary(out, [row for row, _ in planned], metrics), skipped
