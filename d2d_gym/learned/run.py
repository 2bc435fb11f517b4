"""The settings of a training run, and the directory that holds its checkpoint, curves and agent."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from d2d_gym.game.migration import migrate_run
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import EnvId
from d2d_gym.learned.hyperparameters import Hyperparameters, values_of
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.archives import parsing
from d2d_gym.support.errors import InputError
from d2d_gym.support.files import check_format, check_output, read_text, reading

FORMAT = 1
CONFIG = "config.json"
CHECKPOINT = "checkpoint.npz"
AGENT = "agent.npz"
CURVES = "tensorboard"
CURVE_TABLE = "learning_curve.csv"
CURVE_PICTURE = "learning_curve.png"
# The key prefix under which an agent file stores the fingerprints of the user's drops.
FINGERPRINTS = "seen/"
VIEWS = ("shared", "joint")


@dataclass(frozen=True)
class RunSettings:
    """All settings that determine a training run.

    Attributes:
        sorts_gains: Whether the gains in a `global` observation are sorted together with the channels.
        dataset: The user's gains, if the run draws its drops from them.
    """

    algo: str
    view: str
    env: EnvId
    seed: int
    recipe: Hyperparameters
    scenario: Scenario
    sorts_gains: bool = False
    dataset: GainDataset | None = None

    @property
    def config(self) -> CellConfig:
        return self.scenario.config

    @property
    def rules(self) -> GameSettings:
        return self.scenario.rules

    @cached_property
    def _game(self) -> dict[str, Any]:
        """The rules in stored form. They are cached, because a `Dynamics` may change its attributes later."""
        return self.rules.to_dict()

    def to_dict(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("algo", "view", "env", "seed", "sorts_gains")}
        plain |= {"env": str(self.env), "recipe": values_of(self.recipe)}
        plain |= {"env_module": self.env.module} if self.env.module else {}
        if self.dataset is not None:
            path = self.dataset.keywords["gains"]
            source = {"gains": path and os.path.abspath(path), "sha256": self.dataset.digest}
            plain["gains"] = self.dataset.keywords | source
        return {"format": FORMAT, **plain, "config": self.config.to_dict(), "game": dict(self._game)}


def differences(stored: dict[str, Any], other: dict[str, Any]) -> list[str]:
    """Describe how two `RunSettings.to_dict` results differ. `steps` is ignored, so runs can be extended."""

    def flat(settings: dict[str, Any]) -> dict[str, Any]:
        top = {name: settings[name] for name in ("algo", "view", "env", "seed")}
        top["constrained"] = False
        top["the gains' checksum"] = settings.get("gains", {}).get("sha256", "none")[:12]
        top |= settings["config"] | settings["game"] | settings["recipe"]
        return top | {"steps": None, "sorts_gains": settings["sorts_gains"]}

    ours = flat(stored)
    theirs = flat(other)
    # A run stores only the hyperparameters that apply to it.
    shared = [name for name in ours if name in theirs]
    return [f"{name} is {ours[name]}, not {theirs[name]}" for name in shared if ours[name] != theirs[name]]


def read_config(directory: Path, embedded: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return a run's stored settings, checked against the copy `embedded` in its weights. No code is run."""
    path = directory / CONFIG
    if not path.is_file():
        raise InputError(
            f"{directory} has no {CONFIG}, so it is not a run. Check the path, or start the run."
        )
    with reading(path), parsing("a run's config"):
        stored = json.loads(read_text(path))
        check_format(stored["format"], FORMAT)
        stored = migrate_run(stored)
        changed = differences(migrate_run(embedded or stored), stored)
        if changed:
            raise InputError(
                f"this file does not match the settings stored with the run's weights, where {changed[0]}. "
                "Restore the original file."
            )
    return stored


def require_unused(directory: Path) -> None:
    check_output(directory, directory=True)
    if any((directory / name).exists() for name in (CONFIG, CHECKPOINT, AGENT, CURVES)):
        raise InputError(f"{directory} already contains a run. Add --resume, or choose another --out.")


def unused_directory(stem: str) -> Path:
    """Return `runs/stem`, or the first of `runs/stem-2`, ... that does not exist."""
    directory = Path("runs", stem)
    number = 1
    while directory.exists():
        number += 1
        directory = Path("runs", f"{stem}-{number}")
    return directory


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Lock `directory` against other processes. The lock is released even if this process is killed."""
    from filelock import FileLock, Timeout

    check_output(directory, directory=True)
    directory.mkdir(parents=True, exist_ok=True)
    lock = FileLock(directory / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{directory} is in use by another run; wait, or choose another --out.") from None
    try:
        for leftover in directory.glob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()
