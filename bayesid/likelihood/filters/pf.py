"""The bootstrap particle filter (Gordon, Salmond and Smith).

Particles follow the model, and each row multiplies a particle's weight by p(d | xᵢ). The row's
likelihood is Σ wᵢ p(d | xᵢ), over the normalised weights from before. The product of these is an
unbiased estimate, whether or not the particles were resampled in between. A particle that blows
up gets no weight, which charges the likelihood for it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.functions import inlined, summing
from bayesid.compiler.lanes import aligned_zeros
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import ALL_LOST, BLEW_UP, IMPOSSIBLE, cause_of
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.paths import Ensemble, advance
from bayesid.likelihood.filters.base import Trace, row_loop
from bayesid.likelihood.filters.ensemble import (
    EnsembleFilter,
    clear_runaway_weights,
    copy_member,
    count_beyond,
    is_lost,
    observe_members,
)
from bayesid.likelihood.filters.weights import METHODS, choose_ancestors, exponentiate
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


class Particles(NamedTuple):
    """A particle filter's belief: the ensemble with its weights, and how to resample it."""

    ensemble: Ensemble
    log_weights: Array  # normalised
    weights: Array  # in proportion to those
    effective_size: Array  # of one element, so that compiled code can change it
    ends: Array  # this and the next are the workspace of `choose_ancestors`
    ancestors: Array
    method: int  # of resampling: an index into `METHODS`
    threshold: float  # the ESS, as a share of the particles, below which they are resampled


@summing
def _add(values: Array, others: Array) -> None:
    for index in range(len(values)):
        values[index] += others[index]


@summing
def _shift(values: Array, amount: float) -> None:
    for index in range(len(values)):
        values[index] += amount


@summing
def _predict(centres: Array, spreads: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and variance of a column's forecast, its noise included, over the usable particles."""
    total, mean, variance = 0.0, 0.0, 0.0
    for index in range(len(weights)):
        usable = weights[index] > 0 and abs(centres[index]) <= LARGEST_STATE
        total += weights[index] if usable else 0.0
        mean += weights[index] * centres[index] if usable else 0.0
    mean /= total
    for index in range(len(weights)):
        usable = weights[index] > 0 and abs(centres[index]) <= LARGEST_STATE
        variance += weights[index] * ((centres[index] - mean) ** 2 + spreads[index] ** 2) if usable else 0.0
    return mean, variance / total


@inlined
def _rank(measured: float, centres: Array, spreads: Array, weights: Array) -> float:
    """The forecast's probability of a lower value, with each particle's law as its nearest Gaussian."""
    total = below = 0.0
    for index in range(len(weights)):
        share = 0.5 * math.erfc((centres[index] - measured) / (math.sqrt(2) * spreads[index]))
        if weights[index] > 0 and share >= 0:
            total, below = total + weights[index], below + weights[index] * share
    return below / total


@inlined
def resample(belief: Particles) -> None:
    """Replace the particles by equally weighted draws from them."""
    ensemble, ancestors, members = belief.ensemble, belief.ancestors, belief.ensemble.members
    choose_ancestors(belief.method, belief.weights[:members], ensemble.noise, belief.ends, ancestors)
    for row in range(len(ensemble.states)):
        values, children = ensemble.states[row], ensemble.work
        for child in range(members):
            children[child] = values[np.uint32(ancestors[child])]
        for child in range(members):
            values[child] = children[child]
    for child in range(members):
        belief.log_weights[child], belief.weights[child] = -math.log(members), 1.0
    belief.effective_size[0] = members


@inlined
def drop_lost(belief: Particles, trace: Trace, row: int) -> int:
    """Give no weight to each particle that has blown up. Returns a cause of failure if none is left, or zero.

    Such a particle gets a survivor's state, so that no sum meets a NaN.
    """
    states, members, survivor = belief.ensemble.states, belief.ensemble.members, -1
    for member in range(members):
        if belief.log_weights[member] > -math.inf and not is_lost(states, member):
            survivor = member
    for member in range(members):
        if is_lost(states, member):
            trace.lost[row] += belief.log_weights[member] > -math.inf
            belief.log_weights[member], belief.weights[member] = -math.inf, 0.0
            copy_member(states, max(survivor, 0), member)
    return 0 if survivor >= 0 else int(cause_of(states[0, 0], ALL_LOST if members > 1 else BLEW_UP))


@inlined
def forecast(belief: Particles, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Resample if the ESS is below the threshold, and move every particle to a row."""
    ensemble = belief.ensemble
    if belief.effective_size[0] < belief.threshold * ensemble.members:
        resample(belief)
    advance(ensemble, record, row)
    trace.lost[row] = 0
    for state in range(ensemble.dimension):
        if count_beyond(ensemble.states[state, : ensemble.members], LARGEST_STATE):
            return drop_lost(belief, trace, row)
    return 0


@inlined
def analyse(belief: Particles, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Multiply each weight by the row's density, and note the row's likelihood and the ESS."""
    ensemble, members, columns = belief.ensemble, belief.ensemble.members, record.measured.shape[1]
    if len(trace.predicted_mean):
        observe_members(ensemble, ensemble.observe, record, row, ensemble.sensed)
        for column in range(columns):
            centres = ensemble.sensed[column]
            spreads = ensemble.sensed[columns + column]
            weights = belief.weights[:members]
            trace.predicted_mean[row, column], trace.predicted_variance[row, column] = _predict(
                centres, spreads, weights
            )
            trace.rank[row, column] = _rank(record.gaussian_measured[row, column], centres, spreads, weights)
    observe_members(ensemble, ensemble.weigh, record, row, ensemble.work)
    if members == 1:
        log_likelihood, effective_size = ensemble.work[0], 1.0
    else:
        _add(belief.log_weights, ensemble.work)
        log_likelihood, effective_size = exponentiate(belief.log_weights, belief.weights, members)
        _shift(belief.log_weights, -log_likelihood)
    trace.log_likelihood[row] = log_likelihood
    trace.effective_size[row] = belief.effective_size[0] = effective_size
    return 0 if math.isfinite(log_likelihood) else IMPOSSIBLE


class ParticleFilter(EnsembleFilter):
    """The bootstrap particle filter, with adaptive resampling."""

    kind, title = "pf", "particle filter"
    is_unbiased = may_take_two_point = True
    needs_gaussian_observations = False
    _loop = row_loop(forecast, analyse)

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        self._belief = Particles(
            self._ensemble,
            aligned_zeros(self._ensemble.work.shape),
            aligned_zeros(self._ensemble.work.shape),
            np.zeros(1),
            np.zeros(self.members, np.int32),
            np.zeros(self.members + 1, np.int32),
            METHODS.index(spec.resampling),
            float(spec.threshold),
        )

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        super().start(parameters, seeds, rows)
        self._belief.log_weights[:] = -math.log(self.members)
        self._belief.weights[:] = 1.0
        self._belief.effective_size[0] = self.members

    @property
    def weights(self) -> Array:
        """The normalised weights for moments and draws, with none for a particle that has run away.

        In the filter such a particle keeps its weight until a measurement sees it. That is right for the likelihood,
        but it would swamp every moment.
        """
        ensemble, weights = self._ensemble, self._belief.weights[: self.members]
        kept = weights.copy()
        clear_runaway_weights(ensemble.states[: ensemble.dimension], weights, kept)
        return kept / kept.sum()
