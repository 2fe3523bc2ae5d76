"""Elementary functions on lanes, as polynomials, since a call to libm would go one lane at a time.

They extend `math.exp` and its kin, so generated code reads the same for numbers and for lanes.
Errors are a few units in the last place; for sin and cos, while the angle is below a million.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from bayesid.kernels.cache import OPTIONS, inlined
from bayesid.kernels.lanes import Lanes, LanesType, convert, polynomial, reinterpret, where

# Adding this rounds a float64 to a whole number, and leaves that number in the lowest bits.
ROUNDER = 1.5 * 2.0**52

# Constants in two parts, the first short enough that its multiples are exact (Cody and Waite).
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
PI_HIGH, PI_LOW = 3.1415926534682512, 1.2154201013012384e-10

EXPM1_SERIES = tuple(1 / math.factorial(n + 1) for n in range(13))
SINE_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10))
ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(10))
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _extends(function: Callable[..., Any]) -> Callable[..., Any]:
    def register(on_lanes: Callable[..., Any]) -> Callable[..., Any]:
        def choose(x: Lanes) -> Any:
            return on_lanes if isinstance(x, LanesType) else None

        overload(function, jit_options={**OPTIONS, "forceinline": True})(choose)
        return on_lanes

    return register


@inlined
def _split_exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(x) = scale × (1 + rest), where scale is a power of two."""
    shifted = x * (1 / math.log(2)) + ROUNDER
    whole = shifted - ROUNDER
    remainder = x - whole * LN2_HIGH - whole * LN2_LOW
    scale = reinterpret((reinterpret(shifted, np.int64) + 1023) << 52, np.float64)
    return scale, remainder * polynomial(remainder, EXPM1_SERIES)


@_extends(math.exp)
def _exp(x: Lanes) -> Lanes:
    scale, rest = _split_exponential(x)
    return where(x < -708.0, 0.0, where(x > 709.4, math.inf, scale + scale * rest))


@_extends(math.tanh)
def _tanh(x: Lanes) -> Lanes:
    scale, rest = _split_exponential(2.0 * where(x > 20.0, 20.0, where(x < -20.0, -20.0, x)))
    expm1 = (scale - 1.0) + scale * rest
    return expm1 / (expm1 + 2.0)


@_extends(math.log)
def _log(x: Lanes) -> Lanes:
    exponent = (reinterpret(x, np.int64) - ROOT_HALF_BITS) >> 52
    mantissa = reinterpret(reinterpret(x, np.int64) - (exponent << 52), np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    result = ratio * polynomial(ratio * ratio, ATANH_SERIES) + convert(exponent, np.float64) * math.log(2)
    return where(x > 0.0, where(x < math.inf, result, x), where(x == 0.0, -math.inf, math.nan))


@inlined
def _shifted_sine(x: Lanes, half_turns: Lanes, rounded: Lanes) -> Lanes:
    """sin(x − half_turns × π), negated where the whole number in `rounded` is odd."""
    angle = x - half_turns * PI_HIGH - half_turns * PI_LOW
    sine = angle * polynomial(angle * angle, SINE_SERIES)
    return reinterpret(reinterpret(sine, np.int64) ^ (reinterpret(rounded, np.int64) << 63), np.float64)


@_extends(math.sin)
def _sin(x: Lanes) -> Lanes:
    rounded = x * (1 / math.pi) + ROUNDER
    return _shifted_sine(x, rounded - ROUNDER, rounded)


@_extends(math.cos)
def _cos(x: Lanes) -> Lanes:
    rounded = (x * (1 / math.pi) + 0.5) + ROUNDER
    return _shifted_sine(x, (rounded - ROUNDER) - 0.5, rounded)


@_extends(math.tan)
def _tan(x: Lanes) -> Lanes:
    return math.sin(x) / math.cos(x)


@inlined
def power(base: Lanes, exponent: Lanes) -> Lanes:
    magnitude = where(exponent == 0.0, 1.0, math.exp(exponent * math.log(math.fabs(base))))
    parity = exponent - 2.0 * math.floor(0.5 * exponent)
    sign_of_negative = where(parity == 0.0, 1.0, where(parity == 1.0, -1.0, math.nan))
    return where(base < 0.0, sign_of_negative * magnitude, magnitude)


@inlined
def sign(x: Lanes) -> Lanes:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


@inlined
def step(x: Lanes) -> Lanes:
    return where(x >= 0.0, 1.0, 0.0)


@inlined
def minimum(left: Lanes, right: Lanes) -> Lanes:
    return where(right < left, right, left)


@inlined
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return where(right > left, right, left)


def fitted_polynomial(
    function: Callable[..., Any], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """Near-minimax float32 coefficients on an interval, by Chebyshev interpolation."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(float(np.float32(value)) for value in series.convert(kind=np.polynomial.Polynomial).coef)
