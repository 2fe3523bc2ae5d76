"""A prior, and the change of variable that frees its parameter from its bounds.

Samplers and augmented filters move a *position* on the whole real line. It is the value itself,
the log of the distance to a single bound, or the logit between two. For `loguniform` the logit
is taken of the value's logarithm, so that each decade gets the same room.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import exp, log

from bayesid.arrays import Array
from bayesid.errors import InputError
from bayesid.notation.functions import fabs
from bayesid.notation.laws import Law
from bayesid.notation.printing import numeric


class Prior:
    def __init__(self, law: Law) -> None:
        """`law` has numbers for arguments."""
        if law.family.discrete:
            raise InputError(f"{law.name} is discrete, and a prior must be continuous; try gamma")
        if law.family.circular or law.censored:
            raise InputError(
                "that distribution is for observations; try normal or uniform, with lower= and upper="
            )
        self.law = law
        self.arguments = [float(argument) for argument in law.arguments]
        law.check(self.arguments)
        lowest, highest = law.family.support(*self.arguments)
        self.lower, self.upper = max(lowest, law.lower), min(highest, law.upper)
        self.mass = float(law.mass(self.arguments)) if law.truncated else 1.0
        if self.lower >= self.upper or not self.mass > 1e-300:
            raise InputError(f"{law.name} has no probability between its bounds; widen lower= and upper=")

    def value(self, position: sympy.Expr) -> sympy.Expr:
        lower, upper = self.lower, self.upper
        if math.isinf(lower):
            return position if math.isinf(upper) else upper - exp(position)
        if math.isinf(upper):
            return lower + exp(position)
        share = 1 / (1 + exp(-position))
        if self.law.name == "loguniform":
            return lower * exp(math.log(upper / lower) * share)
        return lower + (upper - lower) * share

    def position(self, value: sympy.Expr) -> sympy.Expr:
        lower, upper = self.lower, self.upper
        if math.isinf(lower):
            return value if math.isinf(upper) else log(upper - value)
        if math.isinf(upper):
            return log(value - lower)
        if self.law.name == "loguniform":
            return log(log(value / lower)) - log(log(upper / value))
        return log(value - lower) - log(upper - value)

    def log_density(self, value: sympy.Expr) -> sympy.Expr:
        return self.law.family.log_density(value, *self.law.arguments) - math.log(self.mass)

    @cached_property
    def decode(self) -> Callable[..., list[Any]]:
        """From a list of one array of positions: their values, log-densities and log-Jacobians."""
        position = sympy.Symbol("position")
        value = self.value(position)
        slope = value.diff(position)
        return numeric(
            [value, self.log_density(value), log(fabs(slope)) if slope != 1 else sympy.S.Zero], [position]
        )

    def from_normal(self, normal: Array) -> Array:
        """Draws that lie strictly inside the bounds, where each has a position."""
        inside = np.nextafter([self.lower, self.upper], [self.upper, self.lower])
        return np.clip(self.law.from_normal(self.arguments, normal), *inside)

    def density(self, values: Array) -> Array:
        inside = (values >= self.lower) & (values <= self.upper)
        return inside * self.law.scipy(self.arguments, "pdf", values) / self.mass

    @cached_property
    def median(self) -> float:
        return float(self.from_normal(np.zeros(1))[0])

    def tail(self, value: float) -> float:
        """The probability beyond `value`, on its nearer side."""
        sides = replace(self.law, upper=value), replace(self.law, lower=value)
        return min(float(side.mass(self.arguments)) for side in sides) / self.mass

    @cached_property
    def position_per_unit(self) -> float:
        """The slope of position against value, at the median."""
        value = sympy.Dummy()
        return abs(float(numeric([self.position(value).diff(value)], [value])([self.median])[0]))
