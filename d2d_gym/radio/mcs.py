"""5G NR's modulation and coding schemes (MCS), from table 5.1.3.1-1 of TS 38.214, and their error curves."""

import functools
import math

import numpy as np

from d2d_gym.radio.finite_blocks import error_deviations, inverse_q
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import no_alloc, record

# The bits per symbol of each modulation, its gap to the normal approximation in dB, and its code rates times
# 1024. The gaps were fitted to Sionna's thresholds for blocks of 1,000 bits.
_MODULATIONS = (
    (2, 0.72, (120, 157, 193, 251, 308, 379, 449, 526, 602, 679)),
    (4, 1.09, (340, 378, 434, 490, 553, 616, 658)),
    (6, 1.82, (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948)),
)
# Reference and control signals take the other symbols.
_DATA_SHARE = 0.8
# The standard's smallest transport block.
_LEAST_BITS = 24
# Q(8.5) is below the smallest possible uniform draw, so beyond it the outcome is certain.
_CERTAIN_DEVIATIONS = 8.5
# An MCS at one block length. `coded_rate` is the rate that the normal approximation has to support, and
# `gap` divides the SINR. The other three are linear SINRs: `threshold` gives the target error probability,
# a block always fails below `hopeless`, and it is always decoded above `certain`.
MCS = record(bits=float, coded_rate=float, gap=float, threshold=float, hopeless=float, certain=float)


def data_symbols(bandwidth_hz: float, step_duration_s: float) -> int:
    """Return the number of data symbols in a step, or refuse a block that is too short for MCS 0."""
    symbols = round(_DATA_SHARE * bandwidth_hz * step_duration_s)
    bits_per_symbol, _, code_rates = _MODULATIONS[0]
    min_symbols = math.ceil(_LEAST_BITS * 1024 / (bits_per_symbol * code_rates[0]))
    if symbols < min_symbols:
        raise InputError(
            f"A block is too short for the lowest MCS: bandwidth_hz={bandwidth_hz:g} and step_duration_s="
            f"{step_duration_s:g} give {symbols} data symbols, and NR's smallest block of {_LEAST_BITS} bits "
            f"needs {min_symbols}. Raise their product to {math.ceil(min_symbols / _DATA_SHARE)} or more."
        )
    return symbols


@no_alloc
def _sinr_at(deviations: float, symbols: float, coded_rate: float) -> float:
    """Return the SINR at which the error probability is Q(deviations), by bisection of its logarithm."""
    low, high = 1e-12, 1e12
    for _ in range(64):
        middle = math.sqrt(low * high)
        if error_deviations(middle, symbols, coded_rate) < deviations:
            low = middle
        else:
            high = middle
    return high


@functools.lru_cache(maxsize=64)
def mcs_table(symbols: int, target_bler: float) -> np.ndarray:
    """Return the 29 schemes as `MCS` records, for blocks of `symbols` symbols. Do not modify the array."""
    levels = inverse_q(target_bler), -_CERTAIN_DEVIATIONS, _CERTAIN_DEVIATIONS
    rows = []
    for bits_per_symbol, gap_db, code_rates in _MODULATIONS:
        gap = 10 ** (gap_db / 10)
        for code_rate in code_rates:
            bits = symbols * bits_per_symbol * code_rate // 1024
            coded_rate = (bits - math.log2(symbols) / 2) / symbols
            sinrs = [gap * _sinr_at(level, float(symbols), coded_rate) for level in levels]
            rows.append((bits, coded_rate, gap, *sinrs))
    return np.array(rows, MCS)
