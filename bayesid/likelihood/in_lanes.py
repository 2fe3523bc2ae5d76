"""The trajectory, the EKF and the UKF, compiled with a parameter set in each SIMD lane.

Each is a `forecast` over the steps to a row and an `analyse` of one row, written for one model's sizes. `lane_kernel`
joins the two into one function, which takes a pack of parameter sets after another through all of a study's records.
The same filters in `filters/` cannot serve: they are compiled once for all models, and take one set at a time.

The belief is the mean, and then the covariance's factors. No lane may branch, so one that has failed runs on with its
NaNs, and `analyse` gives NaN for it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import NARROW, WIDTH, Lanes, Pointer, load_some, spread, store, where
from bayesid.compiler.linking import define
from bayesid.compiler.runtime import copy
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import BLEW_UP, IMPOSSIBLE, INVALID_LAW, cause_of
from bayesid.integrate.kernels import pointwise
from bayesid.integrate.kernels.pointwise import memory
from bayesid.integrate.layout import is_straight_line, layout, uses_adaptive_integrator
from bayesid.likelihood.filters.policy import BATCHES
from bayesid.likelihood.filters.ukf import centre, sigma_radius
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


class LaneFilter(NamedTuple):
    """The recipe for a filter in lanes: `build` makes its `forecast` and `analyse` from the model's functions."""

    sources: tuple[Callable[[Model], str], ...]  # each writes the source of a function that `build` takes
    build: Callable[..., tuple[Any, Any]]


def _trajectory(model: Model, width: int, step: Any, log_density: Any) -> tuple[Any, Any]:
    """The `forecast` and `analyse` of a model without noise, whose belief is its state."""
    per_step = layout(model).width

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, steps: int, h: float) -> None:
        for index in range(steps):
            step(belief, belief, parameters, offset(signals, index * per_step), h)

    def analyse(belief: Pointer, parameters: Pointer, signals: Pointer, measured: Pointer) -> Lanes:
        out = scratch_lanes(1, width)
        log_density(belief, parameters, signals, measured, out)
        return out[0]

    return forecast, analyse


def _extended(model: Model, width: int, linear_step: Any, linear_observe: Any) -> tuple[Any, Any]:
    """The `forecast` and `analyse` of the extended Kalman filter.

    Euler's steps are first accumulated over the gap between two rows, so that the factors are updated once.
    """
    n, sources, columns = len(model.states), model.sources, len(model.observations)
    jacobian_size, work_size, sensed_size = n * (n + sources), room(n, 2 * n + sources), columns * (2 + n)
    per_step, gap_size, is_euler = layout(model).width, 2 * n * n, model.stepping.scheme == "euler"

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, steps: int, h: float) -> None:
        jacobian, work = scratch_lanes(jacobian_size, width), scratch_lanes(work_size, width)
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
        linear_observe(belief, parameters, signals, measured, sensed, offset(sensed, 2 * columns))
        return condition(belief, offset(belief, n), sensed, measured, gain, n, columns)

    return forecast, analyse


def _unscented(model: Model, width: int, step: Any, observe: Any) -> tuple[Any, Any]:
    """The `forecast` and `analyse` of the unscented Kalman filter, which takes its sigma points one at a time."""
    n, columns = len(model.states), len(model.observations)
    axes, size, sensed_size = n + model.sources, n + columns, 2 * columns
    radius, moved, seen_points = sigma_radius(axes), 2 * axes + 1, 2 * n + 1
    weight, stride = 0.5 / radius**2, seen_points + columns
    step_room, row_room, per_step = room(n, moved), room(size, stride), layout(model).width
    spreads_size, joint_size = columns * seen_points, size * size

    def forecast(belief: Pointer, parameters: Pointer, signals: Pointer, steps: int, h: float) -> None:
        point, work = scratch_lanes(axes, width), scratch_lanes(step_room, width)
        for taken in range(steps):
            for index in range(moved):
                _sigma_point(point, belief, index, radius, n, axes)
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
            _sigma_point(point, belief, index, radius, n, n)
            observe(point, parameters, signals, measured, sensed)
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
def _sigma_point(point: Pointer, belief: Pointer, index: int, radius: float, n: int, axes: int) -> None:
    """Write one sigma point: its state and then its noise.

    Point 0 is the mean, and the rest lie either side of it along each axis.
    """
    axis, side = (index - 1) // 2, radius if index % 2 else -radius
    copy(point, 0, belief, 0, n)
    for i in range(n, axes):
        point[i] = side if i == axis else 0.0
    if 0 <= axis < n:
        away = side * math.sqrt(belief[n + axis * n + axis])
        point[axis] += away
        for i in range(axis + 1, n):
            point[i] += away * belief[n + i * n + axis]


LANE_FILTERS = {
    "trajectory": LaneFilter((pointwise.step, pointwise.log_density), _trajectory),
    "ekf": LaneFilter((pointwise.linear_step, pointwise.linear_observe), _extended),
    "ukf": LaneFilter((pointwise.step, pointwise.observe), _unscented),
}


def runs_in_lanes(model: Model, spec: Spec) -> bool:
    """Whether a batch has a parameter set in each lane. Otherwise members, or a matrix's columns, fill the lanes."""
    if (
        model.code
        or model.program
        or model.is_large
        or model.has_moving_breaks
        or spec.filter_kind not in LANE_FILTERS
    ):
        return False
    is_path = spec.filter_kind == "trajectory"
    if model.stepping.scheme == "exact":
        return len(model.states) <= (
            BATCHES.largest_path_in_lanes if is_path else BATCHES.largest_belief_in_lanes
        )
    return is_path or not uses_adaptive_integrator(model)


def lane_width(model: Model, kind: str) -> int:
    """The number of parameter sets in a pack: enough lanes to hide a multiply-add's latency.

    A covariance has more to do meanwhile than a trajectory has, and so needs fewer.
    """
    if not is_straight_line(model):
        return NARROW
    return WIDTH if kind == "trajectory" else WIDTH // 2 if len(model.states) <= 2 else WIDTH // 4


@functools.lru_cache(8)
def lane_kernel(model: Model, kind: str) -> Any:
    """The compiled filter of a model, which takes the arguments in `_row_loop`.

    `sets`, `initial` and `out` are quantities × records × `stride`. `out` gets log-likelihoods, then causes.
    """
    functions = (define(source(model)) for source in LANE_FILTERS[kind].sources)
    parts = LANE_FILTERS[kind].build(model, lane_width(model, kind), *functions)
    return compiled(_row_loop(model, kind, *map(inlined, parts)))


def _row_loop(model: Model, kind: str, forecast: Any, analyse: Any) -> Any:
    """The kernel before it is compiled: a loop over packs of sets, and over the rows of each pack's record."""
    n, width, parameter_count = len(model.states), lane_width(model, kind), len(model.parameters)
    belief_size, bad_row = (n, IMPOSSIBLE) if kind == "trajectory" else (n + n * n, INVALID_LAW)
    columns, signals = len(model.observations), len(model.signals)
    per_step, parameter_room = layout(model).width, parameter_count + memory(model)

    def kernel(
        sets: Pointer,
        initial: Pointer,
        out: Pointer,
        records: int,
        stride: int,
        first_row: Pointer,
        last_row: Pointer,
        first_step: Pointer,
        step_size: Pointer,
        step_signals: Pointer,
        row_signals: Pointer,
        measured: Pointer,
    ) -> None:
        parameters, belief = scratch_lanes(parameter_room, width), scratch_lanes(belief_size, width)
        for first in range(0, records * stride, width):
            for index in range(parameter_count):
                parameters[index] = load_some(sets, index * records * stride + first, width)
            for index in range(parameter_count, parameter_room):
                parameters[index] = spread(0.0, width)
            for index in range(belief_size):
                belief[index] = load_some(initial, index * records * stride + first, width)
            total = cause = spread(0.0, width)
            for row in range(first_row[first // stride], last_row[first // stride]):
                step, steps = first_step[row], first_step[row + 1] - first_step[row]
                forecast(belief, parameters, offset(step_signals, step * per_step), steps, step_size[row])
                size = math.fabs(belief[0])
                for i in range(1, n):
                    size += math.fabs(belief[i])
                for i in range(n, belief_size, n + 1):
                    size += math.fabs(belief[i]) * (1 / LARGEST_STATE)
                total += analyse(
                    belief, parameters, offset(row_signals, row * signals), offset(measured, row * columns)
                )
                failure = where(
                    size < LARGEST_STATE,
                    where(math.fabs(total) < math.inf, 0.0, bad_row),
                    cause_of(belief[0], BLEW_UP),
                )
                cause = where(cause > 0.0, cause, failure)
            store(out, first, where(cause > 0.0, -math.inf, total))
            store(out, records * stride + first, cause)

    return kernel
