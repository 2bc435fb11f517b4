"""The objectives of the centralised solvers, and the evaluation of one drop's power allocation."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.game.objectives import SUM_EE, SUM_RATE, utility
from d2d_gym.radio import physics
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import QOS_TOLERANCE, energy_efficiency, interference_at, ue_outcome
from d2d_gym.support.jit import allocating_subroutine, inline, subroutine

# Two objectives in addition to those of the environments: the sum of log EE, and total rate over total power.
LOG_EE = 4
NETWORK_EE = 5
WELFARES = {"sum_ee": SUM_EE, "fair": LOG_EE, "sum_rate": SUM_RATE, "network_ee": NETWORK_EE}
# The price of a missed QoS that makes QoS a hard constraint.
HARD = math.inf
# Keeps the log of a silent UE's EE finite.
LEAST_EE = 1e-12


class Best(NamedTuple):
    """The best `powers_w` (B, K, L) so far, their `value` (B,), and which UEs' QoS is `met` (B, U)."""

    powers_w: np.ndarray
    value: np.ndarray
    met: np.ndarray


class Evaluation(NamedTuple):
    """Working arrays for evaluating one allocation: per link (K, L), per channel, and per UE."""

    interference_noise_w: np.ndarray
    sinrs: np.ndarray
    rate: np.ndarray
    consumed_w: np.ndarray
    met: np.ndarray


@allocating_subroutine
def new_evaluation(network: Network) -> Evaluation:
    shape = network.links.shape
    ues = len(network.ues)
    per_ue = np.empty(ues), np.empty(ues), np.empty(ues, np.bool_)
    return Evaluation(np.empty(shape), np.empty(shape[0]), *per_ue)


@inline
def ue_welfare(objective: int, ue_rate: float, consumed_w: float) -> float:
    """Return one UE's term of the objective. For network EE, this is its term of the numerator."""
    ee = energy_efficiency(ue_rate, consumed_w)
    if objective == LOG_EE:
        return math.log(max(ee, LEAST_EE))
    return ue_rate if objective == NETWORK_EE else utility(objective, ue_rate, ee)


@inline
def total(objective: int, rate: np.ndarray, consumed_w: np.ndarray) -> float:
    """Return the value of the objective, given each UE's rate and consumed power."""
    value = 0.0
    total_w = 0.0
    for u in range(len(rate)):
        value = value + ue_welfare(objective, rate[u], consumed_w[u])
        total_w = total_w + consumed_w[u]
    return energy_efficiency(value, total_w) if objective == NETWORK_EE else value


@inline
def _scale_to_threshold(
    network: Network, gains: np.ndarray, powers_w: np.ndarray, k: int, r: int, interference_w: float
) -> None:
    """Scale down the links that interfere with receiver `r` on channel `k`, except fixed-power links."""
    links = network.links[k]
    fixed_w = 0.0
    for t in range(len(links)):
        fixed_w += powers_w[k, t] * gains[k, t, r] if t != r and links[t].is_fixed else 0.0
    # If the fixed links alone exceed the threshold, silencing the others would gain nothing.
    if fixed_w < links[r].threshold_w:
        scale = (links[r].threshold_w - fixed_w) / (interference_w - fixed_w)
        for t in range(len(links)):
            powers_w[k, t] *= scale if t != r and not links[t].is_fixed else 1.0


@subroutine
def evaluate_allocation(
    network: Network, objective: int, gains: np.ndarray, powers_w: np.ndarray, out: Evaluation
) -> float:
    """Scale `powers_w` into the limits and thresholds, fill `out`, and return the objective's value."""
    for ue in network.ues:
        if ue.is_fixed:
            powers_w[ue.first_channel, ue.link] = ue.max_power_w
    physics.keep_within_limits(network, powers_w)
    for k in range(len(powers_w)):
        for r, link in enumerate(network.links[k]):
            interference_w = interference_at(gains, powers_w, 0.0, k, r) if link.threshold_w < np.inf else 0.0
            if interference_w > link.threshold_w:
                _scale_to_threshold(network, gains, powers_w, k, r, interference_w)
    physics.fill_interference(gains, powers_w, network.noise_w, out.interference_noise_w)
    for u, ue in enumerate(network.ues):
        out.rate[u], out.consumed_w[u] = ue_outcome(ue, gains, powers_w, out.interference_noise_w, out.sinrs)
        # Half the tolerance is left for the rounding of a float32 action.
        out.met[u] = out.rate[u] >= ue.min_rate * (1.0 - QOS_TOLERANCE / 2)
    return total(objective, out.rate, out.consumed_w)


@inline
def priced_total(network: Network, objective: int, miss_price: float, result: Evaluation) -> float:
    """Return the score of an evaluated allocation."""
    score = 0.0
    for u, ue in enumerate(network.ues):
        if result.met[u]:
            score += ue.weight * ue_welfare(objective, result.rate[u], result.consumed_w[u])
        else:
            score -= ue.weight * miss_price * (2.0 - result.rate[u] / ue.min_rate)
    return score
