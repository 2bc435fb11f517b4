"""Load models saved by Stable-Baselines3 or sb3-contrib. Loading a zip executes code from the file."""

import importlib
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.models import lacks_statistics
from d2d_gym.support.archives import parsing
from d2d_gym.support.errors import InputError, require_extra
from d2d_gym.support.files import reading

_SB3 = "stable_baselines3"
_CONTRIB = "sb3_contrib"
# A zip does not record its algorithm, so infer it from the policy's module and the stored attributes.
_MARKS = {
    "recurrent": (_CONTRIB, "RecurrentPPO"),
    "maskable": (_CONTRIB, "MaskablePPO"),
    "ars": (_CONTRIB, "ARS"),
    "crossq": (_CONTRIB, "CrossQ"),
    "qrdqn": (_CONTRIB, "QRDQN"),
    "top_quantiles_to_drop_per_net": (_CONTRIB, "TQC"),
    "cg_max_steps": (_CONTRIB, "TRPO"),
    "exploration_rate": (_SB3, "DQN"),
    "target_entropy": (_SB3, "SAC"),
    "policy_delay": (_SB3, "TD3"),  # and DDPG
    "clip_range": (_SB3, "PPO"),
    "vf_coef": (_SB3, "A2C"),
}
_STATISTICS_WORDS = r"vec_?normali[sz]e|vec_?norm|statistics|stats|[\W_]"


def _algorithm(data: dict[str, Any]) -> Any:
    module = str(data["policy_class"].get("__module__"))
    library, *parts = module.split(".")
    marks = {*data, *(parts if library == _CONTRIB else ())}
    match = next((entry for mark, entry in _MARKS.items() if mark in marks), None)
    if match is None or library == "sbx":
        raise InputError(
            f"the model's algorithm is not from SB3 or sb3-contrib (its policy is from {module}). Load the "
            "model with its own class, and pass it to d2d_gym.evaluate."
        )
    try:
        return getattr(importlib.import_module(match[0]), match[1])
    except ImportError:
        raise InputError(f"this {match[1]} model needs sb3-contrib. Run: pip install sb3-contrib") from None


def _statistics_beside(path: Path) -> Path | None:
    """Find the saved `VecNormalize` named after the zip, or else the only one not named after another zip."""

    def core(file: Path) -> str:
        return re.sub(_STATISTICS_WORDS, "", file.stem.lower())

    def holds_statistics(file: Path) -> bool:
        with file.open("rb") as stream:
            return b"VecNormalize" in stream.read(200)

    def found_in(directory: Path) -> list[Path]:
        return sorted(
            file for file in directory.glob("*.p*k*l*") if file.is_file() and holds_statistics(file)
        )

    beside = found_in(path.parent)
    owned = {core(other) for other in path.parent.glob("*.zip")}
    named = [file for file in beside if core(file) == core(path)]
    free = [file for file in beside if core(file) not in owned]
    candidates = named or found_in(path.with_suffix("")) or free  # RL Zoo uses a folder named after the zip.
    return candidates[0] if len(candidates) == 1 else None


def load_zip(path: Path, scenario: Scenario) -> Any:
    """Load the model in a zip, with any matching `VecNormalize` statistics that are saved next to it."""
    require_extra("sb3")
    with reading(path):
        with parsing("an SB3 model"), zipfile.ZipFile(path) as archive:
            if (broken := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{broken} has a wrong checksum")
            algorithm = _algorithm(json.loads(archive.read("data")))
        try:
            unused = {"seed": None, "buffer_size": 1, "verbose": 0}
            model = algorithm.load(path, device="cpu", custom_objects=unused)
        except Exception as error:
            raise InputError(
                f"{algorithm.__name__} cannot load the model ({type(error).__name__}: {error}). Make the "
                "model's classes importable, or load the model yourself and pass it to d2d_gym.evaluate."
            ) from error
    if lacks_statistics(model, scenario) and (statistics := _statistics_beside(path)) is not None:
        with reading(statistics), parsing("a saved VecNormalize"):
            normaliser = pickle.loads(statistics.read_bytes())
        if vars(normaliser)["observation_space"].shape == model.observation_space.shape:
            model._vec_normalize_env = normaliser
            model._d2d_note = f"normalised by {statistics.name}"
    return model
