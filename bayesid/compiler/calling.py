"""Pointers, stack space, and calls by address, for compiled code.

Compiled filters call a model's kernels by address. An address is a plain integer, so one compiled filter
serves every model, whether its kernels are generated machine code or callbacks into Python.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesid.compiler.lanes import LanesType, data_pointer


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns a double. Arrays in the tuple `arguments` go as pointers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        passed = [data_pointer(context, builder, kind, value) for kind, value in unpacked]
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

    return types.float64(types.intp, arguments), emit


@intrinsic(prefer_literal=True)
def linked(typing: Any, name: Any) -> Any:
    """The address of a function that `linking.link` has named. Unlike an address, a name can be cached."""
    if not isinstance(name, types.StringLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [])
        return builder.ptrtoint(
            cgutils.get_or_insert_function(builder.module, kind, name.literal_value), cgutils.intp_t
        )

    return types.intp(name), emit


@intrinsic
def offset(typing: Any, pointer: Any, count: Any) -> Any:
    """Pointer arithmetic: the pointer that lies `count` elements further on."""
    return pointer(pointer, types.intp), lambda context, builder, _, values: builder.gep(
        values[0], [values[1]]
    )


@intrinsic
def as_scalars(typing: Any, place: Any) -> Any:
    """An address, or a pointer to lanes, as a pointer to single numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cast = builder.inttoptr if isinstance(place, types.Integer) else builder.bitcast
        return cast(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(place), emit


def _stack_room(element: Any, size: int) -> Any:
    """An emitter of a stack allocation of `size` elements, which are not initialised."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(element)
        return builder.bitcast(
            cgutils.alloca_once(builder, ir.ArrayType(kind, max(size, 1))), kind.as_pointer()
        )

    return emit


@intrinsic(prefer_literal=True)
def scratch(typing: Any, size: Any) -> Any:
    """Room for a fixed number of float64 on the stack, which LLVM turns into registers where it can."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    return types.CPointer(types.float64)(size), _stack_room(types.float64, size.literal_value)


@intrinsic(prefer_literal=True)
def scratch_lanes(typing: Any, size: Any, width: Any) -> Any:
    """Like `scratch`, with `width` lanes in each place."""
    if not isinstance(size, types.IntegerLiteral) or not isinstance(width, types.IntegerLiteral):
        return None
    lanes = LanesType(types.float64, width.literal_value)
    return types.CPointer(lanes)(size, width), _stack_room(lanes, size.literal_value)
