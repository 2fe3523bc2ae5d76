"""The unscented Kalman filter (Julier and Uhlmann).

At every step, sigma points over the n states and r noise sources go through the full model, and
their weighted mean and covariance are the new belief. They lie √max(3, n + r) sds from the mean
along each axis: that matches a Gaussian's fourth moment where it can, and never gives a negative
weight, so the covariance stays positive.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.factors import condition_on_points, factorise, variance_of
from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import Lanes, Pointer, padded
from bayesid.compiler.runtime import copy
from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.library import kernel_address
from bayesid.likelihood.filters.base import Trace, row_loop
from bayesid.likelihood.filters.gaussian import Gaussian, GaussianFilter, check_finite, note_row
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


class SigmaPoints(NamedTuple):
    """The UKF's belief, with its sigma points and the addresses of the model's kernels.

    Point 0 is the mean. Points 2k + 1 and 2k + 2 lie either side of it along axis k, a state or a noise source.
    """

    gaussian: Gaussian
    points: Array  # rows: the states, then each column's centre, then each column's spread
    noise: Array
    weights: Array
    radius: float
    root: Array  # Cholesky's factor
    sensed: Array  # each column's centre, then the variance of each one's noise
    joint: Array
    advance: int
    observe: int


def sigma_radius(axes: int) -> float:
    """The sigma points' distance from the mean, in sds: √max(3, axes).

    It is rounded up to a float32, since the kernels take noise in that.
    """
    return float(np.nextafter(np.float32(math.sqrt(max(3, axes))), np.float32(np.inf)))


@inlined
def centre(values: Pointer, count: int, weight: float) -> Lanes:
    """Subtract the sigma points' mean, and return it. All but the first have the same `weight`.

    It is summed from the first, so that it loses no digits.
    """
    shift = 0.0
    for index in range(1, count):
        shift += weight * (values[index] - values[0])
    mean = values[0] + shift
    for index in range(count):
        values[index] -= mean
    return mean


@inlined
def _place_points(belief: SigmaPoints) -> None:
    """Set the sigma points' states from the mean and the Cholesky factor of the covariance."""
    moments, points, root = belief.gaussian.moments, belief.points, belief.root
    for axis in range(len(root)):
        root[axis, axis] = math.sqrt(moments[1 + axis, axis])
        for i in range(axis + 1, len(root)):
            root[i, axis] = moments[1 + i, axis] * root[axis, axis]
    for i in range(len(root)):
        for point in range(len(belief.weights)):
            points[i, point] = moments[0, i]
        for axis in range(i + 1):
            points[i, 2 * axis + 1] += belief.radius * root[i, axis]
            points[i, 2 * axis + 2] -= belief.radius * root[i, axis]


@inlined
def _variance(deviations: Array, weights: Array) -> float:
    total = 0.0
    for point in range(len(weights)):
        total += weights[point] * deviations[point] * deviations[point]
    return total


@inlined
def _carry_lag(belief: SigmaPoints, lag: Array) -> None:
    """Carry the covariance with the marked state over the step just taken.

    That is lag ← D L⁻¹ lag, where D L⁻¹ is the step's Jacobian as the sigma points have measured it.
    """
    points, root, whitened = belief.points, belief.root, belief.gaussian.work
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
            lag[i, j] = total / (2 * belief.radius)


@inlined
def forecast(belief: SigmaPoints, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Move the belief to a row, by an unscented transform of each step."""
    (moments, factors, work), points, weights = belief.gaussian, belief.points, belief.weights
    n, count, h = moments.shape[1], len(weights), record.step_size[row]
    for step in range(record.first_step[row], record.first_step[row + 1]):
        _place_points(belief)
        signals = record.step_signals[step]
        call(
            belief.advance,
            (points, points.shape[1], count, record.parameters, signals, 1, h, belief.noise),
        )
        for i in range(n):
            moments[0, i] = centre(points[i], count, weights[1])
            copy(work, i * count, points[i], 0, count)
        copy(work, n * count, weights, 0, count)
        factorise(factors, work, n, count)
        if len(moments) > 1 + n:
            _carry_lag(belief, moments[1 + n :])
    return check_finite(moments)


@inlined
def analyse(belief: SigmaPoints, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Condition the belief on a row, by the sigma points' joint covariance of the observations and the state."""
    (moments, factors, work), points, weights, sensed = (
        belief.gaussian,
        belief.points,
        belief.weights,
        belief.sensed,
    )
    n, columns, count = len(belief.root), record.measured.shape[1], len(weights)
    signals, width = record.row_signals[row], count + columns
    _place_points(belief)
    call(
        belief.observe,
        (points, points.shape[1], count, record.parameters, signals, record.measured[row], points[n]),
    )
    for column in range(columns):
        centres, spreads = points[n + column], points[n + columns + column]
        sensed[column] = centre(centres, count, weights[1])
        spread = centre(spreads, count, weights[1])
        sensed[columns + column] = variance_of(spread) + _variance(spreads, weights)
        copy(work, column * width, centres, 0, count)
        if len(trace.predicted_mean):
            trace.predicted_mean[row, column] = sensed[column]
            trace.predicted_variance[row, column] = _variance(centres, weights) + sensed[columns + column]
    for i in range(n):
        centre(points[i], count, weights[1])
        copy(work, (columns + i) * width, points[i], 0, count)
    copy(work, (columns + n) * width, weights, 0, count)
    measured = record.gaussian_measured[row]
    found = condition_on_points(moments[0], factors, sensed, measured, work, belief.joint, n, columns, count)
    return note_row(record, trace, row, found)


class UnscentedKalmanFilter(GaussianFilter):
    """The UKF, whose sigma points span the process noise as well as the state."""

    kind, title = "ukf", "UKF"
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        n, axes = len(model.states), len(model.states) + model.sources
        radius = sigma_radius(axes)
        weights = np.array([1 - axes / radius**2, *[0.5 / radius**2] * (2 * axes)])
        noise = np.zeros((model.sources, padded(len(weights))), np.float32)
        noise[:, 1 + 2 * n : len(weights)] = np.kron(np.eye(model.sources), [radius, -radius])
        self._belief = SigmaPoints(
            self._gaussian,
            np.zeros((n + 2 * len(model.observations), noise.shape[1])),
            noise,
            weights,
            radius,
            np.zeros((n, n)),
            np.zeros(2 * len(model.observations)),
            np.zeros((n + len(model.observations)) ** 2),
            kernel_address(model, "advance"),
            kernel_address(model, "observe"),
        )
