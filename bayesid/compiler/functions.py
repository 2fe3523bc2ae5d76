"""The decorators that mark a function as compiled code, which is the subset of Python that `frontend.py` takes."""

from collections.abc import Callable, Sequence
from typing import Any

from bayesid.compiler.cache import address_of
from bayesid.compiler.entry import Compiled
from bayesid.compiler.frontend import Function
from bayesid.compiler.values import FLOAT, Type


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is written out at each place that calls it."""
    return Function.of(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A helper that is too large to copy to each place that calls it."""
    return Function.of(function, is_shared=True)


def summing(function: Callable[..., Any]) -> Any:
    """An inlined helper whose sums may be reordered, which lets its loops vectorise."""
    return Function.of(function, fast_math="contract nsz reassoc")


def compiled(function: Callable[..., Any]) -> Any:
    """A function that Python calls. To other compiled code it is a subroutine."""
    return Compiled(subroutine(function))


def c_function(function: Function, parameters: Sequence[Type]) -> int:
    """The address of a function's machine code, for `calling.call`. It takes these types, and returns a float."""
    key = f"{function} from C with {parameters}"
    return address_of(key, lambda module, name: function.export(module, name, parameters, FLOAT))
