"""Python's built-in functions, its `math` module and its indexing, for the values of compiled code."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesid.compiler.assembly import routine
from bayesid.compiler.joins import State, loop
from bayesid.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    Value,
    View,
    cast,
    constant_array,
    element_type,
    external,
    on_the_stack,
    select,
    together,
)

ON_LANES: dict[
    Callable[..., Any], Callable[..., Any]
] = {}  # what `elementary.py` has in place of a call to libm


def truth(x: Any) -> Any:
    """A value or a constant as a condition."""
    if not isinstance(x, Value):
        return bool(x)
    if x.type.width:
        raise TypeError("lanes cannot branch; use `where` or `any_lane`")
    return cast(x, BOOL)


def get_item(owner: Any, index: Any) -> Any:
    """`owner[index]`. A NumPy array is a table of constants."""
    if isinstance(owner, np.ndarray):
        if not any(isinstance(one, Value) for one in (index if isinstance(index, tuple) else (index,))):
            return owner[index].item()
        owner = constant_array(owner)
    if isinstance(owner, View):
        part = owner.part(index)
        return part if part.shape else part.data[0]
    return owner[index]


def set_item(owner: Any, index: Any, x: Any) -> None:
    """`owner[index] = x`, for one element."""
    if isinstance(owner, View):
        part = owner.part(index)
        assert not part.shape, "compiled code assigns to one element at a time"
        owner, index = part.data, 0
    owner[index] = x


def lane_by_lane(function: Callable[..., Value], *arguments: Any) -> Value:
    """Apply a function of single floats to each lane in turn, in a loop, or else to plain numbers."""
    values = together(*arguments, least=FLOAT)
    if not (kind := values[0].type).width:
        return function(*values)
    places, ends = on_the_stack(kind, len(values)), []
    for index, x in enumerate(values):
        places[index] = x

    def turn(state: State) -> State:
        lane, numbers = state["lane"], places.pointing_to(kind.lanes(0))
        ends.append(routine().fork((lane < kind.width).name))
        numbers[lane] = function(*(numbers[index * kind.width + lane] for index in range(len(values))))
        return {"lane": lane + 1}

    loop({"lane": 0}, ["lane"], turn)
    routine().block = ends[-1]
    return places[0]


def _from_libm(function: Callable[..., Any], x: Any) -> Value:
    x = together(x, least=FLOAT)[0]
    if x.type.width and function in ON_LANES:
        return ON_LANES[function](x)
    # As LLVM's intrinsics, these are known to change no memory, and so can leave a loop.
    name = (
        f"llvm.{function.__name__}.f64"
        if function in ON_LANES and function != math.tanh
        else function.__name__
    )
    return lane_by_lane(lambda one: external(name, FLOAT, cast(one, FLOAT)), x)


def _one_instruction(name: str, x: Any) -> Value:
    x = together(x, least=FLOAT)[0]
    return external(f"llvm.{name}.{x.type.suffix}", x.type, x)


def _floor(x: Value) -> Value:
    """As in Python, the floor of a plain number is an integer."""
    return _one_instruction("floor", x) if x.type.width else cast(_one_instruction("floor", x), INT)


_LIBM = "sin cos tan asin acos atan sinh cosh tanh exp log lgamma erfc"
_ON_VALUES: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): functools.partial(_from_libm, getattr(math, name)) for name in _LIBM.split()},
    math.sqrt: functools.partial(_one_instruction, "sqrt"),
    math.fabs: functools.partial(_one_instruction, "fabs"),
    np.floor: functools.partial(_one_instruction, "floor"),
    math.floor: _floor,
    math.isnan: lambda x: x != x,
    math.isfinite: lambda x: _one_instruction("fabs", x) < math.inf,
    abs: lambda x: _one_instruction("fabs", x) if x.type.kind == "f" else select(x < 0, -x, x),
    min: lambda left, right: select(right < left, right, left),
    max: lambda left, right: select(right > left, right, left),
    int: lambda x: cast(x, INT),
    float: lambda x: cast(x, FLOAT),
}


def call_builtin(function: Any, arguments: Sequence[Any]) -> Any:
    """Call any function from compiled code. One that is not Python's or NumPy's own is simply called."""
    if function is len and isinstance(arguments[0], View):
        return arguments[0].shape[0]
    if isinstance(function, type) and issubclass(function, np.number):
        return cast(arguments[0], element_type(function))
    if function not in _ON_VALUES:
        return function(*arguments)
    if not any(isinstance(x, Value) for x in arguments):
        try:
            return function(*arguments)
        except (ArithmeticError, ValueError):  # compiled code gives an infinity or a NaN
            arguments = together(*arguments)
    return _ON_VALUES[function](*arguments)
