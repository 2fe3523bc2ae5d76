"""The rows that a prediction runs through."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.parallel.helper import task_scope
from bayesid.core.settings import DataSettings, validate
from bayesid.data.names import MissingColumn
from bayesid.data.record import Record
from bayesid.study import Study
from bayesid.tasks.simulating.simulate import regular_times


@dataclass
class Stretch:
    """The rows that a prediction runs through.

    The first `warm` are filtered, to set the state. The rest are simulated, and those from `scored` on are reported.
    """

    record: Record
    warm: int
    scored: int
    vague: bool = False  # the study's initial state does not apply, so the filter starts diffuse


def reading_settings(
    study: Study, fitted: Record, is_another: bool, changes: Mapping[str, Any]
) -> DataSettings:
    """The `[data]` settings that read the record to predict: those of the fitted one, with any `changes`.

    Another record has other lines, so `rows` and `skip` are dropped. Its logged inputs are in other files, which the
    changes must name.
    """
    own = study.settings.data[min(fitted.table, len(study.settings.data) - 1)]
    if not is_another:
        return own
    settings = validate(study.settings.but(data=[own.but(rows=None, skip=None)]).model_dump(), changes).data[
        0
    ]
    for column, log in settings.inputs.items():
        if not any(
            key in (f"data.inputs.{column}.file", f"data.inputs.{column}", "data.inputs") for key in changes
        ):
            raise InputError(
                f"the input '{column}' of the fitted record is from {log.file}; name the new record's with "
                f"--set data.inputs.{column}.file=FILE, or if it has that column itself, --set 'data.inputs={{}}'"
            )
    return settings


def _rows_of_a_specimen(study: Study, settings: DataSettings, data: Any, label: str, is_new: bool) -> Record:
    """The record of one specimen, from a long table of many, or from a table that has this one alone."""
    try:
        records = study.read(settings.but(rows=None), data, may_lack=True)
    except MissingColumn as error:
        if error.column != settings.by:
            raise
        return study.read(settings.but(rows=None, by=None), data, may_lack=True)[0]
    fitted = {record.label for record in study.records}
    chosen = [
        one
        for one in records
        if (one.label not in fitted or len(records) == 1 if is_new else one.label == label)
    ]
    if len(chosen) != 1:
        wanted = "exactly one record that was not fitted" if is_new else f"{settings.by} {label}"
        raise InputError(
            f"the data do not have {wanted}; choose another --specimen, or give that record alone"
        )
    return chosen[0]


def _part(record: Record, first: int, last: int) -> Record:
    """The rows `first` to `last` (exclusive) of a record, counted as `record.first_row` is."""
    rows = slice(first - record.first_row, last - record.first_row)
    columns = {name: values[rows] for name, values in record.columns.items()}
    return replace(record, time=record.time[rows], columns=columns, first_row=first)


def _check_fitted_rows(study: Study, fitted: Record, settings: DataSettings) -> None:
    """Refuse a data file that no longer has the rows that were fitted. It may have grown.

    Otherwise its further rows would not belong to the fitted record.
    """
    if not settings.by:
        settings = settings.but(rows=[fitted.first_row, fitted.first_row + len(fitted.time)])
    with task_scope():  # quietly, since the file is read again
        records = study.read(settings, may_lack=len(study.records) > 1)
    found = next((_series(one) for one in records if one.label == fitted.label), {})
    for name, values in _series(fitted).items():
        if name not in found or not np.array_equal(found[name][: len(values)], values, equal_nan=True):
            raise InputError(
                f"{settings.file} no longer has the rows that were fitted, as {name} differ; restore them, "
                f"or give it as another record with --data {settings.file}"
            )


def _series(record: Record) -> dict[str, Array]:
    """Every array of a record, under the words that a message calls it by."""
    series = {"the times": record.time} | {f"the values of '{name}'": x for name, x in record.columns.items()}
    for name, log in record.logged.items():  # a last sample may only mark the end of a held value
        series |= {f"the times of '{name}'": log.time[:-1], f"the values of '{name}'": log.values[:-1]}
    return series


def held_out(
    study: Study,
    fitted: Record,
    settings: DataSettings,
    rows: tuple[int, int] | None,
    data: Any,
    warm: int,
    is_new: bool,
) -> Stretch:
    """The stretch for some `rows` of the fitted record's file, or of other `data`.

    Without `warm`, rows that follow the fitted ones are forecast from the state that filtering those leaves, and
    fitted rows are a free run from the initial state. With `warm`, that many rows at the start set the state.
    """
    begin, end = fitted.first_row, fitted.first_row + len(fitted.time)
    if rows and not 0 <= rows[0] < rows[1]:
        raise InputError(
            f"the rows {rows[0]}:{rows[1]} are empty; give FIRST:END, counted from 0 and without END"
        )

    def read(first_and_last: tuple[int, int] | None) -> Record:
        if data is None and first_and_last:
            if begin <= first_and_last[0] and first_and_last[1] <= end:
                return _part(fitted, *first_and_last)
            _check_fitted_rows(study, fitted, settings)
        if not settings.by:
            chosen = settings.but(rows=list(first_and_last)) if first_and_last else settings
            return study.read(chosen, data, may_lack=len(study.records) > 1)[0]
        whole = _rows_of_a_specimen(study, settings, data, fitted.label, is_new)
        if data is None:  # data.rows may have left out its first rows
            left_out = int(np.searchsorted(whole.time, fitted.time[0]))
            whole = replace(_part(whole, left_out, len(whole.time)), first_row=0, start=fitted.start)
        first, last = first_and_last or (0, len(whole.time))
        if last > len(whole.time):
            raise InputError(f"{whole.name} has {len(whole.time)} rows; --rows counts within the one record")
        return _part(whole, first, last)

    first, last = rows or (begin, end)
    if data is None and not warm and first >= begin:
        # The initial state belongs to the first fitted row. Later rows are forecast from all that was fitted.
        return Stretch(read((begin, last)), end - begin if first >= end else 0, first - begin)
    record = read(rows if data is not None else (first, last))
    if not 0 <= warm < len(record.time):
        raise InputError(f"--warm {warm} must leave some of the {len(record.time)} rows to score; lower it")
    # Every specimen starts from the study's initial state, so that applies to one read from its first row.
    is_from_the_start = bool(settings.by or study.parameters.own) and not record.first_row
    if vague := warm > 0 and (data is not None or first != begin) and not is_from_the_start:
        record = replace(record, start=float(record.time[0]))
    return Stretch(record, warm, warm, vague)


def beyond_the_end(fitted: Record, study: Study, ahead: float) -> Stretch:
    """The stretch that filters the whole fitted record, and goes on for the time `ahead` at its recent spacing."""
    if study.model.measured.keys() - study.model.row_inputs:
        raise InputError(
            "the model has a measured input, which is unknown ahead; give --data or --rows instead"
        )
    gaps = np.diff(np.unique([fitted.start, *fitted.time]))
    every = float(np.median(gaps[-100:] if len(gaps) else 0.0)) or study.model.stepping.dt or ahead
    times = regular_times(fitted.time[-1], every, fitted.time[-1] + ahead)
    columns = {
        name: np.concatenate([values, np.full(len(times), np.nan)]) for name, values in fitted.columns.items()
    }
    record = replace(fitted, time=np.concatenate([fitted.time, times]), columns=columns)
    return Stretch(record, len(fitted.time), len(fitted.time))
