"""Filtering one measurement at a time, as they arrive."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, nearest
from bayesid.data.interpolation import CAUSAL
from bayesid.data.record import (
    MOST_SIMULTANEOUS_EVENTS,
    Record,
    impossible_under,
    is_needed_in_every_row,
    replacements,
    too_many_events,
)
from bayesid.likelihood.filters.base import new_trace
from bayesid.likelihood.tracking import JointFilter
from bayesid.model.stepping import PROVISIONAL
from bayesid.study import StudySource, as_study

TRIAL_ROWS = 200  # of the made-up record for which automatic steps are chosen


class Tracker:
    """The filter of `track`, for live data. The study needs no data file."""

    def __init__(self, study: StudySource) -> None:
        study = as_study(study)
        study.require_few_states("Tracker")
        self._model, settings = study.model, study.settings
        for name, source in self._model.measured.items():
            if source.between not in CAUSAL and name not in self._model.row_inputs:
                raise InputError(
                    f'model.inputs.{name}: "{source.between}" needs later rows; use "linear", "hold" or "since"'
                )
            if source.noise:
                raise InputError(f"model.inputs.{name}: its noise is smoothed by later rows; use `track`")
        if self._model.stationary:
            raise InputError(
                "a stationary start is found from the whole record; give [model.initial], or use `track`"
            )
        self._study, self._own = study, replacements(settings.data[0].parameters, self._model)
        self._origin: tuple[float, ...] = ()
        self._at_the_start: list[Record] = []
        # Until there is a gap to choose automatic steps by, no step is taken.
        self._is_provisional = self._model.stepping.automatic
        stepping = PROVISIONAL if self._is_provisional else self._model.stepping
        self._joint = JointFilter(
            study, Record(np.zeros(1), {}, 0.0, replacements=self._own), stepping=stepping, live=True
        )
        self._time = settings.model.start if settings.data[0].start is None else settings.data[0].start
        self._previous: dict[str, float] = {}
        # The row at which the previous gap began, where a condition needs it.
        self._gap_before: list[tuple[float, dict[str, float]]] = []
        self._waiting: list[dict[str, float]] = []  # the rows whose events happen once the time moves on
        self._rows = 0

    def step(self, time: float, values: Mapping[str, float | None]) -> dict[str, Any]:
        """Take in one row. A column that is absent, None or NaN is an empty cell.

        Returns:
            `mean` and `sd`, each by the name of a state or parameter; and the row's `log_likelihood`.
        """
        row = self._checked(time, values)
        start = time if self._time is None else self._time
        record = self._record(start, time, row)
        if self._is_provisional and time > start:
            self._choose_steps(record)
        *moments, log_likelihood = self._absorb(record)
        self._at_the_start += [record] * self._is_provisional
        self._remember(time, row)
        self._origin = record.origin
        mean, sd = (dict(zip(self._joint.names, part.tolist(), strict=True)) for part in moments)
        return {"mean": mean, "sd": sd, "log_likelihood": float(log_likelihood)}

    def _record(self, start: float, time: float, row: dict[str, float]) -> Record:
        """A short record that ends with the new row.

        Before that row are the previous inputs, and the events that have yet to happen.
        """
        no_events = dict.fromkeys(self._model.event_columns, math.nan)
        past = [(then, one | no_events) for then, one in (*self._gap_before, (start, self._previous or row))]
        times, rows = zip(*past, *((start, one) for one in self._waiting), (time, row), strict=True)
        columns = {name: np.array([one[name] for one in rows]) for name in row}
        origin = self._origin or (start, *(row[source.column] for source in self._model.measured.values()))
        first_row = self._rows + 1 - len(rows)
        return Record(
            np.array(times, float), columns, times[0], "the live data", first_row, self._own, origin
        )

    def _absorb(self, record: Record) -> tuple[Array, Array, Array]:
        """Assimilate the record's last row. Returns the means and the sds after it, and its log-likelihood."""
        trace, last = new_trace(self._model, len(record.time)), len(record.time) - 1
        mean, sd = self._joint.absorb(self._joint.discretise(record), trace, last, record)
        return mean, sd, trace.log_likelihood[last]

    def _remember(self, time: float, row: dict[str, float]) -> None:
        """Keep what the next step needs of this row: its time, its inputs and its events.

        Of the rows at one time, the first has the value that an input held until then.
        """
        is_repeat = bool(self._previous and time == self._time)
        if self._model.conditional_events and self._previous and self._time is not None and not is_repeat:
            self._gap_before = [(self._time, self._previous)]  # a held input's jump may make one true
        held = [self._model.measured[symbol].column for symbol in self._model.held_since] * is_repeat
        self._previous = row | {column: self._previous[column] for column in held}
        has_events = any(not math.isnan(row[column]) for column in self._model.event_columns)
        self._waiting = self._waiting * is_repeat + [row] * has_events
        self._time, self._rows = time, self._rows + 1

    def _choose_steps(self, record: Record) -> None:
        """Choose automatic steps, once the first gap is known, for a record that goes on as it has begun.

        The filter is then built anew, and takes in again the rows that have come already.
        """
        times = record.start + (record.time[-1] - record.start) * np.arange(TRIAL_ROWS)
        columns = {name: np.full(TRIAL_ROWS, values[-1]) for name, values in record.columns.items()}
        for name in self._model.event_columns:
            columns[name] = np.append(np.fmax.reduce(record.columns[name]), np.full(TRIAL_ROWS - 1, np.nan))
        trial = replace(record, time=times, columns=columns, first_row=self._rows - 1, origin=())
        self._joint, self._is_provisional = JointFilter(self._study, trial, live=True), False
        for earlier in self._at_the_start:
            self._absorb(earlier)

    def _checked(self, time: float, values: Mapping[str, float | None]) -> dict[str, float]:
        """The row with a float for every column and NaN for an empty cell. A row that cannot be right is refused."""
        model = self._model
        row = dict.fromkeys([*model.observations, *model.given_columns], math.nan)
        for name, value in dict(values).items():
            if name not in row:
                raise InputError(f"'{name}' is not a column of the model; {nearest(name, row)}")
            row[name] = math.nan if value is None else float(value)
            law = self._model.observations.get(name)
            if math.isinf(row[name]) or (law and impossible_under(law, np.array(row[name]))):
                raise InputError(f"{name} = {value} cannot have been measured; leave it out")
        for symbol, source in model.measured.items():
            moves = is_needed_in_every_row(model, symbol)
            users = [column for column in model.observers(symbol) if not math.isnan(row[column])]
            if math.isnan(row[source.column]) and (moves or users):
                rows = "every row" if moves else f"every row that has '{users[0]}'"
                raise InputError(
                    f"the input '{source.column}' has no value at t = {time:g}; give it in {rows}"
                )
        for column in model.event_columns if time == self._time else ():
            if sum(not math.isnan(one[column]) for one in (*self._waiting, row)) > MOST_SIMULTANEOUS_EVENTS:
                raise InputError(too_many_events(column))
        if not math.isfinite(time) or (self._time is not None and time < self._time):
            raise InputError(f"t = {time:g} does not come after t = {self._time}; give the rows in order")
        return row
