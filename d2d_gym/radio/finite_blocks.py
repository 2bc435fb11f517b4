"""The normal approximation for blocks of finite length (Polyanskiy, Poor and Verdu, 2010).

The rate that a block of n symbols supports is modelled as normally distributed about the Shannon rate.
"""

from statistics import NormalDist

from d2d_gym.radio.physics import LOG2_E, Values, rate
from d2d_gym.support.jit import inline


def inverse_q(probability: float) -> float:
    """Return the number of standard deviations beyond which the normal tail has this probability."""
    return -NormalDist().inv_cdf(probability)


@inline
def rate_deviation(sinr: Values, symbols: float) -> Values:
    """Return the standard deviation log2(e) sqrt(V / n) of the rate, where V = 1 - (1 + SINR)^-2."""
    # This form of V keeps its precision at a low SINR.
    return LOG2_E * (sinr / (1.0 + sinr) * ((2.0 + sinr) / (1.0 + sinr)) / symbols) ** 0.5


@inline
def short_packet_rate(sinr: float, symbols: float, deviations: float) -> float:
    """Return the rate in bit/s/Hz whose block error probability is Q(deviations)."""
    return max(rate(sinr) - deviations * rate_deviation(sinr, symbols), 0.0)


@inline
def error_deviations(sinr: float, symbols: float, block_rate: float) -> float:
    """Return x such that Q(x) is the error probability of a block at this rate. The SINR is above 0."""
    return (rate(sinr) - block_rate) / rate_deviation(sinr, symbols)
