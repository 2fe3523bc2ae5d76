"""The filters that draw nothing, with a parameter set in each lane.

Each is a `forecast` over the steps to a row and an `analyse` of one row, compiled for one model's sizes. The
belief is the mean, and then the covariance's factors. No lane may branch, so one that has failed runs
on with its NaNs, and `analyse` gives NaN for it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from bayesid.compiler.cache import inlined
from bayesid.compiler.calling import offset, scratch_lanes
from bayesid.compiler.factors import (
    begin_gap,
    condition,
    condition_on_points,
    extend_gap,
    factorise,
    propagate,
    propagate_over_gap,
    room,
    variance_of,
)
from bayesid.compiler.lanes import Lanes, Pointer
from bayesid.compiler.runtime import copy
from bayesid.integrate.kernels import pointwise
from bayesid.integrate.layout import is_located, layout
from bayesid.likelihood.filters.ukf import centre, sigma_reach
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model

LARGEST_PATH_IN_LANES, LARGEST_BELIEF_IN_LANES = 50, 5  # states, with exact steps


class LaneFilter(NamedTuple):
    sources: tuple[Callable[[Model], str], ...]  # the model's functions that `build` takes
    build: Callable[..., tuple[Any, Any]]


def _one_path(model: Model, width: int, step: Any, log_density: Any) -> tuple[Any, Any]:
    per_step = layout(model).width

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, steps: int, h: float) -> None:
        for index in range(steps):
            step(belief, belief, parameters, offset(signals, index * per_step), h)

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        out = scratch_lanes(1, width)
        log_density(belief, parameters, signals, measured, out)
        return out[0]

    return forecast, analyse


def _extended(model: Model, width: int, linear_step: Any, linear_view: Any) -> tuple[Any, Any]:
    n, sources, columns = len(model.states), model.sources, len(model.observations)
    slopes, work_size, sensed_size = n * (n + sources), room(n, 2 * n + sources), columns * (2 + n)
    per_step, gap_size, is_euler = layout(model).width, 2 * n * n, model.stepping.scheme == "euler"

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, steps: int, h: float) -> None:
        jacobian, work = scratch_lanes(slopes, width), scratch_lanes(work_size, width)
        gap, spare = scratch_lanes(gap_size, width), scratch_lanes(gap_size, width)
        if is_euler:
            begin_gap(gap, n)
        for index in range(steps):
            linear_step(belief, parameters, offset(signals, index * per_step), h, jacobian)
            if is_euler:
                extend_gap(gap, jacobian, spare, n, sources, n + sources)
            else:
                propagate(offset(belief, n), jacobian, work, n, sources, n + sources)
        if is_euler and steps:
            propagate_over_gap(offset(belief, n), gap, work, n)

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        sensed, gain = scratch_lanes(sensed_size, width), scratch_lanes(n, width)
        linear_view(belief, parameters, signals, measured, sensed, offset(sensed, 2 * columns))
        return condition(belief, offset(belief, n), sensed, measured, gain, n, columns)

    return forecast, analyse


def _unscented(model: Model, width: int, step: Any, view: Any) -> tuple[Any, Any]:
    n, columns = len(model.states), len(model.observations)
    axes, size, sensed_size = n + model.sources, n + columns, 2 * columns
    reach, moved, seen_points = sigma_reach(axes), 2 * axes + 1, 2 * n + 1
    weight, stride = 0.5 / reach**2, seen_points + columns
    step_room, row_room, per_step = room(n, moved), room(size, stride), layout(model).width
    spreads_size, joint_size = columns * seen_points, size * size

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, steps: int, h: float) -> None:
        point, work = scratch_lanes(axes, width), scratch_lanes(step_room, width)
        for taken in range(steps):
            for index in range(moved):
                _sigma_point(point, belief, index, reach, n, axes)
                step(point, offset(point, n), parameters, offset(signals, taken * per_step), h)
                for i in range(n):
                    work[i * moved + index] = point[i]
                work[n * moved + index] = weight if index else 1.0 - 2 * axes * weight
            for i in range(n):
                belief[i] = centre(offset(work, i * moved), moved, weight)
            factorise(offset(belief, n), work, n, moved)

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        point, sensed = scratch_lanes(n, width), scratch_lanes(sensed_size, width)
        work, spreads = scratch_lanes(row_room, width), scratch_lanes(spreads_size, width)
        joint, weights = scratch_lanes(joint_size, width), offset(work, size * stride)
        for index in range(seen_points):
            _sigma_point(point, belief, index, reach, n, n)
            view(point, parameters, signals, measured, sensed)
            for column in range(columns):
                work[column * stride + index] = sensed[column]
                spreads[column * seen_points + index] = sensed[columns + column]
            for i in range(n):
                work[(columns + i) * stride + index] = point[i] - belief[i]
            weights[index] = weight if index else 1.0 - 2 * n * weight
        for column in range(columns):
            own = offset(spreads, column * seen_points)
            sensed[column] = centre(offset(work, column * stride), seen_points, weight)
            sensed[columns + column] = variance_of(centre(own, seen_points, weight))
            for index in range(seen_points):
                sensed[columns + column] += weights[index] * own[index] * own[index]
        return condition_on_points(
            belief, offset(belief, n), sensed, measured, work, joint, n, columns, seen_points
        )

    return forecast, analyse


@inlined
def _sigma_point(point: Pointer, belief: Pointer, index: int, reach: float, n: int, axes: int) -> None:
    """The state and then the noise. Point 0 is the mean, and the rest lie either side of it along each axis."""
    axis, side = (index - 1) // 2, reach if index % 2 else -reach
    copy(point, 0, belief, 0, n)
    for i in range(n, axes):
        point[i] = side if i == axis else 0.0
    if 0 <= axis < n:
        away = side * math.sqrt(belief[n + axis * n + axis])
        point[axis] += away
        for i in range(axis + 1, n):
            point[i] += away * belief[n + i * n + axis]


LANE_FILTERS = {
    "trajectory": LaneFilter((pointwise.step, pointwise.log_density), _one_path),
    "ekf": LaneFilter((pointwise.linear_step, pointwise.linear_view), _extended),
    "ukf": LaneFilter((pointwise.step, pointwise.view), _unscented),
}


def runs_in_lanes(model: Model, spec: Spec) -> bool:
    """Whether a batch has a parameter set in each lane. Otherwise members, or a matrix's columns, fill the lanes."""
    if model.code or model.has_moving_breaks or spec.filter_kind not in LANE_FILTERS:
        return False
    is_path = spec.filter_kind == "trajectory"
    if model.stepping.scheme == "exact":
        return len(model.states) <= (LARGEST_PATH_IN_LANES if is_path else LARGEST_BELIEF_IN_LANES)
    return is_path or not is_located(model)
