"""The unscented Kalman filter (Julier and Uhlmann).

At every step, sigma points over the n states and r noise sources go through the full model, and
their weighted mean and covariance are the new belief. They lie √max(3, n + r) sds from the mean
along each axis: that matches a Gaussian's fourth moment where it can, and never gives a negative
weight, so the covariance stays positive.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.arrays import Array
from bayesid.filters.base import Trace, row_loop
from bayesid.filters.course import Course
from bayesid.filters.gaussian import (
    Gaussian,
    GaussianFilter,
    check_finite,
    condition,
    fill_state_block,
    square_root,
    variance_of,
)
from bayesid.kernels.cache import inlined
from bayesid.kernels.calling import call
from bayesid.kernels.lanes import padded
from bayesid.kernels.library import kernel_address
from bayesid.model.equations import Model
from bayesid.settings import FilterSettings


class SigmaPoints(NamedTuple):
    """Point 0 is the mean. Points 2k + 1 and 2k + 2 lie either side of it along axis k."""

    gaussian: Gaussian
    points: Array  # rows: the states, then each column's centre, then each column's spread
    noise: Array
    weights: Array
    reach: float
    root: Array
    advance: int
    observe: int


def sigma_reach(axes: int) -> float:
    """In sds. The kernels take noise as float32, so it must be exact in that."""
    return float(np.nextafter(np.float32(math.sqrt(max(3, axes))), np.float32(np.inf)))


@inlined
def _place_points(belief: SigmaPoints) -> None:
    moments, points, root = belief.gaussian.moments, belief.points, belief.root
    square_root(moments[1:], root)
    for i in range(len(root)):
        for point in range(len(belief.weights)):
            points[i, point] = moments[0, i]
        for axis in range(i + 1):
            points[i, 2 * axis + 1] += belief.reach * root[i, axis]
            points[i, 2 * axis + 2] -= belief.reach * root[i, axis]


@inlined
def _centre(values: Array, weights: Array) -> float:
    """Subtract the weighted mean from `values`, and return it."""
    shift = 0.0
    for point in range(1, len(weights)):
        shift += weights[point] * (values[point] - values[0])
    mean = values[0] + shift
    for point in range(len(weights)):
        values[point] -= mean
    return mean


@inlined
def _covariance(left: Array, right: Array, weights: Array) -> float:
    total = 0.0
    for point in range(len(weights)):
        total += weights[point] * left[point] * right[point]
    return total


@inlined
def _carry_lag(belief: SigmaPoints, lag: Array) -> None:
    """lag ← D L⁻¹ lag, where D L⁻¹ is the slope of the step that the points have just measured."""
    points, root, whitened = belief.points, belief.root, belief.gaussian.joint_mean
    n = len(root)
    for j in range(n):
        for i in range(n):
            remainder = lag[i, j]
            for axis in range(i):
                remainder -= root[i, axis] * whitened[axis]
            whitened[i] = remainder / root[i, i] if root[i, i] > 0 else 0.0
        for i in range(n):
            total = 0.0
            for axis in range(n):
                total += (points[i, 2 * axis + 1] - points[i, 2 * axis + 2]) * whitened[axis]
            lag[i, j] = total / (2 * belief.reach)


@inlined
def forecast(belief: SigmaPoints, course: Course, trace: Trace, row: int) -> int:
    moments, points, weights = belief.gaussian.moments, belief.points, belief.weights
    n, h = moments.shape[1], course.step_size[row]
    for step in range(course.first_step[row], course.first_step[row + 1]):
        _place_points(belief)
        signals = course.step_signals[step]
        call(
            belief.advance,
            (points, points.shape[1], len(weights), course.parameters, signals, 1, h, belief.noise),
        )
        for i in range(n):
            moments[0, i] = _centre(points[i], weights)
            for j in range(i + 1):
                moments[1 + i, j] = moments[1 + j, i] = _covariance(points[i], points[j], weights)
        if len(moments) > 1 + n:
            _carry_lag(belief, moments[1 + n :])
    return check_finite(moments)


@inlined
def analyse(belief: SigmaPoints, course: Course, trace: Trace, row: int) -> int:
    _, mean, covariance, noise_variance = belief.gaussian
    points, weights = belief.points, belief.weights
    n, size, stride = len(belief.root), len(mean), points.shape[1]
    _place_points(belief)
    call(
        belief.observe,
        (
            points,
            stride,
            len(weights),
            course.parameters,
            course.row_signals[row],
            course.measured[row],
            points[n],
        ),
    )
    fill_state_block(belief.gaussian)
    for i in range(n):
        _centre(points[i], weights)
    for own in range(n, size):
        mean[own] = _centre(points[own], weights)
        spreads = points[size + own - n]
        typical = _centre(spreads, weights)
        noise_variance[own - n] = variance_of(typical) + _covariance(spreads, spreads, weights)
        for other in range(own + 1):
            covariance[own, other] = _covariance(points[own], points[other], weights)
    return condition(belief.gaussian, course, trace, row)


class UnscentedKalmanFilter(GaussianFilter):
    kind = "ukf"
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, settings: FilterSettings, lagged: bool = False) -> None:
        super().__init__(model, settings, lagged)
        n, axes = len(model.states), len(model.states) + model.sources
        reach = sigma_reach(axes)
        weights = np.array([1 - axes / reach**2, *[0.5 / reach**2] * (2 * axes)])
        noise = np.zeros((model.sources, padded(len(weights))), np.float32)
        noise[:, 1 + 2 * n : len(weights)] = np.kron(np.eye(model.sources), [reach, -reach])
        self._belief = SigmaPoints(
            self._gaussian,
            np.zeros((n + 2 * len(model.observations), noise.shape[1])),
            noise,
            weights,
            reach,
            np.zeros((n, n)),
            kernel_address(model, "advance"),
            kernel_address(model, "observe"),
        )
