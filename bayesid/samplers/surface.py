"""A response surface: a polynomial that is fitted by least squares to an expensive function, and stands in for it."""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayesid.core.arrays import Array


def count_of_terms(dimension: int, degree: int) -> int:
    """The number of coefficients of a polynomial."""
    return math.comb(dimension + degree, degree)


def polynomial_terms(points: Array, degree: int) -> Array:
    """Each monomial up to a degree, at points that have their coordinates along the last axis."""
    with_one = np.insert(points, 0, 1.0, axis=-1)
    return math.prod(with_one[..., factor] for factor in _factors(points.shape[-1], degree))  # type: ignore[return-value]


@cache
def _factors(dimension: int, degree: int) -> Array:
    return np.array([*itertools.combinations_with_replacement(range(1 + dimension), degree)]).T


def whitening(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of points × dimension, and the matrix that takes a deviation from it to unit covariance."""
    centre = np.average(points, 0, weights)
    covariance = ((points - centre).T * weights) @ (points - centre) / weights.sum()
    sds = np.sqrt(covariance.diagonal()) + 1e-300
    root = np.linalg.cholesky(covariance / np.outer(sds, sds) + 1e-12 * np.eye(len(sds)))
    return centre, np.linalg.inv(root) / sds


@dataclass(frozen=True)
class ResponseSurface:
    """A polynomial in whitened coordinates. It is a plain value, so that a spec can hold it and a run can store it."""

    centre: tuple[float, ...]
    whitener: tuple[tuple[float, ...], ...]
    degree: int
    coefficients: tuple[float, ...] = ()
    rim: float = math.inf  # the radius out to which it was fitted

    @classmethod
    @np.errstate(divide="ignore", invalid="ignore")  # a point that alone decides a term cannot be predicted
    def fit(
        cls, points: Array, values: Array, degree: int, weights: Array | None = None
    ) -> tuple["ResponseSurface", float]:
        """The surface through values at points × dimension, and its leave-one-out RMS error, with any weights."""
        weights = np.full(len(values), 1.0) if weights is None else weights
        centre, whitener = whitening(points, weights)
        frame = cls(tuple(centre.tolist()), tuple(map(tuple, whitener.tolist())), degree)
        standard, roots, level = frame.whitened(points), np.sqrt(weights), np.average(values, 0, weights)
        design = polynomial_terms(standard, degree) * roots[:, None]
        inverse = np.linalg.pinv(design)
        coefficients, leverages = inverse @ (roots * (values - level)), np.einsum("pt,tp->p", design, inverse)
        errors = (roots * (values - level) - design @ coefficients) / (1 - leverages)
        coefficients[0] += level
        rim = float(np.linalg.norm(standard, axis=1).max())
        surface = cls(frame.centre, frame.whitener, degree, tuple(coefficients.tolist()), rim)
        return surface, math.sqrt(np.nan_to_num(errors @ errors / weights.sum(), nan=math.inf))

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return np.array(self.centre), np.array(self.whitener).T, np.array(self.coefficients)

    def whitened(self, points: Array) -> Array:
        return (points - self._arrays[0]) @ self._arrays[1]

    def __call__(self, points: Array) -> Array:
        """The polynomial itself, at points that have their coordinates along the last axis."""
        return polynomial_terms(self.whitened(points), self.degree) @ self._arrays[2]

    @np.errstate(all="ignore")
    def as_log_density(self, points: Array) -> Array:
        """The same within the rim. Beyond it a polynomial could do anything, so there it falls as a Gaussian does."""
        radii = np.linalg.norm(standard := self.whitened(points), axis=-1)
        within = np.minimum(radii, self.rim)
        inwards = standard * np.minimum(self.rim / radii, 1.0)[..., None]
        on_rim = polynomial_terms(inwards, self.degree) @ self._arrays[2]
        return np.nan_to_num(on_rim - (radii**2 - within**2), nan=-math.inf)

    def to_tree(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "ResponseSurface":
        whitener = tuple(map(tuple, tree["whitener"]))
        return cls(tuple(tree["centre"]), whitener, tree["degree"], tuple(tree["coefficients"]), tree["rim"])
