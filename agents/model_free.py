"""The model-free track: each id's budget of UE steps, and the flags that were tuned for its learners."""

import shlex
import tomllib
from pathlib import Path

_TRACK = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
LEARNERS = ("ppo", "mappo", "dqn", "qmix")
ROWS = [
    (env, name) for name in LEARNERS for env, own in _TRACK.items() if isinstance(own, dict) and name in own
]


def budget(env: str) -> int:
    return int(float(_TRACK[env]["steps"]))


def tuned_flags(env: str, learner: str) -> list[str]:
    """Return a row's flags, with its budget. They go to `d2d-gym train`, or to the script."""
    return ["--steps", _TRACK[env]["steps"], *shlex.split(_TRACK[env][learner])]
