"""Whether two reports were played on the same drops, under the same rules."""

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

# An episode's score counts as the same within this share of the scores' mean size.
TOLERANCE = 1e-6
# Another processor rounds otherwise. That can tip a choice or a QoS, and so change a whole episode.
MOST_TIPPED = 0.05
TOLERANCE_OF_MEAN = 1e-3
_PROBE_TOLERANCE = 1e-4
TRAINING = tagged(GameSettings, Tag.TRAINING)
_OF_THE_DROPS = ("episodes", "seed", "agents", "opponents", "opponents_sha256", "gains_sha256")
_WORDS = {"opponents_sha256": "the hash of the opponents' weights", "gains_sha256": "the hash of the gains"}
_ROWS_AT_A_TIME = 2**20
Setup = Mapping[str, Any]


def versions() -> dict[str, str]:
    libraries = {library.__name__: library.__version__ for library in (gymnasium, np, numba, scipy)}
    return {"d2d-gym": __version__, "python": platform.python_version(), **libraries}


def machine() -> dict[str, str]:
    """Return what decides the last bits of a score: the libraries' versions and the processor."""
    from llvmlite.binding import get_host_cpu_name

    return versions() | {"processor": f"{platform.machine()} {get_host_cpu_name()}"}


def is_code(name: str, value: Any) -> bool:
    """Whether a stored setting names a user's code."""
    return name in CODE_KEYS and isinstance(value, str) and ":" in value


def hash_of_gains(episodes: np.ndarray) -> str:
    """Return a hash of a caller's gains, in float32, so that the rounding of a unit does not change it."""
    digest = hashlib.sha256(repr(episodes.shape).encode())
    for part in np.array_split(episodes, 1 + episodes.size // _ROWS_AT_A_TIME):
        with np.errstate(over="ignore"):
            digest.update(part.astype("<f4").tobytes())
    return digest.hexdigest()


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.12g}") if isinstance(value, float) else value


def deciding(setup: Setup) -> dict[str, Any]:
    """Return all in a report's setup that decides a score.

    A setting at its default is left out, so that adding a setting does not change a fingerprint.
    """
    usual = _rounded(DEFAULT_SETTINGS)
    settings = _rounded(setup["config"] | setup["game"])
    found = {name: setup[name] for name in _OF_THE_DROPS if setup.get(name) is not None}
    for name, value in settings.items():
        if name not in TRAINING and value != usual.get(name):
            # One function is in `__main__` for its script, and in that script's module for any other.
            found[name] = ":" + value.partition(":")[2] if is_code(name, value) else value
    return found


def canonical(data: Any) -> bytes:
    """Return JSON values as bytes that depend neither on the order of keys, nor on how 1.0 is written."""
    return json.dumps(json.loads(json.dumps(data), parse_int=float), sort_keys=True).encode()


def fingerprint(setup: Setup) -> str:
    """Return a hash of the drops' keys and of the rules. Their gains differ in the last bits by processor."""
    return hashlib.sha256(canonical(deciding(setup) | {"seed": str(setup["seed"])})).hexdigest()


def difference(first: Setup, second: Setup) -> str:
    """Return in words how two setups differ in what decides a score, or "" if they do not."""
    usual = _rounded(DEFAULT_SETTINGS)
    ours = deciding(first)
    theirs = deciding(second)
    names = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
    if "opponents" in names and "opponent_probes" in first.keys() & second.keys():
        names.remove("opponents")  # `same_probe` compares what they do
    if names and first["env"] != second["env"]:
        return f"env is {brief(second['env'])}, not {brief(first['env'])}"
    return "; ".join(
        f"{_WORDS.get(name, name)} is {brief(theirs.get(name, usual.get(name)))}, "
        f"not {brief(ours.get(name, usual.get(name)))}"
        for name in names[:3]
    )


def differing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return which episodes' scores differ by more than the tolerance."""
    return abs(first - second) > TOLERANCE * abs(first).mean()


def same_scores(first: np.ndarray, second: np.ndarray, same_machine: bool) -> bool:
    """Whether two runs of one policy on the same drops can have given these episode scores."""
    tipped = differing(first, second)
    if same_machine or not tipped.any():
        return not tipped.any()
    same_mean = abs(first.mean() - second.mean()) <= TOLERANCE_OF_MEAN * abs(first).mean()
    return bool(tipped.mean() <= MOST_TIPPED and same_mean)


def same_probe(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether a user's function gave the same values on a few episodes, up to the rounding of float32."""
    return bool(np.allclose(first, second, _PROBE_TOLERANCE, _PROBE_TOLERANCE * np.abs(first).mean()))


def same_opponents(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether two pairs of probes, each of shape (2, episodes), differ no more than their own runs do."""
    runs = np.array([first, second])
    if same_probe(*runs[0]) or same_probe(*runs[1]):
        return same_probe(first, second)
    noise = abs(runs[:, 0] - runs[:, 1]).mean(axis=1)
    return bool(abs(runs[0] - runs[1]).mean() <= 3 * noise.min())


def same_game(first: np.ndarray, second: np.ndarray, same_machine: bool) -> bool:
    """Whether a reference policy's episode scores show one game. An equilibrium is easily tipped."""
    return bool(differing(first, second).mean() <= (0 if same_machine else 0.5))
