"""The objectives: a UE's utility as a function of its rate and EE, and the penalty for an outage."""

from typing import NamedTuple

import numpy as np

from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import qos_shortfall
from d2d_gym.support.elementary import log, log1p
from d2d_gym.support.jit import inline, no_alloc, over_batch

SUM_EE, FAIR, SUM_RATE, LOG_RATE = range(4)
# In bit/s/Hz. It keeps the log of a rate finite. A UE with a lower rate counts as starved.
LEAST_RATE = 0.01
# A power limit below this fraction of the UE's maximum is only the rounding error of an empty battery.
RESIDUE = 1e-9


class Objective(NamedTuple):
    """An objective's number in compiled code, and its default `miss_price` and `reward_scale`."""

    code: int
    miss_price: float
    reward_scale: float


OBJECTIVES = {
    "sum_ee": Objective(SUM_EE, 300.0, 0.01),
    "sum_rate": Objective(SUM_RATE, 10.0, 0.3),
    "fair": Objective(FAIR, 3.0, 1.0),
    "log_rate": Objective(LOG_RATE, 10.0, 1.0),
    # `game/utility.py` computes this reward. Classical rules treat it as the sum rate with a price on power.
    "network_ee": Objective(SUM_RATE, 30.0, 0.1),
}


class RewardSettings(NamedTuple):
    """The reward is `scale` times the `objective`'s utility, or -`penalty` * (1 + shortfall) in an outage.

    With a scale of 1 and `miss_price` as the penalty, the reward is the UE's contribution to the score.
    """

    scale: float
    penalty: float
    objective: int = SUM_EE


class Constraints(NamedTuple):
    """Each UE's power limit, minimum rate and weight in one step. All have shape (B, U).

    A UE of weight 0 is absent, and its power limit and minimum rate are 0. The arrays are never modified.
    """

    max_power_w: np.ndarray
    min_rate: np.ndarray
    weight: np.ndarray


def default_constraints(network: Network, count: int) -> Constraints:
    """Return the constraints that the scenario's settings give, for `count` drops."""
    return Constraints(*(np.tile(network.ues[name], (count, 1)) for name in Constraints._fields))


@inline
def utility(objective: int, rate: float, ee: float) -> float:
    """Return a UE's utility under the objective: its EE, its rate, ln(1 + EE) or ln(0.01 + rate)."""
    if objective == SUM_EE:
        return ee
    if objective == LOG_RATE:
        return log(LEAST_RATE + rate)
    return rate if objective == SUM_RATE else log1p(ee)


@inline
def counts_energy(objective: int) -> bool:
    """Whether the objective depends on the power that a UE consumes, and not on its rate alone."""
    return (objective != SUM_RATE) & (objective != LOG_RATE)


@inline
def rate_per_utility(objective: int, rate: float, consumed_w: float) -> float:
    """Return the extra rate needed per unit of utility at constant power. The code has no branches."""
    is_log = (objective == FAIR) | (objective == LOG_RATE)
    constant = (objective == SUM_RATE) + LEAST_RATE * (objective == LOG_RATE)
    return consumed_w * counts_energy(objective) + rate * is_log + constant


@inline
def ue_reward(settings: RewardSettings, rate: float, ee: float, shortfall: float) -> float:
    if shortfall == 0.0:
        return settings.scale * utility(settings.objective, rate, ee)
    return -settings.penalty * (1.0 + shortfall)


@over_batch
@no_alloc
def _fill_rewards(
    start: int,
    stop: int,
    settings: RewardSettings,
    constraints: Constraints,
    rate: np.ndarray,
    ee: np.ndarray,
    excess: np.ndarray,
    out: np.ndarray,
) -> None:
    for b in range(start, stop):
        for u in range(out.shape[1]):
            shortfall = max(qos_shortfall(rate[b, u], constraints.min_rate[b, u]), excess[b, u])
            out[b, u] = constraints.weight[b, u] * ue_reward(settings, rate[b, u], ee[b, u], shortfall)


def ue_rewards(
    settings: RewardSettings, constraints: Constraints, rate: np.ndarray, ee: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Return the rewards for a step's rates, EEs and `excess_by_ue`, all contiguous and of shape (B, U)."""
    rewards = np.empty(ee.shape)
    _fill_rewards(len(ee), ee.shape[1], settings, constraints, rate, ee, excess, rewards)
    return rewards
