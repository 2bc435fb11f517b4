"""One move on a batch of drops, from joint actions to the default reward, in one compiled call.

It has three stages: the powers give each link's SINR, the link model turns that into a rate, and the UEs are
paid for their rates. Only the link model decides what was delivered.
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
    """What a move achieved. The first four are per link, shape (B, K, L), and the others per UE, (B, U)."""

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
    move: StepResult,
) -> None:
    """Fill the powers that the joint actions send, and the SINR that those give."""
    decode_batch(start, stop, network, joint, move.powers_w)
    for b in range(start, stop):
        for u in range(len(network.ues)):
            limit_w = constraints.max_power_w[unsigned(b), u]
            if limit_w < network.ues[u].max_power_w:
                scale_down_to(limit_w, network.ues[u], move.powers_w[b])
    fill_sinr(start, stop, network, gains, move.powers_w, move)


@inline
def fill_payments(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    move: StepResult,
) -> None:
    """Fill each UE's results from the rates that its links delivered."""
    sum_over_links(start, stop, network, move.powers_w, move)
    for drop in range(start, stop):
        b = unsigned(drop)
        for u in range(len(network.ues)):
            shortfall = qos_shortfall(move.rate[b, u], constraints.min_rate[b, u])
            ue = network.ues[u]
            if ue.threshold_w < np.inf and constraints.weight[b, u] > 0.0:
                heard_w = move.interference_noise_w[b, ue.first_channel, ue.link] - network.noise_w
                shortfall = max(shortfall, threshold_excess(heard_w, ue.threshold_w))
            move.cost[b, u] = shortfall
            move.qos_met[b, u] = shortfall == 0.0
            move.rewards[b, u] = constraints.weight[b, u] * ue_reward(
                settings, move.rate[b, u], move.ee[b, u], shortfall
            )


@over_batch
@no_alloc
def _play(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    gains: np.ndarray,
    joint: np.ndarray,
    move: StepResult,
) -> None:
    _transmit(start, stop, network, constraints, gains, joint, move)
    fill_shannon_rates(start, stop, network, move)
    fill_payments(start, stop, network, settings, constraints, move)


@over_batch
@no_alloc
def _pay_again(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    constraints: Constraints,
    move: StepResult,
) -> None:
    fill_payments(start, stop, network, settings, constraints, move)


def pay(network: Network, settings: RewardSettings, constraints: Constraints, move: StepResult) -> None:
    """Overwrite each UE's results in `move`, once another link model has replaced its `link_rate`."""
    _pay_again(len(move.rate), 4 * network.links.size, network, settings, constraints, move)


def compute_step(
    network: Network, settings: RewardSettings, constraints: Constraints, gains: np.ndarray, joint: np.ndarray
) -> StepResult:
    """Play B checked joint actions, in any shape, on `gains` (B, K, L, L)."""
    count, channels, links, _ = gains.shape
    per_link = (count, channels, links)
    per_ue = (count, len(network.ues))
    move = new_tuple(StepResult, (
        empty(per_link), empty(per_link), empty(per_link), empty(per_link),
        empty(per_ue), empty(per_ue), empty(per_ue), empty(per_ue, _BOOL), empty(per_ue),
    ))  # fmt: skip
    _play(count, channels * links * (links + 8), network, settings, constraints, gains, joint.ravel(), move)
    return move


def info_of(move: StepResult) -> Info:
    """Return what every step tells of its move. The game keeps its own powers and rates."""
    return {
        "rewards": move.rewards,
        "ee": move.ee,
        "rate": move.rate.copy(),
        "cost": move.cost,
        "qos_met": move.qos_met,
        "powers": move.powers_w.copy(),
    }
