"""What the ensemble filters share: members that each follow the full model with their own noise.

A member is *lost* once it has blown up. One on its way to infinity is still finite, and would swamp every moment. It
has *run away* once a state is `RUNAWAY` times the upper quartile of that state's size, over a sample of members drawn
by weight. Here `states` has a row for each state, and `weights` has one entry for each member and need not sum to one.
"""

import math

import numpy as np

from bayesid.compiler.calling import call, scratch
from bayesid.compiler.factors import factors_of, root_of
from bayesid.compiler.functions import compiled, inlined, summing
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.library import kernel_address
from bayesid.integrate.paths import Ensemble, Paths
from bayesid.likelihood.filters.base import Filter
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model
from bayesid.samplers.weights import resampled

RUNAWAY = 1000.0  # a member this many times the size of its fellows would wreck a covariance
SAMPLE = 16  # members from which the quartile is taken, so that the whole ensemble need not be sorted


class EnsembleFilter(Filter):
    """A filter whose belief is an ensemble of paths. Its spec must have the members and the increments decided."""

    is_noisy = True

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec, lagged)
        self.members = spec.members
        self._paths = Paths(model, self.members, spec.sampling, spec.increments, lagged)
        self._ensemble = self._paths.ensemble = self._paths.ensemble._replace(
            observe=kernel_address(model, "observe"), weigh=kernel_address(model, "weigh")
        )
        self.states = self._paths.states
        self._marked = self._ensemble.states[len(model.states) :, : self.members]
        self.initial, self.normals = self._paths.initial, self._paths.normals

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        self._paths.start(parameters, seeds, rows)
        if self._belief is not None and self._belief.ensemble is not self._paths.ensemble:
            self._belief = self._belief._replace(ensemble=self._paths.ensemble)

    def place(self, mean: Array, covariance: Array) -> None:
        self.states[:] = mean[:, None] + root_of(factors_of(covariance)) @ self.normals(len(mean))

    def shift(self, change: Array) -> None:
        self.states += change[:, None]

    @property
    def weights(self) -> Array:
        """The members' weights, which sum to one."""
        return np.full(self.members, 1 / self.members)

    def sample(self, random: np.random.Generator, count: int) -> Array:
        return self.states[:, random.permutation(resampled(self.weights, count, random))]

    def moments(self) -> tuple[Array, Array]:
        return weighted_moments(self.states, self.weights)

    def mark(self) -> None:
        self._marked[:] = self.states

    def lag_covariance(self) -> tuple[Array, Array, Array]:
        n = len(self.states)
        mean, covariance = weighted_moments(self._ensemble.states[:, : self.members], self.weights)
        return mean[n:], covariance[n:, n:], covariance[:n, n:]


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance of the columns of `points`.

    The covariance has the divisor 1 − Σw², which is N − 1 over N for equal weights.
    """
    # From the heaviest member, the mean is exact for a state that all share, and a weightless runaway costs no digits.
    anchor = points[:, weights.argmax()]
    mean = anchor + (points - anchor[:, None]) @ weights
    deviations = points - mean[:, None]
    return mean, (deviations * weights) @ deviations.T / max(1 - weights @ weights, 1e-12)


@inlined
def observe_members(ensemble: Ensemble, kernel: int, record: DiscretisedRecord, row: int, out: Array) -> None:
    """Call an observation kernel on every member, at a row.

    `ensemble.observe` writes each column's centre and spread to `out`, and `ensemble.weigh` the row's log density.
    """
    states, signals = ensemble.states, record.row_signals[row]
    call(
        kernel,
        (states, states.shape[1], ensemble.members, record.parameters, signals, record.measured[row], out),
    )


@summing
def count_beyond(values: Array, limit: float) -> int:
    """How many values are larger in size than `limit`, or NaN."""
    count = 0
    for index in range(len(values)):
        count += not abs(values[index]) <= limit
    return count


@inlined
def is_lost(rows: Array, member: int) -> bool:
    """Whether any of a member's entries in `rows` is NaN or has blown up."""
    for row in range(len(rows)):  # noqa: SIM110 (compiled code has no generator expressions)
        if not abs(rows[row, member]) <= LARGEST_STATE:
            return True
    return False


@inlined
def copy_member(states: Array, source: int, target: int) -> None:
    for row in range(len(states)):
        states[row, target] = states[row, source]


@inlined
def _limit(values: Array, weights: Array) -> float:
    """The largest size that is not a runaway's. Members that have already blown up have no say."""
    total = 0.0
    for member in range(len(weights)):
        total += weights[member] if abs(values[member]) <= LARGEST_STATE else 0.0
    sizes, count, running = scratch(SAMPLE), 0, 0.0
    for member in range(len(weights)):
        size = abs(values[member])
        running += weights[member] if size <= LARGEST_STATE else 0.0
        while count < SAMPLE and running * SAMPLE > (count + 0.5) * total:  # the middle of each stratum
            place = count
            while place and sizes[place - 1] > size:  # insertion sort
                sizes[place] = sizes[place - 1]
                place -= 1
            sizes[place] = size
            count += 1
    quartile = sizes[(3 * count - 1) // 4] if count else 0.0
    return min(RUNAWAY * quartile, LARGEST_STATE) or LARGEST_STATE


@inlined
def none_look_lost(states: Array, members: int) -> bool:
    """A quick test that no member has run away, against the median size of three members.

    Nearly always all is well, and this spares the search of `mark_runaways`. It needs equal weights.
    """
    for state in range(len(states)):
        values = states[state, :members]
        a, b, c = abs(values[0]), abs(values[members // 2]), abs(values[-1])
        if count_beyond(values, min(RUNAWAY * max(min(a, b), min(max(a, b), c)), LARGEST_STATE)):
            return False
    return True


@inlined
def mark_runaways(states: Array, weights: Array) -> bool:
    """Set to NaN each state that has run away or blown up. Returns whether there is any."""
    any_lost = False
    for state in range(len(states)):
        limit = _limit(states[state], weights)
        for member in range(len(weights)):
            if not abs(states[state, member]) <= limit:
                states[state, member], any_lost = math.nan, True
    return any_lost


@compiled
def clear_runaway_weights(states: Array, weights: Array, kept: Array) -> None:
    """Set to zero each runaway's entry in `kept`, and change nothing else."""
    for state in range(len(states)):
        limit = _limit(states[state], weights)
        for member in range(len(weights)):
            if not abs(states[state, member]) <= limit:
                kept[member] = 0.0
