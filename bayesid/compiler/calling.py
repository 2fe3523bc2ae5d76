"""Pointers, stack space, and calls by address, for compiled code.

Compiled filters call a model's kernels by address. An address is a plain integer, so one compiled filter
serves every model, whether its kernels are generated machine code or callbacks into Python.
"""

from typing import Any

from bayesid.compiler.assembly import routine
from bayesid.compiler.values import (
    FLOAT,
    INT,
    INT32,
    Value,
    cast,
    data_of,
    instruction,
    on_the_stack,
    type_of,
)


def call(address: Any, arguments: tuple[Any, ...]) -> Any:
    """Call a C function that returns a double. Arrays in the tuple `arguments` go as pointers."""
    return instruction(FLOAT, f"call double {_call_of(address, arguments)}")


def call_for_status(address: Any, arguments: tuple[Any, ...]) -> Any:
    """The same for a C function that returns an int."""
    return cast(instruction(INT32, f"call i32 {_call_of(address, arguments)}"), INT)


def _call_of(address: Any, arguments: tuple[Any, ...]) -> str:
    passed = ", ".join(str(cast(x, type_of(x))) for x in map(data_of, arguments))
    return f"{as_scalars(address).name}({passed})"


def linked(name: str) -> Any:
    """The address of a function that `linking.link` has named."""
    routine().module.parts[name] = f"declare double @{name}()"
    return instruction(INT, f"ptrtoint ptr @{name} to i64")


def offset(pointer: Any, count: Any) -> Any:
    """Pointer arithmetic: the pointer that lies `count` elements further on, in an array that is read as flat."""
    return data_of(pointer).at(count)


def as_scalars(place: Any) -> Any:
    """An address, or a pointer to lanes, as a pointer to single numbers."""
    if isinstance(place, Value) and place.type.is_pointer:
        return place.pointing_to(FLOAT)
    return instruction(FLOAT.pointer, f"inttoptr {cast(place, INT)} to ptr")


def scratch(size: int) -> Any:
    """Room for a fixed number of float64 on the stack, which are not initialised."""
    return on_the_stack(FLOAT, size)


def scratch_lanes(size: int, width: int) -> Any:
    """Like `scratch`, with `width` lanes in each place."""
    return on_the_stack(FLOAT.lanes(width), size)
