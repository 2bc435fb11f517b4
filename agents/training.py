"""The `train` function and the training loop, with validation, checkpoints and resuming."""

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
# A constrained run that does not qualify is extended to at most this multiple of its length.
_MAX_EXTENSION = 1.3
# During the extension, schedules such as the learning rate are held at this fraction of the run.
_EXTENSION_PROGRESS = 0.97
# SB3 draws from the global generators, so two runs in one process cannot train at the same time.
_TRAINING_LOCK = threading.Lock()


@contextmanager
def _isolated_rng() -> Iterator[None]:
    """Restore the caller's random generators on exit, and run torch on one thread.

    A single thread makes the trained weights independent of the number of cores.
    """
    with _TRAINING_LOCK, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        state = np.random.get_state()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            np.random.set_state(state)  # noqa: NPY002


def _reseed(seed: int, stage: int) -> None:
    stage_seed = int(np.random.SeedSequence([seed, stage]).generate_state(1)[0])
    torch.default_generator.manual_seed(stage_seed)
    np.random.seed(stage_seed)  # noqa: NPY002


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
            f"{directory} contains an agent but no {run.CHECKPOINT}. Restore the checkpoint, or start a new "
            "run in another directory."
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
        """Whether to stop. A constrained run is extended while its policy does not qualify."""
        if done < rounds or not learner.constraint or done >= int(_MAX_EXTENSION * rounds):
            return done >= rounds
        return (done - rounds) % (2 * period) == 0 and learner.constraint.is_met_by(learner.policy())

    def learn_one_round() -> str | None:
        """Train for one round. Return the status text if the policy was validated afterwards."""
        nonlocal done
        _reseed(settings.seed, done + 1)
        logged = learner.train_round(
            done, rounds if done < rounds else math.ceil((done + 1) / _EXTENSION_PROGRESS)
        )
        done += 1
        if learner.constraint and done % period == 0:
            constraint_log = learner.constraint.adjust(learner.policy(), done // period, done / rounds)
            curves.add(done * learner.round_steps, {"agent": constraint_log})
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
                new_status = learn_one_round()
                # Save after a slow round, because Ctrl-C aborts such rounds and unsaved progress is lost.
                now_s = time.monotonic()
                is_slow = now_s - began_s > GRACE_S
                is_stale = now_s - saved_s > _CHECKPOINT_EVERY_S
                if new_status or done > rounds or is_slow or is_stale:
                    save()
                status = new_status or status
                bar.advance(int(done <= rounds), status)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Saved at {saved * learner.round_steps:,} steps. "
            f"Continue with: d2d-gym train --out {directory} --resume"
        ) from None
    write_learning_curve(curves.history, directory / run.CURVE_TABLE)
    plot_learning_curve(curves.history, directory / run.CURVE_PICTURE, settings.rules.objective_name)


def run_training(directory: Path, settings: run.RunSettings, resume: bool, progress: bool) -> None:
    fix = "Lower parallel_ues, or use a smaller scenario."
    with run.locked(directory), _isolated_rng(), within_memory(fix):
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
    """Train an agent and save it in a run directory. This is the Python form of `d2d-gym train`.

    Args:
        out: The run directory. It receives the settings, the checkpoint, the agent and the learning curves.
        algo: The algorithm: "ppo" (default), "sac", "td3", "dqn", "rloo", "bptt", "es" or "gnn".
        env: The environment id.
        view: "shared" (default) trains one policy that every UE uses, and "joint" trains a central policy.
            With `Controls` whose owner is "cell", the default is "joint", so that the agent sets them too.
        seed: The random seed. The default is 0.
        steps: The training length in UE steps, rounded up to a whole number of training rounds.
        recipe: A TOML file that overrides the algorithm's hyperparameters.
        hyperparameters: Further overrides, which take precedence over `recipe`.
        constrained: Whether to adapt the penalty for an outage (a Lagrange multiplier) until the agent
            qualifies. "rloo" does this by default.
        resume: Whether to continue the run in `out`. Omitted arguments are read from that run. Only `steps`
            may differ from the stored settings.
        progress: Whether to show a progress bar.
        settings: `config`, and any keyword of `gym.make`. For example, `gains` trains on your channel gains.

    Returns:
        The path of the run directory, which `evaluate` accepts as a policy.

    Example:
        >>> run = d2d_gym.agents.train("runs/tiny", steps=1, hyperparameters={"parallel_ues": 8})
        >>> report = d2d_gym.evaluate([run, "dinkelbach"], episodes=5)
    """
    choices = {"algo": algo, "env": env, "view": view, "seed": seed}
    changes = {**(hyperparameters or {}), **({"constrained": True} if constrained else {})}
    planned = plan(choices, steps, recipe, changes, settings, Path(out) if resume else None)
    run_training(Path(out), planned, resume, progress)
    return Path(out)
