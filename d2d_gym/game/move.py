"""One move on a batch of drops, from joint actions to the default reward, in one compiled call."""

from typing import NamedTuple

import numpy as np
from numpy import empty

from d2d_gym.game.actions import decode_batch
from d2d_gym.game.objectives import RewardSettings, ue_reward
from d2d_gym.radio.measurement import achieve_batch
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import qos_shortfall
from d2d_gym.support.jit import new_tuple, no_alloc, over_batch, unsigned

Info = dict[str, np.ndarray]
_BOOL = np.dtype(bool)


class Move(NamedTuple):
    """What a move achieved. The first three are per link, shape (B, K, L), and the others per UE, (B, U)."""

    powers_w: np.ndarray
    interference_noise_w: np.ndarray
    link_rate: np.ndarray
    rate: np.ndarray
    ee: np.ndarray
    cost: np.ndarray
    qos_met: np.ndarray
    rewards: np.ndarray


@over_batch
@no_alloc
def _play(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    gains: np.ndarray,
    joint: np.ndarray,
    move: Move,
) -> None:
    decode_batch(start, stop, network, joint, move.powers_w)
    achieve_batch(start, stop, network, gains, move.powers_w, move)
    for b in range(start, stop):
        for u in range(len(network.ues)):
            shortfall = qos_shortfall(move.rate[unsigned(b), u], network.ues[u].min_rate)
            move.cost[unsigned(b), u], move.qos_met[unsigned(b), u] = shortfall, shortfall == 0.0
            move.rewards[unsigned(b), u] = ue_reward(
                settings, move.rate[unsigned(b), u], move.ee[unsigned(b), u], shortfall
            )


def play(network: Network, settings: RewardSettings, gains: np.ndarray, joint: np.ndarray) -> Move:
    """Play B checked joint actions, in any shape, on `gains` (B, K, L, L)."""
    count, channels, links, _ = gains.shape
    per_link, per_ue = (count, channels, links), (count, len(network.ues))
    move = new_tuple(Move, (
        empty(per_link), empty(per_link), empty(per_link),
        empty(per_ue), empty(per_ue), empty(per_ue), empty(per_ue, _BOOL), empty(per_ue),
    ))  # fmt: skip
    _play(count, channels * links * (links + 8), network, settings, gains, joint.ravel(), move)
    return move
