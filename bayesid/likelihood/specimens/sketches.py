"""Where each record's likelihood lies, found once by a small tempered SMC sampler for each record.

A *sketch* is a mixture of a few Gaussians over the unknowns that the record sees. Conditioned on the shared ones,
each gives a start for Newton's method. So a peak that is narrow and among false ones need not be sought at every
likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.likelihood.batches import FilterBatch
from bayesid.likelihood.specimens.policy import SPECIMENS
from bayesid.model.parameters import Parameters
from bayesid.samplers.clustering import fewest_points, fit_mixture
from bayesid.samplers.tempering import FAILED, row_levels, temperature_step
from bayesid.samplers.weights import normalised, resampled


class Sketches(NamedTuple):
    """Each record's Gaussians over the positions of its own unknowns, given those of the shared ones.

    The arrays are components × records × …, with NaN centres where a record has fewer components.
    """

    centres: Array  # of a record's own unknowns, where the shared ones are zero
    regressions: Array  # the Jacobian of those centres in the shared ones
    precisions: Array

    def times_prior(self, shared: Array, means: Array, sds: Array) -> tuple[Array, Array]:
        """Multiply each Gaussian by each set's Gaussian prior, which has these `means` and `sds`.

        Returns the products' centres and covariance factors, records × sets × components × ….
        """
        centres, regressions, precisions = (part.swapaxes(0, 1) for part in self)
        means, sds = means[:, None], sds[:, None]
        offsets = (centres[:, None] + np.einsum("rcij,sj->rsci", regressions, shared) - means) / sds
        curvatures, axes = np.linalg.eigh(precisions[:, None] * sds[..., None] * sds[..., None, :])
        curvatures = np.maximum(curvatures, 0.0)
        along = np.einsum("...ij,...i->...j", axes, offsets) * curvatures / (1 + curvatures)
        factors = sds[..., None] * axes / np.sqrt(1 + curvatures[..., None, :])
        return means + sds * np.einsum("...ij,...j->...i", axes, along), factors


def sketch(batch: FilterBatch, parameters: Parameters, seen: Array, rows: Array, attempt: int) -> Sketches:
    """Sketch every record's likelihood: temper a population for each, and fit a mixture to it.

    `seen` says which of `parameters.alone` reach the model, and `rows` has each record's length. Each further
    `attempt` has new random numbers and twice the particles.
    """
    alone, shared, q = parameters.alone, len(parameters.unknown), len(parameters.own)
    seen = np.flatnonzero(seen | (np.arange(len(seen)) >= shared))
    populations = _Populations(batch, alone, seen, len(rows), attempt)
    levels = row_levels(int(rows.max()))
    for earlier, level in zip([0, *levels], levels, strict=False):
        populations.assimilate(earlier, level, np.flatnonzero(rows > earlier))
    centres = np.full((SPECIMENS.most_components, len(rows), q), np.nan)
    regressions, precisions = np.zeros((*centres.shape, shared)), np.zeros((*centres.shape, q))
    for record, cloud in enumerate(populations.positions(populations.points)):
        points, copies = np.unique(cloud[:, seen], axis=0, return_counts=True)
        if len(points) < fewest_points(len(seen)):
            continue
        mixture = fit_mixture(
            points, 1.0 * copies, alone.centres_and_widths[1][seen], SPECIMENS.most_components
        )
        for index, (mean, factor) in enumerate(zip(mixture.means, mixture.factors, strict=True)):
            regression = np.linalg.solve(factor[:-q, :-q].T, factor[-q:, :-q].T).T
            centres[index, record], regressions[index, record][:, seen[:-q]] = (
                mean[-q:] - regression @ mean[:-q],
                regression,
            )
            whitener = np.linalg.inv(factor[-q:, -q:])
            precisions[index, record] = whitener.T @ whitener
    used = slice(max(np.isfinite(centres).any(axis=(1, 2)).sum(), 1))
    return Sketches(centres[used], regressions[used], precisions[used])


class _Populations:
    """An SMC population for each record, all moved in one batch.

    `points` is records × particles × unknowns, each scaled by the width of its prior. A standard logistic
    distribution stands in for that prior.
    """

    def __init__(
        self, batch: FilterBatch, alone: Parameters, seen: Array, records: int, attempt: int
    ) -> None:
        self.batch, self.alone, self.seen, self.random = batch, alone, seen, stream(0, "sketches", attempt)
        size = max(SPECIMENS.fewest_particles, SPECIMENS.particles_per_unknown * len(seen)) * 2**attempt
        self.points = self.random.logistic(size=(records, size, len(seen)))

    def positions(self, points: Array) -> Array:
        """The positions of all unknowns at some points. Those that no record sees stay at their centres."""
        centre, widths = self.alone.centres_and_widths
        positions = np.tile(centre, (*points.shape[:2], 1))
        positions[..., self.seen] += widths[self.seen] * math.sqrt(3) / math.pi * points
        return positions

    @np.errstate(all="ignore")
    def assimilate(self, earlier: int, rows: int, records: Array) -> None:
        """Temper in the rows from `earlier` up to `rows`, for the populations of `records`.

        Each stage raises the inverse temperatures `betas`, resamples, and makes some Metropolis moves.
        """
        points, betas = self.points[records], np.zeros((len(records), 1))
        bases, gains = self._log_densities(points, records, earlier, rows)
        for _ in range(SPECIMENS.most_stages):
            rises = temperature_step(gains, 1 - betas[:, 0])[:, None]
            ancestors = [
                resampled(weights, len(weights), self.random) for weights in normalised(rises * gains)
            ]
            chosen = np.arange(len(records))[:, None], np.array(ancestors)
            points, bases, gains, betas = points[chosen], bases[chosen], gains[chosen], betas + rises
            for _ in range(2 + len(self.seen)):
                there = points + self._evolution_steps(points)
                base, gain = self._log_densities(there, records, earlier, rows)
                taken = -self.random.standard_exponential(gain.shape) < base - bases + betas * (gain - gains)
                points[taken], bases[taken], gains[taken] = there[taken], base[taken], gain[taken]
            self.points[records], going = points, betas[:, 0] < 1 - 1e-9
            if not going.any():
                break
            records, points, bases, gains, betas = (
                part[going] for part in (records, points, bases, gains, betas)
            )

    def _log_densities(self, points: Array, records: Array, earlier: int, rows: int) -> tuple[Array, Array]:
        """The log density given the `earlier` rows, and the log-likelihood that the new rows add to it."""
        values = self.alone.values(self.positions(points)).reshape(-1, len(self.alone.unknown))
        owners, seeds = records.repeat(points.shape[1]), np.zeros((len(values), 1), np.uint64)
        before, after = (
            self.batch.by_record(values, owners, seeds, count)[0].reshape(points.shape[:2]) if count else 0.0
            for count in (earlier, rows)
        )
        prior = -2 * np.logaddexp(points / 2, -points / 2).sum(axis=2)
        return prior + before, np.where(np.isfinite(after), after - before, FAILED)

    def _evolution_steps(self, points: Array) -> Array:
        """Differential-evolution proposals (ter Braak 2006): multiples of the difference between two particles.

        Some take the whole difference, which carries a particle from one peak to another.
        """
        first, second = (points[:, self.random.permutation(points.shape[1])] for _ in range(2))
        shares = self.random.random((*points.shape[:2], 1))
        sizes = np.where(shares < 0.15, 1.0, 2 / math.sqrt(len(self.seen)) * np.exp(-3 * shares**2))
        return sizes * (first - second) * (1 + 0.01 * self.random.standard_normal(points.shape))
