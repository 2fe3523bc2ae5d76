"""What the ensemble filters share: members that each follow the full model with their own noise."""

from typing import NamedTuple

import numpy as np

from bayesid.compiler.cache import inlined, summing
from bayesid.compiler.calling import call
from bayesid.compiler.factors import factors_of, root_of
from bayesid.compiler.lanes import aligned_zeros, padded
from bayesid.compiler.random import seed_generator
from bayesid.core.arrays import Array
from bayesid.core.settings import FilterSettings
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.library import kernel_address
from bayesid.integrate.noise import (
    GAUSSIAN,
    LATIN_HYPERCUBE,
    TWO_POINT,
    Noise,
    draw_increments,
    draw_normals,
    new_noise,
    reseed_at,
)
from bayesid.likelihood.filters.base import Filter
from bayesid.model.equations import Model


class Ensemble(NamedTuple):
    """Each array has a row for each quantity and a column for each member, padded to whole packs."""

    states: Array  # if lagged, followed by each member's marked state
    sensed: Array  # each column's centre, then each column's spread
    work: Array
    dimension: int
    members: int
    noise: Noise
    advance: int
    observe: int
    weigh: int


class EnsembleFilter(Filter):
    """`settings.members` and `settings.increments` must have been decided."""

    def __init__(self, model: Model, settings: FilterSettings, lagged: bool = False) -> None:
        super().__init__(model, settings, lagged)
        self.members = members = int(settings.members)
        n, stride = len(model.states), padded(members)
        kind = TWO_POINT if settings.increments == "two-point" else GAUSSIAN
        kind = LATIN_HYPERCUBE if settings.sampling == "latin-hypercube" else kind
        self._ensemble = Ensemble(
            aligned_zeros(((2 if lagged else 1) * n, stride)),
            aligned_zeros((2 * len(model.observations), stride)),
            aligned_zeros((stride,)),
            n,
            members,
            new_noise(kind, members, model.sources, whole_ensemble=bool(model.python)),
            kernel_address(model, "advance_two_point" if kind == TWO_POINT else "advance"),
            kernel_address(model, "observe"),
            kernel_address(model, "weigh"),
        )
        self.states, self._marked = np.split(self._ensemble.states[:, :members], [n])

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        noise = self._ensemble.noise._replace(seeds=seeds, rows_per_seed=-(-rows // len(seeds)))
        self._belief = self._belief._replace(ensemble=self._ensemble._replace(noise=noise))
        seed_generator(noise.generator, seeds[0])
        draws = self.normals(self.initial.dimension) if self.initial.dimension else np.empty((0, 1))
        self.states[:] = self.initial.sample(parameters, draws)

    def place(self, mean: Array, covariance: Array) -> None:
        self.states[:] = mean[:, None] + root_of(factors_of(covariance)) @ self.normals(len(mean))

    def shift(self, change: Array) -> None:
        self.states += change[:, None]

    def normals(self, rows: int) -> Array:
        """Standard normals from the filter's own stream, rows × members."""
        noise, normals = self._ensemble.noise, np.empty((rows, self.members))
        for row in normals:
            draw_normals(noise, 1, self.members)
            row[:] = noise.normals[: self.members]
        return normals

    @property
    def weights(self) -> Array:
        return np.full(self.members, 1 / self.members)

    def sample(self, random: np.random.Generator, count: int) -> Array:
        strata = (random.permutation(count) + random.random()) / count
        return self.states[:, np.searchsorted(np.cumsum(self.weights)[:-1], strata)]

    def moments(self) -> tuple[Array, Array]:
        return weighted_moments(self.states, self.weights)

    def mark(self) -> None:
        self._marked[:] = self.states

    def lag_covariance(self) -> tuple[Array, Array, Array]:
        n = len(self.states)
        mean, covariance = weighted_moments(self._ensemble.states[:, : self.members], self.weights)
        return mean[n:], covariance[n:, n:], covariance[:n, n:]


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Mean, and covariance with the divisor 1 − Σw² that is N − 1 over N for equal weights."""
    # From the heaviest member, the mean is exact for a state that all share, and a weightless runaway costs no digits.
    anchor = points[:, weights.argmax()]
    mean = anchor + (points - anchor[:, None]) @ weights
    deviations = points - mean[:, None]
    return mean, (deviations * weights) @ deviations.T / max(1 - weights @ weights, 1e-12)


@inlined
def advance(ensemble: Ensemble, record: DiscretisedRecord, row: int) -> None:
    noise, stride = ensemble.noise, ensemble.states.shape[1]
    h, last = record.step_size[row], record.first_step[row + 1]
    reseed_at(noise, row)
    for first_member in range(0, ensemble.members, noise.block):
        block, count = ensemble.states[0, first_member:], min(noise.block, ensemble.members - first_member)
        for first in range(record.first_step[row], last, noise.steps):
            steps, signals = min(noise.steps, last - first), record.step_signals[first]
            draw_increments(noise, steps, count)
            call(
                ensemble.advance, (block, stride, count, record.parameters, signals, steps, h, noise.normals)
            )


@inlined
def sense(ensemble: Ensemble, kernel: int, record: DiscretisedRecord, row: int, out: Array) -> None:
    states, signals = ensemble.states, record.row_signals[row]
    call(
        kernel,
        (states, states.shape[1], ensemble.members, record.parameters, signals, record.measured[row], out),
    )


@summing
def count_beyond(values: Array, limit: float) -> int:
    """How many values are larger in size than `limit`, or NaN."""
    count = 0
    for index in range(len(values)):
        count += not abs(values[index]) <= limit
    return count


@inlined
def is_lost(rows: Array, member: int) -> bool:
    for row in range(len(rows)):  # noqa: SIM110 (Numba has no generator expressions)
        if not abs(rows[row, member]) <= LARGEST_STATE:
            return True
    return False


@inlined
def copy_member(states: Array, source: int, target: int) -> None:
    for row in range(len(states)):
        states[row, target] = states[row, source]
