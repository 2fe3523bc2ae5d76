"""The rows that a prediction runs through, and where its state comes from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from bayesid.core.errors import InputError, nearest
from bayesid.core.messages import listed
from bayesid.core.settings import Formula
from bayesid.data.loading import labels_of, log_records
from bayesid.data.record import Record
from bayesid.data.wiener import with_spacings
from bayesid.model.initial import STATIONARY
from bayesid.study import Study
from bayesid.tasks.predicting.reading import read_rows, reading_settings
from bayesid.tasks.simulating.simulate import regular_times

NEW = "new"  # as `specimen`, a record that was not fitted
MOST_LISTED = 6  # states, in the words for a start


@dataclass(frozen=True)
class Request:
    """The arguments of `predict` that choose its rows and its start. `of_data` are its changes to [data]."""

    rows: tuple[int, int] | None
    data: Any
    warm: int
    ahead: float | None
    until: float | None
    every: float | None
    record: int
    specimen: str | None
    start: str | Mapping[str, Formula] | None
    of_data: Mapping[str, Any]
    tables: Sequence[Any]  # that stood in for the study's files, if the result still has them

    @property
    def is_another(self) -> bool:
        """Whether it reads another record than the fitted one."""
        return self.data is not None or bool(self.of_data)

    def check(self) -> None:
        """Refuse arguments that contradict each other."""
        has_rows = self.rows or self.is_another or self.warm
        if self.rows is not None and not (
            np.shape(self.rows) == (2,) and np.asarray(self.rows).dtype.kind in "iu"
        ):
            raise InputError(f"rows is {self.rows!r}; give two whole numbers, as in rows=(100, 250)")
        if self.rows and not 0 <= self.rows[0] < self.rows[1]:
            raise InputError(
                f"the rows {self.rows[0]}:{self.rows[1]} are empty; give FIRST:END, counted from 0 and without END"
            )
        if self.ahead is not None and (has_rows or self.until is not None):
            raise InputError(
                "--ahead continues the fitted record; leave out --rows, --data, --warm and --until"
            )
        if self.until is not None and has_rows:
            raise InputError("--until makes rows of its own; leave out --rows, --data and --warm")
        if self.every is not None and self.ahead is None and self.until is None:
            raise InputError("--every spaces the rows of --ahead or --until; give one of those too")
        if self.start and self.warm:
            raise InputError("--start and --warm both set the state; give one of them")
        if self.ahead is not None and self.start not in (None, "end"):
            raise InputError(
                "--ahead starts from the end of the fitted record; for another start, give --until"
            )


@dataclass(frozen=True)
class Stretch:
    """The rows that a prediction runs through.

    Those of `record` are simulated from `first` on, and reported from `scored` on. If there is a `warming` record,
    which may be the same, its first `warm` rows are filtered to set the state.
    """

    record: Record
    first: int = 0
    scored: int = 0
    warming: Record | None = None
    warm: int = 0
    vague: bool = False  # the study's initial state does not apply, so the filter starts diffuse
    fitted: Record | None = None  # the one that describes it
    specimen: int | None = 0  # that record's number, or None for a new specimen
    start: str = ""  # in words
    warnings: Sequence[str] = ()

    @property
    def simulated(self) -> tuple[Record, int, int]:
        return self.record, self.first, self.scored


def stretch_for(request: Request, study: Study, loaded: Study, has_load: bool) -> Stretch:
    """The stretch that is asked for. Any filter follows `study`, and the paths follow `loaded`."""
    request.check()
    number, is_new = _whose(request, study)
    fitted = study.record(number)
    if request.ahead is not None or request.until is not None:
        stretch = _at_new_times(request, fitted, loaded)
    else:
        stretch = _at_rows(request, fitted, study, loaded, is_new)
    # Ahead of the fitted record, a new load may stand in for a measured one, which the filter needs in every row.
    if (request.start == "end" and not stretch.warming) or (request.ahead is not None and has_load):
        stretch = replace(stretch, warming=fitted, warm=len(fitted.time))
    if is_new and not request.is_another:  # it has a fitted record's times and inputs, and none of its motion
        stretch = Stretch(stretch.record, scored=stretch.scored)
    if lacking := [name for name in loaded.model.given_columns if name not in stretch.record.columns]:
        raise InputError(
            f"the load needs the column '{lacking[0]}'; give a file with it as --data, without --warm"
        )
    if stretch.warming and has_load and study.model.program:
        raise InputError(
            "a solver takes one load from its start to its end; give --until or --data, without --warm"
        )
    words = _start_in_words(request, stretch, loaded)
    warnings = _warnings(request, stretch, loaded, fitted)
    # Without noise a filter would learn nothing, so its rows are simulated with the rest.
    if (
        stretch.warming is stretch.record
        and study.model.deterministic
        and not (stretch.vague or has_load or is_new)
    ):
        stretch = replace(stretch, first=0, warming=None)
    record = with_spacings(stretch.record, loaded.model)
    if (is_new or has_load) and not request.is_another:  # the measurements are of another specimen or load
        record = replace(
            record, columns=record.columns | dict.fromkeys(study.model.observations, record.time + np.nan)
        )
    return replace(
        stretch,
        record=record,
        fitted=fitted,
        specimen=None if is_new else number,
        start=words,
        warnings=warnings,
    )


def _whose(request: Request, study: Study) -> tuple[int, bool]:
    """The number of the fitted record that describes the one to predict, and whether that is a new specimen."""
    labels, is_another = labels_of(study.records), request.is_another
    if request.specimen is None:
        if study.parameters.own and is_another and not request.record:
            raise InputError(
                f"say whose record that is: --specimen {NEW}, or a fitted one such as --specimen {labels[0]}"
            )
        return request.record, False
    if (specimen := str(request.specimen)) in labels:
        return labels.index(specimen), False
    if specimen != NEW:
        raise InputError(f"there is no specimen '{specimen}'; {nearest(specimen, [NEW, *labels])}")
    if request.start == "end" or (not is_another and (request.warm or request.ahead)):
        raise InputError(
            "a new specimen has no measurements; give them with --data and --warm, or leave out --warm, --ahead "
            "and --start end"
        )
    return request.record, True


def _at_rows(request: Request, fitted: Record, study: Study, loaded: Study, is_new: bool) -> Stretch:
    """The stretch for some rows of the fitted record's file, or of other data.

    By default, rows that follow the fitted ones are forecast from the state that filtering those leaves, and fitted
    rows are a free run from the initial state. With `warm`, that many rows at the start set the state.
    """
    data, warm, is_another = request.data, request.warm, request.is_another
    reader = loaded if is_another and not warm else study  # a filter needs the fitted load
    settings = reading_settings(reader, fitted, is_another, request.of_data)
    if is_another and data is None:
        if not settings.file:
            raise InputError("the study has no data file; give the record with --data")
        data = study.folder / Path(settings.file).expanduser()
    if not is_another and request.tables and not isinstance(table := request.tables[fitted.table], Record):
        data = table
    begin, end = fitted.first_row, fitted.first_row + len(fitted.time)
    first, last = request.rows or (begin, end)
    goes_on = request.start is None or (request.start == "end" and first == end)
    if not is_another and not warm and first >= begin and goes_on:
        # The initial state belongs to the first fitted row. Later rows are forecast from all that was fitted.
        record = read_rows(reader, fitted, settings, (begin, last), data, False, is_new)
        if first < end:
            return Stretch(record, 0, first - begin)
        return Stretch(record, end - begin, first - begin, record, end - begin)
    record = read_rows(
        reader, fitted, settings, request.rows if is_another else (first, last), data, is_another, is_new
    )
    if is_another:
        log_records([record])
    if not 0 <= warm < len(record.time):
        raise InputError(f"--warm {warm} must leave some of the {len(record.time)} rows to score; lower it")
    if warm and all(np.isnan(record.columns[name]).all() for name in study.model.observations):
        raise InputError("--warm needs measurements, and these rows have none; give --start instead")
    # Every specimen starts from the study's initial state, so that applies to one read from its first row.
    is_from_the_start = bool(settings.by or study.parameters.own) and not record.first_row
    vague = warm > 0 and (is_another or first != begin) and not is_from_the_start
    if vague or (request.start and record.first_row != (0 if is_another else begin)):
        record = replace(record, start=float(record.time[0]))
    return Stretch(record, warm, warm, record if warm else None, warm, vague)


def _at_new_times(request: Request, fitted: Record, loaded: Study) -> Stretch:
    """The stretch that goes on `ahead` of the fitted record, or that starts where that does and runs `until` a time."""
    model = loaded.model
    if driving := sorted(map(str, model.measured.keys() - model.row_inputs)):
        raise InputError(
            f"the input {driving[0]} is measured, so it is unknown at new times; give a formula for it, as in "
            f"--load {driving[0]}=0, or a file with --data"
        )
    gaps = np.diff(np.unique([fitted.start, *fitted.time]))
    begin = fitted.start if request.ahead is None else fitted.time[-1]
    end = begin + request.ahead if request.ahead is not None else float(request.until or 0.0)
    if not begin < end < np.inf:
        raise InputError(
            f"the prediction would run from t = {begin:g} to {end:g}; give a later --until or --ahead"
        )
    usual = float(np.median(gaps[-100:] if len(gaps) else 0.0)) or model.stepping.dt or end - begin
    times = regular_times(begin, min(usual, end - begin) if request.every is None else request.every, end)
    if model.next:
        end = begin + math.floor((end - begin) / model.stepping.longest + 1e-9) * model.stepping.longest
    if end - times[-1] > 1e-6 * (times[0] - begin):  # a limit must be watched to the very end
        times = np.append(times, end)
    kept = 0 if request.ahead is None else len(fitted.time)
    columns = {
        name: np.append(values[:kept], np.full(len(times), np.nan)) for name, values in fitted.columns.items()
    }
    record = replace(fitted, time=np.append(fitted.time[:kept], times), columns=columns)
    if not kept:
        return Stretch(replace(record, first_row=0))
    return Stretch(record, kept, kept, record, kept)


def _start_in_words(request: Request, stretch: Stretch, study: Study) -> str:
    record, given = stretch.record, study.settings.model
    time = record.time[stretch.first - 1] if stretch.first else record.start
    if given.program or given.fmu:
        return f"at t = {record.start:g}, from the solver's own initial state"
    if stretch.warming:
        rows = f"the first {stretch.warm} rows leave" if request.warm else "the fitted record ends in"
        return f"at t = {time:g}, from the state that {rows}"
    if request.start == "rest":
        return f"at t = {time:g}, from rest, with every state zero"
    if isinstance(given.initial, str) or request.start == STATIONARY:
        return f"at t = {time:g}, from the stationary distribution"
    values = [
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in given.initial.items()
    ]
    values = values if len(values) <= MOST_LISTED else [*values[:MOST_LISTED], "so on"]
    whose = "" if request.start not in (None, "initial") else "the study's initial state, "
    return f"at t = {time:g}, from {whose}{listed(values) or 'at rest'}"


def _warnings(request: Request, stretch: Stretch, study: Study, fitted: Record) -> list[str]:
    """Warnings on how another experiment is read, and on a start or events that it may not have."""
    record, warnings = stretch.record, list(stretch.record.cautions) if request.is_another else []
    if request.until is not None:
        warnings += [
            f"the column '{column}' has no events at new times; for some, give a file with --data"
            for column in study.model.event_columns
        ]
    if stretch.warming or not (request.is_another or request.until is not None):
        return warnings
    if record.first_row and record.start == record.time[0] and not (request.start or study.model.stationary):
        warnings.append(
            f"row {record.first_row} starts from the study's initial state; set its own with --warm N or --start"
        )
    return warnings + _on_a_fitted_start(request, study, fitted)


def _on_a_fitted_start(request: Request, study: Study, fitted: Record) -> list[str]:
    """A warning if another experiment starts, unasked, from values that were estimated for the fitted one."""
    model, names = study.model, study.parameters.names
    initial = {symbol.name for symbol in sympy.Tuple(*model.initial_formulas).free_symbols}
    initial -= {symbol.name for symbol in sympy.Tuple(*model.dynamics).free_symbols}
    initial |= {
        names[new]
        for old, new in fitted.replacements.items()
        if isinstance(new, int) and names[old] in initial
    }
    if request.start == "initial" or not (
        estimated := [name for name in study.parameters.unknown if name in initial]
    ):
        return []
    return [
        f"the start uses {listed(estimated)} as estimated for the fitted record, which may be far from this one's; "
        "choose it with --start rest, --start STATE=VALUE or --warm N, or keep it with --start initial"
    ]
