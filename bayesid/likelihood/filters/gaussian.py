"""What the Kalman filters share: a Gaussian belief, whose covariance is kept as L D Lᵀ (`compiler/factors.py`)."""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.factors import factors_of, room, root_of
from bayesid.compiler.functions import inlined
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import BLEW_UP, INVALID_LAW, cause_of
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.likelihood.filters.base import Filter, Trace
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState


class Gaussian(NamedTuple):
    """A Gaussian belief as compiled code sees it."""

    moments: Array  # rows: the mean, the factors, and if lagged the covariance with the marked state
    factors: Array  # that part of the same memory, flat
    work: Array


class InitialBelief:
    """The initial state's mean and its covariance's factors. They are worked out once, unless parameters move them."""

    def __init__(self, initial: InitialState) -> None:
        self.initial = initial
        self._latest: tuple[Array, Array] | None = None

    def at(self, parameters: Array) -> tuple[Array, Array]:
        if self._latest is None or self.initial.has_parameters:
            mean, covariance = self.initial.moments(parameters)
            self._latest = mean, factors_of(covariance)
        return self._latest


class GaussianFilter(Filter):
    """A filter whose belief is a mean and a factored covariance. A subclass puts `_gaussian` in its `_belief`."""

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        n, columns = len(model.states), len(model.observations)
        moments = np.zeros((1 + (2 if lagged else 1) * n, n))
        self._mean, self._factors, self._lag = np.split(moments, [1, 1 + n])
        work = np.zeros(room(n + columns, 1 + 2 * (n + model.sources) + columns))  # enough for sigma points
        self._gaussian = Gaussian(moments, self._factors.ravel(), work)
        self._initial_belief = InitialBelief(self.initial)

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        self._mean[0], self._factors[:] = self._initial_belief.at(parameters)

    def place(self, mean: Array, covariance: Array) -> None:
        self._mean[0], self._factors[:] = mean, factors_of(covariance)

    def shift(self, change: Array) -> None:
        self._mean[0] += change

    def moments(self) -> tuple[Array, Array]:
        root = root_of(self._factors)
        return self._mean[0].copy(), root @ root.T

    def mark(self) -> None:
        self._marked = self.moments()
        self._lag[:] = self._marked[1]

    def lag_covariance(self) -> tuple[Array, Array, Array]:
        return *self._marked, self._lag.copy()

    def sample(self, random: np.random.Generator, count: int) -> Array:
        return self._mean.T + root_of(self._factors) @ random.standard_normal((len(self._factors), count))


@inlined
def check_finite(moments: Array) -> int:
    """A cause of failure if the mean or the covariance has blown up, and otherwise zero."""
    for i in range(moments.shape[1]):
        if not (abs(moments[0, i]) < LARGEST_STATE and moments[1 + i, i] < LARGEST_STATE**2):
            return int(cause_of(moments[0, i], BLEW_UP))
    return 0


@inlined
def note_row(record: DiscretisedRecord, trace: Trace, row: int, log_likelihood: float) -> int:
    """Write a row's log-likelihood to the trace, on the data's own scale. Returns a cause of failure, or zero."""
    trace.log_likelihood[row] = record.log_jacobian[row] + log_likelihood
    return 0 if math.isfinite(log_likelihood) else INVALID_LAW
