"""What each UE achieved in each episode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import sinr
from d2d_gym.support.jit import no_alloc, over_batch


@dataclass(frozen=True)
class UeResults:
    """Each UE's means over the steps of each episode. All have shape (episodes, U).

    Steps in which a UE is absent do not count. A UE that is never present has NaN.

    Attributes:
        ee, rate: in bit/Hz/J and bit/s/Hz. Under traffic they count delivered bits.
        sinr_db: of the UE's best channel, over the steps in which it sent. It is -inf if it never did.
        power_w: sent on all its channels together.
        qos_met: the share of its steps, or packets, that met its QoS.
    """

    ee: np.ndarray
    rate: np.ndarray
    sinr_db: np.ndarray
    power_w: np.ndarray
    qos_met: np.ndarray


def joined(pieces: Sequence[UeResults]) -> UeResults:
    return UeResults(*map(np.concatenate, zip(*(vars(piece).values() for piece in pieces), strict=True)))


@over_batch
@no_alloc
def add_best_sinr(
    start: int,
    stop: int,
    network: Network,
    gains: np.ndarray,
    powers_w: np.ndarray,
    heard_w: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each UE's highest SINR to `totals[0]` (B, U), and count in `totals[1]` whether it sent."""
    for b in range(start, stop):
        for u, ue in enumerate(network.ues):
            best = 0.0
            t = ue.link
            for k in range(ue.first_channel, ue.end_channel):
                best = max(best, sinr(powers_w[b, k, t], gains[b, k, t, t], heard_w[b, k, t]))
            totals[0, b, u] += best
            totals[1, b, u] += best > 0
