"""exp and log1p as plain arithmetic, so that a loop over rows can use the processor's vector units.

A call to the C library stops a loop from being vectorised. Both are accurate to a few units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from streambma.numerics.compiled import inlined

_LOG_2_HIGH, _LOG_2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(16))
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(16))


@intrinsic  # type: ignore[untyped-decorator]
def _from_bits(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial of degree 15 by Estrin's scheme, whose products can run in parallel."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square + (c[4] + c[5] * x + (c[6] + c[7] * x) * square) * fourth
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square + (c[12] + c[13] * x + (c[14] + c[15] * x) * square) * fourth
    return low + high * (fourth * fourth)


@inlined
def exp(x: float) -> float:
    """The exponential of x, for x up to 700. Below −700 it returns exp(−700), about 1e-304."""
    x = max(x, -700.0)
    power = np.floor(x * (1 / math.log(2.0)) + 0.5)
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    return float(_polynomial(_EXP_SERIES, rest) * _from_bits((np.int64(np.int32(power)) + 1023) << 52))


@inlined
def logistic_likelihood(tail: float, predictor: float, share: float) -> tuple[float, float, float]:
    """The log-likelihood of a share of successes, its slope and its negative curvature. `tail` is exp(−|predictor|)."""
    # log(1 + t) = 2 atanh(t / (2 + t))
    small, ratio = tail / (1.0 + tail), tail / (2.0 + tail)
    side = 1.0 if predictor >= 0 else 0.0
    value = (share - side) * predictor - ratio * _polynomial(_ATANH_SERIES, ratio * ratio)
    return value, share - side + (2.0 * side - 1.0) * small, small * (1.0 - small)


@inlined
def log_normal_cdf(z: float) -> tuple[float, float, float]:
    """log Φ(z), its slope and its negative curvature."""
    if z < -30.0:
        slope = -z - 1.0 / z + 2.0 / z**3
        return -0.5 * z * z - math.log(slope * math.sqrt(2.0 * math.pi)), slope, 1.0 - 1.0 / z**2
    chance = 0.5 * math.erfc(-z / math.sqrt(2.0))
    slope = math.exp(-0.5 * z * z) / (math.sqrt(2.0 * math.pi) * chance)
    return math.log(chance), slope, slope * (slope + z)
