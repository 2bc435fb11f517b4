"""Each UE's results in each episode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import sinr
from d2d_gym.support.jit import no_alloc, over_batch


@dataclass(frozen=True)
class UeResults:
    """Each UE's means over the steps of each episode. All arrays have shape (episodes, U).

    Steps in which a UE is absent do not count. The values are NaN for a UE that is never present.

    Attributes:
        ee, rate: in bit/Hz/J and bit/s/Hz. With packet traffic, they count only delivered bits.
        sinr_db: the SINR on the UE's best channel, over the steps in which the UE transmitted. It is -inf if
            the UE never transmitted.
        power_w: the transmit power, summed over the UE's channels.
        qos_met: the fraction of the UE's steps, or packets, that met the QoS requirement.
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
    interference_noise_w: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each UE's highest SINR to `totals[0]` (B, U), and add 1 to `totals[1]` if the UE transmitted."""
    for b in range(start, stop):
        for u, ue in enumerate(network.ues):
            best = 0.0
            t = ue.link
            for k in range(ue.first_channel, ue.end_channel):
                best = max(best, sinr(powers_w[b, k, t], gains[b, k, t, t], interference_noise_w[b, k, t]))
            totals[0, b, u] += best
            totals[1, b, u] += best > 0
