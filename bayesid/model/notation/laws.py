"""A distribution as a study writes it: a family with its arguments, perhaps truncated or censored."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, nearest
from bayesid.model.notation.families import FAMILIES, Family, where_positive
from bayesid.model.notation.formula import NAME, Parser, Scope, parse_formula
from bayesid.model.notation.functions import CALLABLE, either, fabs, floor, step
from bayesid.model.notation.printing import numeric

TURN = 2 * math.pi
MOST_COUNTS = 1000  # in a table of a discrete law's quantiles
AT_A_LIMIT = 1e-6  # of its size: a file may hold it as a float32, or with few digits


@dataclass(frozen=True)
class Law:
    """A distribution: a family with its arguments, which may be formulas, truncated at `lower` and `upper`.

    A `censored` one has two limits, and gives a limit in place of any value beyond it.
    """

    name: str
    arguments: tuple[sympy.Expr, ...]
    lower: float = -math.inf
    upper: float = math.inf
    censored: tuple[Any, Any] | None = None

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def truncated(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def gaussian(self) -> bool:
        """Whether the value, or its logarithm, is exactly Gaussian."""
        return self.family.gaussian and not (self.truncated or self.censored)

    @property
    def edges(self) -> tuple[float, float]:
        """The limits of censoring, moved inwards to allow for rounding. A value is censored unless it lies between
        them.
        """
        low, high = self.censored or (-math.inf, math.inf)
        return low * (1 + math.copysign(AT_A_LIMIT, low)), high * (1 - math.copysign(AT_A_LIMIT, high))

    def log_density(self, value: sympy.Expr) -> sympy.Expr:
        """The formula for the log density at `value`, or at a limit of censoring for the log probability of that
        tail.

        A truncated law is not renormalised.
        """
        density = self.family.log_density(value, *self.arguments)
        if not (self.censored and self.family.log_tails):
            return density
        for side, (limit, edge) in enumerate(zip(self.censored, self.edges, strict=True)):
            if math.isfinite(limit) and (side or limit > 0 or not self.family.logarithmic):
                tail = self.family.log_tails(sympy.Float(limit), *self.arguments)[side]
                density = either(step(value - edge if side else edge - value), self._valid(tail), density)
        return density

    def log_density_of(self, values: Sequence[Any], at: Any) -> Array:
        """The log density at `at` in NumPy, with `values` for the arguments. A truncated law is not renormalised."""
        return _numeric_density(replace(self, arguments=()))([at, *values])[0]

    def centre_and_spread(self, value: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """The mean and sd of the nearest Gaussian, which Kalman-type filters take in the law's place.

        For a logarithmic family they describe the logarithm. An angle's centre is on the turn that is nearest to a
        `value` that is not NaN.
        """
        centre, spread = self.family.centre_and_spread(*self.arguments)
        if self.family.circular:
            centre += either(fabs(value) + 1, TURN * floor((value - centre) / TURN + 0.5), 0)
        return centre, spread

    def _valid(self, value: sympy.Expr) -> sympy.Expr:
        """`value`, or NaN where an argument that must be positive is not."""
        named = zip(self.family.arguments, self.arguments, strict=True)
        return where_positive(value, *(argument for name, argument in named if name in self.family.positive))

    def map(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "Law":
        """The law with `change` applied to each argument."""
        return replace(self, arguments=tuple(map(change, self.arguments)))

    def check(self, values: Sequence[float | None]) -> None:
        """Refuse impossible arguments. None stands for one whose value is not known yet."""
        known = {name: x for name, x in zip(self.family.arguments, values, strict=True) if x is not None}
        for name, value in known.items():
            if not math.isfinite(value):
                raise InputError(f"{self.name}'s {name} is {value:g}; it must be a finite number")
            if name in self.family.positive and value <= 0:
                raise InputError(f"{self.name}'s {name} is {value:g}; it must be above zero")
        if not 0 <= known.get("chance", 0) <= 1 or known.get("trials", 0) < 0:
            raise InputError("binomial takes the trials, zero or more, and then the chance, from 0 to 1")
        if known.get("lo", -math.inf) >= known.get("hi", math.inf):
            raise InputError(f"{self.name}'s lo ({known['lo']:g}) must be below its hi ({known['hi']:g})")

    def scipy(self, values: Sequence[Any], method: str, *at: Any) -> Array:
        """Call a method of the matching, untruncated distribution in scipy.stats."""
        import scipy.stats

        name, *arguments = self.family.scipy(*values)
        return getattr(getattr(scipy.stats, name), method)(*at, *arguments)

    def mass(self, values: Sequence[Any]) -> Array:
        """The probability between the bounds, from whichever tail loses fewer digits."""
        below, above = (self.scipy(values, "cdf", bound) for bound in (self._left_out, self.upper))
        from_the_top = self.scipy(values, "sf", self._left_out) - self.scipy(values, "sf", self.upper)
        return np.where(below < 0.5, above - below, from_the_top)

    @property
    def _left_out(self) -> float:
        """The greatest value that `lower` leaves out. A count may be at the bound itself."""
        return float(np.ceil(self.lower)) - 1 if self.family.discrete else self.lower

    def from_normal(self, values: Sequence[Any], normal: Array) -> Array:
        """Turn standard normal draws into draws from this law, keeping their ranks. Angles are not wrapped."""
        if self.censored:
            return np.clip(replace(self, censored=None).from_normal(values, normal), *self.censored)
        if self.family.gaussian and not self.truncated:
            draws = np.where(np.asarray(values[1]) >= 0, values[0] + values[1] * normal, np.nan)
            return np.exp(draws) if self.family.logarithmic else draws
        from scipy.special import ndtr

        if self.family.circular:  # SciPy would solve for one value at a time
            offset = np.zeros(np.broadcast(*values, normal).shape)
            for halving in range(1, 36):
                is_low = self.scipy([0.0, values[1]], "cdf", offset) < ndtr(normal)
                offset += np.where(is_low, math.pi, -math.pi) / 2**halving
            return np.where(np.asarray(values[1]) > 0, values[0] + offset, np.nan)
        if self.family.discrete and not self.truncated and not any(map(np.ndim, values)):
            counts, edges = _count_table(replace(self, arguments=()), tuple(map(float, values)))
            if len(counts):
                return np.where(np.isnan(normal), np.nan, counts[np.searchsorted(edges, normal)])
        mass = self.mass(values)
        below = self.scipy(values, "cdf", self._left_out) + mass * ndtr(normal)
        above = self.scipy(values, "sf", self.upper) + mass * ndtr(-normal)
        draws = np.where(below < 0.5, self.scipy(values, "ppf", below), self.scipy(values, "isf", above))
        return np.clip(draws, self.lower, self.upper)


def wrapped(angles: Array) -> Array:
    """Angles, wrapped to within half a turn of zero."""
    return angles - TURN * np.round(angles / TURN)


@functools.lru_cache(64)
def _count_table(law: Law, values: tuple[float, ...]) -> tuple[Array, Array]:
    """The counts that can be drawn, and the standard normal at which each gives way to the next.

    SciPy's quantiles take longer than a small filter's whole pass. There is no table where the counts are many.
    """
    from scipy.special import ndtri

    least, most = (float(law.scipy(values, side, 1e-15)) for side in ("ppf", "isf"))
    counts = np.arange(least, most + 1) if most - least < MOST_COUNTS else np.empty(0)
    below, above = law.scipy(values, "cdf", counts[:-1]), law.scipy(values, "sf", counts[:-1])
    return counts, np.where(below < 0.5, ndtri(below), -ndtri(above))


@functools.cache
def _numeric_density(law: Law) -> Callable[..., list[Any]]:
    """The NumPy function for a law's log density, of the value and then the arguments."""
    symbols = sympy.symbols(["value", *law.family.arguments])
    return numeric([replace(law, arguments=tuple(symbols[1:])).log_density(symbols[0])], symbols)


def parse_law_or_formula(text: str | float, scope: Scope) -> Law | sympy.Expr:
    """Parse a text that is either one distribution, such as "normal(x, 0.1)", or an ordinary formula."""
    if not isinstance(text, str):
        return parse_formula(text, scope)
    parser = Parser(text, scope)
    name = parser.peek()
    if not NAME.fullmatch(name) or parser.peek(1) != "(" or name in CALLABLE:
        return parse_formula(text, scope)
    law = _censored(parser) if name == "censored" else _law(parser)
    if parser.peek():
        raise InputError(f"{name}(…) must stand alone; move the rest of the formula into its arguments")
    return law


def _censored(parser: Parser) -> Law:
    """Parse censored(LAW, LOW, HIGH). The limits are still formulas."""
    usage = "write censored(normal(x, sd), LOW, HIGH), with -inf or inf for a side that has no limit"
    parser.position += 2
    if parser.peek(1) != "(" or parser.peek() in (*CALLABLE, "censored"):
        raise InputError(usage)
    law, limits = _law(parser), []
    while parser.accept(","):
        if "inf" in (parser.peek(), parser.peek(parser.peek() == "-")):
            limits.append(-sympy.oo if parser.accept("-") else sympy.oo)
            parser.take()
        else:
            limits.append(parser.formula())
    if len(limits) != 2 or not parser.accept(")"):
        raise InputError(usage)
    if not law.family.log_tails:
        raise InputError(f"{law.name} has no ends to censor; use normal")
    return replace(law, censored=tuple(limits))


def _law(parser: Parser) -> Law:
    """Parse FAMILY(ARGUMENTS), with any lower= and upper=."""
    if (name := parser.peek()) not in FAMILIES:
        hint = nearest(name, [*FAMILIES, "censored", *CALLABLE])
        raise InputError(f"unknown distribution or function '{name}'; {hint}")
    given = _arguments(parser, name)
    bounds = {key: given[key] for key in ("lower", "upper") if key in given}
    if not all(bound.is_number for bound in bounds.values()):
        raise InputError("lower= and upper= must be numbers")
    arguments = tuple(given[argument] for argument in FAMILIES[name].arguments)
    law = Law(name, arguments, float(bounds.get("lower", -math.inf)), float(bounds.get("upper", math.inf)))
    if law.lower >= law.upper:
        raise InputError(f"lower ({law.lower:g}) must be below upper ({law.upper:g})")
    if law.truncated and law.family.circular:
        raise InputError(f"{name} takes no lower= or upper=; use normal")
    return law


def _arguments(parser: Parser, name: str) -> dict[str, sympy.Expr]:
    """Parse a distribution's call, with arguments by position or by keyword. Gives them by name."""
    expected = FAMILIES[name].arguments
    keywords = (*expected, "lower", "upper")
    usage = f"write {name}({', '.join(expected)})"
    given: dict[str, sympy.Expr] = {}
    parser.take()
    while parser.accept("," if given else "(") and parser.peek() != ")":
        if parser.peek(1) == "=":
            key, _ = parser.take(), parser.take()
            if key not in keywords:
                raise InputError(f"{name} has no argument '{key}'; {nearest(key, keywords)}")
        elif len(given) < len(expected):
            key = expected[len(given)]
        else:
            raise InputError(f"too many arguments; {usage}, with any bounds as lower= and upper=")
        if key in given:
            raise InputError(f"{key} is given twice; {usage}")
        given[key] = parser.formula()
    parser.expect(")")
    if missing := [argument for argument in expected if argument not in given]:
        raise InputError(f"{name} lacks its {missing[0]}; {usage}")
    return given
