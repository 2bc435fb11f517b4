"""The system model of Zhou et al.: SINR, rate, consumed power and energy efficiency.

Each function works on one drop. Gains g have shape (K, L, L), from transmitter to receiver, and powers p
have shape (K, L).
"""

import math
from typing import Any

import numpy as np

from d2d_gym.radio.network import Network, Ue
from d2d_gym.support.elementary import log1p
from d2d_gym.support.jit import inline, unsigned

LOG2_E = math.log2(math.e)
QOS_TOLERANCE = 1e-3
# A scalar in compiled code. From Python, functions without branches also accept arrays or tensors.
Values = Any


@inline
def sinr(power_w: Values, gain: Values, interference_noise_w: Values) -> Values:
    """Equations (1) and (2): SINR = p g / (I + N0)."""
    return power_w * gain / interference_noise_w


@inline
def rate(link_sinr: float) -> float:
    """Equations (3) and (4): r = log2(1 + SINR) on a channel, in bit/s/Hz. A UE's rate is their sum."""
    return log1p(link_sinr) * LOG2_E


@inline
def capped_sinr(power_w: float, gain: float, interference_noise_w: float, ue: Ue) -> float:
    """Return the SINR that determines the rate, which is capped at `ue.max_sinr`."""
    return min(sinr(power_w, gain, interference_noise_w), ue.max_sinr)


@inline
def consumed_power(sent_w: Values, ue: Ue) -> Values:
    """Equations (5) and (6): p_total = (sum over k of p_k) / eta + p_cir, in watts. A pair has 2 p_cir."""
    return sent_w / ue.pa_efficiency + ue.circuit_power_w


@inline
def energy_efficiency(ue_rate: float, consumed_w: float) -> float:
    """Equation (7): EE = r / p_total, in bit/Hz/J."""
    return ue_rate / consumed_w if ue_rate > 0.0 else 0.0


@inline
def meets_qos(ue_rate: Values, min_rate: Values) -> Values:
    """Whether r >= R_min, within a tolerance."""
    return ue_rate >= min_rate * (1.0 - QOS_TOLERANCE)


@inline
def qos_shortfall(ue_rate: float, min_rate: float) -> float:
    """Return 0 if the QoS is met, and otherwise the missing fraction 1 - r / R_min."""
    return 0.0 if meets_qos(ue_rate, min_rate) else 1.0 - ue_rate / min_rate


@inline
def keeps_threshold(interference_w: Values, threshold_w: Values) -> Values:
    """Whether I <= I_max, within a tolerance."""
    return interference_w <= threshold_w * (1.0 + QOS_TOLERANCE)


@inline
def threshold_excess(interference_w: float, threshold_w: float) -> float:
    """Return 0 if I is within the threshold, and otherwise the excess fraction 1 - I_max / I."""
    return 0.0 if keeps_threshold(interference_w, threshold_w) else 1.0 - threshold_w / interference_w


@inline
def interference_at(gains: np.ndarray, powers_w: np.ndarray, noise_w: float, k: int, link: int) -> float:
    """Return I + N0 = N0 + sum over t != link of p_t g_t,link, at one link's receiver on channel `k`."""
    total_w = noise_w
    for t in range(powers_w.shape[1]):
        total_w += powers_w[unsigned(k), t] * gains[unsigned(k), t, unsigned(link)] if t != link else 0.0
    return total_w


@inline
def fill_interference(gains: np.ndarray, powers_w: np.ndarray, noise_w: float, out_w: np.ndarray) -> None:
    """Fill `out_w`, shape (K, L), with `interference_at` for every link."""
    channels, links = powers_w.shape
    if links < 8:
        for k in range(channels):
            for r in range(links):
                out_w[k, r] = interference_at(gains, powers_w, noise_w, k, r)
        return
    # The same sums in the same order, but a row at a time, which vectorises.
    for k in range(channels):
        row_w = out_w[k]
        for r in range(links):
            row_w[r] = noise_w
        for t in range(links):
            power_w = powers_w[k, t]
            row = gains[k, t]
            before_w = row_w[t]
            for r in range(links):
                row_w[r] += power_w * row[r]
            # Restore the old value. Subtracting a strong direct signal would round the noise away.
            row_w[t] = before_w


@inline
def total_rate(sinrs: np.ndarray) -> float:
    """Return the sum of `rate` over some links, by one logarithm of the product of all 1 + SINR."""
    nats, excess = 0.0, 0.0  # the sum is nats + log(1 + excess)
    for k in range(len(sinrs)):
        excess += sinrs[k] + excess * sinrs[k]
        if excess > 1e100:
            nats = nats + math.log(excess)
            excess = 0.0
    # log is much faster than log1p, and as accurate away from zero.
    return (nats + (math.log(1.0 + excess) if excess > 0.01 else math.log1p(excess))) * LOG2_E


@inline
def transmit_power(powers_w: np.ndarray, ue: Ue) -> float:
    total_w = 0.0
    for k in range(ue.first_channel, ue.end_channel):
        total_w += powers_w[unsigned(k), unsigned(ue.link)]
    return total_w


@inline
def ue_outcome(
    ue: Ue, gains: np.ndarray, powers_w: np.ndarray, interference_noise_w: np.ndarray, sinrs: np.ndarray
) -> tuple[float, float]:
    """Return one UE's rate and consumed power. `sinrs` (K,) is scratch space."""
    link = unsigned(ue.link)
    count = ue.end_channel - ue.first_channel
    for j in range(count):
        k = unsigned(ue.first_channel + j)
        sinrs[j] = capped_sinr(powers_w[k, link], gains[k, link, link], interference_noise_w[k, link], ue)
    return total_rate(sinrs[:count]), consumed_power(transmit_power(powers_w, ue), ue)


@inline
def rate_loss_per_w(power_w: float, gain: float, interference_noise_w: float, max_sinr: float) -> float:
    """Return -dr/dI: how fast a link's rate falls as the interference at its receiver grows."""
    link_sinr = sinr(power_w, gain, interference_noise_w)
    return LOG2_E * link_sinr / ((1.0 + link_sinr) * interference_noise_w) if link_sinr <= max_sinr else 0.0


@inline
def harm_per_w(gains: np.ndarray, prices: np.ndarray, channel: int, link: int) -> float:
    """Return the cost to other links of one more watt, given `prices` (K, L) per watt of interference."""
    total = 0.0
    for r in range(prices.shape[1]):
        total += gains[channel, link, r] * prices[channel, r] if r != link else 0.0
    return total


@inline
def scale_down_to(limit_w: float, ue: Ue, powers_w: np.ndarray) -> None:
    """Scale down, in place, the powers of one UE if it is over `limit_w`."""
    sent_w = transmit_power(powers_w, ue)
    count = ue.end_channel - ue.first_channel
    if sent_w > limit_w:
        # The margin covers the rounding of a sum, in whatever order the caller takes it.
        scale = limit_w / sent_w * (1.0 - 4e-16 * count)
        for k in range(ue.first_channel, ue.end_channel):
            powers_w[k, ue.link] = limit_w if count == 1 else powers_w[k, ue.link] * scale


@inline
def keep_within_limits(network: Network, powers_w: np.ndarray) -> None:
    """Scale down, in place, the powers of each UE that is over its limit."""
    for ue in network.ues:
        scale_down_to(ue.max_power_w, ue, powers_w)
