"""A filter over the state and the unknown parameters together, reporting in the user's units."""

import math

import numpy as np

from bayesid.arrays import Array
from bayesid.data.record import Record
from bayesid.errors import BayesidError
from bayesid.filters.base import ANALYSE, FORECAST, Trace, explain
from bayesid.filters.choice import FILTERS, GAUSSIAN_KINDS, settle
from bayesid.filters.course import Course
from bayesid.filters.ensemble import EnsembleFilter, weighted_moments
from bayesid.filters.likelihood import new_seeds
from bayesid.filters.smoothing import Smoother
from bayesid.model.augment import augment
from bayesid.model.equations import Model
from bayesid.model.initial import NODES, WEIGHTS
from bayesid.model.parameters import Parameters
from bayesid.settings import Settings
from bayesid.streams import stream

AUTOMATIC_MEMBERS = {"enkf": 5000, "pf": 20_000, "kde-pf": 5000}
PYTHON_MEMBERS = 1000
GAUSSIAN_DRAWS = 4000


class FilterFailed(BayesidError):
    """The filter could not get past a row."""


class JointFilter:
    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        settings: Settings,
        replacements: dict[int, float | int],
        smooth: bool = False,
    ) -> None:
        self.parameters, self.states = parameters, len(model.states)
        self.names = [*(state.name for state in model.states), *parameters.unknown]
        self.model = augment(model, parameters, settings.track.walk, replacements)
        self.settings = settle(settings.filter, self.model)
        if self.settings.members == "auto" and self.settings.kind not in GAUSSIAN_KINDS:
            members = PYTHON_MEMBERS if model.python else AUTOMATIC_MEMBERS[self.settings.kind]
            self.settings = self.settings.but(members=members)
        self.filter = FILTERS[self.settings.kind](self.model, self.settings, smooth)
        self.smoother = Smoother() if smooth else None
        self._bounded = any(
            math.isfinite(p.lower) or math.isfinite(p.upper) for p in parameters.priors.values()
        )
        self.restart(stream(settings.seed, "track"))

    def restart(self, random: np.random.Generator) -> None:
        self.random = random
        self.filter.start(self.parameters.typical, new_seeds(random), 1)

    def absorb(self, course: Course, trace: Trace, row: int, record: Record) -> tuple[Array, Array]:
        """Filter one row. Returns the mean and sd of each of `names`."""
        if self.smoother:
            self.filter.mark()
            if not (cause := self.filter.sweep(course, trace, row, row + 1, FORECAST)[1]):
                self.smoother.note_forecast(self.filter)
                cause = self.filter.sweep(course, trace, row, row + 1, ANALYSE)[1]
        else:
            cause = self.filter.sweep(course, trace, row, row + 1)[1]
        if cause:
            raise FilterFailed(f"the filter failed: {explain(cause, record.place(row))}")
        if self._bounded and self.settings.kind not in GAUSSIAN_KINDS:
            mean, covariance = weighted_moments(*self.ensemble())
            return mean, np.sqrt(covariance.diagonal())
        mean, covariance = self.filter.moments()
        return self.in_values(mean, np.sqrt(np.maximum(covariance.diagonal(), 0)))

    def in_values(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Turn Gaussian moments of the positions, along the last axis, into those of the values."""
        if self._bounded:
            mean, sd, n = mean.copy(), sd.copy(), self.states
            values = self.parameters.values(mean[..., n:] + np.multiply.outer(NODES, sd[..., n:]))
            mean[..., n:] = np.tensordot(WEIGHTS, values, 1)
            sd[..., n:] = np.sqrt(np.tensordot(WEIGHTS, (values - mean[..., n:]) ** 2, 1))
        return mean, sd

    def ensemble(self) -> tuple[Array, Array]:
        """Names × members, and their weights. A Gaussian belief is sampled."""
        if isinstance(self.filter, EnsembleFilter):
            return self._decoded(self.filter.states.copy()), self.filter.weights
        return self.sample(GAUSSIAN_DRAWS), np.full(GAUSSIAN_DRAWS, 1 / GAUSSIAN_DRAWS)

    def sample(self, count: int) -> Array:
        return self._decoded(self.filter.sample(self.random, count))

    def _decoded(self, points: Array) -> Array:
        if self._bounded:
            points[self.states :] = self.parameters.values(points[self.states :].T).T
        return points
