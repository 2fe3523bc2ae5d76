"""The likelihood of the shared unknowns, with each record's own integrated out.

An *integral* is that of one record under one parameter set, over the positions of the record's own unknowns. A
surrogate likelihood without noise finds its peaks and places its quadrature rules.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.integrate.failures import IMPOSSIBLE
from bayesid.likelihood.batches import Batch, FilterBatch
from bayesid.likelihood.specimens import quadrature
from bayesid.likelihood.specimens.peaks import Integrand, Peaks, find_peaks, stencil
from bayesid.likelihood.specimens.policy import SPECIMENS
from bayesid.likelihood.specimens.sketches import Sketches
from bayesid.model.parameters import Parameters
from bayesid.samplers.weights import normalised

ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio: its multiples give each point its own seeds


def points_in_an_integral(dimension: int, quadrature_level: int) -> tuple[int, int]:
    """A guess at the evaluations in one integral, for its cost: those that find its peak, and those of its rule."""
    finding = 3 + SPECIMENS.scattered_starts * dimension * quadrature_level + 3 * len(stencil(dimension)[0])
    return finding, len(quadrature.rule(dimension, quadrature_level)[0])


class MarginalBatch(Batch):
    """The marginal log-likelihood of a batch of sets of the shared unknowns.

    `batch` and its noiseless `surrogate` take the unknowns of `parameters.alone`, and may be one object. `sketches`
    has an entry for each quadrature level up to the one that is wanted.
    """

    def __init__(
        self, batch: FilterBatch, surrogate: FilterBatch, parameters: Parameters, sketches: Sequence[Sketches]
    ) -> None:
        self.batch = batch
        self.surrogate = surrogate
        self.parameters = parameters
        self.quadrature_level = len(sketches) - 1
        self.sketches = Sketches(*map(np.concatenate, zip(*sketches, strict=True)))
        self.records, self.dimension = self.sketches.centres.shape[1:]
        self.width, self.gradient_cost = 16 if batch.width > 1 else 1, 1 + len(parameters.unknown)

    @np.errstate(all="ignore")
    def __call__(self, values: Array, seeds: Array, rows: int | None = None) -> tuple[Array, Array]:
        totals = np.empty(len(values))
        for part in self._parts(len(values)):
            masses = np.full(self.records * len(values[part]), -np.inf)
            for peaks, levels, integrand in self._placed_rules(values[part], seeds[part], rows):
                own = (
                    peaks.log_masses
                    if self.batch is self.surrogate
                    else quadrature.by_the_same_rules(integrand, peaks, levels)
                )
                masses[peaks.owners] = np.logaddexp(masses[peaks.owners], own)
            totals[part] = np.cumsum(masses.reshape(self.records, -1), axis=0)[-1]
        is_sound = np.isfinite(totals)
        return np.where(is_sound, totals, -np.inf), IMPOSSIBLE * ~is_sound

    @np.errstate(all="ignore")
    def draw_own(self, values: Array, copies: Array, random: np.random.Generator) -> Array:
        """Draw each record's own unknowns given the shared ones, by importance resampling.

        Each set gets as many draws as `copies` says. The result is draws × records × own unknowns.
        """
        draws, q = [], self.dimension
        for part in self._parts(len(values)):
            sets = values[part]
            placed = self._placed_rules(sets, random.bit_generator.random_raw((len(sets), 1)), None)
            count = (
                SPECIMENS.candidates
                * q
                * (4 if np.mean(placed[0][1] > self.quadrature_level + 1) > SPECIMENS.hard_share else 1)
            )
            points = np.zeros((self.records * len(sets), len(placed), count, q))
            log_weights = np.full(points.shape[:3], -np.inf)
            for index, (peaks, _, integrand) in enumerate(placed):
                found = quadrature.candidates(integrand, peaks, count, random)
                points[peaks.owners, index], log_weights[peaks.owners, index] = found
            owners = (
                np.arange(len(sets)).repeat(copies[part])[:, None] + len(sets) * np.arange(self.records)
            ).ravel()
            ends = normalised(np.maximum(log_weights.reshape(len(points), -1), -1e300)).cumsum(axis=1)
            ends = ends / ends[:, -1:] + np.arange(len(ends))[:, None]
            chosen = np.searchsorted(ends.ravel(), owners + random.uniform(1e-9, 1 - 1e-9, len(owners)))
            draws.append(self._decoded(points.reshape(-1, q)[chosen])[0].reshape(-1, self.records, q))
        return np.concatenate(draws)

    def _parts(self, sets: int) -> Iterator[slice]:
        """Slices of the sets, each few enough to integrate in one go."""
        size = max(SPECIMENS.most_integrals // self.records, self.width)
        return (slice(first, first + size) for first in range(0, sets, size))

    def _placed_rules(
        self, values: Array, seeds: Array, rows: int | None
    ) -> list[tuple[Peaks, Array, Integrand]]:
        """Find the peaks and refine their rules, by the surrogate.

        For each layer of `find_peaks`, returns its peaks, the levels of their rules, and their share of the integrand
        by the filter itself.
        """
        by_surrogate, final = (
            self._integrand(batch, values, seeds, rows) for batch in (self.surrogate, self.batch)
        )
        found = find_peaks(by_surrogate, *self._starts(values))
        shares = zip(
            found,
            quadrature.shared_out(by_surrogate, found),
            quadrature.shared_out(final, found),
            strict=True,
        )
        return [
            (*quadrature.refined(surrogate_share, peaks, self.quadrature_level), own)
            for peaks, surrogate_share, own in shares
        ]

    def _integrand(self, batch: FilterBatch, values: Array, seeds: Array, rows: int | None) -> Integrand:
        """The log of a record's likelihood times the prior of its own unknowns, as a function of their positions.

        Integrals are numbered by record, and then by set.
        """

        def log_integrand(owners: Array, points: Array) -> Array:
            if len(owners) > 1 and len(owners) * points.shape[1] > SPECIMENS.most_points:
                half = len(owners) // 2
                return np.concatenate(
                    [log_integrand(owners[:half], points[:half]), log_integrand(owners[half:], points[half:])]
                )
            (records, sets), (own, found) = np.divmod(owners, len(values)), self._decoded(points)
            given = dict(
                zip(
                    self.parameters.alone.unknown,
                    [*values[sets].T[..., None], *np.moveaxis(own, 2, 0)],
                    strict=True,
                )
            )
            for name, prior in self.parameters.own.items():
                found += prior.log_density(given[name], given)
            integral, point = np.nonzero(is_possible := np.isfinite(found))
            found[~is_possible] = -np.inf
            if len(integral):
                table = np.concatenate([values[sets[integral]], own[is_possible]], axis=1)
                own_seeds = seeds[sets[integral]] + ODD * point.astype(np.uint64)[:, None]
                found[is_possible] += batch.by_record(table, records[integral], own_seeds, rows)[0]
            return found

        return log_integrand

    def _decoded(self, points: Array) -> tuple[Array, Array]:
        """The values of a record's own unknowns at some positions, and the log Jacobian of that map."""
        values, log_jacobian = np.empty(points.shape), np.zeros(points.shape[:-1])
        for index, prior in enumerate(self.parameters.own.values()):
            values[..., index], _, log_derivative = prior.decode([points[..., index]])
            log_jacobian += log_derivative
        return values, log_jacobian

    def _starts(self, values: Array) -> tuple[Array, Array]:
        """The starts of the search for peaks, integrals × starts × dimension, and a covariance factor for each.

        They are the prior's centre, points scattered over the prior, and the sketches' products with it.
        """
        parameters, q, shared = self.parameters, self.dimension, len(self.parameters.unknown)
        scattered = stream(0, "scattered").normal(
            0, 1.3, (SPECIMENS.scattered_starts * q * self.quadrature_level, q)
        )
        normals = np.concatenate([np.eye(q), -np.eye(q), np.zeros((1, q)), scattered])
        own = np.broadcast_to(parameters.draw_own(values[:, None], normals), (len(values), *normals.shape))
        table = np.concatenate([values[:, None].repeat(len(normals), axis=1), own], axis=2)
        positions, own = np.split(np.nan_to_num(parameters.alone.positions(table)), [shared], axis=2)
        sds = np.clip(np.abs(np.einsum("sii->si", own[:, :q] - own[:, q : 2 * q])) / 2, 1e-100, 1e100)
        centres, factors = self.sketches.times_prior(positions[:, 0], own[:, 2 * q], sds)
        plain = np.broadcast_to(own[:, 2 * q :], (self.records, len(values), 1 + len(scattered), q))
        widths = factors[:, :, :1].repeat(plain.shape[2], axis=2)
        widths[:, :, 0] = sds[:, None] * np.eye(q)
        starts, widths = np.concatenate([plain, centres], axis=2), np.concatenate([widths, factors], axis=2)
        return starts.reshape(-1, *starts.shape[2:]), widths.reshape(-1, *widths.shape[2:])
