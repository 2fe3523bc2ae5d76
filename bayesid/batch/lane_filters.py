"""The filters that draw nothing, with a parameter set in each lane.

Each is a `forecast` over one step and an `analyse` of one row, compiled for one model's sizes. The
belief is the mean, and then the covariance by rows. No lane may branch, so one that has failed runs
on with its NaNs, and `analyse` gives NaN for it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from bayesid.filters.gaussian import SINGULAR, log_normal_density
from bayesid.filters.ukf import sigma_reach
from bayesid.kernels import pointwise
from bayesid.kernels.cache import inlined
from bayesid.kernels.calling import offset, scratch_lanes
from bayesid.kernels.lanes import Lanes, Pointer, where
from bayesid.kernels.runtime import copy, propagate
from bayesid.model.equations import Model


class LaneFilter(NamedTuple):
    sources: tuple[Callable[[Model], str], ...]  # the model's functions that `build` takes
    build: Callable[..., tuple[Any, Any]]


def _one_path(model: Model, width: int, step: Any, log_density: Any) -> tuple[Any, Any]:
    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, h: float) -> None:
        step(belief, belief, parameters, signals, h)

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        out = scratch_lanes(1, width)
        log_density(belief, parameters, signals, measured, out)
        return out[0]

    return forecast, analyse


def _extended(model: Model, width: int, linear_step: Any, linear_view: Any) -> tuple[Any, Any]:
    n, sources, columns = len(model.states), model.sources, len(model.observations)
    square, slopes, size = n * n, n * (n + sources), n + columns
    sensed_size, sensor_size, joint_size = 2 * columns, columns * n, size * size

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, h: float) -> None:
        jacobian, work = scratch_lanes(slopes, width), scratch_lanes(square, width)
        linear_step(belief, parameters, signals, h, jacobian)
        propagate(offset(belief, n), jacobian, work, n, sources, n + sources)

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        sensed, sensor = scratch_lanes(sensed_size, width), scratch_lanes(sensor_size, width)
        joint = scratch_lanes(joint_size, width)
        linear_view(belief, parameters, signals, measured, sensed, sensor)
        for column in range(columns):
            sensed[columns + column] = _variance_of(sensed[columns + column])
            own = (n + column) * size
            for other in range(n + column + 1):  # H P, then H P Hᵀ
                total = 0.0
                for k in range(n):
                    right = belief[n + other * n + k] if other < n else joint[other * size + k]
                    total += sensor[column * n + k] * right
                joint[own + other] = total
        return _condition(belief, sensed, joint, measured, n, columns)

    return forecast, analyse


def _unscented(model: Model, width: int, step: Any, view: Any) -> tuple[Any, Any]:
    """Sums run over each point's offset from the central one, so that a precise state loses no digits."""
    n, columns = len(model.states), len(model.observations)
    axes, size = n + model.sources, n + columns
    reach = sigma_reach(axes)
    weight = 0.5 / reach**2
    square, sensed_size, joint_size = n * n, 2 * columns, size * size

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, h: float) -> None:
        root, point = scratch_lanes(square, width), scratch_lanes(axes, width)
        central, shift = scratch_lanes(n, width), scratch_lanes(n, width)
        covariance = offset(belief, n)
        _square_root(covariance, root, n)
        _clear(covariance, square)
        _clear(shift, n)
        for index in range(2 * axes + 1):
            _sigma_point(point, belief, root, index, reach, n, axes)
            step(point, offset(point, n), parameters, signals, h)
            if index == 0:
                copy(central, 0, point, 0, n)
            for i in range(n):
                point[i] -= central[i]
                shift[i] += weight * point[i]
                for j in range(i + 1):
                    covariance[i * n + j] += weight * point[i] * point[j]
        for i in range(n):
            belief[i] = central[i] + shift[i]
            for j in range(i + 1):
                covariance[j * n + i] = covariance[i * n + j] = covariance[i * n + j] - shift[i] * shift[j]

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        root, point = scratch_lanes(square, width), scratch_lanes(n, width)
        seen, central = scratch_lanes(sensed_size, width), scratch_lanes(sensed_size, width)
        sensed, squares = scratch_lanes(sensed_size, width), scratch_lanes(columns, width)
        joint = scratch_lanes(joint_size, width)
        _square_root(offset(belief, n), root, n)
        _clear(sensed, sensed_size)
        _clear(squares, columns)
        _clear(joint, joint_size)
        for index in range(2 * n + 1):
            _sigma_point(point, belief, root, index, reach, n, n)
            view(point, parameters, signals, measured, seen)
            if index == 0:
                copy(central, 0, seen, 0, sensed_size)
            for k in range(sensed_size):
                seen[k] -= central[k]
                sensed[k] += weight * seen[k]
            for column in range(columns):
                squares[column] += weight * seen[columns + column] * seen[columns + column]
                for other in range(n + column + 1):
                    away = point[other] - belief[other] if other < n else seen[other - n]
                    joint[(n + column) * size + other] += weight * seen[column] * away
        for column in range(columns):
            for other in range(column + 1):
                joint[(n + column) * size + n + other] -= sensed[column] * sensed[other]
        for column in range(columns):
            shift = sensed[columns + column]
            sensed[column] += central[column]
            sensed[columns + column] = _variance_of(central[columns + column] + shift)
            sensed[columns + column] += squares[column] - shift * shift
        return _condition(belief, sensed, joint, measured, n, columns)

    return forecast, analyse


@inlined
def _clear(values: Pointer, count: int) -> None:
    for index in range(count):
        values[index] = 0.0


@inlined
def _variance_of(sd: Lanes) -> Lanes:
    return where(sd >= 0.0, sd * sd, math.nan)


@inlined
def _square_root(covariance: Pointer, root: Pointer, n: int) -> None:
    """Cholesky's factor, with a zero column for each direction that has no variance."""
    _clear(root, n * n)
    for j in range(n):
        for i in range(j, n):
            remainder = covariance[i * n + j]
            for k in range(j):
                remainder -= root[i * n + k] * root[j * n + k]
            root[i * n + j] = remainder
        pivot = root[j * n + j]
        scale = where(pivot > SINGULAR * math.fabs(covariance[j * n + j]), 1.0 / math.sqrt(pivot), 0.0)
        for i in range(j, n):
            root[i * n + j] *= scale


@inlined
def _sigma_point(
    point: Pointer, mean: Pointer, root: Pointer, index: int, reach: float, n: int, axes: int
) -> None:
    """The state and then the noise. Point 0 is the mean, and the rest lie either side of it along each axis."""
    axis, side = (index - 1) // 2, reach if index % 2 else -reach
    for i in range(n):
        point[i] = mean[i] + side * root[i * n + axis] if 0 <= axis < n else mean[i]
    for i in range(n, axes):
        point[i] = side if i == axis else 0.0


@inlined
def _condition(
    belief: Pointer, sensed: Pointer, joint: Pointer, measured: Pointer, n: int, columns: int
) -> Lanes:
    """Condition on one column at a time, as `filters.gaussian.condition` does.

    `sensed` has the centres and then the noise variances. The rows of `joint` after the first n have
    each centre's covariance with the states and with the centres up to its own.
    """
    size, log_likelihood = n + columns, 0.0
    for column in range(columns - 1, -1, -1):
        if math.isnan(measured[column]):
            continue
        own = (n + column) * size
        innovation, variance = (
            measured[column] - sensed[column],
            joint[own + n + column] + sensed[columns + column],
        )
        log_likelihood += log_normal_density(innovation, variance)
        for i in range(n):
            gain = joint[own + i] / variance
            belief[i] += gain * innovation
            for j in range(i + 1):
                belief[n + j * n + i] = belief[n + i * n + j] = belief[n + i * n + j] - gain * joint[own + j]
        for other in range(column):
            gain = joint[own + n + other] / variance
            sensed[other] += gain * innovation
            for j in range(n + other + 1):
                joint[(n + other) * size + j] -= gain * joint[own + j]
    return log_likelihood


LANE_FILTERS = {
    "pf": LaneFilter((pointwise.step, pointwise.log_density), _one_path),
    "ekf": LaneFilter((pointwise.linear_step, pointwise.linear_view), _extended),
    "ukf": LaneFilter((pointwise.step, pointwise.view), _unscented),
}
