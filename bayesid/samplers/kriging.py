"""Kriging: a Gaussian process with a polynomial trend, for a function of few variables that has many values.

The values are compressed by principal components, which all share one squared-exponential kernel. Its metric, length
and nugget are those with the least leave-one-out error, which has a closed form (Dubrule 1983).
"""

import base64
import itertools
import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.surface import count_of_terms, polynomial_terms, whitening


@dataclass(frozen=True)
class KrigingPolicy:
    """The choices among which a fit is made. Errors are in the units to which the values have been scaled."""

    # Powers of the points' covariance that give the metric: from whitened, to that of the `units` alone.
    powers: tuple[float, ...] = (0.5, 0.25, 0.0)
    lengths: tuple[float, ...] = (0.5, 1.5, 4.0)  # of the kernel, over the points' RMS radius
    nuggets: tuple[float, ...] = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0, 1e6)  # the last leaves only the trend
    points_per_term: float = 1.5  # of a quadratic trend; with fewer it is linear
    dropped: float = 0.003  # the RMS norm of the components that are left out
    most_components: int = 120
    bent: float = 0.05  # a logarithm with a smaller sd is as good as the variable itself


KRIGING = KrigingPolicy()


class Samples(NamedTuple):
    """What a fit is given."""

    points: Array  # points × variables
    values: Array  # points × values
    weights: Array  # of each point's error
    scales: Array  # by which each value's error counts
    # Two rows: the distance over which each variable, and its logarithm, may matter. NaN if it has no logarithm.
    units: Array


@dataclass(frozen=True, eq=False)
class Kriging:
    """A fitted predictor. It is made of arrays alone, so that a run can store it."""

    is_log: Array  # whether each variable is taken by its logarithm
    centre: Array
    whitener: Array
    rim: Array  # the whitened radius out to which it was fitted
    metric: Array  # from whitened coordinates to those in which the kernel's length is one
    knots: Array
    degree: Array
    coefficients: Array  # (knots, and then the trend's terms) × components
    components: Array  # components × values
    mean: Array

    @classmethod
    def fit(cls, samples: Samples) -> "Kriging":
        """The predictor with the least leave-one-out error."""
        mean = np.average(samples.values, 0, samples.weights)
        scores, components = _principal((samples.values - mean) * samples.scales)
        count, size = samples.points.shape
        degree = 1 + (count >= KRIGING.points_per_term * count_of_terms(size, 2))
        is_log = _best_scales(samples, scores, degree)
        points = _scaled(samples.points, is_log)
        centre, whitener = whitening(points, np.ones(count))
        standard = (points - centre) @ whitener.T
        trend = polynomial_terms(standard, degree)
        free = np.linalg.qr(trend, mode="complete")[0][:, trend.shape[1] :]
        axes, sds, _ = np.linalg.svd(np.linalg.inv(whitener).T / np.where(is_log, *samples.units[::-1]))
        fits = []
        for power, length in itertools.product(KRIGING.powers[: 1 if size == 1 else None], KRIGING.lengths):
            stretches = sds ** (1 - 2 * power)
            metric = axes * stretches / (length * np.linalg.norm(stretches))
            kernel = _kernel(standard @ metric, standard @ metric)
            error, at_knots = _interpolated(kernel, free, scores, samples.weights)
            fits.append((error, metric, at_knots))
        _, metric, at_knots = min(fits, key=lambda fit: fit[0])
        knots = standard @ metric
        of_trend = np.linalg.lstsq(trend, scores - _kernel(knots, knots) @ at_knots)[0]
        rim, coefficients = np.linalg.norm(standard, axis=1).max(), np.vstack([at_knots, of_trend])
        parts = (
            is_log,
            centre,
            whitener,
            rim,
            metric,
            knots,
            degree,
            coefficients,
            components / samples.scales,
            mean,
        )
        return cls(*(np.array(part, float, order="C") for part in parts))

    @classmethod
    def constant(cls, values: Array) -> "Kriging":
        """The predictor of a function of no variables."""
        none, one, empty = np.empty(0), np.array(1.0), np.empty((0, 0))
        return cls(
            none, none, empty, one, empty, empty, one, np.zeros((1, 1)), np.zeros((1, len(values))), values
        )

    @np.errstate(all="ignore")
    def whitened(self, points: Array) -> Array:
        return np.nan_to_num((_scaled(points, self.is_log) - self.centre) @ self.whitener.T).clip(
            -1e100, 1e100
        )

    def reach(self, points: Array) -> Array:
        """Each point's radius over that of the rim."""
        return np.linalg.norm(self.whitened(points), axis=1) / self.rim

    def __call__(self, points: Array) -> Array:
        """Points × values. Beyond the rim it could do anything, so there it keeps the values that it has on the rim."""
        standard = self.whitened(points)
        standard /= np.maximum(np.linalg.norm(standard, axis=1, keepdims=True) / self.rim, 1.0)
        terms = np.hstack(
            [_kernel(standard @ self.metric, self.knots), polynomial_terms(standard, int(self.degree))]
        )
        return self.mean + terms @ self.coefficients @ self.components

    def to_tree(self) -> dict[str, Any]:
        """Each array's shape and its little-endian doubles in Base64, since there may be millions."""
        arrays = {part.name: getattr(self, part.name) for part in fields(self)}
        return {
            name: [x.shape, base64.b64encode(x.astype("<f8").tobytes()).decode()]
            for name, x in arrays.items()
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Kriging":
        arrays = {
            name: np.frombuffer(base64.b64decode(text), "<f8").reshape(shape)
            for name, (shape, text) in tree.items()
        }
        return cls(**{name: values.copy() for name, values in arrays.items()})


@np.errstate(all="ignore")
def _scaled(points: Array, is_log: Array) -> Array:
    return np.where(is_log, np.log(points), points)


def _kernel(points: Array, knots: Array) -> Array:
    exponents = points @ knots.T
    exponents -= (points**2).sum(axis=1)[:, None] / 2
    exponents -= (knots**2).sum(axis=1) / 2
    return np.exp(exponents, out=exponents)


def _principal(values: Array) -> tuple[Array, Array]:
    """The scores and the axes of the principal components that matter."""
    left, sizes, axes = np.linalg.svd(values, full_matrices=False)
    rests = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(values))
    count = int(np.clip((rests > KRIGING.dropped).sum(), 1, KRIGING.most_components))
    return left[:, :count] * sizes[:count], axes[:count]


def _best_scales(samples: Samples, scores: Array, degree: int) -> Array:
    """Which variables to take by their logarithms, by how well the trend alone then fits. One is changed at a time."""

    def misfit(is_log: Array) -> float:
        points, roots = _scaled(samples.points, is_log), np.sqrt(samples.weights)[:, None]
        centre, whitener = whitening(points, samples.weights)
        trend = roots * polynomial_terms((points - centre) @ whitener.T, degree)
        return float(np.linalg.norm(roots * scores - trend @ np.linalg.lstsq(trend, roots * scores)[0]))

    can = np.isfinite(samples.units[1]) & (samples.points > 0).all(axis=0)
    best = min((can, np.zeros_like(can)), key=misfit)
    for place in np.flatnonzero(can & (_scaled(samples.points, can).std(axis=0) > KRIGING.bent)):
        best = min((best, best ^ (np.arange(len(can)) == place)), key=misfit)
    return best


@np.errstate(all="ignore")
def _interpolated(kernel: Array, free: Array, scores: Array, weights: Array) -> tuple[float, Array]:
    """The least leave-one-out error of any nugget, and the knots' coefficients. `free` is orthogonal to the trend."""
    values, axes = np.linalg.eigh(free.T @ kernel @ free)
    axes, fits = free @ axes, []
    projected = axes.T @ scores
    for nugget in KRIGING.nuggets:
        inverse = 1 / (np.maximum(values, 0) + nugget)
        at_knots = axes @ (inverse[:, None] * projected)
        errors = np.linalg.norm(at_knots, axis=1) / (axes**2 @ inverse)
        # The mean of the roots, so that a few points at the edge, which nothing can predict, do not decide.
        fits.append(
            (float(np.nan_to_num(np.average(np.sqrt(errors), weights=weights), nan=math.inf)), at_knots)
        )
    return min(fits, key=lambda fit: fit[0])
