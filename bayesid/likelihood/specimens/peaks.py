"""The peaks (modes) of many small integrands at once, each with the Gaussian of Laplace's approximation.

An `Integrand` takes the numbers of some integrals, and some points for each: integrals × points × dimension. It gives
the log of the integrand there, integrals × points.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.likelihood.specimens.policy import SPECIMENS
from bayesid.model.notation.families import LOG_ROOT_TWO_PI

Integrand = Callable[[Array, Array], Array]

# The difference step, in sds. It is wide so that the differences see the peak as a whole, and not its very top.
STENCIL_RADIUS = math.sqrt(3)


class Peaks(NamedTuple):
    """Gaussian approximations to some peaks, at most one for each integral."""

    owners: Array  # the integral that each belongs to
    centres: Array
    factors: Array  # of the covariances
    log_masses: Array  # the log of the integral around each

    def take(self, chosen: Array) -> "Peaks":
        """The peaks that an index or a mask chooses."""
        return Peaks(*(part[chosen] for part in self))

    def at(self, normals: Array) -> Array:
        """The points that standard normals map to under each Gaussian: peaks × points × dimension.

        The `normals` are points × dimension, or each peak's own.
        """
        normals = np.broadcast_to(normals, (len(self.owners), *normals.shape[-2:]))
        return self.centres[:, None] + np.einsum("nij,npj->npi", self.factors, normals)

    def squared_distances(self, points: Array) -> Array:
        """The squared Mahalanobis distance of each peak's own points from its centre."""
        whitened = np.einsum("nij,npj->npi", np.linalg.inv(self.factors), points - self.centres[:, None])
        return (whitened**2).sum(axis=2)

    @property
    def log_volumes(self) -> Array:
        return log_volumes(self.factors)

    def log_densities(self, points: Array) -> Array:
        """The log of each Gaussian, scaled to its peak's mass, at that peak's own points."""
        return (self.log_masses - self.log_volumes)[:, None] - self.squared_distances(points) / 2


def log_volumes(factors: Array) -> Array:
    """The log of a Gaussian's mass over its greatest density, from its covariance factor."""
    if factors.shape[-1] == 1:
        return np.log(np.abs(factors[..., 0, 0])) + LOG_ROOT_TWO_PI
    return np.linalg.slogdet(factors)[1] + factors.shape[-1] * LOG_ROOT_TWO_PI


def find_peaks(integrand: Integrand, starts: Array, factors: Array) -> list[Peaks]:
    """Find each integrand's peaks, from `starts` (integrals × starts × dimension) and their covariance factors.

    The ascent begins at the most promising start, and again at any that the peaks so far do not explain. The result
    has a *layer* for each such round. Every integral is in the first, and few are in any other.
    """
    found: list[Peaks] = []
    log_values = integrand(owners := np.arange(len(starts)), starts)
    guessed_masses = np.nan_to_num(log_values + log_volumes(factors), nan=-np.inf, neginf=-np.inf)
    best = np.full(len(starts), -np.inf)
    while len(owners) and len(found) < SPECIMENS.most_peaks:
        chosen = guessed_masses[owners].argmax(axis=1)
        peaks = _newton_ascent(integrand, owners, starts[owners, chosen], factors[owners, chosen])
        is_new = (peaks.log_masses > best[owners] - SPECIMENS.negligible) | (not found)
        for earlier in found:
            _, mine, theirs = np.intersect1d(owners, earlier.owners, return_indices=True)
            is_new[mine] &= (
                earlier.take(theirs).squared_distances(peaks.centres[mine, None])[:, 0] > SPECIMENS.apart**2
            )
        found.append(peaks.take(is_new))
        best[owners], guessed_masses[owners, chosen] = np.maximum(best[owners], peaks.log_masses), -np.inf
        is_apart = peaks.squared_distances(starts[owners]) > SPECIMENS.apart**2
        is_open = is_apart & (
            log_values[owners] > peaks.log_densities(starts[owners]) + SPECIMENS.unexplained
        )
        guessed_masses[owners] = np.where(
            is_open & (guessed_masses[owners] > best[owners, None] - SPECIMENS.negligible),
            guessed_masses[owners],
            -np.inf,
        )
        owners = owners[guessed_masses[owners].max(axis=1) > -np.inf]
    return [peaks for peaks in found if len(peaks.owners)]


@functools.cache
def stencil(dimension: int) -> tuple[Array, Array, Array]:
    """A finite-difference stencil: points about zero, and the maps from values there to a gradient and −Hessian."""
    axes = STENCIL_RADIUS * np.eye(dimension)
    pairs = list(itertools.combinations_with_replacement(range(dimension), 2))
    between = [(axes[i] + axes[j]) / math.sqrt(2) for i, j in pairs if i < j]
    points = np.array([np.zeros(dimension), *axes, *-axes, *between])
    squares = [-points[:, i] * points[:, j] / (1 + (i == j)) for i, j in pairs]
    fit = np.linalg.inv(np.column_stack([np.ones(len(points)), points, *squares]))
    curvature = np.empty((dimension, dimension, len(points)))
    for (i, j), row in zip(pairs, fit[1 + dimension :], strict=True):
        curvature[i, j] = curvature[j, i] = row
    return points, fit[1 : 1 + dimension], curvature


def _newton_ascent(integrand: Integrand, owners: Array, centres: Array, factors: Array) -> Peaks:
    """Ascend to a peak of each integrand, by Newton's method within a trust region.

    The differences are taken in the sds of the present Gaussian, which each move refits. A move that loses much
    density goes back to the best point so far, and the next is shorter. It is separate from the search for the
    posterior's mode, since it moves thousands of small problems at once, each with its own integrand.
    """
    peaks, (offsets, to_gradient, to_curvature) = (
        Peaks(owners, centres, factors, np.empty(len(owners))),
        stencil(centres.shape[1]),
    )
    best_points = centres.copy()
    best = np.full(len(owners), -np.inf)
    radii = np.full(len(owners), SPECIMENS.first_radius)
    going = np.arange(len(owners))
    for move in range(SPECIMENS.most_moves):
        here = peaks.take(going)
        log_values = integrand(here.owners, points := here.at(offsets))
        has_fallen, highest = ~(log_values[:, 0] > best[going] - 1), log_values.max(axis=1)
        gains = highest > best[going]
        best_points[going[gains]], best[going[gains]] = (
            points[gains, log_values[gains].argmax(axis=1)],
            highest[gains],
        )
        rises = log_values - log_values[:, :1]
        is_finite = np.isfinite(rises)
        rises = np.where(is_finite, rises, np.where(is_finite, rises, 0.0).min(axis=1, keepdims=True) - 4)
        curvatures, axes = np.linalg.eigh(np.einsum("ijp,np->nij", to_curvature, rises))
        curvatures = np.where(curvatures > 0.01, curvatures, np.maximum(-curvatures, 0.25))
        gradients = np.einsum("nij,ni->nj", axes, np.einsum("ip,np->ni", to_gradient, rises))
        steps = gradients / curvatures
        gain = (gradients**2 / curvatures).sum(axis=1) / 2
        turned = here.factors @ axes
        lengths = np.sqrt((steps**2).sum(axis=1)) + 1e-300
        moved = here.centres + np.einsum(
            "nij,nj->ni", turned, steps * np.minimum(radii[going] / lengths, 1)[:, None]
        )
        has_ended = (
            ~has_fallen
            & (gain < SPECIMENS.converged_gain)
            & (np.abs(np.log(curvatures)).max(axis=1) < SPECIMENS.converged_curvature)
        )
        # Where a peak is not quadratic, whole changes of the width would swing to and fro.
        shrunk = turned / np.minimum(curvatures, 400.0)[:, None] ** (0.5 if move < 4 else 0.3)
        centres[going] = np.where(has_fallen[:, None], best_points[going], moved)
        factors[going] = np.where(has_fallen[:, None, None], 0.7 * here.factors, shrunk)
        radii[going] = np.where(
            has_fallen, np.maximum(radii[going] / 4, 0.5), np.minimum(lengths, radii[going]) * 4
        )
        best[going[has_ended]] = (log_values[:, 0] + gain)[has_ended]
        if not len(going := going[~has_ended & (best[going] > -np.inf)]):
            break
    centres[going] = best_points[going]
    return Peaks(owners, centres, factors, best + log_volumes(factors))
