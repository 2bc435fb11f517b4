"""The objectives: what a UE's rate and EE are worth, and what a missed QoS costs."""

from typing import NamedTuple

import numpy as np

from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import qos_shortfall
from d2d_gym.support.elementary import log1p
from d2d_gym.support.jit import inline, kernel

SUM_EE, FAIR, SUM_RATE = range(3)


class Objective(NamedTuple):
    """An objective's number in compiled code, and its default `miss_price` and `reward_scale`."""

    code: int
    miss_price: float
    reward_scale: float


OBJECTIVES = {
    "sum_ee": Objective(SUM_EE, 300.0, 0.01),
    "sum_rate": Objective(SUM_RATE, 10.0, 0.3),
    "fair": Objective(FAIR, 3.0, 1.0),
}


class RewardSettings(NamedTuple):
    """How a UE is paid: `scale` times its utility under the `objective`, or a `penalty` without QoS.

    With a scale of 1 and `miss_price` as the penalty, the reward is the UE's term of the score.
    """

    scale: float
    penalty: float
    objective: int = SUM_EE


@inline
def utility(objective: int, rate: float, ee: float) -> float:
    """Return what a UE's rate and EE are worth: its EE, its rate, or ln(1 + EE)."""
    if objective == SUM_EE:
        return ee
    return rate if objective == SUM_RATE else log1p(ee)


@inline
def rate_per_utility(objective: int, rate: float, consumed_w: float) -> float:
    """Return the extra rate that one more unit of utility takes, at the same power. It has no branches."""
    return consumed_w * (objective != SUM_RATE) + rate * (objective == FAIR) + (objective == SUM_RATE)


@inline
def ue_reward(settings: RewardSettings, rate: float, ee: float, shortfall: float) -> float:
    if shortfall == 0.0:
        return settings.scale * utility(settings.objective, rate, ee)
    return -settings.penalty * (1.0 + shortfall)


@kernel
def ue_rewards(network: Network, settings: RewardSettings, rate: np.ndarray, ee: np.ndarray) -> np.ndarray:
    """Return the rewards of UEs that always have data. All arrays have shape (B, U)."""
    rewards = np.empty(ee.shape)
    for b in range(len(ee)):
        for u, ue in enumerate(network.ues):
            rewards[b, u] = ue_reward(settings, rate[b, u], ee[b, u], qos_shortfall(rate[b, u], ue.min_rate))
    return rewards
