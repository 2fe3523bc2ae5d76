"""*Lanes*: the same quantity for several members, or for several parameter sets, held in SIMD registers.

Arithmetic on lanes reads like arithmetic on numbers, and a number that meets lanes is broadcast over them.
Unlike a loop left to the auto-vectoriser, it cannot fall back to scalar code, and a pack of members stays in
registers from one step to the next. LLVM cuts a vector into whatever registers the processor has.

But for `padded` and `aligned_zeros`, the functions here are for compiled code. They run at compile time, and write
the instructions that their docstrings describe.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from bayesid.compiler.machine import FEATURES
from bayesid.compiler.values import (
    BOOL,
    FLOAT,
    INT32,
    UINT,
    Type,
    Value,
    cast,
    data_of,
    element_type,
    external,
    instruction,
    on_the_stack,
    select,
    type_of,
    vector,
)
from bayesid.core.arrays import Array

PACK = 32  # memory and random streams are laid out in packs of members, alike on every processor

# Members worked on at once: four registers of float64. Fewer would not hide a multiply-add's
# latency, and more would not leave room for a second state.
HAS_MASKS = "+avx512f" in FEATURES
WIDTH = 32 if HAS_MASKS else 16
NARROW = WIDTH // 2  # the lanes of a step that is no fixed sequence: they wait for the slowest

Lanes: TypeAlias = Any  # exists only inside compiled code
Pointer: TypeAlias = Any  # a C pointer, or a contiguous array read as flat


def padded(members: int) -> int:
    """The number of members, rounded up to whole packs."""
    return -(-members // PACK) * PACK


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def load_some(source: Pointer, index: Any, width: int) -> Lanes:
    """So many lanes, from a flat index on. Bounds are not checked."""
    first = data_of(source).at(index)
    return first.pointing_to(first.type.lanes(width))[0]


def load(source: Pointer, index: Any) -> Lanes:
    """`WIDTH` lanes, from a flat index on."""
    return load_some(source, index, WIDTH)


def store(target: Pointer, index: Any, value: Lanes) -> None:
    """Write lanes, or one number in each of `WIDTH` lanes, from a flat index on."""
    first = data_of(target).at(index)
    first.pointing_to(first.type.lanes(type_of(value).width or WIDTH))[0] = value


def spread(value: Any, width: int) -> Lanes:
    """Broadcast a float into each of `width` lanes. Lanes pass through."""
    kind = type_of(value)
    return value if kind.width else cast(value, (kind if kind.kind == "f" else FLOAT).lanes(width))


def unit(index: int, width: int) -> Lanes:
    """A unit vector: `width` lanes of zero, with a one at `index`."""
    return vector([lane == index for lane in range(width)], FLOAT)


def lane_numbers() -> Lanes:
    """0, 1, 2 and so on, across `NARROW` lanes."""
    return vector(range(NARROW), FLOAT)


def where(condition: Lanes, if_true: Lanes, if_false: Lanes) -> Lanes:
    """Choose lane by lane. It also takes plain numbers, so that one formula serves both."""
    kinds = [kind for kind in map(type_of, (if_true, if_false)) if kind.width]
    kind = kinds[0] if kinds else FLOAT.lanes(type_of(condition).width)
    return select(condition, cast(if_true, kind), cast(if_false, kind))


def any_lane(condition: Lanes) -> Any:
    """Whether a condition holds in some lane. A plain one passes through."""
    width = type_of(condition).width
    return _same_bits(condition, Type("u", width)) != Value(Type("u", width), "0") if width else condition


def sign_table(size: Any) -> Any:
    """What `signs` needs to give plus or minus `size`.

    With mask registers that is the size itself. Otherwise it is a register's worth of signs for each pattern of four
    bits: a load costs no arithmetic, where a choice by each lane's bit would take a shift and a blend.
    """
    if HAS_MASKS:
        return size
    table = on_the_stack(FLOAT.lanes(4), 16)
    for pattern in range(16):
        table[pattern] = vector([1 if pattern >> bit & 1 else -1 for bit in range(4)], FLOAT) * size
    return table


def signs(table: Any, word: Any, lowest: Any, width: int) -> Lanes:
    """A sign for each of a 32-bit word's bits from `lowest` up, times the size in a `sign_table`."""
    word = cast(word, UINT) >> lowest
    if HAS_MASKS:
        return where(_same_bits(cast(word, Type("u", width)), BOOL.lanes(width)), table, -table)
    return joined([table[word >> bit & 15] for bit in range(0, width, 4)])


def shuffled(first: Lanes, second: Lanes, lanes: range) -> Lanes:
    """Some of the lanes of two vectors that are set end to end."""
    return instruction(
        first.type.lanes(len(lanes)), f"shufflevector {first}, {second}, {vector(lanes, INT32)}"
    )


def joined(parts: Sequence[Lanes]) -> Lanes:
    """Vectors of one width, end to end. Their number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    first, second = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return shuffled(first, second, range(2 * first.type.width))


def convert(value: Lanes, element: Any) -> Lanes:
    """Lanes as floats of the same value, of a NumPy type."""
    return cast(value, element_type(element).lanes(value.type.width))


def reinterpret(value: Lanes, element: Any) -> Lanes:
    """The same bits as another NumPy type of the same size."""
    return _same_bits(value, element_type(element).lanes(value.type.width))


def _same_bits(value: Value, kind: Type) -> Value:
    return instruction(kind, f"bitcast {value} to {kind}")


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Horner's rule, for coefficients that start with the constant term."""
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def total(value: Lanes) -> Any:
    """The sum of the lanes, in any order."""
    element = value.type.lanes(0)
    name = f"llvm.vector.reduce.fadd.{value.type.suffix}"
    return external(name, element, cast(0.0, element), value, flags="reassoc")


def largest(value: Lanes) -> Any:
    """The greatest of the lanes that are not NaN."""
    return external(f"llvm.vector.reduce.fmax.{value.type.suffix}", value.type.lanes(0), value)
