"""Elementary functions without branches or library calls, so that loops over them vectorise."""

import math

import numpy as np

from d2d_gym.support.jit import inline

LN2 = math.log(2)
_LOG10_E = 1 / math.log(10)
_OCTAVES_PER_DB = math.log2(10) / 10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_COS_SERIES = tuple((-1) ** n / math.factorial(2 * n) for n in range(7, -1, -1))
_SIN_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))
_WIDE_SIN_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(9, -1, -1))


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@inline
def log(x: float) -> float:
    """Return the natural logarithm of a finite x >= 0, to about 1e-15. Zero gives -709, not -inf."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(exponent) * LN2 + z * _polynomial(_ATANH_SERIES, z * z)


@inline
def log1p(x: float) -> float:
    """Return log(1 + x) for a finite x >= 0. The second term corrects the rounding error of 1 + x."""
    return log(1.0 + x) + (x - ((1.0 + x) - 1.0)) / (1.0 + x)


@inline
def log10(x: float) -> float:
    return log(x) * _LOG10_E


@inline
def exp2(x: float) -> float:
    """Return 2 ** x for |x| < 1000, to about 1e-15. It is exact at whole numbers."""
    whole = np.floor(x + 0.5)
    power = np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
    return _polynomial(_EXP_SERIES, (x - whole) * LN2) * power


@inline
def from_db(level_db: float) -> float:
    return exp2(level_db * _OCTAVES_PER_DB)


@inline
def cos_turns(turns: float) -> float:
    """Return the cosine of 2 pi `turns`, to about 1e-15, for `turns` from 0 to 1."""
    angle = (abs(turns - 0.5) - 0.25) * (2 * math.pi)
    return angle * _polynomial(_WIDE_SIN_SERIES, angle * angle)


@inline
def cos_sin(turns: float) -> tuple[float, float]:
    """Return the cosine and sine of 2 pi `turns`, to about 1e-15, for |turns| < 1e8."""
    quarters = np.floor(4.0 * turns + 0.5)
    angle = (turns - 0.25 * quarters) * (2 * math.pi)
    quadrant = np.int32(quarters)
    cos = _polynomial(_COS_SERIES, angle * angle)
    sin = angle * _polynomial(_SIN_SERIES, angle * angle)
    x, y = (-sin if quadrant & 1 else cos), (cos if quadrant & 1 else sin)
    return (-x if quadrant & 2 else x), (-y if quadrant & 2 else y)
