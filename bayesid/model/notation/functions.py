"""The functions that a formula may call.

Those with a corner or a jump are defined here, because SymPy's own versions differentiate into
delta functions and complex parts, which a filter cannot use. Each class has the name that
generated code calls it by.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import sympy

TINY = sympy.Float(1e-300)


class sign(sympy.Function):
    """−1, 0 or 1. Its derivative is taken as zero everywhere."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class step(sympy.Function):
    """Heaviside's step: 0 below zero, 1 from zero on."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class fabs(sympy.Function):
    """The absolute value of a real number."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sign(self.args[0])


class maximum(sympy.Function):
    """The greater of two. At a tie, its derivative is that of the first."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        first_wins = step(self.args[0] - self.args[1])
        return first_wins if argindex == 1 else 1 - first_wins


class minimum(sympy.Function):
    """The lesser of two. At a tie, its derivative is that of the first."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        first_wins = step(self.args[1] - self.args[0])
        return first_wins if argindex == 1 else 1 - first_wins


class power(sympy.Function):
    """A power with any exponent, whose derivatives stay finite at a base of zero."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        if argindex == 1:
            return exponent * power(base + TINY, exponent - 1)
        return self * sympy.log(fabs(base) + TINY)


class root(sympy.Function):
    """root(x, p) is x^p, where an x below zero counts as zero."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        if argindex == 1:
            return either(base, exponent * self / base, 0)
        return either(base, self * sympy.log(base), 0)


class either(sympy.Function):
    """either(z, a, b) is a where z is above zero, and b elsewhere."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero if argindex == 1 else either(self.args[0], int(argindex == 2), int(argindex == 3))


class _Unexamined:
    """A mixin that answers "unknown" to SymPy's questions about a function's value.

    SymPy asks whether a hyperbolic function is real by expanding its argument in full, which can take hours.
    """

    def _unknown(self) -> None:
        return None

    _eval_is_real = _eval_is_finite = _eval_is_zero = _eval_is_positive = _eval_is_nonnegative = _unknown


class sinh(_Unexamined, sympy.sinh):
    """The hyperbolic sine, whose argument SymPy does not examine."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return cosh(self.args[0])


class cosh(_Unexamined, sympy.cosh):
    """The hyperbolic cosine, whose argument SymPy does not examine."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sinh(self.args[0])


class tanh(_Unexamined, sympy.tanh):
    """The hyperbolic tangent, whose argument SymPy does not examine."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 - self**2


def sqrt(x: sympy.Expr) -> sympy.Expr:
    """The square root. That of a power is a `power`, since to simplify it SymPy would expand its base in full."""
    inner = x.as_coeff_Mul()[1]
    is_a_power = isinstance(inner, sympy.exp) or (inner.is_Pow and not inner.base.is_Symbol)
    return power(x, sympy.Float(0.5)) if is_a_power else sympy.sqrt(x)


class delay(sympy.Function):
    """delay(x, lag) is x at the time t − lag. `model/delays.py` replaces it before anything is computed."""


class Process(sympy.Dummy):
    """A call of `coloured` or `drifting`. Each is a symbol of its own, which `model/processes.py` makes a state."""

    ARGUMENTS: ClassVar = {"coloured": ("size", "tau"), "drifting": ("wander",)}
    arguments: tuple[sympy.Expr, ...]

    def __new__(cls, name: str, *arguments: sympy.Expr) -> "Process":
        process: Process = super().__new__(cls, name)
        process.arguments = arguments
        return process

    def _sympystr(self, printer: Any) -> str:
        return f"{self.name}({', '.join(self.ARGUMENTS[self.name])})"


class floor(sympy.Function):
    """The greatest whole number that is not above its argument. Its derivative is taken as zero everywhere."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class atan2(sympy.Function):
    """atan2(y, x) is the angle of the point (x, y). Its derivatives stay finite at the origin."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2 + TINY)


class lgamma(sympy.Function):
    """log Γ. Only distributions use it and those below, and they are never differentiated."""


class count_at(sympy.Function):
    """The least count whose cumulative probability reaches a share. See `compiler/special.py`."""


# Those of scipy.special that the distributions need.
SPECIAL = {
    name: sympy.Function(name)
    for name in "ndtr log_ndtr i0e stdtr stdtrit gammainc gammaincc gammaincinv betainc betaincinv".split()  # noqa: SIM905
}


def lookup(x: sympy.Expr, knots: Sequence[float], values: Sequence[sympy.Expr]) -> sympy.Expr:
    """Piecewise-linear interpolation in a table, level beyond its ends.

    It is a sum of ramps, so its corners are found like any others.
    """
    slopes = [rise / run for rise, run in zip(np.diff(values), np.diff(knots), strict=True)]
    ramps = (maximum(x - low, 0) - maximum(x - high, 0) for low, high in itertools.pairwise(knots))
    return sympy.Add(values[0], *(slope * ramp for slope, ramp in zip(slopes, ramps, strict=True)))


# Name in a formula: (number of arguments, constructor). None means two or more.
CALLABLE: dict[str, tuple[int | None, Callable[..., sympy.Expr]]] = {
    **{name: (1, getattr(sympy, name)) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{function.__name__: (1, function) for function in (sinh, cosh, tanh, sympy.exp, sympy.log, sqrt)},
    "log10": (1, lambda x: sympy.log(x) / float(np.log(10))),
    "abs": (1, fabs),
    "sign": (1, sign),
    "step": (1, step),
    "min": (None, minimum),
    "max": (None, maximum),
    "floor": (1, floor),
    "mod": (2, lambda x, period: x - period * floor(x / period)),
    "atan2": (2, atan2),
    "delay": (2, delay),
    "lookup": (3, lookup),
    **{name: (len(wanted), partial(Process, name)) for name, wanted in Process.ARGUMENTS.items()},
}


def _special(name: str, *arguments: Any) -> Any:
    """Call a function of scipy.special, which is imported only then."""
    from scipy import special

    return getattr(special, name)(*arguments)


# What printed source means when it runs on NumPy arrays.
NUMPY: dict[str, Any] = {
    **{name: getattr(np, name) for name in CALLABLE if hasattr(np, name)},
    **{name: getattr(np, name) for name in ("fabs", "minimum", "maximum", "inf", "nan")},
    "power": np.float_power,
    "step": lambda x: np.heaviside(x, 1.0),
    "lgamma": partial(_special, "gammaln"),
    **{name: partial(_special, name) for name in SPECIAL},
    "root": lambda base, exponent: np.float_power(np.maximum(base, 0.0), exponent),
    "either": lambda flag, if_above, otherwise: np.where(flag > 0, if_above, otherwise),
    "delay": lambda constant, lag: constant,
}
