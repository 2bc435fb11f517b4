"""Logarithm and exponential without branches or library calls, so that loops over them vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from d2d_gym.support.jit import inline

LN2 = math.log(2)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))


@intrinsic
def _reinterpret(context: Any, value: Any) -> Any:
    """The same 64 bits as an integer if given a float, and as a float if given an integer."""
    target = types.int64 if value == types.float64 else types.float64

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(value), build


@inline
def log(x: float) -> float:
    """The natural logarithm of a finite x >= 0, to about 1e-15. Zero gives -709 in place of -inf."""
    bits = _reinterpret(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _reinterpret(bits - (exponent << 52))
    z = (mantissa - 1.0) / (mantissa + 1.0)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (z * z) + coefficient
    return np.int32(exponent) * LN2 + z * total


@inline
def exp2(x: float) -> float:
    """2 ** x for |x| < 1000, to about 1e-15, and exact at whole numbers."""
    whole = np.floor(x + 0.5)
    rest = (x - whole) * LN2
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    return total * _reinterpret((np.int64(np.int32(whole)) + 1023) << 52)
