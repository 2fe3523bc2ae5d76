"""Distributions. One table serves priors, initial states and observations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy import log, sqrt

from bayesid.arrays import Array
from bayesid.errors import InputError, nearest
from bayesid.notation.formula import NAME, Parser, Scope, parse_formula
from bayesid.notation.functions import CALLABLE, fabs, lgamma, step

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Family:
    """A kind of distribution. Its functions take the family's arguments in order."""

    arguments: tuple[str, ...]
    log_density: Callable[..., sympy.Expr]  # takes the value first
    centre_and_spread: Callable[..., tuple[Any, Any]]  # of the nearest Gaussian
    scipy: Callable[..., tuple[Any, ...]]  # name in scipy.stats, shapes…, loc, scale
    positive: tuple[str, ...] = ()
    support: Callable[..., tuple[Any, Any]] = lambda *_: (-math.inf, math.inf)
    gaussian: bool = False  # the nearest Gaussian is exact
    logarithmic: bool = False  # the nearest Gaussian describes the value's logarithm
    discrete: bool = False


def _normal(x: Any, mean: Any, sd: Any) -> sympy.Expr:
    return -(((x - mean) / sd) ** 2) / 2 - log(sd) - LOG_ROOT_TWO_PI


def _student_t(x: Any, df: Any, loc: Any, scale: Any) -> sympy.Expr:
    normaliser = lgamma((df + 1) / 2) - lgamma(df / 2) - log(df * math.pi) / 2 - log(scale)
    return normaliser - (df + 1) / 2 * log(1 + ((x - loc) / scale) ** 2 / df)


def _uniform(x: Any, lo: Any, hi: Any) -> sympy.Expr:
    return log(step(x - lo) * step(hi - x) / (hi - lo))


def _beta(x: Any, a: Any, b: Any) -> sympy.Expr:
    return (a - 1) * log(x) + (b - 1) * log(1 - x) + lgamma(a + b) - lgamma(a) - lgamma(b)


def _above_zero(*_: Any) -> tuple[float, float]:
    return 0.0, math.inf


FAMILIES = {
    "normal": Family(
        ("mean", "sd"),
        _normal,
        lambda mean, sd: (mean, sd),
        lambda mean, sd: ("norm", mean, sd),
        positive=("sd",),
        gaussian=True,
    ),
    "lognormal": Family(
        ("mu", "sigma"),
        lambda x, mu, sigma: _normal(log(x), mu, sigma) - log(x),
        lambda mu, sigma: (mu, sigma),
        lambda mu, sigma: ("lognorm", sigma, 0, np.exp(mu)),
        positive=("sigma",),
        support=_above_zero,
        gaussian=True,
        logarithmic=True,
    ),
    "uniform": Family(
        ("lo", "hi"),
        _uniform,
        lambda lo, hi: ((lo + hi) / 2, (hi - lo) / math.sqrt(12)),
        lambda lo, hi: ("uniform", lo, hi - lo),
        support=lambda lo, hi: (lo, hi),
    ),
    "loguniform": Family(
        ("lo", "hi"),
        lambda x, lo, hi: log(step(x - lo) * step(hi - x) / log(hi / lo)) - log(x),
        lambda lo, hi: (log(lo * hi) / 2, log(hi / lo) / math.sqrt(12)),
        lambda lo, hi: ("loguniform", lo, hi, 0, 1),
        positive=("lo", "hi"),
        support=lambda lo, hi: (lo, hi),
        logarithmic=True,
    ),
    "halfnormal": Family(
        ("sd",),
        lambda x, sd: _normal(x, 0, sd) + math.log(2),
        lambda sd: (sd * math.sqrt(2 / math.pi), sd * math.sqrt(1 - 2 / math.pi)),
        lambda sd: ("halfnorm", 0, sd),
        positive=("sd",),
        support=_above_zero,
    ),
    "exponential": Family(
        ("rate",),
        lambda x, rate: log(rate) - rate * x,
        lambda rate: (1 / rate, 1 / rate),
        lambda rate: ("expon", 0, 1 / rate),
        positive=("rate",),
        support=_above_zero,
    ),
    "gamma": Family(
        ("shape", "rate"),
        lambda x, shape, rate: shape * log(rate) + (shape - 1) * log(x) - rate * x - lgamma(shape),
        lambda shape, rate: (shape / rate, sqrt(shape) / rate),
        lambda shape, rate: ("gamma", shape, 0, 1 / rate),
        positive=("shape", "rate"),
        support=_above_zero,
    ),
    "beta": Family(
        ("a", "b"),
        _beta,
        lambda a, b: (a / (a + b), sqrt(a * b / (a + b + 1)) / (a + b)),
        lambda a, b: ("beta", a, b, 0, 1),
        positive=("a", "b"),
        support=lambda a, b: (0.0, 1.0),
    ),
    "student_t": Family(
        ("df", "loc", "scale"),
        _student_t,
        lambda df, loc, scale: (loc, scale * sqrt((df + 3) / (df + 1))),  # equal Fisher information
        lambda df, loc, scale: ("t", df, loc, scale),
        positive=("df", "scale"),
    ),
    "cauchy": Family(
        ("loc", "scale"),
        lambda x, loc, scale: -log(1 + ((x - loc) / scale) ** 2) - log(math.pi * scale),
        lambda loc, scale: (loc, scale * math.sqrt(2)),  # equal Fisher information
        lambda loc, scale: ("cauchy", loc, scale),
        positive=("scale",),
    ),
    "laplace": Family(
        ("loc", "scale"),
        lambda x, loc, scale: -fabs(x - loc) / scale - log(2 * scale),
        lambda loc, scale: (loc, scale * math.sqrt(2)),
        lambda loc, scale: ("laplace", loc, scale),
        positive=("scale",),
    ),
    "poisson": Family(
        ("rate",),
        lambda x, rate: x * log(rate + 1e-300) - rate - lgamma(x + 1),
        lambda rate: (rate, sqrt(fabs(rate) + 0.25)),
        lambda rate: ("poisson", rate, 0),
        support=_above_zero,
        discrete=True,
    ),
}


@dataclass(frozen=True)
class Law:
    """A family with its arguments, which may be formulas, cut off at `lower` and `upper`."""

    name: str
    arguments: tuple[sympy.Expr, ...]
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def truncated(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    def map(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "Law":
        return Law(self.name, tuple(map(change, self.arguments)), self.lower, self.upper)

    def check(self, values: Sequence[float | None]) -> None:
        """Refuse impossible arguments. None stands for one whose value is not known yet."""
        known = {name: x for name, x in zip(self.family.arguments, values, strict=True) if x is not None}
        for name, value in known.items():
            if not math.isfinite(value):
                raise InputError(f"{self.name}'s {name} is {value:g}; it must be a finite number")
            if name in self.family.positive and value <= 0:
                raise InputError(f"{self.name}'s {name} is {value:g}; it must be above zero")
        if known.get("lo", -math.inf) >= known.get("hi", math.inf):
            raise InputError(f"{self.name}'s lo ({known['lo']:g}) must be below its hi ({known['hi']:g})")

    def scipy(self, values: Sequence[Any], method: str, *at: Any) -> Array:
        """Call a method of the matching, untruncated distribution in scipy.stats."""
        import scipy.stats

        name, *arguments = self.family.scipy(*values)
        return getattr(getattr(scipy.stats, name), method)(*at, *arguments)

    def mass(self, values: Sequence[Any]) -> Array:
        """The probability between the bounds, from whichever tail loses fewer digits."""
        below, above = (self.scipy(values, "cdf", bound) for bound in (self.lower, self.upper))
        from_the_top = self.scipy(values, "sf", self.lower) - self.scipy(values, "sf", self.upper)
        return np.where(below < 0.5, above - below, from_the_top)

    def from_normal(self, values: Sequence[Any], normal: Array) -> Array:
        """Turn standard normal draws into draws from this law, keeping their ranks."""
        if self.family.gaussian and not self.truncated:
            draws = np.where(np.asarray(values[1]) >= 0, values[0] + values[1] * normal, np.nan)
            return np.exp(draws) if self.family.logarithmic else draws
        from scipy.special import ndtr

        mass = self.mass(values)
        below = self.scipy(values, "cdf", self.lower) + mass * ndtr(normal)
        above = self.scipy(values, "sf", self.upper) + mass * ndtr(-normal)
        draws = np.where(below < 0.5, self.scipy(values, "ppf", below), self.scipy(values, "isf", above))
        return np.clip(draws, self.lower, self.upper)


def parse_law_or_formula(text: str | float, scope: Scope) -> Law | sympy.Expr:
    if not isinstance(text, str):
        return parse_formula(text, scope)
    parser = Parser(text, scope)
    name = parser.peek()
    if not NAME.fullmatch(name) or parser.peek(1) != "(" or name in CALLABLE:
        return parse_formula(text, scope)
    if name not in FAMILIES:
        raise InputError(
            f"unknown distribution or function '{name}'; {nearest(name, [*FAMILIES, *CALLABLE])}"
        )
    given = _arguments(parser, name)
    if parser.peek():
        raise InputError(f"{name}(…) must stand alone; move the rest of the formula into its arguments")
    bounds = {key: given[key] for key in ("lower", "upper") if key in given}
    if not all(bound.is_number for bound in bounds.values()):
        raise InputError("lower= and upper= must be numbers")
    arguments = tuple(given[argument] for argument in FAMILIES[name].arguments)
    law = Law(name, arguments, **{key: float(bound) for key, bound in bounds.items()})
    if law.lower >= law.upper:
        raise InputError(f"lower ({law.lower:g}) must be below upper ({law.upper:g})")
    return law


def _arguments(parser: Parser, name: str) -> dict[str, sympy.Expr]:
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
