"""The conditions that a policy must meet to be `qualified`."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.rollout import Results, usual_episodes

# How far a policy's QoS fraction may be below the equilibrium's, and its `interference_met` below 100%.
QUALIFYING_MARGIN = 0.01
THRESHOLD = "threshold"
_STANDARD_ERRORS = 3.0


class Condition(NamedTuple):
    """The fraction of steps that `missed` a requirement, and the largest fraction that is `allowed`."""

    missed: float
    allowed: float

    @property
    def met(self) -> bool:
        return self.missed <= self.allowed + 1e-12


def conditions(
    results: Results, nash: Results, room: float = 0.0, episodes: float = math.inf
) -> dict[str, Condition]:
    """Return a condition for each class of UE, and one for any interference threshold.

    The threshold's condition does not depend on `nash`, which may violate it. `room` tightens each condition
    by that many standard errors of a mean over `episodes` episodes.
    """
    by_name = {}
    for name, metric in {"d2d": "d2d_qos", "cellular": "cellular_qos", THRESHOLD: "interference_met"}.items():
        if results.has(metric):
            shares = results.metrics[metric]
            reference, reference_mean = (
                (1.0, 1.0) if name == THRESHOLD else (nash.metrics[metric], nash.mean(metric))
            )
            error = float(np.std(shares - reference)) / math.sqrt(episodes)
            allowed = 1 - reference_mean + QUALIFYING_MARGIN - room * error
            by_name[name] = Condition(1 - results.mean(metric), allowed)
    return by_name


def transfer_episodes(config: CellConfig, validated: int) -> float:
    """Return the effective sample size for comparing `validated` episodes with a standard evaluation."""
    return 1 / (1 / validated + 1 / usual_episodes(config))


def is_too_close(results: Results, nash: Results) -> bool:
    """Whether `qualified` could differ on other drops: a change of three standard errors would flip it."""
    episodes = len(results.metrics["score"])
    if results is nash and not results.has("interference_met"):
        return False
    strict, lenient = (
        conditions(results, nash, room, episodes).values() for room in (_STANDARD_ERRORS, -_STANDARD_ERRORS)
    )
    return episodes < 2 or all(each.met for each in lenient) != all(each.met for each in strict)
