"""Loading and linking: from source to functions, and from functions to symbols that other source can call.

What is linked is compiled once, where a helper is compiled again into each kernel that calls it.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import types

from bayesid.compiler import runtime
from bayesid.compiler.cache import compiled_callback, inlined
from bayesid.compiler.lanes import NARROW, LanesType

_LANES, _DOUBLES = types.CPointer(LanesType(types.float64, NARROW)), types.CPointer(types.float64)
_SIGNATURES = {
    "rates": types.float64(_LANES, _LANES, _LANES),
    "integrate": types.float64(*[_LANES] * 4, *[types.intp] * 9, *[types.float64] * 4),
    "discretise": types.float64(_DOUBLES, *[types.intp] * 4, types.float64),
    "discretise in lanes": types.float64(_LANES, *[types.intp] * 4, types.float64),
}
_linked: dict[str, Any] = {}  # which keeps their code alive


def define(source: str) -> Callable[..., Any]:
    """The last function in generated source, as plain Python. It may call those before it."""
    namespace, digest = runtime.namespace(source), hashlib.sha256(source.encode()).hexdigest()[:32]
    defined: dict[str, Any] = {}
    exec(source, namespace, defined)
    for function in defined.values():
        # The name keys the disk cache, and keeps two models' symbols apart in one process.
        function.__qualname__ = f"{function.__name__}_{digest}"
    *helpers, last = defined.values()
    namespace |= {helper.__name__: inlined(helper) for helper in helpers}
    return last


def link(function: Callable[..., Any], kind: str) -> str:
    """Compile a function, register it with LLVM, and return its symbol's name for `calling.linked`.

    `kind` is a key of `_SIGNATURES`, and says what arguments the function takes.
    """
    name = f"bayesid_{function.__qualname__}_{kind.replace(' ', '_')}"
    if name not in _linked:
        _linked[name] = compiled_callback(function, _SIGNATURES[kind])
        binding.add_symbol(name, _linked[name].address)
    return name


@functools.cache
def link_source(source: str, kind: str) -> str:
    """Like `link`, for the last function in generated source."""
    return link(define(source), kind)
