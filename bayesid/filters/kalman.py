"""The Kalman filter over exact steps, for the likelihood alone.

Where row after row has the same steps and the same columns, the covariance settles. From then on
the gains are kept and only the mean moves, at a cost of n² for n³, until a row differs.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy

from bayesid.arrays import Array
from bayesid.filters.base import BLEW_UP, INVALID_LAW, Trace, row_loop
from bayesid.filters.course import Course
from bayesid.filters.gaussian import GaussianFilter, variance_of
from bayesid.kernels import exact
from bayesid.kernels.cache import inlined, summing
from bayesid.kernels.calling import call
from bayesid.kernels.exponential import COVARIANCE, GAINS, TRANSITION
from bayesid.kernels.flow import LARGEST_STATE
from bayesid.kernels.lanes import aligned_zeros
from bayesid.kernels.library import kernel_address
from bayesid.kernels.matrices import RUN, get_run, product, set_run
from bayesid.model.equations import Model
from bayesid.settings import FilterSettings

SETTLED = 1e-9  # the relative change of every variance from one row to the next
CALM_ROWS = 2  # running, since a variance that swings stands still for a moment


class Settling(NamedTuple):
    """Each matrix is flat, with rows that are padded to `stride`."""

    n: int
    stride: int
    forcings: int
    terms: int
    room: int  # where the step's matrices begin, after the parameters
    is_steady: bool  # whether the sensors and their noise are
    mean: Array
    forecast: Array
    covariance: Array
    transition: Array
    spare: Array
    variances: Array  # the states' at the last row
    gains: Array  # a row for each column
    precisions: Array  # for each column: that of its innovation, and its density's constant
    calm: Array  # of one element: the rows for which the covariance has stood still
    sensed: Array
    prepare: int
    linearise: int


@inlined
def _repeats(course: Course, row: int) -> bool:
    first, count = course.first_step[row], course.first_step[row + 1] - course.first_step[row]
    same = row > 0 and first - course.first_step[row - 1] == count
    for step in range(first, first + count):
        same = same and course.step_signals[step, 0] == course.step_signals[step - count, 0]
    for column in range(course.measured.shape[1]):
        same = same and math.isnan(course.measured[row, column]) == math.isnan(
            course.measured[row - 1, column]
        )
    return same


@inlined
def _add_multiple(target: Array, first: int, factor: float, source: Array, start: int, stride: int) -> None:
    for j in range(0, stride, RUN):
        set_run(target, first + j, get_run(target, first + j) + factor * get_run(source, start + j))


@inlined
def forecast(belief: Settling, course: Course, trace: Trace, row: int) -> int:
    n, stride, work = belief.n, belief.stride, course.parameters[belief.room :]
    size, covariance = max(n, belief.forcings) * stride, belief.covariance
    transposed, noise = work[RUN + TRANSITION * size :], work[RUN + COVARIANCE * size :]
    if not (belief.is_steady and _repeats(course, row)):
        belief.calm[0] = 0
    for step in range(course.first_step[row], course.first_step[row + 1]):
        signals = course.step_signals[step]
        if work[0] != signals[0]:
            call(belief.prepare, (work, 1, 1, course.parameters, signals, 1, 0.0, work))
            for i in range(n):
                for j in range(n):
                    belief.transition[i * stride + j] = transposed[j * stride + i]
        product(belief.forecast, belief.mean, transposed, 1, n, stride, False)
        for k in range(belief.terms):
            for j in range(belief.forcings):
                start = RUN + (GAINS + k) * size + j * stride
                _add_multiple(belief.forecast, 0, signals[1 + k * belief.forcings + j], work, start, stride)
        for i in range(n):
            belief.mean[i] = belief.forecast[i]
        if belief.calm[0] < CALM_ROWS:
            product(belief.spare, covariance, transposed, n, n, stride, False)
            product(covariance, belief.transition, belief.spare, n, n, stride, True)
            for i in range(n):
                for j in range(i + 1):
                    covariance[i * stride + j] = covariance[j * stride + i] = (
                        covariance[i * stride + j] + noise[i * stride + j]
                    )
    for i in range(n):
        belief.forecast[i] = belief.mean[i]
        if not (abs(belief.mean[i]) < LARGEST_STATE and abs(covariance[i * stride + i]) < LARGEST_STATE**2):
            return BLEW_UP
    return 0


@summing
def _seen_change(sensor: Array, after: Array, before: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += sensor[i] * (after[i] - before[i])
    return total


@inlined
def _renew_gain(belief: Settling, column: int, sensor: Array, variance: float) -> bool:
    n, stride, gain, cross = belief.n, belief.stride, belief.gains[column], belief.spare
    for j in range(stride):
        cross[j] = 0.0
    for k in range(n):
        if sensor[k] != 0:
            _add_multiple(cross, 0, sensor[k], belief.covariance, k * stride, stride)
    for k in range(n):
        variance += sensor[k] * cross[k]
    precision = 1 / variance
    for i in range(n):
        gain[i] = cross[i] * precision
        _add_multiple(belief.covariance, i * stride, -gain[i], cross, 0, stride)
    belief.precisions[column, 0], belief.precisions[column, 1] = precision, math.log(2 * math.pi * variance)
    return 0 < variance < math.inf


@inlined
def analyse(belief: Settling, course: Course, trace: Trace, row: int) -> int:
    n, columns, sensed, is_moving = belief.n, len(belief.gains), belief.sensed, belief.calm[0] < CALM_ROWS
    signals = course.row_signals[row]
    call(belief.linearise, (belief.mean, 1, 1, course.parameters, signals, course.measured[row], sensed))
    total = course.log_jacobian[row]
    for column in range(columns):
        measured = course.gaussian_measured[row, column]
        if math.isnan(measured):
            continue
        if len(trace.predicted_mean):
            trace.predicted_mean[row, column] = sensed[column]
        sensor = sensed[2 * columns + column * n :]
        if is_moving and not _renew_gain(belief, column, sensor, variance_of(sensed[columns + column])):
            return INVALID_LAW
        innovation = measured - sensed[column] - _seen_change(sensor, belief.mean, belief.forecast, n)
        total -= 0.5 * (innovation * innovation * belief.precisions[column, 0] + belief.precisions[column, 1])
        _add_multiple(belief.mean, 0, innovation, belief.gains[column], 0, belief.stride)
    if is_moving:
        belief.calm[0] += 1
        for i in range(n):
            variance = belief.covariance[i * belief.stride + i]
            belief.calm[0] *= abs(variance - belief.variances[i]) <= SETTLED * variance
            belief.variances[i] = variance
    trace.log_likelihood[row] = total
    return 0 if math.isfinite(total) else INVALID_LAW


class SettlingKalmanFilter(GaussianFilter):
    """It keeps no moments, and predicts no variances. With sensors that are not linear it is an EKF."""

    kind = "ekf"
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, settings: FilterSettings, lagged: bool = False) -> None:
        super().__init__(model, settings, lagged)
        (n, forcings, terms), columns = exact.sizes(model), len(model.observations)
        stride = -(-n // RUN) * RUN
        mean, forecast = aligned_zeros((2, stride))
        covariance, transition, spare = aligned_zeros((3, n * stride))
        self._belief = Settling(
            n,
            stride,
            forcings,
            terms,
            len(model.parameters),
            _has_steady_sensors(model),
            mean,
            forecast,
            covariance,
            transition,
            spare,
            np.zeros(n),
            aligned_zeros((columns, stride)),
            np.zeros((columns, 2)),
            np.zeros(1, np.int64),
            np.zeros(columns * (2 + n)),
            kernel_address(model, "prepare"),
            kernel_address(model, "linearise"),
        )

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        belief, (mean, covariance) = self._belief, self.initial.moments(parameters)
        belief.mean[:], belief.covariance[:] = 0.0, 0.0  # a pass that failed may have left NaN in the padding
        belief.mean[: belief.n], belief.covariance.reshape(belief.n, -1)[:, : belief.n] = mean, covariance


def _has_steady_sensors(model: Model) -> bool:
    views = [law.family.centre_and_spread(*law.arguments) for law in model.observations.values()]
    slopes = [centre.diff(x) for centre, _ in views for x in centre.free_symbols & {*model.states}]
    parts = sympy.Tuple(*slopes, *(spread for _, spread in views))
    return model.is_linear(centre for centre, _ in views) and not parts.has(*model.states, *model.clock)
