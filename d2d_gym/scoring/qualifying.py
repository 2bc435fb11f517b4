"""The gate that a policy must pass to be qualified."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.rollout import Results, usual_episodes

# How far a policy's QoS rate may lie below the equilibrium's, and its threshold's below 100%.
QUALIFYING_MARGIN = 0.01
THRESHOLD = "threshold"
_SURE = 3.0


class Condition(NamedTuple):
    """The share of steps that were `missed`, and the share that is `allowed`."""

    missed: float
    allowed: float

    @property
    def met(self) -> bool:
        return self.missed <= self.allowed + 1e-12


def conditions(
    played: Results, nash: Results, room: float = 0.0, episodes: float = math.inf
) -> dict[str, Condition]:
    """Return a condition for each class of UE, and for any interference threshold, which `nash` may break.

    With `room`, less is allowed, by that many standard errors of a mean over so many `episodes`.
    """
    found = {}
    for name, metric in {"d2d": "d2d_qos", "cellular": "cellular_qos", THRESHOLD: "interference_met"}.items():
        if played.has(metric):
            shares = played.metrics[metric]
            bar, level = (1.0, 1.0) if name == THRESHOLD else (nash.metrics[metric], nash.mean(metric))
            error = float(np.std(shares - bar)) / math.sqrt(episodes)
            allowed = 1 - level + QUALIFYING_MARGIN - room * error
            found[name] = Condition(1 - played.mean(metric), allowed)
    return found


def transfer_episodes(config: CellConfig, validated: int) -> float:
    """Return the `episodes` whose error is that between `validated` ones and a score of the usual length."""
    return 1 / (1 / validated + 1 / usual_episodes(config))


def is_too_close(played: Results, nash: Results) -> bool:
    """Whether other drops might well give the other verdict: it lies within three standard errors."""
    episodes = len(played.metrics["score"])
    if played is nash and not played.has("interference_met"):
        return False
    strict, lenient = (conditions(played, nash, room, episodes).values() for room in (_SURE, -_SURE))
    return episodes < 2 or all(each.met for each in lenient) != all(each.met for each in strict)
