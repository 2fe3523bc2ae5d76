"""A prior, and the change of variable that frees its parameter from its bounds.

Samplers and augmented filters move a *position* on the whole real line. It is the value itself,
the log of the distance to a single bound, or the logit between two. For `loguniform` the logit
is taken of the value's logarithm, so that each decade gets the same room.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import sympy
from sympy import exp, log

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.streams import stream
from bayesid.model.notation.families import LOG_ROOT_TWO_PI
from bayesid.model.notation.functions import fabs
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import numeric, value_of

Given = Mapping[str, Any]  # other unknowns' values, by name

SAMPLE = 256  # draws that stand for the unknowns on which a prior depends
SAMPLE_NORMALS = np.array([NormalDist().inv_cdf((rank + 0.5) / SAMPLE) for rank in range(SAMPLE)])


class Prior:
    """One unknown's prior, with its transform between values and positions.

    Its law's arguments are numbers, or in a hierarchical prior formulas in other unknowns, its `parents`.
    """

    def __init__(self, law: Law, sample: Given) -> None:
        """`sample` has draws of the parents. What is said of the prior as a whole is an average over those."""
        if law.family.discrete:
            raise InputError(f"{law.name} is discrete, and a prior must be continuous; try gamma")
        if law.family.circular or law.censored:
            raise InputError(
                "that distribution is for observations; try normal or uniform, with lower= and upper="
            )
        self.law, self.parents = law, sorted({x.name for part in law.arguments for x in part.free_symbols})
        self._arguments = numeric(law.arguments, [sympy.Symbol(name) for name in self.parents])
        self._sample = {name: sample[name] for name in self.parents}
        self._check_arguments()
        # A bound that moves with a parent is left to the density, so that each position has one value.
        widest = (0.0 if law.family.logarithmic else -math.inf), math.inf
        ends = zip(map(sympy.S, law.family.support(*law.arguments)), widest, strict=True)
        lowest, highest = (float(end) if end.is_number else otherwise for end, otherwise in ends)
        self.lower, self.upper = max(lowest, law.lower), min(highest, law.upper)
        self._mass = law.mass(self.arguments(self._sample)) if law.truncated else np.ones(())
        if self.lower >= self.upper or not np.median(self._mass) > 1e-300:
            raise InputError(f"{law.name} has no probability between its bounds; widen lower= and upper=")

    def arguments(self, given: Given) -> list[Any]:
        """The law's arguments, for these values of the parents."""
        return self._arguments([given[name] for name in self.parents])

    def _check_arguments(self) -> None:
        """Refuse arguments that are impossible, in themselves or at any sampled values of the parents."""
        self.law.check([float(part) if part.is_number else None for part in self.law.arguments])
        for values in (
            np.transpose(np.broadcast_arrays(*self.arguments(self._sample))) if self.parents else ()
        ):
            try:
                self.law.check([None if math.isinf(value) else value for value in values])
            except InputError as error:
                parents = " and ".join(self.parents)
                raise InputError(
                    f"the prior of {parents} allows values for which {error}, so bound that prior, as by lower=0"
                ) from None

    @property
    def is_plain(self) -> bool:
        """Whether `decode` has its density. Otherwise that is left to `log_density`."""
        return not self.parents

    def value(self, position: sympy.Expr) -> sympy.Expr:
        """The formula for the value at a position."""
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
        """The formula for the position of a value: the inverse of `value`."""
        lower, upper = self.lower, self.upper
        if math.isinf(lower):
            return value if math.isinf(upper) else log(upper - value)
        if math.isinf(upper):
            return log(value - lower)
        if self.law.name == "loguniform":
            return log(log(value / lower)) - log(log(upper / value))
        return log(value - lower) - log(upper - value)

    @np.errstate(all="ignore")
    def log_density(self, values: Array, given: Given) -> Array:
        """The log density of values, given the parents. It is normalised within the bounds, and −inf outside."""
        arguments = self.arguments(given)
        mass = self.law.mass(arguments) if self.law.truncated and self.parents else self._mass
        inside = (values >= self.lower) & (values <= self.upper) & (mass > 0)
        found = self.law.log_density_of(arguments, values) - np.log(mass)
        return np.where(inside & ~np.isnan(found), found, -np.inf)

    @cached_property
    def decode(self) -> Callable[..., list[Any]]:
        """The NumPy function from a list of one array of positions to their values, log densities and log Jacobians."""
        position, zero = sympy.Symbol("position"), sympy.S.Zero
        value = self.value(position)
        jacobian = value.diff(position)
        density = self.law.log_density(value) - math.log(self._mass) if self.is_plain else zero
        return numeric([value, density, log(fabs(jacobian)) if jacobian != 1 else zero], [position])

    @np.errstate(all="ignore")
    def from_normal(self, normal: Array, given: Given) -> Array:
        """Turn standard normals into draws that lie strictly inside the bounds, where each has a position."""
        inside = np.nextafter([self.lower, self.upper], [self.upper, self.lower])
        return np.clip(self.law.from_normal(self.arguments(given), normal), *inside)

    def sample(self, name: str) -> Array:
        """One draw for each in the sample of the parents, independent of those of any other `name`."""
        return self.from_normal(stream(0, name).permutation(SAMPLE_NORMALS), self._sample)

    @cached_property
    def central_quantiles(self) -> Array:
        """Its 16% point, its median and its 84% point."""
        if self.is_plain:
            return self.from_normal(np.array([-1.0, 0.0, 1.0]), {})
        return np.nanquantile(self.sample("landmarks"), [0.1587, 0.5, 0.8413])

    def density(self, values: Array) -> Array:
        """The marginal density at these values, averaged over the sample of the parents."""
        return np.exp(self.log_density(values[:, None], self._sample)).mean(axis=1)

    def tail(self, value: float) -> float:
        """The probability beyond `value`, on its nearer side."""
        sides = (replace(self.law, upper=value), replace(self.law, lower=value))
        arguments = self.arguments(self._sample)
        return min(float(np.nanmean(side.mass(arguments) / self._mass)) for side in sides)

    @cached_property
    def position_per_unit(self) -> float:
        """|d position / d value| at the median."""
        value = sympy.Dummy()
        return abs(
            float(numeric([self.position(value).diff(value)], [value])(self.central_quantiles[1:2])[0])
        )


class TermPrior(Prior):
    """The spike-and-slab prior of an optional term: zero, or from the `slab`, at even odds.

    Its position is its value. The search knows nothing of exact zeros, so it takes a continuous relaxation, the
    *cover*: the slab, or else a normal about zero of the slab's size and sign. That is the distribution which
    `log_density` and `from_normal` have here.
    """

    def __init__(self, law: Law, sample: Given) -> None:
        super().__init__(law, sample)
        self.slab = Prior(law, sample)
        self.size = float(np.nanquantile(np.abs(self.slab.sample("size")), 0.6827))
        self.sign = int(self.lower >= 0) - int(self.upper <= 0)

    @property
    def is_plain(self) -> bool:
        return False

    def value(self, position: sympy.Expr) -> sympy.Expr:
        return position

    def position(self, value: sympy.Expr) -> sympy.Expr:
        return value

    def log_density(self, values: Array, given: Given) -> Array:
        """The log density of the cover."""
        normal = (
            -((values / self.size) ** 2) / 2 - math.log(self.size / (1 + abs(self.sign))) - LOG_ROOT_TWO_PI
        )
        normal = np.where(self.sign * values >= 0, normal, -np.inf)
        return np.logaddexp(
            self.slab.log_density(np.where(values, values, np.nan), given), normal
        ) - math.log(2)

    def log_probability(self, values: Array, given: Given) -> Array:
        """The log of the true prior: a probability at zero, and a density elsewhere."""
        return np.where(values, self.slab.log_density(values, given), 0.0) - math.log(2)

    def from_normal(self, normal: Array, given: Given) -> Array:
        """Draws from the cover. A normal's sign chooses between the slab and the part about zero."""
        own = _within_its_half(normal)
        return np.where(normal < 0, self.slab.from_normal(own, given), self._about_zero(own))

    def from_true_prior(self, normal: Array, given: Given) -> Array:
        """Draws from the true prior, of which half are exactly zero."""
        return np.where(normal < 0, self.from_normal(normal, given), 0.0)

    def _about_zero(self, normal: Array) -> Array:
        return self.size * (self.sign * np.abs(normal) if self.sign else normal)

    @cached_property
    def typical_slab(self) -> Prior:
        """The slab as a plain prior, with any parents at their medians."""
        medians = {sympy.Symbol(name): np.median(values) for name, values in self._sample.items()}
        return Prior(self.law.map(lambda part: sympy.Float(value_of(part, medians))), {})

    def density(self, values: Array) -> Array:
        """The marginal density of the slab alone."""
        return self.slab.density(values)


def _within_its_half(normal: Array) -> Array:
    """A standard normal that is independent of the sign of `normal`."""
    from scipy.special import ndtr, ndtri

    return ndtri(np.clip(2 * ndtr(-np.abs(normal)), 1e-12, 1 - 1e-12))
