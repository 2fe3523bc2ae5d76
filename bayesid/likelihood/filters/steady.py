"""The Kalman likelihood of a large model, without waiting for its covariance to reach a steady state.

The filter solves the Riccati equation for the steady covariance, and takes that up at once. That is the exact filter
for a start whose covariance is off by some Δ, and each whitened innovation eₖ is linear in the start, with the
Jacobian Hₖ. So the true log-likelihood is greater by ½ sᵀ(I + ΔW)⁻¹Δ s − ½ log det(I + ΔW), where s = Σ Hₖᵀeₖ and W =
Σ HₖᵀHₖ.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.exponential import COVARIANCE
from bayesid.compiler.matrices import RUN
from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.likelihood.filters.base import Trace
from bayesid.likelihood.filters.kalman import STEADY_ROWS, SteadyStateKalmanFilter
from bayesid.likelihood.filters.policy import DOUBLING


class System(NamedTuple):
    """The linear state-space model from one row to the next, with the measured columns alone."""

    transition: Array
    noise: Array
    sensors: Array
    variances: Array


class SteadyState(NamedTuple):
    """A system's Kalman filter once its covariance has stopped changing. The `gain` is for whitened innovations."""

    system: System
    forecast: Array  # the covariance before a row
    whitener: Array
    gain: Array

    @classmethod
    def of(cls, system: System) -> "SteadyState | None":
        try:
            forecast = _solve_riccati(system)
            spread = system.sensors @ forecast @ system.sensors.T + np.diag(system.variances)
            whitener = np.linalg.inv(np.linalg.cholesky(spread))
        except np.linalg.LinAlgError:
            return None
        return cls(system, forecast, whitener, forecast @ (whitener @ system.sensors).T)

    @property
    def covariance(self) -> Array:
        """That after a row."""
        return self.forecast - self.gain @ self.gain.T

    def correction(self, start: Array, innovations: Array) -> float:
        """What the log-likelihood gains if the covariance before these whitened innovations was really `start`.

        It is NaN where rounding might tell.
        """
        system, scale = self.system, np.sqrt(self.forecast.diagonal() + start.diagonal()) + 1e-150
        jacobian = self.whitener @ system.sensors @ system.transition
        score, information = _score_and_information(
            jacobian, system.transition - self.gain @ jacobian, innovations, scale
        )
        excess = (start - self.covariance) / np.outer(scale, scale)
        try:
            inverse = np.linalg.inv(widening := np.eye(len(excess)) + excess @ information)
        except np.linalg.LinAlgError:
            return math.nan
        sign, log_determinant = np.linalg.slogdet(widening)
        is_sound = (
            sign > 0 and np.linalg.norm(widening, 1) * np.linalg.norm(inverse, 1) < DOUBLING.worst_condition
        )
        return float(score @ inverse @ excess @ score - log_determinant) / 2 if is_sound else math.nan


class DoublingKalmanFilter(SteadyStateKalmanFilter):
    """The Kalman filter that finds its steady state by the doubling algorithm, and corrects for its start.

    Where rows differ, or rounding might tell, it filters as its base class does. The rows' terms are right only in
    their sum.
    """

    def _sweep_covariance(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int
    ) -> tuple[int, int]:
        belief, begin = self._belief, first + DOUBLING.first_rows
        if not (
            belief.constant_sensors
            and last - begin >= DOUBLING.fewest_rows
            and are_alike(record, begin - 1, last)
        ):
            return super()._sweep_covariance(record, trace, first, last)
        if (outcome := super()._sweep_covariance(record, trace, first, begin))[1]:
            return outcome
        mean, covariance = belief.mean.copy(), belief.covariance.copy()
        if belief.steady_rows[0] < STEADY_ROWS and self._sweep_from_steady_state(record, trace, begin, last):
            return last, 0
        belief.mean[:], belief.covariance[:], belief.steady_rows[0] = mean, covariance, 0
        return super()._sweep_covariance(record, trace, begin, last)

    @np.errstate(all="ignore")
    def _sweep_from_steady_state(
        self, record: DiscretisedRecord, trace: Trace, begin: int, last: int
    ) -> bool:
        """Filter the rows with the steady gain, and add the correction for the start to the first one's term.

        Returns whether the result can be trusted. If not, the caller must restore the belief.
        """
        seen = ~np.isnan(record.gaussian_measured[begin])
        system, covariance = self._system(record, begin, seen), self._square(self._belief.covariance)
        if not (steady := SteadyState.of(system)):
            return False
        start, covariance[:], predicted = (
            covariance.copy(),
            steady.covariance,
            np.empty(record.measured.shape),
        )
        if super()._sweep_covariance(record, trace._replace(predicted_mean=predicted), begin, last)[1]:
            return False
        innovations = (record.gaussian_measured - predicted)[begin:last, seen] @ steady.whitener.T
        trace.log_likelihood[begin] += (gain := steady.correction(start, innovations))
        return math.isfinite(gain)

    def _system(self, record: DiscretisedRecord, row: int, seen: Array) -> System:
        """The model over the gap before a row, from the matrices of the step that was last taken."""
        belief, columns = self._belief, len(seen)
        start = belief.room + RUN + COVARIANCE * max(belief.n, belief.forcings) * belief.stride
        step, step_noise = self._square(belief.transition), self._square(record.parameters[start:])
        transition, noise = step, step_noise
        for _ in range(record.first_step[row] + 1, record.first_step[row + 1]):
            transition, noise = step @ transition, step @ noise @ step.T + step_noise
        sds, sensors = belief.sensed[columns : 2 * columns], belief.sensed[2 * columns :].reshape(columns, -1)
        return System(transition, np.tril(noise) + np.tril(noise, -1).T, sensors[seen], sds[seen] ** 2)

    def _square(self, flat: Array) -> Array:
        """The n × n view of a flat, padded matrix."""
        n, stride = self._belief.n, self._belief.stride
        return flat[: n * stride].reshape(n, stride)[:, :n]


def are_alike(record: DiscretisedRecord, first: int, last: int) -> bool:
    """Whether the rows all have the same steps, of one length, and the same measured columns, with some of each."""
    steps, gaps = record.first_step[first : last + 1], np.isnan(record.gaussian_measured[first:last])
    counts, lengths = np.diff(steps), record.step_signals[steps[0] : steps[-1], 0]
    return (
        bool(counts[0])
        and not gaps.all()
        and all((part == part[0]).all() for part in (counts, lengths, gaps))
    )


def _solve_riccati(system: System) -> Array:
    """The steady-state forecast covariance, which solves the discrete algebraic Riccati equation.

    This is the doubling algorithm (Anderson 1978): each iteration doubles the number of rows that it stands for.
    """
    back, covariance = system.transition.T, system.noise
    information, identity = system.sensors.T / system.variances @ system.sensors, np.eye(len(back))
    # Rounding would give a state that no noise reaches, such as a support, a variance that grows for ever.
    reached = covariance.diagonal() > 0
    while (further := reached | (system.transition != 0) @ reached).sum() > reached.sum():
        reached = further
    for _ in range(DOUBLING.most_doublings):
        inverse = np.linalg.inv(identity + information @ covariance)
        carried = inverse @ back
        change = back.T @ covariance @ carried * np.outer(reached, reached)
        covariance = covariance + (change + change.T) / 2
        if (np.abs(change.diagonal()) <= DOUBLING.tolerance * covariance.diagonal()).all():
            return covariance
        information, back = information + back @ inverse @ information @ back.T, back @ carried
    raise np.linalg.LinAlgError("the covariance has no steady state")


def _score_and_information(
    jacobian: Array, closed_loop: Array, innovations: Array, scale: Array
) -> tuple[Array, Array]:
    """The score s and the information W that the innovations have about the start, in units of `scale`.

    From each row to the next, the innovations' Jacobian in the start is multiplied by `closed_loop`.
    """
    block, closed_loop, errors = jacobian * scale, closed_loop * scale / scale[:, None], innovations.ravel()
    while len(block) < DOUBLING.block_rows * len(jacobian):
        block, closed_loop = np.concatenate([block, block @ closed_loop]), closed_loop @ closed_loop
    score = np.zeros(len(scale))
    information = np.zeros(closed_loop.shape)
    least = DOUBLING.forgotten * np.abs(block).max()
    for first in range(0, len(errors), len(block)):
        part = block[: len(errors) - first]
        score, information = score + errors[first : first + len(part)] @ part, information + part.T @ part
        if np.abs(block := block @ closed_loop).max() < least:
            break
    return score, information
