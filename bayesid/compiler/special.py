"""Special functions for distributions: SciPy's own, a lane at a time, and the quantile of a count."""

import functools
import math
import re
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from bayesid.compiler.cache import inlined
from bayesid.compiler.lanes import Lanes, LanesType, any_lane, where

LONGEST_COUNT = 1_000_000  # the most steps of the search for a quantile, from its first guess


@functools.cache
def from_scipy(name: str) -> Any:
    """A function of `scipy.special` that compiled code can call, on numbers or lanes.

    It is called by a name, since a kernel that held its address could not be cached.
    """
    from scipy.special import cython_special

    exported = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rf"(__pyx_fuse_[0-9_]+)?{name}", key)
        and re.search(r'"double \((double, )+int', repr(capsule))
    )
    symbol = f"bayesid_{name}"
    binding.add_symbol(symbol, get_cython_function_address(cython_special.__name__, exported))

    def scalar(builder: Any, arguments: list[Any]) -> Any:
        arguments = [*arguments, cgutils.int32_t(0)]  # Cython's own last argument
        kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)

    def typed(typing: Any, *kinds: Any) -> Any:
        result = next((kind for kind in kinds if isinstance(kind, LanesType)), types.float64)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), kinds, strict=True)
            arguments = [context.cast(builder, value, kind, result) for value, kind in given]
            if not isinstance(result, LanesType):
                return scalar(builder, arguments)
            slot = cgutils.alloca_once_value(builder, arguments[0])
            with cgutils.for_range(builder, cgutils.intp_t(result.width)) as loop:
                value = scalar(builder, [builder.extract_element(lanes, loop.index) for lanes in arguments])
                builder.store(builder.insert_element(builder.load(slot), value, loop.index), slot)
            return builder.load(slot)

        return result(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(typed)


@inlined
def count_at(share: Lanes, count: Lanes, cumulative: Lanes, mass: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """The quantile of a count at the probability `share`, or NaN if the search fails.

    It walks from the guess `count`, whose distribution function is `cumulative` and whose probability is
    `mass`, by Panjer's recursion p(k) = (a + b / k) p(k − 1).
    """
    for _ in range(LONGEST_COUNT):
        rises = (cumulative < share) & (mass > 1e-20)
        falls = (cumulative - mass > share + 1e-12) & (count > 0.0) & (mass > 1e-20)
        if not any_lane(rises | falls):
            return where(cumulative + mass >= 0.0, count, math.nan)
        above = mass * (a + b / (count + 1.0))
        cumulative = where(rises, cumulative + above, where(falls, cumulative - mass, cumulative))
        mass = where(rises, above, where(falls, mass / (a + b / count), mass))
        count = where(rises, count + 1.0, where(falls, count - 1.0, count))
    return where(rises | falls, math.nan, count)
