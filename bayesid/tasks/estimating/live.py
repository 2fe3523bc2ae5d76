"""Filtering one measurement at a time, as they arrive."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.data.record import Record, impossible_under, replacements
from bayesid.errors import InputError, nearest
from bayesid.filters.base import new_trace
from bayesid.model.stepping import Stepping
from bayesid.study import StudySource, as_study
from bayesid.tasks.estimating.joint import JointFilter

TRIAL_ROWS = 200


class Tracker:
    """The filter of `track`, for live data. The study needs no data file."""

    def __init__(self, study: StudySource) -> None:
        study = as_study(study)
        self._model, settings = study.model, study.settings
        for name, source in self._model.measured.items():
            if source.between not in ("linear", "hold"):
                raise InputError(
                    f'model.inputs.{name}: "{source.between}" needs later rows; use "linear" or "hold"'
                )
        self._study, self._own = study, replacements(settings.data[0].parameters, self._model)
        self._first: Record | None = None
        # Until there is a gap to choose automatic steps by, no step is taken.
        self._is_provisional = self._model.stepping.automatic
        stepping = Stepping("rk4") if self._is_provisional else self._model.stepping
        self._joint = JointFilter(
            study, Record(np.zeros(1), {}, 0.0, replacements=self._own), stepping=stepping, live=True
        )
        self._time = settings.model.start if settings.data[0].start is None else settings.data[0].start
        self._previous: dict[str, float] = {}
        self._rows = 0

    def step(self, time: float, values: Mapping[str, float | None]) -> dict[str, Any]:
        """Take in one row. An observed column that is absent, None or NaN is missing.

        Returns:
            `mean` and `sd`, each by the name of a state or parameter; and the row's `log_likelihood`.
        """
        row = self._checked(time, values)
        start = time if self._time is None else self._time
        # The row before comes too, for an input's value between the two.
        columns = {name: np.array([self._previous.get(name, value), value]) for name, value in row.items()}
        record = Record(
            np.array([start, time], float), columns, start, "the live data", self._rows - 1, self._own
        )
        if self._is_provisional and time > start:
            self._choose_steps(record)
        self._first = first = self._first or record
        inputs = (first.columns[source.column][0] for source in self._model.measured.values())
        trace = new_trace(self._model, 2)
        moments = self._joint.absorb(
            self._joint.course(replace(record, origin=(first.start, *inputs))), trace, 1, record
        )
        self._time, self._previous, self._rows = time, row, self._rows + 1
        mean, sd = (dict(zip(self._joint.names, part.tolist(), strict=True)) for part in moments)
        return {"mean": mean, "sd": sd, "log_likelihood": float(trace.log_likelihood[1])}

    def _choose_steps(self, record: Record) -> None:
        """For a record that goes on as it has begun. A row that has come already is taken in again."""
        times = record.start + (record.time[1] - record.start) * np.arange(TRIAL_ROWS)
        columns = {name: np.full(TRIAL_ROWS, values[1]) for name, values in record.columns.items()}
        self._joint = JointFilter(self._study, replace(record, time=times, columns=columns), live=True)
        self._is_provisional = False
        if self._first:
            self._joint.absorb(self._joint.course(self._first), new_trace(self._model, 2), 1, self._first)

    def _checked(self, time: float, values: Mapping[str, float | None]) -> dict[str, float]:
        inputs = [source.column for source in self._model.measured.values()]
        row = dict.fromkeys([*self._model.observations, *inputs], math.nan)
        for name, value in dict(values).items():
            if name not in row:
                raise InputError(f"'{name}' is not a column of the model; {nearest(name, row)}")
            row[name] = math.nan if value is None else float(value)
            law = self._model.observations.get(name)
            if math.isinf(row[name]) or (law and impossible_under(law, np.array(row[name]))):
                raise InputError(f"{name} = {value} cannot have been measured; leave it out")
        if absent := [name for name in inputs if math.isnan(row[name])]:
            raise InputError(f"the input '{absent[0]}' has no value at t = {time:g}; give it in every row")
        if not math.isfinite(time) or (self._time is not None and time < self._time):
            raise InputError(f"t = {time:g} does not come after t = {self._time}; give the rows in order")
        return row
