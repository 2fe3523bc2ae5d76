"""Expressions as Python source, for NumPy and for the compiled kernels alike.

The source holds only numbers, the functions of `functions.py` and names that we choose, so no
text from a study file ever runs.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from bayesid.model.notation.functions import NUMPY, root


def to_source(expression: sympy.Expr, names: Mapping[sympy.Symbol, str] | None = None) -> str:
    """An expression as Python source, in which `names` gives the text for each symbol.

    Sums and products are written in the order of their arguments.
    """
    if expression.is_Symbol:
        return str(expression) if names is None else names[expression]
    if expression.is_Atom:
        number = float(expression) if expression.is_extended_real else np.nan
        return repr(number) if number >= 0 else f"({number!r})"
    parts = [to_source(argument, names) for argument in expression.args]
    if expression.is_Add:
        return f"({' + '.join(parts)})"
    if expression.is_Mul:
        return f"({' * '.join(parts)})"
    if expression.is_Pow:
        return _power_source(expression.exp, *parts)
    if isinstance(expression, root) and expression.args[1] == sympy.S.Half:
        return f"sqrt(maximum({parts[0]}, 0.0))"
    return f"{type(expression).__name__}({', '.join(parts)})"


def _power_source(exponent: sympy.Expr, base_source: str, exponent_source: str) -> str:
    """The source of a power, with the cheaper form for a reciprocal, a square root or a square."""
    special = {
        sympy.S.NegativeOne: "(1.0 / {})",
        sympy.S.Half: "sqrt({})",
        -sympy.S.Half: "(1.0 / sqrt({}))",
    }
    if exponent in special:
        return special[exponent].format(base_source)
    if exponent == 2 and base_source.isidentifier():
        return f"({base_source} * {base_source})"
    return f"power({base_source}, {exponent_source})"


def numeric(expressions: Sequence[sympy.Expr], *groups: Sequence[sympy.Symbol]) -> Callable[..., list[Any]]:
    """A NumPy function of one sequence per group of symbols, giving one value per expression.

    Overflow and invalid values give inf and NaN quietly: callers test for them.
    """
    names = {
        symbol: f"group{number}[{index}]"
        for number, group in enumerate(groups)
        for index, symbol in enumerate(group)
    }
    arguments = ", ".join(f"group{number}" for number in range(len(groups)))
    values = ", ".join(to_source(expression, names) for expression in expressions)
    namespace = dict(NUMPY)
    exec(f"def evaluate({arguments}): return [{values}]", namespace)
    return np.errstate(all="ignore")(namespace["evaluate"])


def value_of(expression: sympy.Expr, known: Mapping[sympy.Symbol, float] | None = None) -> float:
    """The value of an expression in known symbols; NaN or inf where it has no finite one."""
    known = known or {}
    return float(numeric([expression], list(known))(np.array(list(known.values()), float))[0])
