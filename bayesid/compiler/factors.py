"""The Kalman filter's algebra, on a covariance that is kept as its factors L D Lᵀ (Bierman 1977).

The textbook update subtracts one covariance from another, which leaves only rounding once the forecast's sd is
10⁸ times the sensor's. The factors need no such difference, at the price of some divisions.

*Factors* are one flat square: D on the diagonal, and the unit lower triangle L below it. The compiled
functions take numbers or lanes alike, and `work` is room for `room` of them.
"""

import math

import numpy as np

from bayesid.compiler.calling import offset
from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import Lanes, Pointer, where
from bayesid.core.arrays import Array

SINGULAR = 1e-13  # the share of a variance below which what is left of it is rounding
TINY_VARIANCE = 1e-200  # added to a divisor, since a variance is zero wherever a state is known exactly


def room(rows: int, width: int) -> int:
    """The workspace that `factorise` needs: a matrix of that shape, a weight for each column, and a spare row."""
    return (rows + 2) * width


def factors_of(covariance: Array) -> Array:
    """The L D Lᵀ factors of a covariance, in NumPy. Further axes hold several covariances."""
    n, factors = len(covariance), covariance.copy()
    if not covariance[~np.eye(n, dtype=bool)].any():
        return factors
    for j in range(n):
        pivot = factors[j, j] = np.where(factors[j, j] > SINGULAR * covariance[j, j], factors[j, j], 0.0)
        column = factors[j + 1 :, j] / np.where(pivot > 0, pivot, np.inf)
        factors[j + 1 :, j + 1 :] -= column[:, None] * factors[j + 1 :, j]
        factors[j + 1 :, j], factors[j, j + 1 :] = column, 0.0
    return factors


def root_of(factors: Array) -> Array:
    """Cholesky's factor, with a zero column for each direction that has no variance."""
    return (np.tril(factors, -1) + np.eye(len(factors))) * np.sqrt(factors.diagonal())


@inlined
def log_normal_density(deviation: Lanes, variance: Lanes) -> Lanes:
    """The log-density of a Gaussian, at a deviation from its mean."""
    return -0.5 * (deviation * deviation / variance + math.log(2 * math.pi * variance))


@inlined
def variance_of(sd: Lanes) -> Lanes:
    """The square of an sd, or NaN if that is below zero."""
    return where(sd >= 0.0, sd * sd, math.nan)


@inlined
def sd_of(factors: Pointer, i: int, n: int) -> Lanes:
    """The standard deviation of state i: the root of the diagonal entry of L D Lᵀ."""
    total = factors[i * n + i]
    for k in range(i):
        total += factors[i * n + k] * (factors[i * n + k] * factors[k * n + k])
    return math.sqrt(total)


@inlined
def along(factors: Pointer, jacobian: Pointer, first: int, j: int, n: int) -> Lanes:
    """An entry of the Jacobian times L: the row that begins at the flat index `first`, times column j."""
    total = jacobian[first + j]
    for i in range(j + 1, n):
        total += jacobian[first + i] * factors[i * n + j]
    return total


@inlined
def factorise(factors: Pointer, work: Pointer, n: int, width: int) -> None:
    """The factors of W diag(w) Wᵀ, by Thornton's weighted Gram–Schmidt. `work` has W, n × `width`, and then w."""
    weights, weighted = n * width, (n + 1) * width
    for j in range(n):
        total = 0.0
        for k in range(width):
            work[weighted + k] = work[j * width + k] * work[weights + k]
            total += work[weighted + k] * work[j * width + k]
        factors[j * n + j], inverse = total, 1.0 / (total + TINY_VARIANCE)
        for i in range(j + 1, n):
            cross = 0.0
            for k in range(width):
                cross += work[i * width + k] * work[weighted + k]
            factors[i * n + j] = coefficient = cross * inverse
            for k in range(width):
                work[i * width + k] -= coefficient * work[j * width + k]


@inlined
def propagate(factors: Pointer, jacobian: Pointer, work: Pointer, n: int, sources: int, stride: int) -> None:
    """The Kalman prediction of the covariance, P ← F P Fᵀ + B Bᵀ, by Thornton's update.

    `jacobian` is [F B], the step's Jacobian in the state and in the noise, with its rows `stride` apart.
    """
    width = n + sources
    for i in range(n):
        for j in range(n):
            work[i * width + j] = along(factors, jacobian, i * stride, j, n)
        for j in range(n, width):
            work[i * width + j] = jacobian[i * stride + j]
        work[n * width + i] = factors[i * n + i]
    for j in range(n, width):
        work[n * width + j] = 1.0
    factorise(factors, work, n, width)


@inlined
def begin_gap(gap: Pointer, n: int) -> None:
    """Start the accumulation of several steps into one, with Φ = I and Q = 0.

    A *gap* is [Φ Q], n × 2n: the product of the steps' Jacobians, and the covariance of their noise. That
    pays for Euler's steps, which take less time than the divisions of a factorisation. Neither part holds the
    state's own covariance, so no digits are lost.
    """
    for i in range(n):
        for j in range(2 * n):
            gap[i * 2 * n + j] = 1.0 if i == j else 0.0


@inlined
def extend_gap(gap: Pointer, jacobian: Pointer, spare: Pointer, n: int, sources: int, stride: int) -> None:
    """Add a step to a gap: Φ ← F Φ and Q ← F Q Fᵀ + B Bᵀ. `spare` is as large as the gap."""
    width = 2 * n
    for i in range(n):
        for j in range(width):
            total = jacobian[i * stride] * gap[j]
            for k in range(1, n):
                total += jacobian[i * stride + k] * gap[k * width + j]
            spare[i * width + j] = total
    for i in range(n):
        for j in range(n):
            gap[i * width + j] = spare[i * width + j]
        for j in range(i + 1):
            total = 0.0
            for k in range(n, n + sources):
                total += jacobian[i * stride + k] * jacobian[j * stride + k]
            for k in range(n):
                total += spare[i * width + n + k] * jacobian[j * stride + k]
            gap[i * width + n + j] = gap[j * width + n + i] = total


@inlined
def propagate_over_gap(factors: Pointer, gap: Pointer, work: Pointer, n: int) -> None:
    """The Kalman prediction over a whole gap, P ← Φ P Φᵀ + Q.

    Q gives way to its Cholesky factor, with a zero column for each direction that has no variance.
    """
    width, noise = 2 * n, offset(gap, n)
    for j in range(n):
        variance = noise[j * width + j]
        for i in range(j, n):
            for k in range(j):
                noise[i * width + j] -= noise[i * width + k] * noise[j * width + k]
        pivot = noise[j * width + j]
        scale = where(pivot > SINGULAR * math.fabs(variance), 1.0 / math.sqrt(pivot), 0.0)
        for i in range(n):
            noise[i * width + j] = noise[i * width + j] * scale if i >= j else 0.0
    propagate(factors, gap, work, n, n, width)


@inlined
def update(factors: Pointer, jacobian: Pointer, first: int, noise: Lanes, gain: Pointer, n: int) -> Lanes:
    """Bierman's update of the factors by one scalar measurement. Returns the innovation's variance.

    The measurement's row of H begins at `jacobian[first]`, and its `noise` is a variance. The Kalman gain is
    left in `gain`.
    """
    variance, inverse = noise, 1.0 / (noise + TINY_VARIANCE)
    for j in range(n - 1, -1, -1):
        seen = along(factors, jacobian, first, j, n)
        gain[j], pull, before = factors[j * n + j] * seen, seen * inverse, variance + TINY_VARIANCE
        variance += seen * gain[j]
        inverse = 1.0 / (variance + TINY_VARIANCE)
        factors[j * n + j] *= before * inverse
        for i in range(j + 1, n):
            old = factors[i * n + j]
            factors[i * n + j] = old - pull * gain[i]
            gain[i] += old * gain[j]
    for i in range(n):
        gain[i] *= inverse
    return variance


@inlined
def condition(
    mean: Pointer, factors: Pointer, sensed: Pointer, measured: Pointer, work: Pointer, n: int, columns: int
) -> Lanes:
    """The Kalman update of the mean and the factors by one row of data. Returns the row's log-likelihood.

    `sensed` has each column's predicted centre, then the sd of each column's noise, and then H by rows. The
    columns' errors are independent, so taking them one at a time is exact. It needs no matrix inverse, and a
    missing value is simply passed over.
    """
    total = 0.0
    for column in range(columns):
        if math.isnan(measured[column]):
            continue
        innovation = measured[column] - sensed[column]
        variance = update(
            factors, sensed, 2 * columns + column * n, variance_of(sensed[columns + column]), work, n
        )
        total += log_normal_density(innovation, variance)
        for i in range(n):
            change = work[i] * innovation
            mean[i] += change
            for later in range(column + 1, columns):
                sensed[later] += sensed[2 * columns + later * n + i] * change
    return total


@inlined
def condition_on_points(
    mean: Pointer,
    factors: Pointer,
    sensed: Pointer,
    measured: Pointer,
    work: Pointer,
    joint: Pointer,
    n: int,
    columns: int,
    points: int,
) -> Lanes:
    """The unscented Kalman update: as `condition`, from sigma points.

    `sensed` has the centres, and then the variances of the noise. `work` is as for `factorise`, with a row of
    deviations for each column and then for each state, and room after the points for each column's noise. The
    factors of that joint Gaussian end with those that are wanted.
    """
    size, width, total = columns + n, points + columns, 0.0
    for column in range(columns):
        for i in range(size):
            work[i * width + points + column] = 1.0 if i == column else 0.0
        work[size * width + points + column] = sensed[columns + column]
        if math.isnan(measured[column]):
            work[size * width + points + column] = 0.0
            for k in range(points):
                work[column * width + k] = 0.0
    factorise(joint, work, size, width)
    for column in range(columns):
        if math.isnan(measured[column]):
            continue
        innovation = measured[column] - sensed[column]
        total += log_normal_density(innovation, joint[column * size + column])
        for later in range(column + 1, columns):
            sensed[later] += joint[later * size + column] * innovation
        for i in range(n):
            mean[i] += joint[(columns + i) * size + column] * innovation
    for i in range(n):
        for j in range(i + 1):
            factors[i * n + j] = joint[(columns + i) * size + columns + j]
    return total
