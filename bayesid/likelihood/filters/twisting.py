"""The guided filter's Gaussian twisting function: what the rows still to come say of the state and the noise.

In the linear model of `linearisation.py`, the likelihood of all later rows is, up to a constant, ψ(x) = exp(ξᵀd −
dᵀΩd / 2), where d is the state's distance from a centre. One backward pass, an information filter, finds it
everywhere. It also finds the *law* of a step's noise given the state and those rows, a Gaussian whose mean is linear
in f(x), the end of the step without noise; that is the particles' proposal. It takes the true f and not the linear
one, so that the noise makes up for the curvature of a long step, as of a map. Taking the sources one at a time needs no
matrix inverse, and working with the noise, not the state, lets the noise be singular.

The first reference is the iterated extended Kalman filter's mean. The next is the path that the laws' means steer, and
so on. This is an iterated extended Kalman smoother: the Gauss–Newton method for the likeliest path. Often only the
beginning of a record is slow to converge, where the state is vague, so later passes stop as early as they can. A path
that will not converge has usually lost track of the record, and then there is no twisting.

A twisting function depends on the parameters and the record alone. A poor one makes the particles noisy, but it
cannot bias them.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.runtime import copy
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.likelihood.filters.gaussian import InitialBelief
from bayesid.likelihood.filters.linearisation import (
    Probe,
    discount_outliers,
    forecast_covariance,
    iterated_update,
    linearise_row,
    linearise_step,
    new_probe,
    note_sds,
    step_without_noise,
)
from bayesid.likelihood.filters.policy import TWISTING
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState

# The squared distance, in sds of the twisting function and its proposals, within which two paths count as one.
CONVERGED = 0.1
CENTRE, GRADIENT, CURVATURE = range(3)  # the rows of a ψ: its centre, ξ, and from there on Ω
DRAW_DELTA = 1e-5  # the difference step in the standard normals that give the initial state
_FRACTIONS = 0.5 ** np.arange(16)  # of a Gauss–Newton move, for its line search


class Tables(NamedTuple):
    """The reference path, the linear model along it, and the twisting function and proposals that follow."""

    points: Array  # for each step: the reference's state, then its noise
    jacobians: Array  # for each step: [F B a]
    laws: Array  # for each step and source: gains on f(x) − a and on earlier sources, then a mean and an sd
    row_states: Array  # for each row: the reference's state, before any analysis
    sds: Array  # for each row: the extended Kalman filter's, which scale the differences
    sensors: Array  # for each row and column: H and the residual, in spreads
    psi: Array  # at the start, then after each row


def _shapes(model: Model, steps: int, rows: int) -> list[tuple[int, ...]]:
    """The shape of each field of `Tables`, in order."""
    n, axes = len(model.states), len(model.states) + model.sources
    by_step = [(steps, axes), (steps, n * (axes + 1)), (steps, model.sources, axes + 2)]
    return [*by_step, (rows, n), (rows, n), (rows, len(model.observations), n + 1), (rows + 1, n + 2, n)]


def twisting_bytes(model: Model, steps: int, rows: int | None = None) -> int:
    """The memory of a record's tables. Without `rows`, the most that it can be: a row at every step."""
    return 8 * sum(map(math.prod, _shapes(model, steps, steps + 1 if rows is None else rows)))


@inlined
def _steer(probe: Probe, record: DiscretisedRecord, step: int, h: float, tables: Tables) -> None:
    """Give the point the mean noise of a step's laws."""
    n, sources, laws = len(probe.states), len(probe.sources), tables.laws[step]
    step_without_noise(probe, record, step, h)
    for source in range(sources):
        mean = laws[source, n + sources]
        for j in range(n):
            mean += laws[source, j] * (probe.lanes[j, 0] - intercept(tables, step, j, n + sources))
        for j in range(n, n + source):
            mean += laws[source, j] * probe.point[j]
        probe.point[n + source] = mean


@inlined
def intercept(tables: Tables, step: int, state: int, axes: int) -> float:
    """An entry of a step's a: where the reference would go without noise."""
    return tables.jacobians[step, state * (axes + 1) + axes]


@inlined
def _squared_distance(psi: Array, state: Array, n: int) -> float:
    """dᵀΩd, the squared Mahalanobis distance of a state from ψ's centre."""
    total = 0.0
    for i in range(n):
        for j in range(n):
            total += (state[i] - psi[CENTRE, i]) * psi[CURVATURE + i, j] * (state[j] - psi[CENTRE, j])
    return total


@compiled
def _forward(
    probe: Probe, tables: Tables, record: DiscretisedRecord, last: int, unconverged: int, steered: bool
) -> int:
    """Lay a new reference from the probe's point. Returns the rows that it covers, or zero if it blew up.

    A steered path ends where it has rejoined the old one, once it has covered the `unconverged` rows.
    """
    n, axes = len(probe.states), len(probe.states) + len(probe.sources)
    for row in range(last):
        sds = tables.sds[row]
        if not steered:
            note_sds(probe, sds)
        for step in range(record.first_step[row], record.first_step[row + 1]):
            if steered:
                _steer(probe, record, step, record.step_size[row], tables)
            copy(tables.points[step], 0, probe.point, 0, axes)
            linearise_step(probe, record, step, record.step_size[row], sds, tables.jacobians[step])
            if not steered:
                forecast_covariance(probe, tables.jacobians[step], sds)
        for i in range(n):
            if not abs(probe.point[i]) < LARGEST_STATE:
                return 0
            tables.row_states[row, i] = probe.point[i]
        linearise_row(probe, record, row, sds, tables.sensors[row])
        if not steered:
            iterated_update(probe, record, row, sds, tables.sensors[row], tables.row_states[row])
            continue
        discount_outliers(probe, record, row, tables.sensors[row])  # a forecast is too vague to tell them by
        if row + 1 >= unconverged and _squared_distance(tables.psi[row + 1], probe.point, n) < CONVERGED:
            return row + 1
    return last


@inlined
def _recentre(psi: Array, centre: Array, n: int) -> None:
    """Write the same ψ about another centre, up to a constant factor."""
    for j in range(n):
        shift, psi[CENTRE, j] = centre[j] - psi[CENTRE, j], centre[j]
        for i in range(n):
            psi[GRADIENT, i] -= psi[CURVATURE + i, j] * shift


@inlined
def _add_outer(psi: Array, vector: Array, gradient: float, curvature: float, n: int) -> None:
    """Add a rank-one term to ψ: ξ ← ξ + `gradient` v and Ω ← Ω + `curvature` v vᵀ."""
    for i in range(n):
        psi[GRADIENT, i] += gradient * vector[i]
        for j in range(n):
            psi[CURVATURE + i, j] += curvature * (vector[i] * vector[j])


@inlined
def _step_back(probe: Probe, psi: Array, point: Array, jacobian: Array, laws: Array) -> float:
    """Write a step's laws, and carry ψ to its start. Returns the laws' squared distance from the reference."""
    n, axes, work = len(probe.states), len(probe.states) + len(probe.sources), probe.work
    width, distance = axes + 1, 0.0
    for i in range(n):
        work[i] = jacobian[i * width + axes]
    _recentre(psi, work, n)
    for axis in range(axes - 1, n - 1, -1):  # integrate one source out, given those before it
        law, precision, score = laws[axis - n], 1.0, 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += psi[CURVATURE + i, j] * jacobian[j * width + axis]
            work[i] = total
            precision += jacobian[i * width + axis] * total
            score += jacobian[i * width + axis] * psi[GRADIENT, i]
        variance = 1 / precision
        law[axes], law[axes + 1] = score * variance, math.sqrt(variance)
        change = score * variance - point[axis]
        for j in range(n):
            law[j] = -work[j] * variance
        for j in range(n, axis):
            total = 0.0
            for i in range(n):
                total -= work[i] * jacobian[i * width + j]
            law[j] = total * variance
            change += law[j] * point[j]
        distance += change * change * precision if precision > 0 else math.nan
        _add_outer(psi, work, -score * variance, -variance, n)
    for j in range(n):  # ξ ← Fᵀξ, by way of the centre's row, and Ω ← FᵀΩF
        total = 0.0
        for k in range(n):
            total += psi[GRADIENT, k] * jacobian[k * width + j]
        psi[CENTRE, j] = total
        for i in range(n):
            total = 0.0
            for k in range(n):
                total += psi[CURVATURE + i, k] * jacobian[k * width + j]
            work[i * n + j] = total
    for i in range(n):
        psi[GRADIENT, i], psi[CENTRE, i] = psi[CENTRE, i], point[i]
        for j in range(i + 1):
            total = 0.0
            for k in range(n):
                total += jacobian[k * width + i] * work[k * n + j]
            psi[CURVATURE + i, j] = psi[CURVATURE + j, i] = total
    return distance


@inlined
def _copy_psi(source: Array, target: Array, n: int) -> None:
    for i in range(CURVATURE + n):
        for j in range(n):
            target[i, j] = source[i, j]


@compiled
def _backward(
    probe: Probe, tables: Tables, first_step: Array, last: int, tolerance: float
) -> tuple[int, float]:
    """The backward pass: find ψ and the laws again for all that comes before row `last`.

    Returns how many leading rows have not converged, and the squared distance from the reference to the laws.
    """
    n, psi, unconverged, distance = len(probe.states), tables.psi[0], 0, 0.0
    _copy_psi(tables.psi[last], psi, n)
    for row in range(last - 1, -1, -1):
        _copy_psi(psi, tables.psi[row + 1], n)
        _recentre(psi, tables.row_states[row], n)
        for column in range(tables.sensors.shape[1]):
            _add_outer(psi, tables.sensors[row, column], tables.sensors[row, column, n], 1.0, n)
        for step in range(first_step[row + 1] - 1, first_step[row] - 1, -1):
            distance += _step_back(probe, psi, tables.points[step], tables.jacobians[step], tables.laws[step])
        if not unconverged and distance > tolerance:
            unconverged = row + 1
    return unconverged, distance


def log_psi(psi: Array, states: Array) -> Array:
    """log ψ at each column of `states`."""
    offsets = states - psi[CENTRE, :, None]
    return ((psi[GRADIENT, :, None] - psi[CURVATURE:] @ offsets / 2) * offsets).sum(axis=0)


class Twisting:
    """The builder of a model's twisting function, which keeps the latest one in `tables`.

    After `build`, the standard normals that give the initial state have the proposal `draw_mean + draw_root @
    normals`.
    """

    def __init__(self, model: Model, initial: InitialState) -> None:
        self.model, self.initial, self.probe = model, initial, new_probe(model)
        self._state = np.zeros(len(model.states))  # where the next reference begins
        self._initial_belief = InitialBelief(initial)
        self.tables = Tables(*map(np.zeros, _shapes(model, 0, 0)))
        self._clear()

    def build(self, record: DiscretisedRecord, rows: int) -> bool:
        """Fill the tables for the first `rows` rows of a record, and return whether that succeeded.

        If not, what is left twists nothing: ψ = 1, and z is as in the model.
        """
        room = max(record.first_step[rows], len(self.tables.points)), max(rows, len(self.tables.sensors))
        if room != (len(self.tables.points), len(self.tables.sensors)):
            self.tables = Tables(*map(np.zeros, _shapes(self.model, *room)))
        with np.errstate(all="ignore"):
            succeeded = self._iterate(record, rows)
        if not succeeded:
            self._clear()
        return succeeded

    def _clear(self) -> None:
        """Set ψ = 1 and every proposal to the standard normal, which gives the bootstrap filter."""
        self.tables.points[:] = self.tables.laws[:] = self.tables.psi[:] = 0.0
        self.tables.laws[..., -1] = 1.0
        self.draw_mean, self.draw_root = np.zeros(self.initial.dimension), np.eye(self.initial.dimension)

    def _iterate(self, record: DiscretisedRecord, rows: int) -> bool:
        """Run the EKF and then the passes of the smoother. Returns whether the path has converged well enough."""
        probe, n = self.probe, len(self.model.states)
        self._state, factors = self._initial_belief.at(record.parameters)
        probe.factors[:] = factors.ravel()
        probe.point[n:], self.tables.psi[rows] = 0.0, 0.0
        self.draw_mean, unconverged = np.zeros(self.initial.dimension), rows
        if math.isnan(self._smoother_pass(record, rows, rows, steered=False)[1]):
            return False
        if sample := self._fair_sample(rows):
            # Where the EKF's own Jacobians prove good enough, they are kept for the rest of the record.
            found, distance = self._smoother_pass(
                record, sample, sample, tolerance=CONVERGED / (2 * TWISTING.sample_share)
            )
            if math.isnan(distance):
                return False
            unconverged = found if found <= sample // 2 else rows
        for _ in range(TWISTING.most_passes):
            unconverged, distance = self._smoother_pass(record, rows, unconverged)
            if not distance > CONVERGED:
                break
        return distance <= CONVERGED + TWISTING.tolerated * rows

    def _fair_sample(self, rows: int) -> int:
        """How many leading rows can stand for the record, or zero.

        The EKF's Jacobians are as poor as its corrections are large, as they are after a gap. Its analysis discounts
        no outliers.
        """
        sample, tables = rows // TWISTING.sample_share, self.tables
        if sample < TWISTING.smallest_sample or self.probe.heavy_tailed.any():
            return 0
        for state in range(len(self.model.states)):
            jumps = np.abs(tables.psi[1:rows, CENTRE, state] - tables.row_states[: rows - 1, state])
            if jumps[sample:].max() > TWISTING.larger_jump * jumps[sample // 2 : sample].max():
                return 0
        return sample

    def _smoother_pass(
        self,
        record: DiscretisedRecord,
        last: int,
        unconverged: int,
        steered: bool = True,
        tolerance: float = CONVERGED,
    ) -> tuple[int, float]:
        """A pass forward and back. Returns what `_backward` does, with a distance of NaN for a failure."""
        probe, psi = self.probe, self.tables.psi[0]
        probe.point[: len(self._state)] = self._state
        covered = _forward(probe, self.tables, record, last, unconverged, steered)
        if not covered:
            return 0, math.nan
        unconverged, distance = _backward(probe, self.tables, record.first_step, covered, tolerance)
        if not self.initial.dimension:  # ψ is centred on the initial state already
            return unconverged, distance if math.isfinite(distance + psi.sum()) else math.nan
        if np.isfinite(psi).all():
            self._state = self._fit_initial_proposal(record.parameters)
        offset = self._state - psi[CENTRE]
        distance += offset @ psi[CURVATURE:] @ offset
        return unconverged, distance if math.isfinite(distance + psi.sum()) else math.nan

    def _fit_initial_proposal(self, parameters: Array) -> Array:
        """Fit the initial draws' proposal to N(z; 0, I) ψ(state(z)) at its mode. Returns the state there, or NaN.

        This is Laplace's approximation, by Gauss–Newton moves with a line search: ψ gives the curvature, so only the
        map from z to the state is differenced.
        """
        psi, dimension = self.tables.psi[0], self.initial.dimension
        identity, deltas = np.eye(dimension), DRAW_DELTA * np.eye(dimension, 1 + dimension, 1)
        for _ in range(TWISTING.most_draw_moves):
            states = self.initial.sample(parameters, self.draw_mean[:, None] + deltas)
            state, jacobian = states[:, 0], (states[:, 1:] - states[:, :1]) / DRAW_DELTA
            gradient = jacobian.T @ (psi[GRADIENT] - psi[CURVATURE:] @ (state - psi[CENTRE])) - self.draw_mean
            try:
                self.draw_root = np.linalg.inv(
                    np.linalg.cholesky(identity + jacobian.T @ psi[CURVATURE:] @ jacobian)
                ).T
            except np.linalg.LinAlgError:
                return state * np.nan
            move = self.draw_root @ (gradient @ self.draw_root)
            if not gradient @ move > CONVERGED**2:
                self.draw_mean = self.draw_mean + move
                return state + jacobian @ move
            # A bounded or skewed law bends the draws' map, so that a whole move may overshoot.
            trials = self.draw_mean[:, None] + move[:, None] * _FRACTIONS
            log_densities = (
                log_psi(psi, self.initial.sample(parameters, trials)) - (trials**2).sum(axis=0) / 2
            )
            self.draw_mean = trials[:, np.argmax(np.nan_to_num(log_densities, nan=-np.inf))]
        return state
