"""The particle filter with an EnKF proposal and kernel-density weights (Khalil et al. 2015, §4).

The EnKF moves the particles to where the measurement points, and weights then undo its errors:

    wᵢ ← wᵢ × p(d | xᵢ) × forecast(xᵢ) / proposal(xᵢ)

Both densities are kernel estimates, and both use the previous weights. (The paper's Eq. 57 weights
only the forecast's, and so counts the previous weight twice.)

A particle in the tails has no kernel near it but its own. The ratio then says nothing, and the
particle is both moved by the measurement and weighted by it, which is what narrows the ensemble.
So its own kernel is taken out of the forecast's estimate, and put back as agreeing with the
proposal: a particle without neighbours keeps its weight.
"""

import functools
import math
from typing import Any

import numpy as np

from bayesid.compiler.elementary import fitted_polynomial, maximum
from bayesid.compiler.functions import compiled
from bayesid.compiler.lanes import (
    WIDTH,
    aligned_zeros,
    convert,
    load,
    padded,
    polynomial,
    reinterpret,
    spread,
    store,
)
from bayesid.core.arrays import Array
from bayesid.integrate.failures import IMPOSSIBLE
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Trace
from bayesid.likelihood.filters.ensemble import mark_runaways, observe_members, weighted_moments
from bayesid.likelihood.filters.pf import ParticleFilter, Particles, drop_lost, resample

WIDENING = 1.5  # of Scott's bandwidth: a ratio of two estimates wants more smoothing than either
TINY = 1e-300  # added to a divisor that may be zero
SHARED_FROM = 2000  # particles; fewer are not worth sending to other processes
RUN = 128  # sources whose terms are added in float32, and that stay in the cache meanwhile
ROUNDER = 1.5 * 2.0**23  # adding it rounds a float32 to a whole number, left in the lowest bits
LOWEST_EXPONENT = -120.0  # of two: it keeps a far kernel within the exponents of a float32
POWER_OF_TWO = fitted_polynomial(np.exp2, 4, -0.5, 0.5)  # 2ˣ for what is left after rounding


@compiled
def _clear_away_lost(belief: Particles, trace: Trace, row: int) -> int:
    """Drop the particles that have run away, which would wreck the covariance as they would the EnKF's."""
    ensemble = belief.ensemble
    any_lost = mark_runaways(ensemble.states[: ensemble.dimension], belief.weights[: ensemble.members])
    return drop_lost(belief, trace, row) if any_lost else 0


@compiled
def _resample(belief: Particles) -> None:
    """`resample` as Python can call it."""
    resample(belief)


@compiled
def _observe(belief: Particles, record: DiscretisedRecord, row: int) -> None:
    """Write each particle's centres and spreads to `sensed`, and its log density of the row to `work`."""
    ensemble = belief.ensemble
    observe_members(ensemble, ensemble.observe, record, row, ensemble.sensed)
    observe_members(ensemble, ensemble.weigh, record, row, ensemble.work)


class KdeParticleFilter(ParticleFilter):
    """The particle filter with an EnKF proposal. It serves tracking, and gives no likelihood to sample over.

    A row's term and predictions are the bootstrap filter's, from the same forecast. Its loop over rows is in Python,
    since the analysis uses NumPy's linear algebra and may be shared among processes.
    """

    kind, title = "kde-pf", "KDE particle filter"
    gives_likelihood = may_take_two_point = False

    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        for row in range(first, last):
            cause = 0
            if stages & FORECAST:
                cause = super().sweep(record, trace, row, row + 1, FORECAST)[1]
                cause = cause or _clear_away_lost(self._belief, trace, row)
            if stages & ANALYSE and not cause:
                cause = self._analyse(record, trace, row)
            if cause:
                return row, cause
        return last, 0

    def _analyse(self, record: DiscretisedRecord, trace: Trace, row: int) -> int:
        """Move the particles by the EnKF and weigh them by the kernels. Returns a cause of failure, or zero."""
        belief, seen = self._belief, ~np.isnan(record.measured[row])
        before = self.weights
        cause = super().sweep(record, trace, row, row + 1, ANALYSE)[1]
        if cause or not seen.any():
            return cause
        if trace.lost[row]:  # or the lost would all sit on one survivor
            belief.weights[: self.members] = before
            _resample(belief)
            before = self.weights
        forecast = self.states.copy()
        self._propose(record, row, seen, before)
        _observe(belief, record, row)
        log_likelihoods = np.nan_to_num(self._ensemble.work[: self.members], nan=-math.inf, neginf=-math.inf)
        if not math.isfinite(log_likelihoods.max()):
            return IMPOSSIBLE
        neighbours, own = self._kernel_sums(self.states, before)
        target = np.exp(log_likelihoods - log_likelihoods.max()) * self._kernel_sums(forecast, before)[0]
        share = before / (neighbours + own + TINY)
        target *= (share @ neighbours) / (share @ target + TINY)  # on the proposal's scale
        weights = share * (target + own) * (log_likelihoods > -math.inf)
        belief.weights[: self.members] = weights = weights / weights.sum()
        with np.errstate(divide="ignore"):
            belief.log_weights[: self.members] = np.log(weights)
        trace.effective_size[row] = belief.effective_size[0] = 1 / (weights @ weights)
        return 0

    def _propose(self, record: DiscretisedRecord, row: int, seen: Array, weights: Array) -> None:
        """Move the particles by the EnKF's update, with weighted covariances; `enkf.py` takes only equal weights.

        A particle whose observation is undefined stays put.
        """
        _observe(self._belief, record, row)
        centres, spreads = (part[seen] for part in np.split(self._ensemble.sensed[:, : self.members], 2))
        usable, n = np.isfinite(centres + spreads).all(axis=0), len(self.states)
        centres = centres[:, usable]
        spreads = spreads[:, usable]
        weights = weights[usable] / weights[usable].sum()
        covariance = weighted_moments(np.vstack([self.states[:, usable], centres]), weights)[1]
        gain = np.linalg.solve(covariance[n:, n:] + np.diag(spreads**2 @ weights), covariance[n:, :n]).T
        errors = spreads * self.normals(len(centres))[:, usable]
        errors -= errors.mean(axis=1, keepdims=True)
        self.states[:, usable] += gain @ (record.gaussian_measured[row, seen, None] - centres - errors)

    def _kernel_sums(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """The kernel density estimate from `points` at each present particle, up to a constant factor.

        It comes in two parts: the kernels of all the other points, and that of the particle's own.
        """
        mean, covariance = weighted_moments(points, weights)
        whitener = _whitener(covariance)
        if not len(whitener):
            return 1 - weights, weights
        bandwidth = WIDENING * (weights @ weights) ** (1 / (len(whitener) + 4))
        sources, targets = (whitener @ (x - mean[:, None]) / bandwidth for x in (points, self.states))
        if self.team and self.members >= SHARED_FROM:
            parts = np.array_split(targets, min(self.team.size, self.members // 256), axis=1)
            sums = np.concatenate(self.team.map(_sums, [(sources, weights, part) for part in parts]))
        else:
            sums = kernel_sums(sources, weights, targets)
        own = weights * np.exp(-((sources - targets) ** 2).sum(axis=0) / 2)
        return np.maximum(sums - own, 0), own


def _sums(context: Any, task: tuple[Array, Array, Array]) -> Array:
    """`kernel_sums` as a task for a team's process."""
    return kernel_sums(*task)


def _whitener(covariance: Array) -> Array:
    """The matrix that maps to unit variance in each direction that has any, and drops the others."""
    sds = np.sqrt(covariance.diagonal())
    scales = np.divide(1, sds, out=np.zeros_like(sds), where=sds > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = values > 1e-10
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scales


def kernel_sums(sources: Array, weights: Array, targets: Array) -> Array:
    """Σ wₗ exp(−|x − sₗ|² / 2) for each target x, in float32 on lanes and in memory linear in the points.

    Points are dimensions × count, in units of the bandwidth.
    """
    dimension, count = targets.shape
    scale = math.sqrt(0.5 / math.log(2))  # so that the kernel is a power of two
    rows = np.empty((sources.shape[1], dimension + 1), np.float32)
    rows[:, :dimension] = sources.T * scale
    rows[:, dimension] = np.log2(np.maximum(weights / weights.max(), 1e-60))
    packed, sums = aligned_zeros((dimension, padded(count)), np.float32), aligned_zeros((padded(count),))
    packed[:, :count] = targets * scale
    _compiled_sum(dimension)(rows, packed, aligned_zeros((RUN * WIDTH,), np.float32), sums)
    return sums[:count] * weights.max()


@functools.cache
def _compiled_sum(dimension: int) -> Any:
    """The loop of `kernel_sums`, compiled for one dimension so that the loop over the axes unrolls."""

    def add_up(sources: Array, targets: Array, exponents: Array, sums: Array) -> None:
        stride = len(sums)
        for run in range(0, len(sources), RUN):
            part = sources[run : run + RUN]
            for first in range(0, stride, WIDTH):
                # Two short loops keep the processor busier than one long chain of steps would.
                for index in range(len(part)):
                    exponent = spread(part[index, dimension], WIDTH)
                    for axis in range(dimension):
                        distance = load(targets, axis * stride + first) - part[index, axis]
                        exponent -= distance * distance
                    store(exponents, index * WIDTH, maximum(exponent, LOWEST_EXPONENT))
                total = spread(np.float32(0.0), WIDTH)
                for index in range(len(part)):
                    exponent = load(exponents, index * WIDTH)
                    shifted = exponent + ROUNDER
                    mantissa = polynomial(exponent - (shifted - ROUNDER), POWER_OF_TWO)
                    bits = reinterpret(mantissa, np.int32) + (reinterpret(shifted, np.int32) << 23)
                    total += reinterpret(bits, np.float32)
                store(sums, first, load(sums, first) + convert(total, np.float64))

    return compiled(add_up)
