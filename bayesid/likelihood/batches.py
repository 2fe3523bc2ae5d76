"""The log-likelihood of a batch of parameter sets: one value for each row of a table of the unknowns' values.

There are three ways to evaluate it. `InLanes` has a parameter set in each SIMD lane, `InColumns` has one in each
column of a single call of a model's code, and `InTurn` takes one set after another. `builder.py` chooses.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from bayesid.compiler.factors import factors_of
from bayesid.core.arrays import Array
from bayesid.core.errors import Stopped
from bayesid.core.parallel import stopping
from bayesid.data.record import Record
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import BLEW_UP, IMPOSSIBLE
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.kernels.callbacks import Callback
from bayesid.integrate.paths import initial_state
from bayesid.likelihood.filters.policy import BATCHES
from bayesid.likelihood.in_lanes import lane_kernel, lane_width
from bayesid.likelihood.sequential import Passes
from bayesid.likelihood.spec import Emulator
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import Parameters

VALUE = sympy.Symbol("the measured value")


class Batch(ABC):
    """A log-likelihood as a function of many parameter sets at once."""

    width: int  # this many sets cost no more than one
    gradient_cost: int  # in likelihoods

    @abstractmethod
    def __call__(self, values: Array, seeds: Array, rows: int | None = None) -> tuple[Array, Array]:
        """Each set's log-likelihood, and its cause of failure or zero.

        `values` is sets × unknowns, and `seeds` has a row for each set. `rows` limits it to the start of each record.
        """

    def differences(self, values: Array, perturbed: Array, rows: int | None = None) -> Array:
        """The forward differences of a log-likelihood without noise, sets × unknowns.

        Each is the gain as that unknown alone takes its value in `perturbed`.
        """
        sets, d = values.shape
        table = np.where(np.eye(d + 1, d, -1, bool), perturbed[:, None], values[:, None]).reshape(-1, d)
        found = self(table, np.zeros((len(table), 1), np.uint64), rows)[0].reshape(sets, d + 1)
        return found[:, 1:] - found[:, :1]


class Emulated(Batch):
    """A batch that asks a response surface in place of a filter. Some of the `rows` get their share of its value."""

    width = 256

    def __init__(self, emulator: Emulator, parameters: Parameters, rows: int) -> None:
        self.emulator, self.parameters, self.rows = emulator, parameters, rows
        self.gradient_cost = 1 + len(parameters.unknown)

    def __call__(self, values: Array, seeds: Array, rows: int | None = None) -> tuple[Array, Array]:
        share = min(rows or self.rows, self.rows) / self.rows
        return share * self.emulator(self.parameters, values), np.zeros(len(values), int)


class FilterBatch(Batch):
    """A batch that runs the filter itself, and so can also take each record alone."""

    @abstractmethod
    def by_record(self, values: Array, records: Array, seeds: Array, rows: int | None) -> tuple[Array, Array]:
        """Each set's log-likelihood and cause of failure, over the one record that `records` gives for it."""


class InTurn(FilterBatch):
    """A batch that filters one set after another.

    It serves an ensemble, whose members fill the lanes already, and any model that cannot have a set in each lane.
    """

    width = 1

    def __init__(self, passes: Passes, parameters: Parameters) -> None:
        self.passes, self.parameters = passes, parameters
        self.gradient_cost = 1 + len(parameters.unknown)

    def __call__(
        self, values: Array, seeds: Array, rows: int | None = None, only: int | None = None
    ) -> tuple[Array, Array]:
        found = []
        for own, row in zip(values, np.ascontiguousarray(seeds), strict=True):
            stopping.check()
            found.append(self.passes(self.parameters.vector(own), row, rows, only))
        return np.array([one.value for one in found]), np.array([one.cause for one in found], int)

    def by_record(self, values: Array, records: Array, seeds: Array, rows: int | None) -> tuple[Array, Array]:
        found, causes = np.empty(len(values)), np.empty(len(values), int)
        for record in np.unique(records):
            own = records == record
            found[own], causes[own] = self(values[own], seeds[own], rows, int(record))
        return found, causes


class InLanes(FilterBatch):
    """A batch with a parameter set in each SIMD lane, over the compiled filters of `in_lanes.py`.

    A record sees only the parameters in the formulas, its *slots*. So a gradient costs a likelihood for each slot,
    however many records have unknowns of their own.
    """

    def __init__(self, model: Model, parameters: Parameters, records: Sequence[Record], kind: str) -> None:
        used = model.used_parameters
        slots = [model.parameters.index(parameter) for parameter in used]
        d = len(parameters.unknown)

        def as_seen(unknowns: Array) -> Array:
            """Slots × records, after each record's replacements."""
            return np.array([one.own_parameters(parameters.vector(unknowns))[slots] for one in records]).T

        self._known, numbers = as_seen(np.full(d, np.nan)), as_seen(np.arange(d))
        self._is_unknown = np.isnan(self._known)
        self._unknown = np.where(self._is_unknown, numbers, 0).astype(int)  # slots × records
        self._varying = np.flatnonzero(self._is_unknown.any(axis=1))
        model = replace(model, parameters=used, varying=frozenset(used[slot] for slot in self._varying))
        self.width, self.gradient_cost = lane_width(model, kind), 1 + len(self._varying)
        self._model = model  # keeps any history's buffer alive
        self._kernel = lane_kernel(model, kind)
        self._initial, self._has_covariance = initial_state(model), kind != "trajectory"
        fixed_start = not (model.stationary or sympy.Tuple(*model.initial_formulas).has(*model.varying))
        self._start = self._beliefs(self._known[..., None]) if fixed_start else None
        packs = BATCHES.most_numbers // (len(records) * (len(model.states) + 1) ** 2 * self.width)
        self._lay_out(model, records)
        packs = min(packs, BATCHES.most_steps // max(int(self._discretised[0][-1]), 1))
        self._chunk = max(packs, 1) * self.width
        self._filter(self._known[..., None], 0)  # compiles, before any helper needs to

    def _lay_out(self, model: Model, records: Sequence[Record]) -> None:
        """Discretise the records and join them end to end, as the kernel reads them."""
        grids = [TimeGrid(model, record, known) for record, known in zip(records, self._known.T, strict=True)]
        discretised = [grid.discretise(known) for grid, known in zip(grids, self._known.T, strict=True)]
        self._first_row = np.cumsum([0, *(len(grid.steps) for grid in grids)], dtype=np.int64)
        measured = "gaussian_measured" if self._has_covariance else "measured"
        self._discretised = [
            np.cumsum(np.concatenate([[0], *(grid.steps for grid in grids)]), dtype=np.int64),
            *(
                np.concatenate([getattr(one, name) for one in discretised])
                for name in ("step_size", "step_signals", "row_signals", measured)
            ),
        ]
        jacobians = np.concatenate([[0], *(one.log_jacobian for one in discretised)])
        self._log_jacobian = np.cumsum(jacobians) * self._has_covariance

    def __call__(self, values: Array, seeds: Array, rows: int | None = None) -> tuple[Array, Array]:
        found, causes = self._filter(self._slots(values), rows)
        totals = np.cumsum(found, axis=0)[-1]  # `sum` would choose its order by the batch's shape
        return totals, causes.max(axis=0).astype(int)

    def differences(self, values: Array, perturbed: Array, rows: int | None = None) -> Array:
        """The forward differences, by perturbing each slot in all records at once."""
        plain, moved, varying = self._slots(values), self._slots(perturbed), self._varying
        table = np.repeat(plain[:, :, None], 1 + len(varying), axis=2)
        table[varying, :, 1 + np.arange(len(varying))] = moved[varying]
        found = self._filter(table.reshape(*plain.shape[:2], -1), rows)[0].reshape(table.shape[1:])
        gains = (found[:, 1:] - found[:, :1]).swapaxes(0, 1)  # slots × records × sets
        differences, own = np.zeros(values.shape[::-1]), self._is_unknown[varying]
        np.add.at(differences, self._unknown[varying][own], gains[own])
        return differences.T

    def by_record(self, values: Array, records: Array, seeds: Array, rows: int | None) -> tuple[Array, Array]:
        """Each set's log-likelihood and cause of failure, over its one record.

        A pack of lanes follows one record, so each record's last pack is filled up with copies.
        """
        order, counts = np.argsort(records, kind="stable"), np.bincount(records)
        packs, ends = -(-counts // self.width), np.cumsum(counts)
        owners = np.repeat(np.arange(len(counts)), packs)
        firsts = (ends - counts)[owners] + self.width * (
            np.arange(len(owners)) - (np.cumsum(packs) - packs)[owners]
        )
        places = order[np.minimum(firsts[:, None] + np.arange(self.width), ends[owners, None] - 1)]
        unknown = values.ravel()[places * values.shape[1] + self._unknown[:, owners, None]]
        slots = np.where(self._is_unknown[:, owners, None], unknown, self._known[:, owners, None])
        found = np.empty((2, len(values)))
        found[:, places] = self._filter(slots, rows, owners)
        return found[0], found[1].astype(int)

    def _slots(self, values: Array) -> Array:
        """The slots' values, slots × records × sets, from the unknowns' values."""
        return np.where(self._is_unknown[..., None], values.T[self._unknown], self._known[..., None])

    def _beliefs(self, slots: Array) -> Array:
        """The initial beliefs: the mean, and then the covariance's factors if the filter has any."""
        mean, covariance = self._initial.moments(slots)
        return np.concatenate([mean, *factors_of(covariance)]) if self._has_covariance else mean

    def _filter(self, slots: Array, rows: int | None, chosen: Array | slice = slice(None)) -> Array:
        """Log-likelihoods and causes, each records × sets, for the `chosen` records."""
        _, records, sets = slots.shape
        first, last = self._first_row[:-1][chosen], self._first_row[1:][chosen]
        last = last if rows is None else np.minimum(first + rows, last)
        found = np.empty((2, records, sets))
        for begin in range(0, sets, self._chunk):
            stopping.check()
            count = min(self._chunk, sets - begin)
            stride = math.ceil(count / self.width) * self.width
            table = slots.take(np.minimum(np.arange(stride), count - 1) + begin, axis=2)
            start = (
                self._beliefs(table) if self._start is None else self._start[:, chosen].repeat(stride, axis=2)
            )
            start, out = np.ascontiguousarray(start), np.empty((2, records, stride))
            self._kernel(table, start, out, records, stride, first, last, *self._discretised)
            found[..., begin : begin + count] = out[..., :count]
        found[0] += (self._log_jacobian[last] - self._log_jacobian[first])[:, None]
        return found


def runs_in_columns(model: Model) -> bool:
    """Whether a batch may have a set in each column: the model is code without noise, on one time grid for all sets."""
    return bool(model.code) and model.deterministic and not (model.has_moving_breaks or model.is_large)


class InColumns(InTurn):
    """A batch that gives a model's own code all the sets in one call, with a set in each column of the state.

    The code may have been written for one set at a time. So it is first tried both ways, and unless they agree it
    goes on being called in turn.
    """

    def __init__(
        self, passes: Passes, parameters: Parameters, grids: Sequence[TimeGrid], points: Array
    ) -> None:
        """`points` are sets of all parameters to try the code on. No table of `grids` may depend on an unknown."""
        super().__init__(passes, parameters)
        model = grids[0].model
        self._discretised = [
            (grid.record, grid.discretise(grid.record.own_parameters(points[0]))) for grid in grids
        ]
        self._stepper, self._initial = Callback(model), InitialState(model)
        groups = model.parameters, list(model.signals.values()), model.states, [VALUE]
        self._densities = [
            numeric([law.log_density(VALUE).xreplace(model.signals)], *groups)
            for law in model.observations.values()
        ]
        values = points[: BATCHES.trial_sets, parameters.unknown_indices]
        seeds = np.zeros((len(values), 1), np.uint64)
        in_turn = super().__call__(values, seeds, BATCHES.trial_rows)[0]
        together = self._together(values, BATCHES.trial_rows)
        agrees = (
            together is not None
            and np.allclose(together[0], in_turn, rtol=BATCHES.trial_tolerance)
            and np.isfinite(in_turn).sum() > 1
        )
        self.width = BATCHES.columns if agrees else 1

    def __call__(
        self, values: Array, seeds: Array, rows: int | None = None, only: int | None = None
    ) -> tuple[Array, Array]:
        together = self._together(values, rows, only) if self.width > 1 else None
        return together or super().__call__(values, seeds, rows, only)

    @np.errstate(all="ignore")
    def _together(
        self, values: Array, rows: int | None, only: int | None = None
    ) -> tuple[Array, Array] | None:
        """The log-likelihoods and causes of all sets at once, or None if the model's code raises an error.

        Called in turn, the code will then say why, or fail for one set alone. This loop over rows is in NumPy, since
        the compiled ones take the same parameters for every column.
        """
        shared = np.array([self.parameters.vector(own) for own in values]).T
        total, causes = np.zeros(len(values)), np.zeros(len(values), int)
        for record, discretised in self._discretised if only is None else [self._discretised[only]]:
            table = record.own_parameters(shared)
            sets: Any = [row if (row != row[0]).any() else row[0] for row in table]
            state = self._initial.sample(table, np.empty((0, 1)))[..., 0]
            for row, measured in enumerate(discretised.measured[:rows]):
                try:
                    for signals in discretised.step_signals[
                        discretised.first_step[row] : discretised.first_step[row + 1]
                    ]:
                        self._stepper.step(state, sets, signals, discretised.step_size[row], np.empty(0))
                except Stopped:
                    raise
                except Exception:
                    return None
                for density, value in zip(self._densities, measured, strict=True):
                    total += (
                        0.0
                        if math.isnan(value)
                        else density(sets, discretised.row_signals[row], state, [value])[0]
                    )
                failure = np.where(
                    np.abs(state).sum(axis=0) < LARGEST_STATE, IMPOSSIBLE * ~np.isfinite(total), BLEW_UP
                )
                causes = np.where(causes, causes, failure)
        return np.where(causes, -math.inf, total), causes
