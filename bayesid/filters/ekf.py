"""The extended Kalman filter, which is the exact Kalman filter on a linear model.

The mean follows the model without noise. The covariance follows its linearisation,
P ← F P Fᵀ + B Bᵀ, where F and B are the slopes of one step in the state and in the noise. For
Euler's scheme F = I + J h and B = G √h.
"""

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
    variance_of,
)
from bayesid.kernels.cache import inlined
from bayesid.kernels.calling import call
from bayesid.kernels.library import kernel_address
from bayesid.model.equations import Model
from bayesid.settings import FilterSettings


class Linearised(NamedTuple):
    gaussian: Gaussian
    sensed: Array  # centres, spreads, then the centres' Jacobian H by rows
    advance_moments: int
    linearise: int


@inlined
def forecast(belief: Linearised, course: Course, trace: Trace, row: int) -> int:
    moments, first = belief.gaussian.moments, course.first_step[row]
    steps, h = course.first_step[row + 1] - first, course.step_size[row]
    if steps:
        signals = course.step_signals[first]
        call(
            belief.advance_moments, (moments, 1, len(moments), course.parameters, signals, steps, h, moments)
        )
    return check_finite(moments)


@inlined
def analyse(belief: Linearised, course: Course, trace: Trace, row: int) -> int:
    moments, mean, covariance, noise_variance = belief.gaussian
    n, columns, sensed = moments.shape[1], len(noise_variance), belief.sensed
    signals, measured = course.row_signals[row], course.measured[row]
    call(belief.linearise, (moments, 1, 1, course.parameters, signals, measured, sensed))
    fill_state_block(belief.gaussian)
    for column in range(columns):
        own, slopes = n + column, 2 * columns + column * n
        mean[own], noise_variance[column] = sensed[column], variance_of(sensed[columns + column])
        for other in range(own + 1):  # H P, then H P Hᵀ
            total = 0.0
            for k in range(n):
                total += sensed[slopes + k] * (moments[1 + other, k] if other < n else covariance[other, k])
            covariance[own, other] = total
    return condition(belief.gaussian, course, trace, row)


class ExtendedKalmanFilter(GaussianFilter):
    kind = "ekf"
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, settings: FilterSettings, lagged: bool = False) -> None:
        super().__init__(model, settings, lagged)
        self._belief = Linearised(
            self._gaussian,
            np.zeros(len(model.observations) * (2 + len(model.states))),
            kernel_address(model, "advance_moments"),
            kernel_address(model, "linearise"),
        )
