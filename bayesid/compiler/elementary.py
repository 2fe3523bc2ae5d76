"""Elementary functions on lanes, as polynomials, since a call to libm would go one lane at a time.

They extend `math.exp` and its kin, so generated code reads the same for numbers and for lanes.
Errors are a few units in the last place; for sin and cos, while the angle is below a million.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from bayesid.compiler.cache import OPTIONS, inlined
from bayesid.compiler.lanes import HAS_MASKS, Lanes, LanesType, convert, polynomial, reinterpret, where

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
        def choose(x: Lanes) -> Any:
            return on_lanes if isinstance(x, LanesType) else None

        overload(function, jit_options={**OPTIONS, "forceinline": True})(choose)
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


def floor(x: Lanes) -> Lanes:
    """Round down. The result is always a float, where `math.floor` of a plain number is an integer and has no NaN."""
    return np.floor(x)


@overload(floor, jit_options={**OPTIONS, "forceinline": True})
def _floor(x: Lanes) -> Any:
    def on_lanes(x: Lanes) -> Lanes:
        return math.floor(x)

    return on_lanes if isinstance(x, LanesType) else floor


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


def _shuffle(builder: Any, first: Any, second: Any, lanes: range) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), list(lanes))
    )


def _cut(builder: Any, value: Any, width: int) -> list[Any]:
    """Emit the split of a vector into parts of `width` lanes."""
    starts = range(0, value.type.count, width)
    return [_shuffle(builder, value, value, range(start, start + width)) for start in starts]


def _join(builder: Any, first: Any, second: Any) -> Any:
    return _shuffle(builder, first, second, range(2 * first.type.count))


def _avx512(builder: Any, name: str, *arguments: Any) -> Any:
    """Emit an AVX-512 instruction that LLVM would not choose itself. It gives one register of float32."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.avx512.{name}.ps.512")
    return builder.call(function, arguments)


def _float_part(instruction: str, options: tuple[int, ...], from_bits: Callable[[Lanes], Lanes]) -> Any:
    """A function that gives the exponent or the mantissa of a positive, normal float32.

    It is one instruction with AVX-512, and `from_bits` gives the same value without.
    """

    def part(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            every_lane, usual_rounding = ir.IntType(16)(-1), cgutils.int32_t(4)
            halves = (
                _avx512(
                    builder,
                    instruction,
                    half,
                    *map(cgutils.int32_t, options),
                    half,
                    every_lane,
                    usual_rounding,
                )
                for half in _cut(builder, values[0], 16)
            )
            return _join(builder, *halves)

        return value(value), emit

    return intrinsic(part) if HAS_MASKS else inlined(from_bits)


def _exponent_from_bits(x: Lanes) -> Lanes:
    return convert((reinterpret(x, np.int32) >> 23) - 127, np.float32)


def _mantissa_from_bits(x: Lanes) -> Lanes:
    return reinterpret((reinterpret(x, np.int32) & 0x7FFFFF) | 0x3F800000, np.float32)


# x = mantissa × 2^exponent, with the mantissa in [1, 2).
exponent_of = _float_part("mask.getexp", (), _exponent_from_bits)
mantissa_of = _float_part("mask.getmant", (0,), _mantissa_from_bits)


def _choose(builder: Any, rows: list[Any], indices: Any) -> Any:
    """Entries of a table in rows of one register, by as many of the lowest bits as it needs."""
    width = indices.type.count
    if len(rows) > 1:
        half = len(rows) // 2
        top_bit = builder.shl(indices, indices.type([32 - (half * width).bit_length()] * width))
        upper, lower = _choose(builder, rows[half:], indices), _choose(builder, rows[:half], indices)
        return builder.select(builder.icmp_signed("<", top_bit, indices.type(None)), upper, lower)
    result, places = rows[0], builder.and_(indices, indices.type([width - 1] * width))
    for lane in map(cgutils.int32_t, range(width)):  # LLVM makes one permutation of this
        entry = builder.extract_element(rows[0], builder.extract_element(places, lane))
        result = builder.insert_element(result, entry, lane)
    return result


def lookup_table(entries: Sequence[float]) -> Any:
    """A function that gives one of 32 float32 entries, held in registers, for each word's lowest five bits."""

    def look_up(typing: Any, word: Any) -> Any:
        lanes, width = LanesType(types.float32, word.width), word.width // 2

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            rows = _cut(builder, ir.VectorType(ir.FloatType(), 32)([*map(float, entries)]), width)
            halves = (
                _avx512(builder, "vpermi2var", rows[0], half, rows[1])
                if HAS_MASKS
                else _choose(builder, rows, half)
                for half in _cut(builder, values[0], width)
            )
            return _join(builder, *halves)

        return lanes(word), emit

    return intrinsic(look_up)


def fitted_polynomial(
    function: Callable[..., Any], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """Near-minimax float32 coefficients on an interval, by Chebyshev interpolation."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(float(np.float32(value)) for value in series.convert(kind=np.polynomial.Polynomial).coef)
