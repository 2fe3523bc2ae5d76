"""The ensemble Kalman filter with perturbed observations (Evensen; Khalil et al. 2015, Eq. 54).

Each member is moved by the ensemble's regression of the state on the observation:

    xᵢ ← xᵢ + cov(x, h) / (var(h) + R) × (d − hᵢ − εᵢ)        εᵢ ~ normal(0, R)

A row's columns are taken one at a time. The row's likelihood is either the Gaussian with the
ensemble's predicted mean and covariance, or the members' average of p(d | xᵢ).

A member that blows up or runs away is replaced by a copy of a survivor, and the likelihood is
charged for the share that was lost.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.factors import log_normal_density, variance_of
from bayesid.compiler.functions import inlined, summing
from bayesid.compiler.random import fill_words
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import ALL_LOST, IMPOSSIBLE, INVALID_LAW
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.noise import draw_normals, uniform
from bayesid.integrate.paths import Ensemble, advance
from bayesid.likelihood.filters.base import Trace, row_loop
from bayesid.likelihood.filters.ensemble import (
    EnsembleFilter,
    copy_member,
    count_beyond,
    is_lost,
    mark_runaways,
    none_look_lost,
    observe_members,
)
from bayesid.likelihood.filters.weights import exponentiate
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


class Members(NamedTuple):
    """The EnKF's belief: the ensemble, and the workspace for replacing lost members."""

    ensemble: Ensemble
    weights: Array  # all equal
    survivors: Array
    averages: bool  # whether a row's likelihood is the members' average, and not the Gaussian


@summing
def _mean_and_variance(values: Array) -> tuple[float, float]:
    """The sample mean and variance, summed about the first value so as to lose no digits."""
    shift, total, squares = values[0], 0.0, 0.0
    for member in range(len(values)):
        deviation = values[member] - shift
        total += deviation
        squares += deviation * deviation
    return shift + total / len(values), (squares - total * total / len(values)) / (len(values) - 1)


@summing
def _covariance(values: Array, centres: Array, mean_centre: float) -> float:
    """The sample covariance of some values with a column's centres."""
    shift, total = values[0], 0.0
    for member in range(len(centres)):
        total += (values[member] - shift) * (centres[member] - mean_centre)
    return total / (len(centres) - 1)


@summing
def _innovate(innovations: Array, measured: float, centres: Array, spreads: Array, normals: Array) -> float:
    """Write the perturbed innovations d − hᵢ − εᵢ, and return the mean of ε."""
    total = 0.0
    for member in range(len(centres)):
        error = spreads[member] * normals[member]
        innovations[member] = measured - centres[member] - error
        total += error
    return total / len(centres)


@summing
def _apply_gain(values: Array, gain: float, innovations: Array, mean_error: float) -> None:
    """Move one quantity of every member by the gain times its innovation."""
    for member in range(len(values)):
        values[member] += gain * (innovations[member] + mean_error)  # centred, the errors add less noise


@inlined
def _replace_lost(belief: Members, judged_by: Array, trace: Trace, row: int) -> int:
    """Replace each member that is lost in `judged_by` by a random survivor. Returns a cause of failure, or zero.

    The row's log-likelihood is charged the log of the share that survived.
    """
    ensemble, alive = belief.ensemble, 0
    for member in range(ensemble.members):
        if not is_lost(judged_by, member):
            belief.survivors[alive] = member
            alive += 1
    trace.lost[row] += ensemble.members - alive
    if not alive:
        return ALL_LOST
    fill_words(ensemble.noise.generator, ensemble.noise.words, ensemble.members)
    for member in range(ensemble.members):
        if is_lost(judged_by, member):
            donor = belief.survivors[int(uniform(ensemble.noise.words[member]) * alive)]
            copy_member(ensemble.states, donor, member)
    trace.log_likelihood[row] += math.log(alive / ensemble.members)
    return 0


@inlined
def forecast(belief: Members, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Move every member to a row, and replace any that are lost on the way."""
    trace.log_likelihood[row], trace.lost[row] = 0.0, 0
    advance(belief.ensemble, record, row)
    states = belief.ensemble.states[: belief.ensemble.dimension]
    if not none_look_lost(states, belief.ensemble.members) and mark_runaways(states, belief.weights):
        return _replace_lost(belief, belief.ensemble.states, trace, row)
    return 0


@inlined
def _predict(ensemble: Ensemble, column: int) -> tuple[float, float]:
    """The mean and variance of a column's forecast, its noise included."""
    members, columns = ensemble.members, len(ensemble.sensed) // 2
    mean, variance = _mean_and_variance(ensemble.sensed[column, :members])
    spread, spread_variance = _mean_and_variance(ensemble.sensed[columns + column, :members])
    return mean, variance + variance_of(spread) + spread_variance


@inlined
def _assimilate(ensemble: Ensemble, column: int, measured: float) -> float:
    """Update the states and the later columns' centres by one column. Returns its Gaussian log-likelihood."""
    members, columns, innovations = ensemble.members, len(ensemble.sensed) // 2, ensemble.work
    centres, spreads = ensemble.sensed[column, :members], ensemble.sensed[columns + column]
    mean, variance = _predict(ensemble, column)
    draw_normals(ensemble.noise, 1, members)
    mean_error = _innovate(innovations, measured, centres, spreads, ensemble.noise.normals)
    for rows in (ensemble.states[: ensemble.dimension], ensemble.sensed[column + 1 : columns]):
        for index in range(len(rows)):
            values = rows[index, :members]
            _apply_gain(values, _covariance(values, centres, mean) / variance, innovations, mean_error)
    return log_normal_density(measured - mean, variance)


@inlined
def analyse(belief: Members, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Score a row against the ensemble, and assimilate its measured columns in turn."""
    ensemble, measured = belief.ensemble, record.gaussian_measured[row]
    observe_members(ensemble, ensemble.observe, record, row, ensemble.sensed)
    for column in range(len(measured)):
        # A member whose observation is undefined, such as the log of a negative count, is lost too.
        if not math.isnan(measured[column]) and count_beyond(
            ensemble.sensed[column, : ensemble.members], LARGEST_STATE
        ):
            if _replace_lost(belief, ensemble.sensed[column : column + 1], trace, row):
                return INVALID_LAW
            observe_members(ensemble, ensemble.observe, record, row, ensemble.sensed)
    for column in range(len(measured) if len(trace.predicted_mean) else 0):
        trace.predicted_mean[row, column], trace.predicted_variance[row, column] = _predict(ensemble, column)
    average, gaussian = 0.0, record.log_jacobian[row]
    if belief.averages:
        observe_members(ensemble, ensemble.weigh, record, row, ensemble.work)
        average = exponentiate(ensemble.work, ensemble.work, ensemble.members)[0] - math.log(ensemble.members)
    for column in range(len(measured)):
        if not math.isnan(measured[column]):
            gaussian += _assimilate(ensemble, column, measured[column])
    trace.log_likelihood[row] += average if belief.averages else gaussian
    trace.effective_size[row] = ensemble.members - trace.lost[row]
    return INVALID_LAW if not math.isfinite(gaussian) else 0 if math.isfinite(average) else IMPOSSIBLE


class EnsembleKalmanFilter(EnsembleFilter):
    """The stochastic EnKF, with serial updates by perturbed observations."""

    kind, title = "enkf", "EnKF"
    may_take_two_point = True
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        self._belief = Members(
            self._ensemble,
            np.ones(self.members),
            np.zeros(self.members, np.int64),
            spec.likelihood == "average",
        )
