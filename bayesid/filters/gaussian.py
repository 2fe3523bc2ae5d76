"""What the EKF and UKF share: a Gaussian belief, and conditioning it on a row."""

import math
from typing import NamedTuple

import numpy as np

from bayesid.arrays import Array
from bayesid.filters.base import BLEW_UP, INVALID_LAW, Filter, Trace, cause_of
from bayesid.filters.course import Course
from bayesid.kernels.cache import compiled, inlined
from bayesid.kernels.flow import LARGEST_STATE
from bayesid.model.equations import Model
from bayesid.settings import FilterSettings

SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding


class Gaussian(NamedTuple):
    moments: Array  # rows: the mean, the covariance, and if lagged the covariance with the marked state
    joint_mean: Array  # of the states, then each column's centre
    joint_covariance: Array
    noise_variance: Array  # of each column about its centre


class GaussianFilter(Filter):
    def __init__(self, model: Model, settings: FilterSettings, lagged: bool = False) -> None:
        super().__init__(model, settings, lagged)
        n, columns = len(model.states), len(model.observations)
        self._gaussian = Gaussian(
            np.zeros((1 + (2 if lagged else 1) * n, n)),
            np.zeros(n + columns),
            np.zeros((n + columns, n + columns)),
            np.zeros(columns),
        )
        self._mean, self._covariance, self._lag = np.split(self._gaussian.moments, [1, 1 + n])
        self._at_start: tuple[Array, Array] | None = None

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        if self._at_start is None or self.initial.has_parameters:
            self._at_start = self.initial.moments(parameters)
        self._mean[0], self._covariance[:] = self._at_start

    def place(self, mean: Array, covariance: Array) -> None:
        self._mean[0], self._covariance[:] = mean, covariance

    def moments(self) -> tuple[Array, Array]:
        return self._mean[0].copy(), self._covariance.copy()

    def mark(self) -> None:
        self._marked = self.moments()
        self._lag[:] = self._covariance

    def lag_covariance(self) -> tuple[Array, Array, Array]:
        return *self._marked, self._lag.copy()

    def sample(self, random: np.random.Generator, count: int) -> Array:
        return gaussian_points(*self.moments(), random.standard_normal((len(self._covariance), count)))


def gaussian_points(mean: Array, covariance: Array, normals: Array) -> Array:
    """States × points, from standard normals of that shape."""
    root = np.empty(covariance.shape)
    square_root(np.ascontiguousarray(covariance), root)
    return mean[:, None] + root @ normals


@compiled
def square_root(covariance: Array, root: Array) -> None:
    """Cholesky's factor, with a zero column for each direction that has no variance.

    Covariances are singular whenever part of the initial state is known exactly.
    """
    n = len(root)
    for j in range(n):
        for i in range(n):
            remainder = covariance[i, j] if i >= j else 0.0
            for k in range(j if i >= j else 0):
                remainder -= root[i, k] * root[j, k]
            root[i, j] = remainder
        pivot = root[j, j]
        scale = 1 / math.sqrt(pivot) if pivot > SINGULAR * covariance[j, j] and pivot > 0 else 0.0
        for i in range(j, n):
            root[i, j] *= scale


@inlined
def log_normal_density(deviation: float, variance: float) -> float:
    return -0.5 * (deviation * deviation / variance + math.log(2 * math.pi * variance))


@inlined
def check_finite(moments: Array) -> int:
    for i in range(moments.shape[1]):
        if not (abs(moments[0, i]) < LARGEST_STATE and abs(moments[1 + i, i]) < LARGEST_STATE**2):
            return int(cause_of(moments[0, i], BLEW_UP))
    return 0


@inlined
def condition(gaussian: Gaussian, course: Course, trace: Trace, row: int) -> int:
    """Condition the joint Gaussian of states and centres on the row, and keep the states' part.

    The columns' errors are independent, so taking them one at a time is exact. It needs no matrix
    inverse, and a missing value is simply passed over.
    """
    moments, mean, covariance, noise_variance = gaussian
    n, size = moments.shape[1], len(mean)
    if len(trace.predicted_mean):
        for own in range(n, size):
            trace.predicted_mean[row, own - n] = mean[own]
            trace.predicted_variance[row, own - n] = covariance[own, own] + noise_variance[own - n]
    log_likelihood = course.log_jacobian[row]
    for own in range(size - 1, n - 1, -1):  # from the last, so that what remains is always a leading block
        measured = course.gaussian_measured[row, own - n]
        if math.isnan(measured):
            continue
        innovation, variance = measured - mean[own], covariance[own, own] + noise_variance[own - n]
        if not (variance > 0 and math.isfinite(innovation + variance)):
            return INVALID_LAW
        log_likelihood += log_normal_density(innovation, variance)
        for i in range(own):
            gain = covariance[own, i] / variance
            mean[i] += gain * innovation
            for j in range(i + 1):
                covariance[i, j] -= gain * covariance[own, j]
    for i in range(n):
        moments[0, i] = mean[i]
        for j in range(i + 1):
            moments[1 + i, j] = moments[1 + j, i] = covariance[i, j]
    trace.log_likelihood[row] = log_likelihood
    return 0


@inlined
def fill_state_block(gaussian: Gaussian) -> None:
    """Copy the belief into the joint Gaussian. Only the joint covariance's lower triangle is ever read."""
    for i in range(gaussian.moments.shape[1]):
        gaussian.joint_mean[i] = gaussian.moments[0, i]
        for j in range(i + 1):
            gaussian.joint_covariance[i, j] = gaussian.moments[1 + i, j]


@inlined
def variance_of(sd: float) -> float:
    return sd * sd if sd >= 0 else math.nan
