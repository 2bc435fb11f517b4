"""`train`: the loop around any learner, with validation, checkpoints and resumption."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from d2d_gym.agents.curves import (
    VALIDATIONS,
    RunCurves,
    Validation,
    plot_learning_curve,
    write_learning_curve,
)
from d2d_gym.agents.learners.bptt_learner import BpttLearner
from d2d_gym.agents.learners.constraint import CHECKS
from d2d_gym.agents.learners.es_learner import EsLearner
from d2d_gym.agents.learners.graph_learner import GraphLearner
from d2d_gym.agents.learners.learner import Learner
from d2d_gym.agents.learners.rloo_learner import RlooLearner
from d2d_gym.agents.learners.sb3_learner import DqnLearner, PpoLearner, SacLearner, Td3Learner
from d2d_gym.agents.planning import command_for, plan
from d2d_gym.catalog.setup import ScoringSetup
from d2d_gym.game.settings import takes_settings
from d2d_gym.learned import run
from d2d_gym.reports.pairing import versions
from d2d_gym.support.archives import parsing, read_checksummed, write_checksummed
from d2d_gym.support.errors import InputError
from d2d_gym.support.files import PathLike, reading, write_json
from d2d_gym.support.interrupts import GRACE_S, Stoppable
from d2d_gym.support.memory import within_memory
from d2d_gym.support.progress import progress_bar

LEARNERS: dict[str, type[Learner[Any]]] = {
    "ppo": PpoLearner,
    "sac": SacLearner,
    "td3": Td3Learner,
    "dqn": DqnLearner,
    "gnn": GraphLearner,
    "rloo": RlooLearner,
    "bptt": BpttLearner,
    "es": EsLearner,
}
_LOGGED_ROUNDS = 1000
_CHECKPOINT_EVERY_S = 30.0
# Overtime may lengthen a run by this factor, and holds the schedules at this share of their way.
_MOST_OVERTIME = 1.3
_OVERTIME_AT = 0.97
# SB3 draws from the global generators, so two runs in one process must take turns.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def _own_generators() -> Iterator[None]:
    """Train on one thread, for equal weights on any core count, and leave the caller's generators alone."""
    with _ONE_AT_A_TIME, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        state = np.random.get_state()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            np.random.set_state(state)  # noqa: NPY002


def _reseed(seed: int, stage: int) -> None:
    word = int(np.random.SeedSequence([seed, stage]).generate_state(1)[0])
    torch.default_generator.manual_seed(word)
    np.random.seed(word)  # noqa: NPY002


def _save(directory: Path, learner: Learner[Any], curves: RunCurves, rounds_done: int) -> None:
    settings = learner.settings
    weights = learner.weights()
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise InputError("Training diverged: a weight is not finite. Start again with a lower learning_rate.")
    meta = {"format": run.FORMAT, "settings": settings.to_dict(), "steps": rounds_done * learner.round_steps}
    progress = {"kind": "checkpoint", "rounds": rounds_done, "history": curves.history}
    write_checksummed(directory / run.CHECKPOINT, meta | progress, learner.state())
    origin: dict[str, Any] = {"kind": "agent", "command": command_for(settings)}
    origin |= {"trained_on": str(settings.env), "trained_for": settings.rules.objective_name}
    origin["versions"] = versions() | {"torch": torch.__version__}
    origin |= {"observed": learner.observed} if learner.observed else {}
    if settings.dataset is not None:
        fingerprints = settings.dataset.fingerprints._asdict()
        weights |= {run.FINGERPRINTS + name: array for name, array in fingerprints.items()}
    write_checksummed(directory / run.AGENT, meta | origin, weights)
    curves.flush()


def _loop(directory: Path, settings: run.RunSettings, progress: bool) -> None:
    _reseed(settings.seed, 0)
    learner = LEARNERS[settings.algo](settings)
    done = 0
    history = []
    if (path := directory / run.CHECKPOINT).exists():
        meta, arrays = read_checksummed(path, "checkpoint", run.FORMAT)
        run.read_config(directory, meta["settings"])
        with reading(path), parsing("a d2d-gym checkpoint"):
            done, history = meta["rounds"], meta["history"]
            learner.restore(arrays, done)
    elif (directory / run.AGENT).exists():
        raise InputError(
            f"{directory} has an agent but no {run.CHECKPOINT}; restore it, or start a run elsewhere."
        )
    rounds = math.ceil(settings.recipe.steps / learner.round_steps)
    write_json(directory / run.CONFIG, settings.to_dict())
    validation = Validation(ScoringSetup(settings.env, settings.scenario, dataset=settings.dataset))
    curves = RunCurves(directory, history, validation.baselines)
    saved = done
    saved_s = 0.0
    interrupts = Stoppable(signal.SIGINT, signal.SIGTERM)

    def validate(logged: dict[str, float]) -> str:
        scores = validation.score(learner.policy())
        curves.add(done * learner.round_steps, {"agent": logged | scores, **validation.baselines})
        return f"score {scores['eval/score']:.4g}, QoS missed {scores.get('eval/missed', 0):.1%}"

    def is_over() -> bool:
        """A constrained run that still misses the gate goes into overtime."""
        if done < rounds or not learner.constraint or done >= int(_MOST_OVERTIME * rounds):
            return done >= rounds
        return (done - rounds) % (2 * period) == 0 and learner.constraint.is_met_by(learner.policy())

    def learn_one_round() -> str | None:
        """Returns the status, if the round ends with a validation."""
        nonlocal done
        _reseed(settings.seed, done + 1)
        logged = learner.train_round(done, rounds if done < rounds else math.ceil((done + 1) / _OVERTIME_AT))
        done += 1
        if learner.constraint and done % period == 0:
            steered = learner.constraint.adjust(learner.policy(), done // period, done / rounds)
            curves.add(done * learner.round_steps, {"agent": steered})
        if done == rounds or done % max(1, rounds // VALIDATIONS) == 0:
            return validate(logged)
        if done % max(1, rounds // _LOGGED_ROUNDS) == 0:
            curves.add(done * learner.round_steps, {"agent": logged})
        return None

    def save() -> None:
        nonlocal saved, saved_s
        with interrupts.held():
            _save(directory, learner, curves, done)
            saved = done
            saved_s = time.monotonic()

    status = "" if history else validate({})
    period = max(1, rounds // CHECKS)
    try:
        with interrupts, progress_bar("training", rounds, progress, min(done, rounds)) as bar:
            save()
            while not is_over():
                if interrupts.halt[0]:
                    save()
                    break
                began_s = time.monotonic()
                scored = learn_one_round()
                # Ctrl-C would cut a slow round short, and with it lose any before it that is not saved.
                now_s = time.monotonic()
                is_slow = now_s - began_s > GRACE_S
                is_stale = now_s - saved_s > _CHECKPOINT_EVERY_S
                if scored or done > rounds or is_slow or is_stale:
                    save()
                status = scored or status
                bar.advance(int(done <= rounds), status)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Saved at {saved * learner.round_steps:,} steps. "
            f"Continue with: d2d-gym train --out {directory} --resume"
        ) from None
    write_learning_curve(curves.history, directory / run.CURVE_TABLE)
    plot_learning_curve(curves.history, directory / run.CURVE_PICTURE, settings.rules.objective_name)


def run_training(directory: Path, settings: run.RunSettings, resume: bool, progress: bool) -> None:
    fix = "Lower parallel_ues, or use a smaller cell."
    with run.locked(directory), _own_generators(), within_memory(fix):
        if not resume:
            run.require_unused(directory)
        _loop(directory, settings, progress)


@takes_settings
def train(
    out: PathLike,
    *,
    algo: str | None = None,
    env: str | None = None,
    view: str | None = None,
    seed: int | None = None,
    steps: int | None = None,
    recipe: PathLike | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    constrained: bool = False,
    resume: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Path:
    """Train an agent into the run directory `out`, and return that path. `d2d-gym train` does the same.

    Args:
        algo: "ppo" (default), "sac", "td3", "dqn", "rloo", "bptt", "es" or "gnn".
        env: the environment id.
        view: "shared" (default) for one policy used by every UE, or "joint" for a central one. With
            `Controls` that belong to the cell, the default is "joint", so that the agent sets them too.
        seed: 0 by default.
        steps: UE steps, rounded up to whole rounds.
        recipe: a TOML file that changes the algorithm's hyperparameters.
        hyperparameters: changes on top of that.
        constrained: steer the price of missed QoS until the agent qualifies. "rloo" does so unasked.
        resume: continue the run in `out`. Whatever is not given is taken from it; only `steps` may differ.
        progress: show a progress bar.
        settings: `config`, and any keyword of `gym.make`, such as `gains` to train on your own.

    Example:
        >>> run = d2d_gym.agents.train("runs/tiny", steps=1, hyperparameters={"parallel_ues": 8})
        >>> report = d2d_gym.evaluate([run, "dinkelbach"], episodes=5)
    """
    choices = {"algo": algo, "env": env, "view": view, "seed": seed}
    changes = {**(hyperparameters or {}), **({"constrained": True} if constrained else {})}
    planned = plan(choices, steps, recipe, changes, settings, Path(out) if resume else None)
    run_training(Path(out), planned, resume, progress)
    return Path(out)
