"""A record laid out for filtering: its time grid, with every signal tabulated."""

from collections.abc import Callable, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.integrate.adaptive.history import new_buffer
from bayesid.integrate.grid.cutting import chebyshev_nodes
from bayesid.integrate.grid.pieces import Clock
from bayesid.integrate.grid.steps import plan_steps
from bayesid.integrate.kernels.stepwise import workspace
from bayesid.integrate.layout import BUFFER, LENGTH, just_before, layout
from bayesid.model.equations import Model
from bayesid.model.notation.printing import numeric
from bayesid.model.switches import has_breaks

_buffers: WeakKeyDictionary[Model, Array] = WeakKeyDictionary()  # a model's passes take turns, and share one


class DiscretisedRecord(NamedTuple):
    """A record with its steps and signals tabulated for one parameter set, as arrays that compiled code reads.

    Row r is reached by the steps from `first_step[r]` to `first_step[r + 1]`.
    """

    parameters: Array  # and then the workspace in which a kernel keeps what follows from them
    first_step: Array
    step_size: Array  # for each row, where the steps have no marks
    step_signals: Array  # for each step: its marks, then terms × signals
    row_signals: Array
    measured: Array  # rows × columns, NaN where missing
    gaussian_measured: Array  # on the scale where the law is nearest to a Gaussian; NaN if censored
    log_jacobian: Array  # of that change of scale, for each row


class TimeGrid:
    """The steps of one model over one record, which `discretise` tabulates for any parameter set.

    `known` has the parameters as the record sees them, with NaN for each that may change from one set to the
    next. A model over a program must first be given `respond`, which takes such parameters to the rows × outputs.
    """

    respond: Callable[[Array], Array]

    def __init__(self, model: Model, record: Record, known: Array) -> None:
        self.model, self.record, self._layout = model, record, layout(model)
        self._clock, self._known = Clock(model, record), known
        self.steps = self._plan_for(known)  # with an unknown lag, for a typical one
        self._at_steps, self._at_rows = (
            numeric(list(signals), model.parameters, model.clock)
            for signals in (self._layout.signals, model.signals)
        )
        tabulated = (
            *self._layout.signals,
            *(() if model.program else model.signals),  # those of its rows are tabulated every time
            *(late.lag for late in model.delayed_inputs.values()),
        )
        used = {symbol for formula in tabulated for symbol in formula.free_symbols}
        self._signal_parameters = np.flatnonzero([parameter in used for parameter in model.parameters])
        self._replans = model.has_moving_breaks
        self._workspace = np.zeros(workspace(model))
        self._discretised: DiscretisedRecord | None = None

    def _plan_for(self, parameters: Array) -> Array:
        """Plan the steps for the lags in these parameters, and return the number before each row."""
        self._clock.set_lags(parameters)
        self._plan = plan_steps(self._clock, self._known)
        self._sources: list[Array | float] | None = None
        return np.bincount(self._plan.pieces.row, minlength=len(self.record.time))

    @property
    def changes_of_length(self) -> int:
        """How often a step is longer or shorter than the one before."""
        return 1 + int(np.count_nonzero(np.diff(self._plan.marks.get(LENGTH, [0.0]))))

    def discretise(self, parameters: Array) -> DiscretisedRecord:
        """The discretised record for these parameters. Signals are tabulated again only if theirs have changed."""
        discretised, used = self._discretised, self._signal_parameters
        if discretised is None or (len(used) and (discretised.parameters[used] != parameters[used]).any()):
            discretised = self._discretised = self._lay_out(parameters.copy())
        if self.model.program:
            discretised = discretised._replace(
                row_signals=self._row_table(parameters, self.respond(parameters))
            )
        return DiscretisedRecord(
            np.concatenate([parameters, self._workspace]) if len(self._workspace) else parameters,
            *discretised[1:],
        )

    def measurements(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """The last three fields of a `DiscretisedRecord`, by name, for these measured values.

        They are taken only at the places where the record itself has a value.
        """
        laws = self.model.observations
        measured = np.column_stack(
            [np.where(np.isnan(self.record.columns[name]), np.nan, columns[name]) for name in laws]
        )
        logarithmic = np.array([law.family.logarithmic for law in laws.values()])
        gaussian = measured.copy()
        low, high = np.transpose([law.edges for law in laws.values()])
        gaussian[(measured <= low) | (measured >= high)] = np.nan
        gaussian[:, logarithmic] = np.log(gaussian[:, logarithmic])
        log_jacobian = -np.nansum(gaussian[:, logarithmic], axis=1)
        return {"measured": measured, "gaussian_measured": gaussian, "log_jacobian": log_jacobian}

    def _lay_out(self, parameters: Array) -> DiscretisedRecord:
        """Tabulate everything anew. The steps are planned again too, if an unknown lag moves their breaks."""
        record, steps = self.record, self._plan_for(parameters) if self._replans else self.steps
        return DiscretisedRecord(
            parameters,
            np.concatenate([[0], np.cumsum(steps)]),
            self._clock.gaps / np.maximum(steps, 1),
            self._step_table(parameters),
            self._row_table(parameters, np.zeros((len(record.time), len(self.model.outputs)))),
            **self.measurements(record.columns),
        )

    def sources_at_rows(self) -> list[Array | float]:
        """The values of the symbols in `Model.clock` at the rows, as columns, but for a program's outputs."""
        return self._clock.sources_at_rows()

    def _row_table(self, parameters: Array, response: Array) -> Array:
        """The signals at the rows: rows × signals. `response` is a program's, as rows × outputs."""
        table = np.empty((len(self.record.time), len(self.model.signals)))
        sources = [*self.sources_at_rows(), *response.T[..., None]]
        for index, values in enumerate(self._at_rows(parameters, sources)):
            table[:, index : index + 1] = values
        return table

    @np.errstate(invalid="ignore")
    def _step_table(self, parameters: Array) -> Array:
        """The step table that `layout.py` describes: steps × columns.

        A signal's polynomial is fitted at Chebyshev's nodes, and is in powers of the share of the step.
        """
        (marks, signals, nodes, degrees), pieces = self._layout, self._plan.pieces
        table = np.zeros((len(pieces.row), self._layout.width))
        shares = nodes or chebyshev_nodes(self._layout.terms)
        for index, mark in enumerate(marks):
            table[:, index] = self._plan.marks.get(mark, 0.0)
        if self.model.history_delays:
            if self.model not in _buffers:
                _buffers[self.model] = new_buffer(len(self.model.history_delays))
            table[:, marks.index(BUFFER)] = _buffers[self.model].ctypes.data
        if not signals:
            return table
        sources = self._sources or self._clock.sources(
            pieces.row,
            self._clock.inside(pieces, shares) if nodes and has_breaks(self.model) else pieces.at(shares),
            pieces,
        )
        self._sources = sources if len(self._signal_parameters) else None
        for index, values in enumerate(self._at_steps(parameters, sources)):
            own = table[:, len(marks) + index :: len(signals)]
            own[:] = values
            if not nodes:  # less the first value, which may be far larger than the changes
                first, fit = own[:, :1].copy(), np.linalg.pinv(np.vander(shares, degrees[index] + 1, True))
                own[:, : len(fit)], own[:, len(fit) :] = (own - first) @ fit.T, 0.0
                own[:, :1] += first
            if mark := just_before(self.model).get(signals[index]):
                table[:, marks.index(mark)] = np.concatenate([own[:1, 0], own[:-1].sum(axis=1)])
                if signals[index].has(*self.model.held_since):  # it may jump as the first step begins
                    at_start = self._at_steps(parameters, self._clock.sources_at_start())
                    table[:1, marks.index(mark)] = np.ravel(at_start[index])
        return table
