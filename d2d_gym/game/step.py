"""One step of a batch of drops, from joint actions to the default reward, in one compiled call.

A step has three stages. The powers determine each link's SINR, the link model converts the SINR to a rate,
and the UEs are rewarded for their rates. Only the link model decides how much data is delivered.
"""

from typing import NamedTuple

import numpy as np
from numpy import empty

from d2d_gym.game.actions import decode_batch
from d2d_gym.game.objectives import Constraints, RewardSettings, ue_reward
from d2d_gym.radio.measurement import fill_shannon_rates, fill_sinr, sum_over_links
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import qos_shortfall, scale_down_to, threshold_excess
from d2d_gym.support.jit import inline, new_tuple, no_alloc, over_batch, unsigned

Info = dict[str, np.ndarray]
_BOOL = np.dtype(bool)


class StepResult(NamedTuple):
    """The results of a step. The first four are per link, shape (B, K, L), and the others per UE, (B, U)."""

    powers_w: np.ndarray
    interference_noise_w: np.ndarray
    sinr: np.ndarray
    link_rate: np.ndarray
    rate: np.ndarray
    ee: np.ndarray
    cost: np.ndarray
    qos_met: np.ndarray
    rewards: np.ndarray


@inline
def _transmit(
    start: int,
    stop: int,
    network: Network,
    constraints: Constraints,
    gains: np.ndarray,
    joint: np.ndarray,
    result: StepResult,
) -> None:
    """Fill in the transmit powers of the joint actions, and the resulting SINRs."""
    decode_batch(start, stop, network, joint, result.powers_w)
    for b in range(start, stop):
        for u in range(len(network.ues)):
            limit_w = constraints.max_power_w[unsigned(b), u]
            if limit_w < network.ues[u].max_power_w:
                scale_down_to(limit_w, network.ues[u], result.powers_w[b])
    fill_sinr(start, stop, network, gains, result.powers_w, result)


@inline
def fill_ue_results(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    result: StepResult,
) -> None:
    """Fill in each UE's rate, EE, QoS and reward from the rates of its links."""
    sum_over_links(start, stop, network, result.powers_w, result)
    for drop in range(start, stop):
        b = unsigned(drop)
        for u in range(len(network.ues)):
            shortfall = qos_shortfall(result.rate[b, u], constraints.min_rate[b, u])
            ue = network.ues[u]
            if ue.threshold_w < np.inf and constraints.weight[b, u] > 0.0:
                interference_w = result.interference_noise_w[b, ue.first_channel, ue.link] - network.noise_w
                shortfall = max(shortfall, threshold_excess(interference_w, ue.threshold_w))
            result.cost[b, u] = shortfall
            result.qos_met[b, u] = shortfall == 0.0
            result.rewards[b, u] = constraints.weight[b, u] * ue_reward(
                settings, result.rate[b, u], result.ee[b, u], shortfall
            )


@over_batch
@no_alloc
def _run_step(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    gains: np.ndarray,
    joint: np.ndarray,
    result: StepResult,
) -> None:
    _transmit(start, stop, network, constraints, gains, joint, result)
    fill_shannon_rates(start, stop, network, result)
    fill_ue_results(start, stop, network, settings, constraints, result)


@over_batch
@no_alloc
def _recompute_rewards(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    result: StepResult,
) -> None:
    fill_ue_results(start, stop, network, settings, constraints, result)


def recompute_ue_results(
    network: Network, settings: RewardSettings, constraints: Constraints, result: StepResult
) -> None:
    """Recompute each UE's values in `result`, after another link model has replaced `link_rate`."""
    _recompute_rewards(len(result.rate), 4 * network.links.size, network, settings, constraints, result)


def compute_step(
    network: Network, settings: RewardSettings, constraints: Constraints, gains: np.ndarray, joint: np.ndarray
) -> StepResult:
    """Compute a step for B checked joint actions, in any shape, on `gains` (B, K, L, L)."""
    count, channels, links, _ = gains.shape
    per_link = (count, channels, links)
    per_ue = (count, len(network.ues))
    result = new_tuple(StepResult, (
        empty(per_link), empty(per_link), empty(per_link), empty(per_link),
        empty(per_ue), empty(per_ue), empty(per_ue), empty(per_ue, _BOOL), empty(per_ue),
    ))  # fmt: skip
    _run_step(
        count, channels * links * (links + 8), network, settings, constraints, gains, joint.ravel(), result
    )
    return result


def info_of(result: StepResult) -> Info:
    """Return the info that every step has. The powers and rates are copied, since the state keeps them."""
    return {
        "rewards": result.rewards,
        "ee": result.ee,
        "rate": result.rate.copy(),
        "cost": result.cost,
        "qos_met": result.qos_met,
        "powers": result.powers_w.copy(),
    }
