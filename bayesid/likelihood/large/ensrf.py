"""The serial ensemble square-root filter, with localisation (Whitaker and Hamill 2002).

A row's columns are taken one at a time. For a measurement d with noise R, whose forecasts hᵢ have the mean h̄ and the
variance P, each state that is near the sensor moves by

    xᵢ ← xᵢ + ρ cov(x, h) / (P + R) × (d − h̄ − α (hᵢ − h̄))        α = 1 / (1 + √(R / (P + R)))

where ρ is the weight of `localisation.py`. That gives the Kalman filter's mean and variance without perturbing the
measurement. The column adds log N(d; h̄, P + R) to the likelihood, so each forecast in the trace has seen the row's
earlier columns. After the row, inflation multiplies the members' deviations from their mean.

With one member there is nothing to update, and it is the likelihood of a model without noise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.factors import log_normal_density
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import Lanes, aligned_zeros, load_some, spread, store, total
from bayesid.core.arrays import Array
from bayesid.core.resources import check_room
from bayesid.core.streams import stream
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import ALL_LOST, BLEW_UP, INVALID_LAW
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.stencils.loops import LANES, CompiledStencils, Loops, run_loop
from bayesid.integrate.stencils.matrices import SparseRows
from bayesid.integrate.stencils.paths import StencilPaths
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Trace
from bayesid.likelihood.filters.ensemble import RUNAWAY
from bayesid.likelihood.large.base import LargeFilter
from bayesid.likelihood.large.blocks import Blocks
from bayesid.likelihood.large.localisation import taper
from bayesid.likelihood.spec import Spec
from bayesid.model.stencils import StencilModel


class Analysis(NamedTuple):
    """The ensemble and all that its analysis needs. Arrays over the members are padded to whole packs."""

    states: Array
    members: int
    is_member: Array  # one for each, and zero for the padding
    sensors: Loops
    taper: SparseRows
    inflation: float
    own: int  # the model's own states. Any further ones are unknowns that are followed, and are not inflated
    allowance: float
    sensed: Array  # a column's centre and its spread
    deviations: Array
    increments: Array


@inlined
def _pack(values: Array, first: int) -> Lanes:
    return load_some(values, first, LANES)


@inlined
def _mean(belief: Analysis, values: Array) -> float:
    """Over the members. It is summed about the first, so as to lose no digits."""
    sums = spread(0.0, LANES)
    for first in range(0, len(values), LANES):
        sums += (_pack(values, first) - values[0]) * _pack(belief.is_member, first)
    return values[0] + total(sums) / belief.members


@inlined
def _forecast_of_column(belief: Analysis) -> tuple[float, float, float]:
    """The mean and the variance of the centres in `sensed`, and the noise's variance. It writes the `deviations`."""
    centres, spreads = belief.sensed[0], belief.sensed[1]
    mean, squares, noise = _mean(belief, centres), spread(0.0, LANES), spread(0.0, LANES)
    for first in range(0, len(centres), LANES):
        counts = _pack(belief.is_member, first)
        deviations, sds = (_pack(centres, first) - mean) * counts, _pack(spreads, first)
        store(belief.deviations, first, deviations)
        squares += deviations * deviations
        noise += sds * sds * counts
    return (
        mean,
        total(squares) / max(belief.members - 1, 1),
        total(noise) / belief.members if spreads[0] > 0 else math.nan,
    )


@inlined
def _update(belief: Analysis, column: int, error: float, variance: float, noise: float) -> None:
    """Condition the states near a column on its measurement, which is `error` above the mean forecast."""
    shrinking, scale = (
        1 / (1 + math.sqrt(noise / (variance + noise))),
        1 / ((variance + noise) * (belief.members - 1)),
    )
    for first in range(0, len(belief.increments), LANES):
        store(belief.increments, first, (error - shrinking * _pack(belief.deviations, first)) * scale)
    on_unknowns = min(belief.allowance * (variance + noise) / (variance + 1e-300), 1.0)
    for entry in range(belief.taper.starts[column], belief.taper.starts[column + 1]):
        state = belief.taper.columns[entry]
        values, products = belief.states[state], spread(0.0, LANES)
        anchor = values[0]
        for first in range(0, len(values), LANES):
            products += (_pack(values, first) - anchor) * _pack(belief.deviations, first)
        gain = (belief.taper.values[entry] if state < belief.own else on_unknowns) * total(products)
        for first in range(0, len(values), LANES):
            store(values, first, _pack(values, first) + gain * _pack(belief.increments, first))


@compiled
def analyse(belief: Analysis, record: DiscretisedRecord, trace: Trace, row: int) -> int:
    """Score a row and assimilate its measured columns in turn. Returns a cause of failure, or zero."""
    measured, score, count = record.gaussian_measured[row], record.log_jacobian[row], 0
    for column in range(len(measured)):
        run_loop(
            belief.sensors, column, belief.states, record.parameters, record.row_signals[row], belief.sensed
        )
        mean, variance, noise = _forecast_of_column(belief)
        if len(trace.predicted_mean):
            trace.predicted_mean[row, column], trace.predicted_variance[row, column] = mean, variance + noise
        if not math.isnan(measured[column]):
            score += log_normal_density(measured[column] - mean, variance + noise)
            if not math.isfinite(score):
                return INVALID_LAW
            if belief.members > 1:
                _update(belief, column, measured[column] - mean, variance, noise)
                count += 1
    for state in range(belief.own if count and belief.inflation > 1 else 0):
        values = belief.states[state]
        mean = _mean(belief, values)
        for first in range(0, len(values), LANES):
            store(values, first, mean + belief.inflation * (_pack(values, first) - mean))
    trace.log_likelihood[row] += score
    return 0


@compiled
def _sum_squares(states: Array, sums: Array) -> None:
    """Add each member's squared states to `sums`."""
    for state in range(len(states)):
        for first in range(0, len(sums), LANES):
            values = _pack(states[state], first)
            store(sums, first, _pack(sums, first) + values * values)


@compiled
def _moments(belief: Analysis, means: Array, variances: Array) -> None:
    for state in range(len(belief.states)):
        values, squares = belief.states[state], spread(0.0, LANES)
        mean = _mean(belief, values)
        for first in range(0, len(values), LANES):
            deviations = (_pack(values, first) - mean) * _pack(belief.is_member, first)
            squares += deviations * deviations
        means[state], variances[state] = mean, total(squares) / max(belief.members - 1, 1)


class LocalSquareRootFilter(LargeFilter):
    """The local EnSRF. It may follow unknowns as further states, which every sensor updates.

    By chance alone each update takes about P / (P + R) / members of such a state's variance, and a large record would
    leave none. So their weight ρ is lowered until ρ P / (P + R) is within the `allowance`.
    """

    kind, title = "local-enkf", "local EnKF"
    is_noisy = True

    def __init__(self, model: StencilModel, spec: Spec, allowance: float = 1.0) -> None:
        super().__init__(model, spec)
        self.members = members = max(spec.members, 1)
        check_room(
            24.0 * members * model.size,
            f"{members:,} members of {model.size:,} states",
            "lower filter.members",
        )
        self._paths = StencilPaths(model, members, centred=True)
        self.states, width = self._paths.states, self._paths.padded.shape[1]
        self.blocks = Blocks(self._paths.motion, members, spec.blocks)
        columns = [one.targets for one in model.sensors]  # each of which has a loop of its own
        self._sensors = CompiledStencils(
            model, model.sensors, [*map(np.zeros_like, columns)], [*map(np.ones_like, columns)]
        )
        self._analysis = Analysis(
            self._paths.padded,
            members,
            (np.arange(width) < members).astype(float),
            self._sensors.only(np.argsort(np.concatenate(columns))),
            taper(model, spec.radius if members > 1 else 1e-9),
            float(spec.inflation or 1),
            model.own_size,
            float(allowance),
            aligned_zeros((2, width)),
            *aligned_zeros((2, width)),
        )

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        self._paths.start(parameters, seeds, rows)
        self._sensors.set_parameters(parameters)

    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        for row in range(first, last):
            trace.log_likelihood[row], trace.lost[row] = 0.0, 0
            self._paths.advance(record, row, self.blocks.advance)
            if cause := self._replace_lost(trace, row) or analyse(self._analysis, record, trace, row):
                return row, cause
            trace.effective_size[row] = self.members - trace.lost[row]
        return last, 0

    def _replace_lost(self, trace: Trace, row: int) -> int:
        """Replace each member that has blown up or run away by a survivor, and charge the likelihood for them."""
        padded = self._paths.padded
        _sum_squares(padded, sizes := np.zeros(padded.shape[1]))
        if sizes.max() <= min(RUNAWAY**2 * sizes.min(), LARGEST_STATE**2):
            return 0
        sizes = sizes[: self.members]
        if not (is_alive := sizes <= LARGEST_STATE**2).any():
            return ALL_LOST if self.members > 1 else BLEW_UP
        is_alive &= sizes <= (RUNAWAY**2 * np.quantile(sizes[is_alive], 0.75) or np.inf)
        random = stream(int(self._paths.motion.noise.seed[0]), "survivors", row)
        donors = random.choice(np.flatnonzero(is_alive), padded.shape[1])
        donors[: self.members][is_alive] = np.flatnonzero(is_alive)
        padded[:] = padded[:, donors]
        trace.lost[row], trace.log_likelihood[row] = self.members - is_alive.sum(), math.log(is_alive.mean())
        return 0

    def marginals(self) -> tuple[Array, Array]:
        means, variances = np.empty((2, self.model.size))
        _moments(self._analysis, means, variances)
        return means, variances

    def sample(self, random: np.random.Generator, count: int) -> Array:
        return self.states[:, np.resize(random.permutation(self.members), count)]
