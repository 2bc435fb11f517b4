"""Fingerprints of a user's functions and policies, so that a sweep detects when they are edited."""

import hashlib
import inspect
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from d2d_gym.catalog.registry import names_code, split_code
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.learned import run
from d2d_gym.radio import draws
from d2d_gym.support.errors import import_object

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _module_of(value: Any) -> ModuleType | None:
    value = getattr(value, "func", value)  # Unwrap a functools.partial.
    return value if inspect.ismodule(value) else sys.modules.get(str(getattr(value, "__module__", None)))


def _sources(module: ModuleType | None, sources: dict[str, bytes]) -> None:
    """Add the source of `module` to `sources`, and recurse into the user's modules that it imports."""
    file = getattr(module, "__file__", None)
    if module is None or file is None or module.__name__ in sources or not Path(file).is_file():
        return
    sources[module.__name__] = Path(file).read_bytes()
    for value in list(vars(module).values()):
        if inspect.ismodule(value) or inspect.isroutine(value) or inspect.isclass(value):
            other = _module_of(value)
            path = str(getattr(other, "__file__", None) or _INSTALLED[0])
            is_user_module = other and not (
                path.startswith(_INSTALLED) or other.__name__.startswith("d2d_gym")
            )
            if is_user_module:
                _sources(other, sources)


def _behaviour(scenario: Scenario) -> bytes:
    """Return the outputs of one step. They reveal changes outside the source, such as in a data file."""
    game = Game(scenario, 2)
    try:
        game.start(draws.stream_keys(0, draws.VALIDATION, 0, game.count))
        joint = np.linspace(-1, 1, game.state.powers_w.size, dtype=np.float32)
        arrays = [
            game.step(joint)["rewards"],
            game.state.channel.gains,
            game.observation.ue_observations(game.state),
        ]
    except Exception:  # The run itself will report the error.
        return b""
    return b"".join(array.astype(np.float32).tobytes() for array in arrays)


def fingerprint(scenario: Scenario) -> list[str]:
    """Return a list with one digest of the scenario's custom functions, or an empty list if it has none."""
    functions = scenario.users_code.values()
    if not functions:
        return []
    sources: dict[str, bytes] = {}
    for function in functions:
        _sources(_module_of(function), sources)
    texts = [sources[name] for name in sorted(sources)]
    return [hashlib.sha256(b"\0".join([*texts, _behaviour(scenario)])).hexdigest()]


def policy_fingerprint(policy: str) -> str:
    """Return a digest of a user's policy: the weights of a run or file, or the code of `module:attribute`."""
    sources: dict[str, bytes] = {}
    if names_code(policy):
        _sources(sys.modules[import_object(policy.partition(":")[0] + ":__name__")], sources)
        if file := split_code(policy)[1]:
            sources[str(file)] = file.read_bytes()
    else:
        files = Path(policy, run.AGENT), Path(policy), Path(f"{policy}.zip")
        sources = {file.name: file.read_bytes() for file in files if file.is_file()}
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(sources))).hexdigest()
