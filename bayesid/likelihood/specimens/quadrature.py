"""Adaptive Gauss–Hermite quadrature around peaks, by ever finer rules until two agree, and importance draws.

Where an integral has several peaks, each takes the share of the integrand that its Gaussian has of them all.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from bayesid.core.arrays import Array
from bayesid.likelihood.specimens.peaks import Integrand, Peaks
from bayesid.likelihood.specimens.policy import SPECIMENS
from bayesid.samplers.weights import log_sum

# Gauss–Hermite nodes along each axis, by dimension and then by level. In more dimensions, Sobol points take over.
NODES = {1: (5, 11, 23, 47, 95, 191), 2: (4, 7, 12, 20, 32, 48), 3: (3, 5, 8, 12, 18, 24)}
SOBOL_POINTS = 64, 256, 1024, 4096, 16384, 16384  # by level
SOBOL_WIDTH = 1.1  # their sd above level 0, in the peak's sds
LOGISTIC_WIDTH = 0.65  # the scale of the candidates' logistic distribution, in the peak's sds


@functools.cache
def rule(dimension: int, level: int) -> tuple[Array, Array]:
    """A quadrature rule about a standard normal: its points and their log weights.

    It is a Gauss–Hermite product rule, or antithetic Sobol points in many dimensions. The weighted sum of an
    integrand, times the Gaussian's volume (`log_volumes`), is its integral.
    """
    if dimension in NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES[dimension][level])
        points = np.array(list(itertools.product(nodes, repeat=dimension)))
        shares = np.log(list(itertools.product(weights / weights.sum(), repeat=dimension))).sum(axis=1)
        return points, shares + (points**2).sum(axis=1) / 2
    from scipy.stats import qmc

    half = qmc.MultivariateNormalQMC(np.zeros(dimension), rng=level).random(SOBOL_POINTS[level] // 2)
    points = np.concatenate([half, -half]) @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    width = SOBOL_WIDTH if level else 1.0
    return width * points, (points**2).sum(axis=1) / 2 + dimension * math.log(width) - math.log(len(points))


def shared_out(integrand: Integrand, found: list[Peaks]) -> Iterator[Integrand]:
    """Split an integrand among the layers of peaks in `found`, by a partition of unity."""

    def part(own: int, owners: Array, points: Array) -> Array:
        log_values = integrand(owners, points)
        if len(found) > 1 and len(rivalled := np.flatnonzero(np.isin(owners, several))):
            parts = np.full((len(rivalled), points.shape[1], len(found)), -np.inf)
            for index, peaks in enumerate(found):
                _, mine, theirs = np.intersect1d(owners[rivalled], peaks.owners, return_indices=True)
                parts[mine, :, index] = peaks.take(theirs).log_densities(points[rivalled[mine]])
            log_values[rivalled] += np.nan_to_num(parts[..., own] - log_sum(parts, -1), nan=-np.inf)
        return log_values

    several = np.concatenate([np.empty(0, int), *(peaks.owners for peaks in found[1:])])
    return (functools.partial(part, own) for own in range(len(found)))


def refined(integrand: Integrand, peaks: Peaks, quadrature_level: int) -> tuple[Peaks, Array]:
    """Integrate around each peak by finer and finer rules, until the mass agrees with the one before.

    Returns the peaks with those masses, and the level of the rule that each needed. Between two rules a peak's
    Gaussian moves towards the moments that the last one found.
    """
    peaks, levels, q = Peaks(*map(np.copy, peaks)), np.zeros(len(peaks.owners), int), peaks.centres.shape[1]
    going = np.flatnonzero(peaks.log_masses > -np.inf)
    for level in range(quadrature_level, SPECIMENS.most_rules + quadrature_level):
        here, (normals, log_weights) = peaks.take(going), rule(q, level)
        terms = integrand(here.owners, here.at(normals)) + log_weights
        masses = log_sum(terms, -1) + here.log_volumes
        tolerance = SPECIMENS.rule_tolerance if level > quadrature_level else SPECIMENS.laplace_tolerance
        is_unsure = np.abs(masses - here.log_masses) > tolerance / 3**quadrature_level
        peaks.log_masses[going], levels[going], is_unsure = masses, level, is_unsure & (masses > -np.inf)
        if not len(going := going[is_unsure]) or level == SPECIMENS.most_rules + quadrature_level - 1:
            break
        weights = np.exp(terms[is_unsure] - log_sum(terms[is_unsure], -1)[:, None])
        mean = np.einsum("np,pi->ni", weights, normals)
        second = np.einsum("np,pi,pj->nij", weights, normals, normals) - mean[:, :, None] * mean[:, None]
        peaks.centres[going] += np.einsum("nij,nj->ni", peaks.factors[going], mean)
        peaks.factors[going] @= np.linalg.cholesky(0.8 * second + 0.2 * np.eye(q))
    return peaks, levels


def by_the_same_rules(integrand: Integrand, peaks: Peaks, levels: Array) -> Array:
    """The log masses of another integrand, such as one with noise, which could not have placed the rules."""
    masses = np.full(len(levels), -np.inf)
    for level in np.unique(levels):
        here, (normals, log_weights) = (
            peaks.take(chosen := levels == level),
            rule(peaks.centres.shape[1], level),
        )
        masses[chosen] = (
            log_sum(integrand(here.owners, here.at(normals)) + log_weights, -1) + here.log_volumes
        )
    return masses


def candidates(
    integrand: Integrand, peaks: Peaks, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Importance draws around each peak, and their log weights.

    They are a Latin hypercube with logistic tails, so that no weight is large.
    """
    strata = random.permuted(np.tile(np.arange(count), (*peaks.centres.shape, 1)), axis=2).swapaxes(1, 2)
    shares = np.clip((strata + random.random(strata.shape)) / count, 1e-12, 1 - 1e-12)
    points = peaks.at(LOGISTIC_WIDTH * np.log(shares / (1 - shares)))
    log_weights = peaks.log_volumes[:, None] - np.log(shares * (1 - shares)).sum(axis=2)
    return points, integrand(peaks.owners, points) + log_weights
