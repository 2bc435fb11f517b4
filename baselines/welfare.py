"""What a central solver maximises, and how it compares two allocations of one cell."""

import math

import numpy as np

from d2d_gym.radio.physics import (
    MIN_RATE,
    NOISE,
    QOS_TOLERANCE,
    energy_efficiency,
    interference,
    keep_within_limits,
    ue_outcome,
)
from d2d_gym.support.jit import inline, lean

OBJECTIVES = ("sum_ee", "fair", "sum_rate", "global_ee")
SUM_EE, FAIR, SUM_RATE, GLOBAL_EE = range(4)
# Keeps the log of a silent UE's EE finite.
LEAST_EE = 1e-12


@inline
def welfare(objective: int, rate: np.ndarray, consumed_w: np.ndarray) -> float:
    """The objective's value for per-UE rates and consumed powers."""
    total, total_w = 0.0, 0.0
    for ue in range(len(rate)):
        ee = energy_efficiency(rate[ue], consumed_w[ue])
        total_w += consumed_w[ue]
        if objective == SUM_EE:
            total += ee
        elif objective == FAIR:
            total += math.log(max(ee, LEAST_EE))
        else:
            total += rate[ue]
    return energy_efficiency(total, total_w) if objective == GLOBAL_EE else total


@lean
def appraise(
    table: np.ndarray,
    thresholds_w: np.ndarray,
    objective: int,
    gains: np.ndarray,
    powers_w: np.ndarray,
    heard_w: np.ndarray,
    outcome: np.ndarray,
    met: np.ndarray,
) -> float:
    """Scale `powers_w` into the limits and thresholds, fill `met` (U,), and return the objective's value.

    `heard_w` (K, L) and `outcome` (2, U) are scratch space.
    """
    channels, links = powers_w.shape
    keep_within_limits(table, powers_w)
    interference(gains, powers_w, 0.0, heard_w)
    for k in range(channels):
        if heard_w[k, links - 1] > thresholds_w[k]:
            for t in range(links - 1):
                powers_w[k, t] *= thresholds_w[k] / heard_w[k, links - 1]
    interference(gains, powers_w, table[0, NOISE], heard_w)
    for ue in range(len(table)):
        outcome[0, ue], outcome[1, ue] = ue_outcome(table, gains, powers_w, heard_w, ue)
        # Half the tolerance is left for the rounding of a float32 action.
        met[ue] = outcome[0, ue] >= table[ue, MIN_RATE] * (1.0 - QOS_TOLERANCE / 2)
    return welfare(objective, outcome[0], outcome[1])
