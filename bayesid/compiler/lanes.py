"""A SIMD vector type for Numba, called *lanes*: the same quantity for several members, held in registers.

Arithmetic on lanes reads like arithmetic on numbers, and a number that meets lanes is broadcast over them.
Unlike a loop left to the auto-vectoriser, it cannot fall back to scalar code, and a pack of members stays in
registers from one step to the next. LLVM cuts a vector into whatever registers the processor has.

A function marked `@intrinsic` runs at compile time. It is given the types of its arguments, after Numba's
typing context, and returns a signature and a function that emits LLVM's code. Its docstring describes the
call as compiled code makes it.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from bayesid.core.arrays import Array

PACK = 32  # memory and random streams are laid out in packs of members, alike on every processor

# Members worked on at once: four registers of float64. Fewer would not hide a multiply-add's
# latency, and more would not leave room for a second state.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_MASKS = "+avx512f" in _FEATURES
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


class LanesType(types.Type):
    """Numba's type for a vector of `width` values of the type `element`."""

    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"Lanes({element} x {width})")

    def unify(self, typing: Any, other: Any) -> Any:
        """The common type of lanes and a number is the lanes, so that a sum may start from a plain zero."""
        return self if isinstance(other, types.Number) else None


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Represents lanes in LLVM as one of its own vectors."""

    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, lanes: LanesType, value: Any) -> Any:
    """Cast a number to lanes, by copying it into each."""
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, source, lanes.element), cgutils.int32_t(0)
    )
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, lanes.width), None)
    )


def _first_lanes(*arguments: Any) -> LanesType | None:
    return next((argument for argument in arguments if isinstance(argument, LanesType)), None)


def _define(function: Any, arity: int, emit: Callable[..., Any], compares: bool = False) -> None:
    """Teach Numba `function` on lanes. `emit(context, builder, lanes, *values)` writes its code."""

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            if len(arguments) != arity or not (lanes := _first_lanes(*arguments)):
                return None
            return (LanesType(types.boolean, lanes.width) if compares else lanes)(*[lanes] * arity)

    infer_global(function)(Template)
    lower_builtin(function, *[LanesType] * arity)(
        lambda context, builder, signature, values: emit(context, builder, signature.args[0], *values)
    )


def _instruction(on_floats: str, on_integers: str) -> Callable[..., Any]:
    """An emitter of one LLVM instruction, given its names for floats and for integers."""

    def emit(context: Any, builder: Any, lanes: LanesType, *values: Any) -> Any:
        if isinstance(lanes.element, types.Float):
            # Fused multiply-adds, but nothing that would hide an inf or a NaN.
            return getattr(builder, on_floats)(*values, flags=("contract",))
        signed = on_integers == "lshr" and lanes.element.signed
        return getattr(builder, "ashr" if signed else on_integers)(*values)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    """An emitter of an ordered comparison, which is false in a lane that has a NaN."""
    return lambda context, builder, lanes, left, right: builder.fcmp_ordered(symbol, left, right)


def _llvm_function(name: str) -> Callable[..., Any]:
    """An emitter of a call to one of LLVM's vector intrinsics, such as `llvm.sqrt`."""

    def emit(context: Any, builder: Any, lanes: LanesType, value: Any) -> Any:
        full_name = f"llvm.{name}.v{lanes.width}f{lanes.element.bitwidth}"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [value])

    return emit


def _lane_by_lane(function: Any) -> Callable[..., Any]:
    """An emitter of a loop that applies a scalar function to each lane in turn."""

    def emit(context: Any, builder: Any, lanes: LanesType, value: Any) -> Any:
        scalar = context.get_function(function, lanes.element(lanes.element))
        slot = cgutils.alloca_once_value(builder, value)
        with cgutils.for_range(builder, cgutils.intp_t(lanes.width)) as loop:
            place = builder.gep(builder.bitcast(slot, value.type.element.as_pointer()), [loop.index])
            builder.store(scalar(builder, [builder.load(place)]), place)
        return builder.load(slot)

    return emit


for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and": ("", "and_"),
    "or": ("", "or_"),
    "xor": ("", "xor"),
    "lshift": ("", "shl"),
    "rshift": ("", "lshr"),
}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, f"__{_prefix}{_name}__"), 2, _instruction(*_instructions))
_define(operator.invert, 1, _instruction("", "not_"))
_define(operator.neg, 1, _instruction("fneg", "neg"))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_symbol), compares=True)
for _function in (math.sqrt, math.fabs, math.floor):
    _define(_function, 1, _llvm_function(_function.__name__))
for _name in ("asin", "acos", "atan", "sinh", "cosh", "lgamma"):
    _define(getattr(math, _name), 1, _lane_by_lane(getattr(math, _name)))


def data_pointer(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Emit the pointer to an array's data. Any other value passes through."""
    return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value


def _vector_pointer(context: Any, builder: Any, signature: Any, values: Any, lanes: LanesType) -> Any:
    """Emit a pointer to the lanes at a flat index, from a call's first two arguments."""
    first = builder.gep(data_pointer(context, builder, signature.args[0], values[0]), [values[1]])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_vector_pointer(context, builder, signature, values, signature.return_type), align=4)


@intrinsic
def load(typing: Any, source: Any, index: Any) -> Any:
    """The lanes that start at a flat index. Bounds are not checked."""
    return LanesType(source.dtype, WIDTH)(source, types.intp), _emit_load


@intrinsic(prefer_literal=True)
def load_some(typing: Any, source: Any, index: Any, width: Any) -> Any:
    """Like `load`, for another number of lanes."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    return LanesType(source.dtype, width.literal_value)(source, types.intp, width), _emit_load


@intrinsic
def store(typing: Any, target: Any, index: Any, value: Any) -> Any:
    """Write lanes, or one number in every lane, from a flat index on."""
    lanes = LanesType(target.dtype, value.width if isinstance(value, LanesType) else WIDTH)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _vector_pointer(context, builder, signature, values, lanes), align=4)

    return types.void(target, types.intp, lanes), emit


@intrinsic(prefer_literal=True)
def spread(typing: Any, value: Any, width: Any) -> Any:
    """Broadcast a float into each of `width` lanes. Lanes pass through."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = _first_lanes(value) or LanesType(value, width.literal_value)
    return lanes(lanes, width), lambda context, builder, signature, values: values[0]


@intrinsic(prefer_literal=True)
def unit(typing: Any, index: Any, width: Any) -> Any:
    """A unit vector: `width` lanes of zero, with a one at `index`."""
    if not isinstance(index, types.IntegerLiteral) or not isinstance(width, types.IntegerLiteral):
        return None
    lanes = LanesType(types.float64, width.literal_value)
    entries = [float(lane == index.literal_value) for lane in range(lanes.width)]
    return lanes(index, width), lambda context, *_: ir.Constant(context.get_value_type(lanes), entries)


@intrinsic
def where(typing: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose lane by lane. It also takes plain numbers, so that one formula serves both."""
    plain = LanesType(types.float64, condition.width) if _first_lanes(condition) else types.float64
    result = _first_lanes(if_true, if_false) or plain
    return result(condition, result, result), lambda context, builder, _, values: builder.select(*values)


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    """Whether a condition holds in some lane. A plain one passes through."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(condition, LanesType):
            return values[0]
        word = builder.bitcast(values[0], ir.IntType(condition.width))
        return builder.icmp_unsigned("!=", word, word.type(0))

    return types.boolean(condition), emit


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0, 1, 2 and so on, across `NARROW` lanes."""
    lanes = LanesType(types.float64, NARROW)
    return lanes(), lambda context, *_: ir.Constant(
        context.get_value_type(lanes), [*map(float, range(NARROW))]
    )


@intrinsic
def bits(typing: Any, word: Any, lowest: Any) -> Any:
    """A 32-bit word's bits, from bit `lowest` up, as a condition for each lane."""
    lanes, wide = LanesType(types.boolean, WIDTH), LanesType(types.uint64, WIDTH)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if HAS_MASKS:  # and so the lanes take the whole word
            return builder.bitcast(values[0], context.get_value_type(lanes))
        # Without mask registers, a choice goes by each lane's top bit.
        kind = context.get_value_type(wide)
        copies = context.cast(builder, values[0], types.uint32, LanesType(types.uint32, 2 * WIDTH))
        shifts = ir.Constant(kind, [31 - lane for lane in range(WIDTH)])
        shifts = builder.sub(shifts, context.cast(builder, values[1], types.uint64, wide))
        return builder.icmp_signed(
            "<", builder.shl(builder.bitcast(copies, kind), shifts), ir.Constant(kind, None)
        )

    return lanes(types.uint32, types.uint64), emit


@intrinsic
def convert(typing: Any, value: Any, element: Any) -> Any:
    """Integers, or narrower floats, as floats of the same value."""
    lanes = LanesType(element.dtype, value.width)
    name = (
        "fpext" if isinstance(value.element, types.Float) else "sitofp" if value.element.signed else "uitofp"
    )
    return lanes(value, element), lambda context, builder, _, values: getattr(builder, name)(
        values[0], context.get_value_type(lanes)
    )


@intrinsic
def reinterpret(typing: Any, value: Any, element: Any) -> Any:
    """The same bits as another type of the same size."""
    lanes = LanesType(element.dtype, value.width)
    return lanes(value, element), lambda context, builder, _, values: builder.bitcast(
        values[0], context.get_value_type(lanes)
    )


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, for a tuple of coefficients that starts with the constant term."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *lower, result = (
            context.cast(builder, coefficient, coefficients.dtype, x)
            for coefficient in cgutils.unpack_tuple(builder, values[1])
        )
        for coefficient in reversed(lower):
            product = builder.fmul(result, values[0], flags=("contract",))
            result = builder.fadd(product, coefficient, flags=("contract",))
        return result

    return x(x, coefficients), emit


def _reduction(name: str, *start: float) -> Any:
    """An intrinsic that reduces lanes to one number by `llvm.vector.reduce`, in any order."""

    def across_lanes(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            element = values[0].type.element
            arguments = [*map(element, start), values[0]]
            kind = ir.FunctionType(element, [argument.type for argument in arguments])
            full_name = f"llvm.vector.reduce.{name}.v{value.width}f{value.element.bitwidth}"
            function = cgutils.get_or_insert_function(builder.module, kind, full_name)
            return builder.call(function, arguments, fastmath=("reassoc",))

        return value.element(value), emit

    return intrinsic(across_lanes)


total = _reduction("fadd", 0.0)
largest = _reduction("fmax")
