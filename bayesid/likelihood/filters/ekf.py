"""The extended Kalman filter, which is the exact Kalman filter on a linear model.

The mean follows the model without noise. The covariance follows its linearisation, P ← F P Fᵀ + B Bᵀ, where F and B
are the Jacobians of one step in the state and in the noise. For Euler's scheme F = I + J h and B = G √h. The factors
of P are forecast by Thornton's update and analysed by Bierman's.
"""

from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.factors import along, condition, variance_of
from bayesid.compiler.functions import inlined
from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.library import kernel_address
from bayesid.likelihood.filters.base import Trace, row_loop
from bayesid.likelihood.filters.gaussian import Gaussian, GaussianFilter, check_finite, note_row
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


class Linearised(NamedTuple):
    """The EKF's belief, with its workspace and the addresses of the model's kernels."""

    gaussian: Gaussian
    sensed: Array  # centres, spreads, then the centres' Jacobian H by rows
    advance_moments: int
    linearise: int


@inlined
def forecast(belief: Linearised, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Move the mean and the covariance over the steps to a row, in one call of the model's kernel."""
    moments, first = belief.gaussian.moments, record.first_step[row]
    steps, h = record.first_step[row + 1] - first, record.step_size[row]
    if steps:
        signals = record.step_signals[first]
        call(
            belief.advance_moments, (moments, 1, len(moments), record.parameters, signals, steps, h, moments)
        )
    return check_finite(moments)


@inlined
def analyse(belief: Linearised, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Linearise the observations at the mean, and make the Kalman update by a row."""
    (moments, factors, work), sensed = belief.gaussian, belief.sensed
    n, columns = moments.shape[1], record.measured.shape[1]
    signals, measured = record.row_signals[row], record.measured[row]
    call(belief.linearise, (moments, 1, 1, record.parameters, signals, measured, sensed))
    for column in range(columns if len(trace.predicted_mean) else 0):
        variance = variance_of(sensed[columns + column])
        for j in range(n):
            seen = along(factors, sensed, 2 * columns + column * n, j, n)
            variance += seen * (seen * factors[j * n + j])
        trace.predicted_mean[row, column], trace.predicted_variance[row, column] = sensed[column], variance
    found = condition(moments[0], factors, sensed, record.gaussian_measured[row], work, n, columns)
    return note_row(record, trace, row, found)


class ExtendedKalmanFilter(GaussianFilter):
    """The EKF, with Jacobians that are derived from the formulas."""

    kind, title = "ekf", "EKF"
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        self._belief = Linearised(
            self._gaussian,
            np.zeros(len(model.observations) * (2 + len(model.states))),
            kernel_address(model, "advance_moments"),
            kernel_address(model, "linearise"),
        )
