"""Checks that two reports used the same drops and settings, so that their episodes can be paired."""

import hashlib
import json
import platform
from collections.abc import Mapping
from typing import Any

import gymnasium
import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike

from d2d_gym import __version__
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import CODE_KEYS, DEFAULT_SETTINGS
from d2d_gym.support.errors import brief
from d2d_gym.support.fields import Tag, tagged

# Two episode scores count as equal within this tolerance, relative to the mean absolute score.
TOLERANCE = 1e-6
# Rounding differs between processors. It can flip an action or a QoS outcome, and so change a whole episode.
_MAX_DIFFERING_SHARE = 0.05
_MEAN_TOLERANCE = 1e-3
_PROBE_TOLERANCE = 1e-4
TRAINING = tagged(GameSettings, Tag.TRAINING)
_EPISODE_SETUP_KEYS = ("episodes", "seed", "agents", "opponents", "opponents_sha256", "gains_sha256")
_LABELS = {"opponents_sha256": "the hash of the opponents' weights", "gains_sha256": "the hash of the gains"}
_CHUNK_VALUES = 2**20
Setup = Mapping[str, Any]


def versions() -> dict[str, str]:
    libraries = {library.__name__: library.__version__ for library in (gymnasium, np, numba, scipy)}
    return {"d2d-gym": __version__, "python": platform.python_version(), **libraries}


def machine() -> dict[str, str]:
    """Return the library versions and the processor, which determine how scores are rounded."""
    from llvmlite.binding import get_host_cpu_name

    return versions() | {"processor": f"{platform.machine()} {get_host_cpu_name()}"}


def is_code(name: str, value: Any) -> bool:
    """Whether a stored setting names a user's code."""
    return name in CODE_KEYS and isinstance(value, str) and ":" in value


def hash_of_gains(episodes: np.ndarray) -> str:
    """Return a hash of a user's gains. It uses float32, to ignore rounding errors from unit conversion."""
    digest = hashlib.sha256(repr(episodes.shape).encode())
    for part in np.array_split(episodes, 1 + episodes.size // _CHUNK_VALUES):
        with np.errstate(over="ignore"):
            digest.update(part.astype("<f4").tobytes())
    return digest.hexdigest()


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.12g}") if isinstance(value, float) else value


_DEFAULTS = _rounded(DEFAULT_SETTINGS)


def _scoring_settings(setup: Setup) -> dict[str, Any]:
    """Return the values in a report's setup that affect scores.

    A setting at its default is left out, so that adding a setting does not change a fingerprint.
    """
    settings = _rounded(setup["config"] | setup["game"])
    relevant = {name: setup[name] for name in _EPISODE_SETUP_KEYS if setup.get(name) is not None}
    for name, value in settings.items():
        if name not in TRAINING and value != _DEFAULTS.get(name):
            # The module is ignored, because a script's module is `__main__` only when it is run directly.
            relevant[name] = ":" + value.partition(":")[2] if is_code(name, value) else value
    return relevant


def canonical(data: Any) -> bytes:
    """Return JSON values as bytes that depend neither on the order of keys, nor on how 1.0 is written."""
    return json.dumps(json.loads(json.dumps(data), parse_int=float), sort_keys=True).encode()


def fingerprint(setup: Setup) -> str:
    """Return a hash of the seed and settings. Drawn gains are left out, as they vary with the processor."""
    return hashlib.sha256(canonical(_scoring_settings(setup) | {"seed": str(setup["seed"])})).hexdigest()


def difference(first: Setup, second: Setup) -> str:
    """Describe the differences between two setups that affect scores. Return "" if there are none."""
    ours = _scoring_settings(first)
    theirs = _scoring_settings(second)
    names = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
    if "opponents" in names and "opponent_probes" in first.keys() & second.keys():
        names.remove("opponents")  # `same_opponents` compares their behaviour instead.
    if names and first["env"] != second["env"]:
        return f"env is {brief(second['env'])}, not {brief(first['env'])}"
    return "; ".join(
        f"{_LABELS.get(name, name)} is {brief(theirs.get(name, _DEFAULTS.get(name)))}, "
        f"not {brief(ours.get(name, _DEFAULTS.get(name)))}"
        for name in names[:3]
    )


def differing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return which episodes' scores differ by more than the tolerance."""
    return abs(first - second) > TOLERANCE * abs(first).mean()


def same_scores(first: np.ndarray, second: np.ndarray, same_machine: bool) -> bool:
    """Whether two runs of one policy on the same drops can have given these episode scores."""
    differs = differing(first, second)
    if same_machine or not differs.any():
        return not differs.any()
    same_mean = abs(first.mean() - second.mean()) <= _MEAN_TOLERANCE * abs(first).mean()
    return bool(differs.mean() <= _MAX_DIFFERING_SHARE and same_mean)


def same_probe(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether a user's function gave the same values on a few episodes, up to the rounding of float32."""
    return bool(np.allclose(first, second, _PROBE_TOLERANCE, _PROBE_TOLERANCE * np.abs(first).mean()))


def same_opponents(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether the opponents in two reports behave alike, allowing for the noise of stochastic opponents.

    Each argument holds the scores of two probe runs, shape (2, episodes).
    """
    runs = np.array([first, second])
    if same_probe(*runs[0]) or same_probe(*runs[1]):
        return same_probe(first, second)
    noise = abs(runs[:, 0] - runs[:, 1]).mean(axis=1)
    return bool(abs(runs[0] - runs[1]).mean() <= 3 * noise.min())
