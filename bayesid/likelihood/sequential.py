"""The likelihood of one parameter set at a time, by a filter's pass over each record."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.integrate.failures import explain
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.layout import is_straight_line
from bayesid.likelihood.filters.base import Filter, Trace, new_trace
from bayesid.likelihood.filters.differenced import DifferencedKalmanFilter
from bayesid.likelihood.filters.kalman import SteadyStateKalmanFilter
from bayesid.likelihood.filters.policy import BATCHES, DOUBLING
from bayesid.likelihood.filters.steady import DoublingKalmanFilter
from bayesid.likelihood.large.blocks import Blocks
from bayesid.likelihood.large.ensrf import LocalSquareRootFilter
from bayesid.likelihood.large.kalman import LargeKalmanFilter
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model
from bayesid.model.stencils import StencilModel

NO_SEEDS = np.zeros(1, np.uint64)  # for a filter that draws nothing


class Estimate(NamedTuple):
    """A log-likelihood, or −inf with the cause and the place of the failure."""

    value: float
    cause: int = 0
    record: int = 0
    row: int = 0


def new_filter(model: Model, spec: Spec, lagged: bool = False) -> Filter:
    """The filter that a spec names. An EKF takes differences where the step has no symbolic Jacobian."""
    if isinstance(model, StencilModel):
        return (LargeKalmanFilter if model.has_kalman_filter else LocalSquareRootFilter)(model, spec)
    is_differenced = spec.filter_kind == "ekf" and not is_straight_line(model)
    return (DifferencedKalmanFilter if is_differenced else spec.filter_class)(model, spec, lagged)


def _can_keep_gains(model: Model, spec: Spec) -> bool:
    """Whether the steady-state Kalman filter can give this likelihood.

    It needs exact steps. It also serves for the trajectory of a large linear Gaussian model, which is its mean.
    """
    is_long_path = spec.filter_kind == "trajectory" and len(model.states) > BATCHES.largest_path_in_lanes
    return model.stepping.scheme == "exact" and (
        spec.filter_kind == "ekf" or (is_long_path and model.linear_gaussian)
    )


class Passes:
    """A filter's passes over all records, for one parameter set at a time.

    `traces` holds what the filter noted in the latest evaluation, one for each record, with its forecasts if
    `predictions` asks for them. Unless `by_row`, the rows' terms may be right only in their sum. `share` readies
    an ensemble's blocks to go to other processes, before a pass over the record with a given number.
    """

    def __init__(
        self,
        time_grids: Sequence[TimeGrid],
        spec: Spec,
        predictions: bool = False,
        by_row: bool = False,
        share: Callable[[Blocks, int], None] | None = None,
    ) -> None:
        if not spec.filter_class.gives_likelihood:
            raise InputError(
                f'{spec.filter_kind} serves `track` and `compare`; for a likelihood set filter.kind = "pf"'
            )
        self.time_grids, self.share, model = time_grids, share, time_grids[0].model
        keeps_gains = _can_keep_gains(model, spec) and not predictions
        kalman = (
            DoublingKalmanFilter
            if len(model.states) >= DOUBLING.fewest_states and not by_row
            else SteadyStateKalmanFilter
        )
        self.filter = kalman(model, spec) if keeps_gains else new_filter(model, spec)
        if isinstance(self.filter, LargeKalmanFilter):
            self.filter.by_row = by_row or predictions
        self.traces: list[Trace] = [new_trace(model, len(grid.steps), predictions) for grid in time_grids]

    def __call__(
        self, parameters: Array, seeds: Array = NO_SEEDS, rows: int | None = None, only: int | None = None
    ) -> Estimate:
        """The log-likelihood of one set of all parameters. The same seeds give the same estimate.

        `rows` limits it to the start of each record, and `only` to one record.
        """
        total, frozen = 0.0, self.filter.spec.frozen_seed
        seeds = np.array([frozen], np.uint64) if frozen else seeds
        for number in range(len(self.time_grids)) if only is None else [only]:
            grid, trace = self.time_grids[number], self.traces[number]
            own = grid.record.own_parameters(parameters)
            last = len(grid.steps) if rows is None else min(rows, len(grid.steps))
            if self.share and isinstance(self.filter, LocalSquareRootFilter):
                self.share(self.filter.blocks, number)
            self.filter.start(own, seeds ^ np.uint64(number) if number else seeds, last)
            row, cause = self.filter.sweep(grid.discretise(own), trace, 0, last)
            if cause:
                return Estimate(-math.inf, cause, number, row)
            total += trace.log_likelihood[:last].sum()
        return Estimate(float(total))

    def states(self, parameters: Array, record: int, rows: Array) -> Array:
        """The filter's mean state after each of some rising rows of a record: states × rows. It needs `predictions`."""
        grid, own = self.time_grids[record], self.time_grids[record].record.own_parameters(parameters)
        discretised, found = grid.discretise(own), []
        self.filter.start(own, NO_SEEDS, len(grid.steps))
        for first, last in itertools.pairwise([0, *(rows + 1).tolist()]):
            self.filter.sweep(discretised, self.traces[record], first, last)
            found.append(self.filter.marginals()[0])
        return np.transpose(found)

    def explain(self, failure: Estimate) -> str:
        """Why and where an evaluation failed, in words."""
        return explain(failure.cause, self.time_grids[failure.record].record.place(failure.row))
