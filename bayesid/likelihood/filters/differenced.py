"""The extended Kalman filter for a step without a symbolic Jacobian: Python code, an adaptive step or an exact one.

The step's Jacobian is by central differences, all from one call of the ensemble's kernel. They pass through an event
or a switch like any other motion, and so have its effect on the covariance. The forward differences of
`linearisation.py` could not tell on which side an event lies.
"""

from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.factors import propagate, sd_of
from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import aligned_zeros, padded
from bayesid.compiler.runtime import copy, multiply
from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.library import kernel_address
from bayesid.integrate.layout import is_kicked
from bayesid.likelihood.filters import ekf
from bayesid.likelihood.filters.base import Trace, row_loop
from bayesid.likelihood.filters.gaussian import Gaussian, GaussianFilter, check_finite
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model

# A state's difference step is the first number times its sd, plus the second times its size. Those for formulas
# are the larger, since an adaptive step is smooth only beyond its tolerance.
RELATIVE_STEPS_IN_PYTHON, RELATIVE_STEPS = (1e-3, 1e-7), (0.1, 1e-5)
LOPSIDED = 4.0  # a side whose difference is this many times that of the other has met an event


class Differenced(NamedTuple):
    """The belief, with the points of the differences.

    Point 0 is the mean. Points 2k + 1 and 2k + 2 lie either side of it along axis k, a state or a noise source.
    """

    gaussian: Gaussian
    sensed: Array
    flat: Array  # the same memory as the moments
    points: Array
    noise: Array
    jacobian: Array
    relative_steps: tuple[float, float]
    centres_kicks: bool  # a kick of order two is right on average, and not where its normal is zero
    advance: int
    linearise: int


@inlined
def _response(points: Array, i: int, axes: int) -> float:
    """The most that any axis moves state i on both of its sides: a scale for that state's differences.

    Unlike the difference step, which follows the state's sd, it has a size from the first step.
    """
    largest = 0.0
    for axis in range(axes):
        above, below = points[i, 2 * axis + 1] - points[i, 0], points[i, 2 * axis + 2] - points[i, 0]
        largest = max(largest, min(abs(above), abs(below)))
    return largest


@inlined
def _share_above(points: Array, scales: Array, axis: int) -> float:
    """The weight of the forward difference along an axis, against the backward one.

    It is a half, unless one point has met an event and the mean has not. Then the other counts alone.
    """
    above = below = 0.0
    for i in range(len(points)):
        above += abs(points[i, 2 * axis + 1] - points[i, 0]) / scales[i]
        below += abs(points[i, 2 * axis + 2] - points[i, 0]) / scales[i]
    return 0.0 if above > LOPSIDED * below else 1.0 if below > LOPSIDED * above else 0.5


@inlined
def forecast(belief: Differenced, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Move the mean over the steps to a row, and the covariance by the differences of each step."""
    (moments, factors, work), points, jacobian = belief.gaussian, belief.points, belief.jacobian
    n, stride = points.shape
    axes, h = n + len(belief.noise), record.step_size[row]
    for step in range(record.first_step[row], record.first_step[row + 1]):
        for i in range(n):
            work[i] = (
                belief.relative_steps[0] * sd_of(factors, i, n)
                + belief.relative_steps[1] * abs(moments[0, i])
                + 1e-100
            )
            for point in range(1 + 2 * axes):
                points[i, point] = moments[0, i]
            points[i, 2 * i + 1] += work[i]
            points[i, 2 * i + 2] -= work[i]
        signals = record.step_signals[step]
        call(belief.advance, (points, stride, 1 + 2 * axes, record.parameters, signals, 1, h, belief.noise))
        for i in range(n):
            moments[0, i], work[n + i] = points[i, 0], max(work[i], _response(points, i, axes))
        for axis in range(axes):
            share = _share_above(points, work[n:], axis)
            for i in range(n):
                above, below = points[i, 2 * axis + 1] - points[i, 0], points[i, 0] - points[i, 2 * axis + 2]
                change = share * above + (1 - share) * below
                jacobian[i * axes + axis] = change / (work[axis] if axis < n else 1.0)
                if belief.centres_kicks and axis >= n:
                    moments[0, i] += 0.5 * (above - below)
        propagate(factors, jacobian, work, n, axes - n, axes)
        if len(moments) > 1 + n:
            multiply(work, jacobian, belief.flat, n + n * n, n, axes)
            copy(belief.flat, n + n * n, work, 0, n * n)
        if check_finite(moments):
            break
    return check_finite(moments)


class DifferencedKalmanFilter(GaussianFilter):
    """The EKF with a step's Jacobian by differences. Its analysis is that of `ekf.py`."""

    kind, title = "ekf", "EKF"
    _loop = row_loop(forecast, ekf.analyse)

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        n, axes = len(model.states), len(model.states) + model.sources
        noise = aligned_zeros((model.sources, padded(1 + 2 * axes)), np.float32)
        noise[:, 1 + 2 * n : 1 + 2 * axes] = np.kron(np.eye(model.sources), [1, -1])
        self._belief = Differenced(
            self._gaussian,
            np.zeros(len(model.observations) * (2 + n)),
            self._gaussian.moments.ravel(),
            aligned_zeros((n, noise.shape[1])),
            noise,
            np.zeros(n * axes),
            RELATIVE_STEPS_IN_PYTHON if model.code else RELATIVE_STEPS,
            is_kicked(model) and not model.additive_noise,
            kernel_address(model, "advance"),
            kernel_address(model, "linearise"),
        )
