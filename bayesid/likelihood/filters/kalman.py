"""The Kalman filter over the exact steps of a linear model, which keeps its steady-state gains.

Where row after row has the same steps and the same columns, the covariance reaches a steady state. From then on the
gains are kept and only the mean moves, at a cost of n² for n³, until a row differs.

It has its own Kalman update, on the covariance itself, since those products are faster than the factors of `ekf.py`.
But such an update can cancel. That is watched for, and the rows where it happens, as after a vague start, go to the
filter of `differenced.py`, which keeps factors.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.exponential import COVARIANCE, GAINS, TRANSITION
from bayesid.compiler.factors import variance_of
from bayesid.compiler.functions import inlined, summing
from bayesid.compiler.lanes import aligned_zeros
from bayesid.compiler.matrices import RUN, get_run, product, set_run
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import BLEW_UP, INVALID_LAW
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels import exact
from bayesid.integrate.kernels.library import kernel_address
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Trace, row_loop
from bayesid.likelihood.filters.differenced import DifferencedKalmanFilter
from bayesid.likelihood.filters.gaussian import GaussianFilter
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model

# The covariance is steady once no variance has changed by more than this share, in so many rows running. One row
# would not do, since a variance that swings stands still for a moment.
STEADY_TOLERANCE, STEADY_ROWS = 1e-9, 2
# The limit beyond which the update has lost too many digits. It is on the largest term in an innovation's variance
# over that variance, times the rows so far.
MOST_CANCELLING = 1e10
CANCELLED = -1  # a cause of failure that never leaves this file


class KalmanBelief(NamedTuple):
    """The mean, the covariance and the gains, with all that tells whether they are steady.

    Each matrix is flat, with rows that are padded to `stride`.
    """

    n: int
    stride: int
    forcings: int
    terms: int
    room: int  # where the step's matrices begin, after the parameters
    constant_sensors: bool  # otherwise there is no steady state
    mean: Array
    forecast: Array
    covariance: Array
    transition: Array
    spare: Array
    variances: Array  # at the last row: the states', and then those of the columns' centres
    largest: Array  # for each column, the most that the states' variances have put into its own
    gains: Array  # a row for each column
    precisions: Array  # for each column: that of its innovation, and its density's constant
    steady_rows: Array  # of one element: the rows for which the covariance has stood still
    sensed: Array
    prepare: int
    linearise: int


@inlined
def _repeats(record: DiscretisedRecord, row: int) -> bool:
    """Whether a row has the same step lengths and the same missing columns as the row before."""
    first, count = record.first_step[row], record.first_step[row + 1] - record.first_step[row]
    same = row > 0 and first - record.first_step[row - 1] == count
    for step in range(first, first + count):
        same = same and record.step_signals[step, 0] == record.step_signals[step - count, 0]
    for column in range(record.measured.shape[1]):
        same = same and math.isnan(record.measured[row, column]) == math.isnan(
            record.measured[row - 1, column]
        )
    return same


@inlined
def _add_multiple(target: Array, first: int, factor: float, source: Array, start: int, stride: int) -> None:
    """Add `factor` times a padded row of `source`, from `start`, to the row of `target` at `first`."""
    for j in range(0, stride, RUN):
        set_run(target, first + j, get_run(target, first + j) + factor * get_run(source, start + j))


@inlined
def forecast(belief: KalmanBelief, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Move the mean to a row, and the covariance too unless it is steady. A new step length renews the matrices."""
    n, stride, work = belief.n, belief.stride, record.parameters[belief.room :]
    size, covariance = max(n, belief.forcings) * stride, belief.covariance
    transposed, noise = work[RUN + TRANSITION * size :], work[RUN + COVARIANCE * size :]
    if not (belief.constant_sensors and _repeats(record, row)):
        belief.steady_rows[0] = 0
    for step in range(record.first_step[row], record.first_step[row + 1]):
        signals = record.step_signals[step]
        if work[0] != signals[0]:
            call(belief.prepare, (work, 1, 1, record.parameters, signals, 1, 0.0, work))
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
        if belief.steady_rows[0] < STEADY_ROWS:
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
def _observed_change(sensor: Array, after: Array, before: Array, n: int) -> float:
    """H (after − before): how far the updates by a row's earlier columns have moved this one's centre."""
    total = 0.0
    for i in range(n):
        total += sensor[i] * (after[i] - before[i])
    return total


@inlined
def _note_variance(belief: KalmanBelief, index: int, variance: float) -> None:
    """Store a variance, and restart the count of steady rows if it has changed since the last row."""
    belief.steady_rows[0] *= abs(variance - belief.variances[index]) <= STEADY_TOLERANCE * variance
    belief.variances[index] = variance


@inlined
def _note_largest(belief: KalmanBelief) -> None:
    """Keep each column's largest Σ Hₖ² Pₖₖ so far, the size of the terms that may cancel in its variance."""
    n, columns = belief.n, len(belief.gains)
    for column in range(columns):
        total = 0.0
        for k in range(n):
            total += (
                belief.sensed[2 * columns + column * n + k] ** 2 * belief.covariance[k * belief.stride + k]
            )
        belief.largest[column] = total if total > belief.largest[column] else belief.largest[column]


@inlined
def _update_gain(belief: KalmanBelief, row: int, column: int, sensor: Array, noise: float) -> int:
    """Find one column's Kalman gain, and update the covariance by it. Returns a cause of failure, or zero."""
    n, stride, gain, cross, seen = belief.n, belief.stride, belief.gains[column], belief.spare, 0.0
    for j in range(stride):
        cross[j] = 0.0
    for k in range(n):
        if sensor[k] != 0:
            _add_multiple(cross, 0, sensor[k], belief.covariance, k * stride, stride)
    for k in range(n):
        seen += sensor[k] * cross[k]
    _note_variance(belief, n + column, seen)  # a vague state that no sensor sees would hide its change
    variance = seen + noise
    precision = 1 / variance
    for i in range(n):
        gain[i] = cross[i] * precision
        _add_multiple(belief.covariance, i * stride, -gain[i], cross, 0, stride)
    belief.precisions[column, 0], belief.precisions[column, 1] = precision, math.log(2 * math.pi * variance)
    if (row + 1) * belief.largest[column] > MOST_CANCELLING * variance:
        return CANCELLED
    return 0 if 0 < variance < math.inf else INVALID_LAW


@inlined
def analyse(belief: KalmanBelief, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Make the Kalman update by a row, a column at a time, with the stored gains if they are steady."""
    n = belief.n
    columns = len(belief.gains)
    sensed = belief.sensed
    is_moving = belief.steady_rows[0] < STEADY_ROWS
    signals = record.row_signals[row]
    call(belief.linearise, (belief.mean, 1, 1, record.parameters, signals, record.measured[row], sensed))
    total = record.log_jacobian[row]
    if is_moving:
        belief.steady_rows[0] += 1
        _note_largest(belief)
    for column in range(columns):
        measured = record.gaussian_measured[row, column]
        if math.isnan(measured):
            continue
        if len(trace.predicted_mean):
            trace.predicted_mean[row, column] = sensed[column]
        sensor = sensed[2 * columns + column * n :]
        cause = (
            _update_gain(belief, row, column, sensor, variance_of(sensed[columns + column]))
            if is_moving
            else 0
        )
        if cause:
            return cause
        innovation = measured - sensed[column] - _observed_change(sensor, belief.mean, belief.forecast, n)
        total -= 0.5 * (innovation * innovation * belief.precisions[column, 0] + belief.precisions[column, 1])
        _add_multiple(belief.mean, 0, innovation, belief.gains[column], 0, belief.stride)
    for i in range(n if is_moving else 0):
        _note_variance(belief, i, belief.covariance[i * belief.stride + i])
    trace.log_likelihood[row] = total
    return 0 if math.isfinite(total) else INVALID_LAW


class SteadyStateKalmanFilter(GaussianFilter):
    """The Kalman filter that stops updating its covariance once that is steady.

    It is for the likelihood alone: it keeps no moments that can be asked for, and predicts no variances. With sensors
    that are not linear it is an EKF.
    """

    kind, title = "ekf", "EKF"
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        (n, forcings, terms), columns = exact.sizes(model), len(model.observations)
        stride = -(-n // RUN) * RUN
        mean, forecast = aligned_zeros((2, stride))
        covariance, transition, spare = aligned_zeros((3, n * stride))
        self._belief = KalmanBelief(
            n,
            stride,
            forcings,
            terms,
            len(model.parameters),
            model.has_constant_sensors,
            mean,
            forecast,
            covariance,
            transition,
            spare,
            np.zeros(n + columns),
            np.zeros(columns),
            aligned_zeros((columns, stride)),
            np.zeros((columns, 2)),
            np.zeros(1, np.int64),
            np.zeros(columns * (2 + n)),
            kernel_address(model, "prepare"),
            kernel_address(model, "linearise"),
        )

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        self.place(*self.initial.moments(parameters))

    def place(self, mean: Array, covariance: Array) -> None:
        belief = self._belief
        belief.mean[:], belief.covariance[:] = 0.0, 0.0  # a pass that failed may have left NaN in the padding
        belief.mean[: belief.n], belief.covariance.reshape(belief.n, -1)[:, : belief.n] = mean, covariance
        belief.largest[:], belief.variances[:], belief.steady_rows[0] = 0.0, 0.0, 0

    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        """Filter from the start of a record, handing the rows where the update cancels to the factored filter.

        That filter goes on to twice the row that cancelled, and then this one takes over its moments.
        """
        assert first == 0 and stages == FORECAST | ANALYSE, "it may have to begin again"
        while (outcome := self._sweep_covariance(record, trace, first, last))[1] == CANCELLED:
            if not first:
                self._factored.start(record.parameters, np.empty(0), last)
            first, cause = self._factored.sweep(record, trace, first, min(2 * outcome[0] + 2, last))
            if cause or first == last:
                return first, cause
            self.place(*self._factored.moments())
            record.parameters[self._belief.room] = 0.0  # the step's matrices are no longer those that we hold
        return outcome

    def _sweep_covariance(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int
    ) -> tuple[int, int]:
        """Filter some rows on the covariance itself. The cause may be `CANCELLED`."""
        return super().sweep(record, trace, first, last)

    @cached_property
    def _factored(self) -> DifferencedKalmanFilter:
        return DifferencedKalmanFilter(self.model, self.spec)
