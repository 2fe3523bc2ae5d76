"""Embedded Runge–Kutta and Rosenbrock methods: one attempt at a step of the drift, and the size of its error.

Each lane has a length of its own. An explicit attempt is Dormand and Prince's pair of orders 5 and 4. An
implicit one is Hairer and Wanner's RODAS (Solving Ordinary Differential Equations II, §IV.7), a Rosenbrock
pair of orders 4 and 3, which needs one matrix and no iteration. Both also measure h |λ| for the fastest rate
λ, by which a lane changes from one to the other. Euler's method and RK4 are here too, for fixed steps that
must locate events or keep a history.

Each state's error is relative to that state alone, so no choice of units changes a step.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call, offset
from bayesid.compiler.elementary import maximum, minimum
from bayesid.compiler.functions import inlined, subroutine
from bayesid.compiler.lanes import NARROW, Lanes, Pointer, any_lane, spread, where
from bayesid.integrate.adaptive.history import History, dense_output, set_delayed_states, source_of

METHODS = ("adaptive", "euler", "rk4", "splitting")
STAGES = 7
LAST_DIGITS = 2e-15  # of a state, which are rounding
GOLDEN = (math.sqrt(5) - 1) / 2
SWEEPS = 500  # at most, over the jumps, where a lane slides along several
ROUNDING = 1e-13  # of a jump: a blend below this is zero, so that what is stuck stays exactly so


class ErrorScalePolicy(NamedTuple):
    """The bounds on the size to which a state's error is relative. They replace an absolute tolerance."""

    # The least that a state counts as while it passes through zero, as a share of its own peak.
    smallest_share: float = 1e-3
    # Times its size, or its motion in the step: the most that a state counts as, so that it is never unseen.
    loosest: float = 1e3
    extinct: float = 1e-60  # of its peak: a state below this is no longer followed


ERROR_SCALE = ErrorScalePolicy()


def _tableau(*rows: list[float]) -> list[list[float]]:
    """A strictly lower triangular matrix of coefficients, from its second row on, padded to `STAGES` square."""
    return [[*row, *[0.0] * (STAGES - len(row))] for row in ([], *rows, *[[]] * (STAGES - 1 - len(rows)))]


# The last row of each gives the result, so that the last stage is the derivative there.
_RK4 = _tableau([1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
_DORMAND_PRINCE = _tableau(
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
WEIGHTS = np.array([_DORMAND_PRINCE, _tableau([1]), _RK4, _RK4])
NODES, LAST_STAGE = WEIGHTS.sum(axis=2), np.array([6, 1, 4, 4])
# The weights of order 5, less those of order 4.
ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
QUARTIC = np.array(  # of the dense output
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)

# RODAS, in the transformed form of `implicit`.
GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
IMPLICIT_WEIGHTS = np.array(
    _tableau(
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        _FIFTH,
        [*_FIFTH, 1],
        [*_FIFTH, 1, 1],
    )
)
COUPLINGS = np.array(
    _tableau(
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    )
)
IMPLICIT_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1, 1])
TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
IMPLICIT_DENSE = np.array(
    [
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
    ]
)


class Drift(NamedTuple):
    """A model's right-hand side, and the workspace in which it is integrated.

    A *derivative* is one evaluation of it: the n states' rates, then each guard's value, then each guard's
    rate.
    """

    rates: int  # the address of rates(point, shared, derivative)
    shared: Pointer  # what `rates` reads beside the point
    n: int  # states
    jumps: int  # the first guards, at which the drift jumps
    switches: int  # those, and the ones at which it has a corner
    guards: int  # those, and the events' conditions
    tolerance: float
    state: Pointer
    peaks: Pointer  # each state's greatest size so far, and then each guard's
    point: Pointer  # a state, the time within the step, and the side of each switch: ±1, or NaN for its own
    sliding: Pointer  # for each jump, 1 where the lane is held on it
    derivatives: Pointer  # one for each stage, and three to spare
    increments: Pointer  # n for each stage
    matrix: Pointer  # I / (γ h) − J, and then its LU factors
    end: Pointer  # the state after an attempt, and the derivative there
    uncertainty: Pointer  # of each rate, and then what that does to each state over an attempt
    origin: Pointer  # the state as the step began
    history: History  # the derivatives of the delayed states begin `shared`


def workspace_size(n: int, guards: int) -> int:
    """The lanes that the parts of a `Drift` take, from `point` on."""
    return (n + 1 + guards) + guards + (STAGES + 3) * (n + 2 * guards) + (STAGES + n) * n + 5 * n + 2 * guards


@inlined
def derivative_of(drift: Drift, stage: int) -> Pointer:
    """A pointer to a stage's derivative. The three from `STAGES` on are spare."""
    return offset(drift.derivatives, stage * (drift.n + 2 * drift.guards))


@inlined
def evaluate_rates(drift: Drift, derivative: Pointer) -> None:
    """Evaluate the right-hand side at `drift.point`, with each switch on the side that the point gives."""
    if drift.history.delays:
        set_delayed_states(drift.history, drift.point, drift.n, drift.shared)
    call(drift.rates, (drift.point, drift.shared, derivative))


@inlined
def both_sides(drift: Drift, jump: int, chosen: Lanes) -> tuple[Lanes, Lanes]:
    """A guard's rate above its jump and below it, in the chosen lanes.

    The two whole derivatives are left in the first two spare places.
    """
    place, rate = drift.n + 1 + jump, drift.n + drift.guards + jump
    side, above, below = drift.point[place], derivative_of(drift, STAGES), derivative_of(drift, STAGES + 1)
    drift.point[place] = where(chosen, 1.0, side)
    call(drift.rates, (drift.point, drift.shared, above))
    drift.point[place] = where(chosen, -1.0, side)
    call(drift.rates, (drift.point, drift.shared, below))
    drift.point[place] = side
    return above[rate], below[rate]


@inlined
def evaluate_derivative(drift: Drift, derivative: Pointer) -> None:
    """Evaluate the right-hand side at `drift.point`, allowing for sliding motion.

    A lane that slides along a jump takes the blend of the two sides that keeps it there (Filippov's).
    """
    evaluate_rates(drift, derivative)
    for jump in range(drift.jumps):
        if any_lane(drift.sliding[jump] > 0.0):
            _slide(drift, derivative)
            break


@subroutine
def _slide(drift: Drift, derivative: Pointer) -> None:
    """Replace the derivative by Filippov's α f₊ + (1 − α) f₋ in the lanes that slide.

    α makes the guard's rate zero, as far as 0 ≤ α ≤ 1 allows. Several jumps are solved for in turn, as in
    Gauss–Seidel iteration. A lane where that does not converge gets a NaN, which fails its attempt.
    """
    count = doubts = spread(0.0, NARROW)
    for jump in range(drift.jumps):
        side, rate = drift.point[drift.n + 1 + jump], derivative[drift.n + drift.guards + jump]
        count += drift.sliding[jump]
        # At a bound one side alone holds the state, and there is nothing to blend.
        doubts += where((math.fabs(side) == 1.0) & (side * rate >= 0.0), 0.0, drift.sliding[jump])
    unconverged = doubts > 0.0
    if not any_lane(unconverged):
        return
    size, swings = drift.n + 2 * drift.guards, derivative_of(drift, STAGES + 2)
    for i in range(size):
        swings[i] = spread(0.0, NARROW)
    for _ in range(SWEEPS):
        change = spread(0.0, NARROW)
        for jump in range(drift.jumps):
            slides = (drift.sliding[jump] > 0.0) & unconverged
            if not any_lane(slides):
                continue
            up, down = both_sides(drift, jump, slides)
            share = where(
                down > up, minimum(maximum(down / (down - up), 0.0), 1.0), where(up > 0.0, 1.0, 0.0)
            )
            place = drift.n + 1 + jump
            above, below = derivative_of(drift, STAGES), derivative_of(drift, STAGES + 1)
            change = where(slides, change + math.fabs(2.0 * share - 1.0 - drift.point[place]), change)
            drift.point[place] = where(slides, 2.0 * share - 1.0, drift.point[place])
            for i in range(size):
                blend = share * above[i] + (1.0 - share) * below[i]
                swings[i] = where(slides, maximum(swings[i], math.fabs(above[i] - below[i])), swings[i])
                derivative[i] = where(
                    slides, where(math.fabs(blend) < ROUNDING * swings[i], 0.0, blend), derivative[i]
                )
        unconverged = (count > 1.0) & (change > 0.01 * ROUNDING)
        if not any_lane(unconverged):
            return
    derivative[0] = where(unconverged, math.nan, derivative[0])


@inlined
def unequal_share(i: int) -> float:
    """A factor between ½ and 1½ for the perturbation of state i.

    It is another for each state, so that changes by these shares cancel in no difference.
    """
    return 0.5 + GOLDEN * i % 1


@subroutine
def measure_uncertainty(drift: Drift, h: Lanes) -> None:
    """Estimate the rounding error of each rate, into `drift.uncertainty`.

    That is how far the rate moves from that of stage 0 when all states change in their last digits, and by a
    trace of their motion over `h`, as an implicit attempt's differences may leave them. No step need follow a
    rate more closely. One that is the difference of two nearly equal terms could not be.
    """
    derivative = derivative_of(drift, 1)
    for side in (1.0, -1.0):  # the lesser counts, since the other may lie across a jump
        for i in range(drift.n):
            size = math.fabs(drift.state[i])
            doubt = LAST_DIGITS * size + 1e-8 * minimum(h * math.fabs(drift.derivatives[i]), size)
            drift.point[i] = drift.state[i] + side * unequal_share(i) * doubt
        evaluate_derivative(drift, derivative)
        for i in range(drift.n):
            change = math.fabs(derivative[i] - drift.derivatives[i])
            change = where(change < math.inf, change, 0.0)
            drift.uncertainty[i] = change if side > 0 else minimum(change, drift.uncertainty[i])
            drift.point[i] = drift.state[i]


@inlined
def scale_of(drift: Drift, i: int, after: Lanes) -> Lanes:
    """The size to which state i's error is relative, over an attempt that takes it to `after`.

    It is the state's own size, within the bounds of `ERROR_SCALE`, plus an allowance for rounding. A state
    that is far below its peak may grow back, and one that is far from zero may matter by its motion alone.
    """
    before, peak = drift.state[i], drift.peaks[i]
    size = maximum(math.fabs(before), math.fabs(after))
    motion = math.fabs(after - before) + math.fabs(before - drift.origin[i])
    least = (
        (LAST_DIGITS * size + drift.uncertainty[drift.n + i]) * (1 / drift.tolerance)
        + ERROR_SCALE.extinct * peak
        + 1e-280
    )
    return (
        minimum(maximum(size, ERROR_SCALE.smallest_share * peak), ERROR_SCALE.loosest * minimum(size, motion))
        + least
    )


@inlined
def _keep_end(drift: Drift, derivative: Pointer, chosen: Lanes) -> None:
    """Save the point and its derivative as the attempt's result, in the chosen lanes."""
    for i in range(drift.n):
        drift.end[i] = where(chosen, drift.point[i], drift.end[i])
    for i in range(drift.n + 2 * drift.guards):
        drift.end[drift.n + i] = where(chosen, derivative[i], drift.end[drift.n + i])


@subroutine
def explicit(drift: Drift, method: int, time: Lanes, h: Lanes, chosen: Lanes) -> tuple[Lanes, Lanes]:
    """Make an explicit Runge–Kutta attempt of length h.

    Returns its relative error, and an estimate of (h λ)².

    `method` is an index of `METHODS`; a fixed scheme claims no error. Stage 0 must have the derivative at the
    start, and the result goes to `drift.end` in the chosen lanes. |λ| is ‖f₇ − f₆‖ / ‖x₇ − x₆‖ from the last
    two stages, as in Hairer and Wanner's test for stiffness.
    """
    n, size, last = drift.n, drift.n + 2 * drift.guards, LAST_STAGE[method]
    for stage in range(1, last + 1):
        for i in range(n):
            total = 0.0
            for earlier in range(stage - 1):
                total += WEIGHTS[method, stage, earlier] * drift.derivatives[earlier * size + i]
            # The latest stage comes last, so that only one multiply-add has to wait for it.
            latest = h * WEIGHTS[method, stage, stage - 1] * drift.derivatives[(stage - 1) * size + i]
            drift.increments[i] = drift.point[i]
            drift.point[i] = (drift.state[i] + h * total) + latest
        drift.point[n] = time + NODES[method, stage] * h
        evaluate_derivative(drift, derivative_of(drift, stage))
    _keep_end(drift, derivative_of(drift, last), chosen)
    for delay in range(drift.history.delays):
        _explicit_dense_output(drift, delay, method, h)
    error = rise = run = spread(0.0, NARROW)
    for i in range(0 if method else n):
        total = ERRORS[0] * drift.derivatives[i]
        for stage in range(2, STAGES):
            total += ERRORS[stage] * drift.derivatives[stage * size + i]
        drift.uncertainty[n + i] = where(chosen, h * drift.uncertainty[i], drift.uncertainty[n + i])
        weight = 1.0 / scale_of(drift, i, drift.point[i])
        total *= h * weight
        change = h * (drift.derivatives[6 * size + i] - drift.derivatives[5 * size + i]) * weight
        distance = (drift.point[i] - drift.increments[i]) * weight  # the last two stages are at one time
        error, rise, run = error + total * total, rise + change * change, run + distance * distance
    return math.sqrt(error), rise / (run + 1e-28)


@inlined
def _explicit_dense_output(drift: Drift, delay: int, method: int, h: Lanes) -> None:
    """Write the interpolant of a delayed state's source over an explicit attempt.

    It is Dormand and Prince's quartic; a straight line for Euler's step, and Hermite's cubic for RK4.
    """
    i, dense = source_of(drift.history, delay), dense_output(drift.history, delay)
    size = drift.n + 2 * drift.guards
    change, last = drift.point[i] - drift.state[i], LAST_STAGE[method]
    dense[0] = h * drift.derivatives[i] - change
    dense[1] = (change - h * drift.derivatives[last * size + i] - dense[0]) * (1.0 if last > 1 else 0.0)
    dense[2] = spread(0.0, NARROW)
    for stage in range(0 if method else STAGES):
        dense[2] += h * QUARTIC[stage] * drift.derivatives[stage * size + i]


@inlined
def _implicit_dense_output(drift: Drift, delay: int, chosen: Lanes) -> Lanes:
    """Write RODAS's cubic interpolant of a delayed state's source, and return its relative error.

    That counts too, since the error of a stiff state's end says nothing of the way there.
    """
    i, dense = source_of(drift.history, delay), dense_output(drift.history, delay)
    for term in range(2):
        total = spread(0.0, NARROW)
        for stage in range(5):
            total += IMPLICIT_DENSE[term, stage] * drift.increments[stage * drift.n + i]
        dense[term] = where(chosen, total, dense[term])
    dense[2] = where(chosen, 0.0, dense[2])
    cubic = 0.1 * math.fabs(dense[1]) / scale_of(drift, i, drift.point[i])
    return cubic * math.sqrt(math.sqrt(cubic))  # about the next term of the series


@subroutine
def implicit(drift: Drift, time: Lanes, h: Lanes, chosen: Lanes) -> tuple[Lanes, Lanes]:
    """Make a RODAS attempt of length h. Returns the same as `explicit`, with h² |trace J²| for (h λ)².

    The Jacobian J and ∂f/∂t are forward differences. With a = `IMPLICIT_WEIGHTS`, c = `COUPLINGS` and
    d = `TIME_WEIGHTS`, stage i solves

        (I / (γ h) − J) uᵢ = f(x + Σ aᵢⱼ uⱼ) + Σ cᵢⱼ uⱼ / h + dᵢ h ∂f/∂t,

    and the last increment u is the estimate of the error.
    """
    n, matrix, increments = drift.n, drift.matrix, drift.increments
    start, derivative, in_time = derivative_of(drift, 0), derivative_of(drift, 1), derivative_of(drift, 2)
    for i in range(n):
        drift.point[i] = drift.state[i]
    drift.point[n] = time
    for j in range(n + 1):
        before = drift.point[j]
        drift.point[j] += _difference_step(drift, j, h) if j < n else 1e-6 * h + 1e-14 * time
        per_difference = 1.0 / (drift.point[j] - before)
        evaluate_derivative(drift, derivative)
        drift.point[j] = before
        for i in range(n):
            if j < n:
                matrix[i * n + j] = (start[i] - derivative[i]) * per_difference
            else:
                in_time[i] = (derivative[i] - start[i]) * per_difference
    squares, per_step = spread(0.0, NARROW), 1.0 / h  # the trace of J², which no choice of units changes
    for i in range(n):
        for j in range(n):
            squares += matrix[i * n + j] * matrix[j * n + i]
    for i in range(n):
        matrix[i * n + i] += per_step * (1 / GAMMA)
        increments[i] = drift.uncertainty[i] * (1 / GAMMA)
    _factorise(matrix, n)
    _solve(matrix, increments, n)  # a stiff state soon forgets it
    for i in range(n):
        drift.uncertainty[n + i] = where(chosen, math.fabs(increments[i]), drift.uncertainty[n + i])
    for stage in range(STAGES):
        for i in range(n):
            total = drift.state[i]
            for earlier in range(stage):
                total += IMPLICIT_WEIGHTS[stage, earlier] * increments[earlier * n + i]
            drift.point[i] = total
        drift.point[n] = time + IMPLICIT_NODES[stage] * h
        if stage:
            evaluate_derivative(drift, derivative)
        for i in range(n if stage < STAGES - 1 else 0):
            total = spread(0.0, NARROW)
            for earlier in range(stage):
                total += COUPLINGS[stage, earlier] * increments[earlier * n + i]
            rate = derivative[i] if stage else start[i]
            increments[stage * n + i] = rate + total * per_step + TIME_WEIGHTS[stage] * h * in_time[i]
        if stage < STAGES - 1:
            _solve(matrix, offset(increments, stage * n), n)
    _keep_end(drift, derivative, chosen)
    error = spread(0.0, NARROW)
    for i in range(n):
        part = increments[5 * n + i] / scale_of(drift, i, drift.point[i])
        error += part * part + 0.0 * derivative[i]  # a rate that is not finite fails the attempt
    for delay in range(drift.history.delays):
        part = _implicit_dense_output(drift, delay, chosen)
        error += part * part
    return math.sqrt(error), h * h * math.fabs(squares)


@inlined
def _difference_step(drift: Drift, i: int, h: Lanes) -> Lanes:
    """The difference step in state i for the Jacobian: 10⁻⁷ of the state's size, with a floor.

    Near zero it follows the state's motion and its uncertainty, so that the difference is not lost in
    rounding.
    """
    motion, peak = 1e-7 * h * math.fabs(drift.derivatives[i]), drift.peaks[i]
    least = (
        where(peak > 0.0, minimum(motion, 1e-8 * peak), motion)
        + 100 * drift.uncertainty[drift.n + i]
        + 1e-200
    )
    return 1e-7 * math.fabs(drift.state[i]) + least


@inlined
def _factorise(matrix: Pointer, n: int) -> None:
    """LU factorisation in place, without pivoting. The diagonal gets the reciprocals of the pivots.

    Lanes cannot exchange rows; a poor pivot shows as an error.
    """
    for k in range(n):
        matrix[k * n + k] = pivot = 1.0 / matrix[k * n + k]
        for i in range(k + 1, n):
            matrix[i * n + k] = factor = matrix[i * n + k] * pivot
            if any_lane(~(factor == 0.0)):
                for j in range(k + 1, n):
                    matrix[i * n + j] -= factor * matrix[k * n + j]


@inlined
def _solve(matrix: Pointer, values: Pointer, n: int) -> None:
    """Solve L U x = `values` in place, with the factors from `_factorise`."""
    for i in range(n):
        total = values[i]
        for j in range(i):
            total -= matrix[i * n + j] * values[j]
        values[i] = total
    for i in range(n - 1, -1, -1):
        total = values[i]
        for j in range(n - 1, i, -1):
            total -= matrix[i * n + j] * values[j]
        values[i] = total * matrix[i * n + i]
