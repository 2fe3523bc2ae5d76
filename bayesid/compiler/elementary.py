"""Elementary functions on lanes, as polynomials, since a call to libm would go one lane at a time.

They extend `math.exp` and its kin, so generated code reads the same for numbers and for lanes.
Errors are a few units in the last place; for sin and cos, while the angle is below a million.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import HAS_MASKS, Lanes, convert, joined, polynomial, reinterpret, shuffled, where
from bayesid.compiler.standard import ON_LANES
from bayesid.compiler.values import FLOAT32, INT32, Type, Value, cast, external, instruction, select, vector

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
    """A decorator that makes its function the implementation of `function` on lanes."""

    def register(on_lanes: Callable[..., Any]) -> Callable[..., Any]:
        ON_LANES[function] = inlined(on_lanes)
        return on_lanes

    return register


@inlined
def _split_exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """The range reduction of exp(x) = scale × (1 + rest), where scale is a power of two."""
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
    """log x = e log 2 + 2 atanh((m − 1) / (m + 1)), where x = m 2ᵉ and m lies between √½ and √2."""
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
    """The base to any real power. It is NaN for a base below zero, unless the exponent is whole."""
    magnitude = where(exponent == 0.0, 1.0, math.exp(exponent * math.log(math.fabs(base))))
    parity = exponent - 2.0 * math.floor(0.5 * exponent)
    sign_of_negative = where(parity == 0.0, 1.0, where(parity == 1.0, -1.0, math.nan))
    return where(base < 0.0, sign_of_negative * magnitude, magnitude)


@inlined
def root(base: Lanes, exponent: Lanes) -> Lanes:
    """Like `power`, but a base below zero counts as zero."""
    return power(maximum(base, 0.0), exponent)


@inlined
def atan2(y: Lanes, x: Lanes) -> Lanes:
    angle = math.atan(y / where(x == 0.0, 1e-300, x))
    return where(x < 0.0, angle + where(y < 0.0, -math.pi, math.pi), angle)


@inlined
def floor(x: Lanes) -> Lanes:
    """Round down. The result is always a float, where `math.floor` of a plain number is an integer and has no NaN."""
    return np.floor(x)


@inlined
def sign(x: Lanes) -> Lanes:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


@inlined
def step(x: Lanes) -> Lanes:
    """Heaviside's step function, which is 1 at zero."""
    return where(x >= 0.0, 1.0, 0.0)


@inlined
def minimum(left: Lanes, right: Lanes) -> Lanes:
    """The lesser in each lane. If either is NaN, it is `left`."""
    return where(right < left, right, left)


@inlined
def maximum(left: Lanes, right: Lanes) -> Lanes:
    """The greater in each lane. If either is NaN, it is `left`."""
    return where(right > left, right, left)


def _halves(value: Value) -> list[Value]:
    half = value.type.width // 2
    return [shuffled(value, value, range(start, start + half)) for start in (0, half)]


def _avx512(name: str, *arguments: Value) -> Value:
    """An AVX-512 instruction that LLVM would not choose itself. It gives one register of float32."""
    return external(f"llvm.x86.avx512.{name}.ps.512", FLOAT32.lanes(16), *arguments)


def _float_part(name: str, x: Value, *options: int) -> Value:
    """The exponent or the mantissa of float32 lanes, by AVX-512's instruction for it."""
    every_lane, usual_rounding, given = (
        cast(-1, Type("i", 16)),
        cast(4, INT32),
        [cast(n, INT32) for n in options],
    )
    return joined([_avx512(name, half, *given, half, every_lane, usual_rounding) for half in _halves(x)])


def exponent_of(x: Lanes) -> Lanes:
    """The e in x = m 2ᵉ, with m in [1, 2), for lanes of positive, normal float32."""
    if HAS_MASKS:
        return _float_part("mask.getexp", x)
    return convert((reinterpret(x, np.int32) >> 23) - 127, np.float32)


def mantissa_of(x: Lanes) -> Lanes:
    """The m of the same."""
    if HAS_MASKS:
        return _float_part("mask.getmant", x, 0)
    return reinterpret((reinterpret(x, np.int32) & 0x7FFFFF) | 0x3F800000, np.float32)


def _choose(rows: list[Value], indices: Value) -> Value:
    """Entries of a table in rows of one register, by as many of the lowest bits as it needs."""
    width = indices.type.width
    if len(rows) > 1:
        half = len(rows) // 2
        top_bit = reinterpret(indices << (32 - (half * width).bit_length()), np.int32)
        return select(top_bit < 0, _choose(rows[half:], indices), _choose(rows[:half], indices))
    result, places = rows[0], indices & (width - 1)
    for lane in range(width):  # LLVM makes one permutation of this
        place = instruction(INT32, f"extractelement {places}, i32 {lane}")
        entry = instruction(FLOAT32, f"extractelement {rows[0]}, {place}")
        result = instruction(result.type, f"insertelement {result}, {entry}, i32 {lane}")
    return result


def look_up(entries: Sequence[float], word: Lanes) -> Lanes:
    """One of 32 float32 entries, held in registers, for each word's lowest five bits."""
    width = word.type.width // 2
    rows = [vector(entries[start : start + width], FLOAT32) for start in range(0, 32, width)]
    if HAS_MASKS:
        return joined([_avx512("vpermi2var", rows[0], half, rows[1]) for half in _halves(word)])
    return joined([_choose(rows, half) for half in _halves(word)])


def fitted_polynomial(
    function: Callable[..., Any], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """Near-minimax float32 coefficients on an interval, by Chebyshev interpolation."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(float(np.float32(value)) for value in series.convert(kind=np.polynomial.Polynomial).coef)
