"""Loading and linking: from generated source to functions, and from functions to symbols that other source can call.

What is linked is compiled once, where a helper is compiled again into each kernel that calls it.
"""

import ast
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

from bayesid.compiler import runtime
from bayesid.compiler.cache import symbol
from bayesid.compiler.frontend import Function
from bayesid.compiler.functions import c_function
from bayesid.compiler.machine import name_address
from bayesid.compiler.values import Type


def define(source: str) -> Function:
    """The last function in generated source. It may call those before it."""
    names = runtime.namespace(source)

    def read() -> tuple[Any, Mapping[str, Any]]:
        *helpers, last = ast.parse(source).body
        for helper in helpers:
            assert isinstance(helper, ast.FunctionDef)
            names[helper.name] = Function(helper.name, lambda tree=helper: (tree, names))  # type: ignore[misc]
        return last, names

    return Function(hashlib.sha256(source.encode()).hexdigest(), read)


def link(function: Function, parameters: Sequence[Type]) -> str:
    """Compile a function that takes these types, and give its name for `calling.linked`."""
    name_address(name := symbol(f"link to {function} with {parameters}"), c_function(function, parameters))
    return name
