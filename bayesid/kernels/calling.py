"""Calls from compiled filters to a model's kernels, by address.

An address is a plain integer, so one compiled filter serves every model, whether its kernels are
generated machine code or callbacks into Python.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesid.kernels.lanes import data_pointer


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
def scratch(typing: Any, size: Any) -> Any:
    """Room for a fixed number of float64 on the stack, which LLVM turns into registers where it can."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), max(size.literal_value, 1)))
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(size), emit
