"""Reading the rows that a prediction is for: more of the fitted record's file, or another record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.messages import log
from bayesid.core.parallel.helper import task_scope
from bayesid.core.settings import DataSettings, validate
from bayesid.data.names import MissingColumn
from bayesid.data.record import Record
from bayesid.study import Study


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
    # The columns of inputs that a new load stands in for.
    unused = fitted.columns.keys() - {*study.model.given_columns, *study.model.observations}
    kept = {
        key: {name: one for name, one in getattr(own, key).items() if name not in unused}
        for key in ("inputs", "scale", "offset")
    }
    kept["rename"] = {old: new for old, new in own.rename.items() if new not in unused}
    tree = study.settings.but(data=[own.but(rows=None, skip=None, **kept)]).model_dump()
    settings = validate(tree, changes).data[0]
    for column, keys in settings.inputs.items():
        if not any(
            key in (f"data.inputs.{column}.file", f"data.inputs.{column}", "data.inputs") for key in changes
        ):
            raise InputError(
                f"the input '{column}' of the fitted record is from {keys.file}; name the new record's with "
                f"--set data.inputs.{column}.file=FILE, or if it has that column itself, --set 'data.inputs={{}}'"
            )
    return settings


def _rows_of_a_specimen(study: Study, settings: DataSettings, data: Any, label: str, is_new: bool) -> Record:
    """The record of one specimen, from a long table of many, or from a table that has this one alone."""
    try:
        records = _read(study, settings.but(rows=None), data)
    except MissingColumn as error:
        if error.column != settings.by:
            raise
        return _read(study, settings.but(rows=None, by=None), data)[0]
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


def _check_fitted_rows(study: Study, fitted: Record, settings: DataSettings, source: Any) -> None:
    """Refuse a data file that no longer has the rows that were fitted. It may have grown.

    Otherwise its further rows would not belong to the fitted record.
    """
    if source is None and not settings.file:
        raise InputError(
            "a stored result has only the fitted rows of a table; give that as data, and set the state by warm"
        )
    if not settings.by:
        settings = settings.but(rows=[fitted.first_row, fitted.first_row + len(fitted.time)])
    with task_scope():  # quietly, since the file is read again
        records = study.read(settings, source, may_lack=len(study.records) > 1)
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
    for name, own in record.logged.items():  # a last sample may only mark the end of a held value
        series |= {f"the times of '{name}'": own.time[:-1], f"the values of '{name}'": own.values[:-1]}
    return series


def read_rows(
    study: Study,
    fitted: Record,
    settings: DataSettings,
    rows: tuple[int, int] | None,
    source: Any,
    is_another: bool,
    is_new: bool,
) -> Record:
    """Some `rows` of the fitted record's table, or of another. `is_new` says that those are of a new specimen.

    The table is `source`, or else the file that `settings` names.
    """
    if not is_another and rows:
        if fitted.first_row <= rows[0] and rows[1] <= fitted.first_row + len(fitted.time):
            return _part(fitted, *rows)
        _check_fitted_rows(study, fitted, settings, source)
    if not settings.by:
        return _read(study, settings.but(rows=list(rows)) if rows else settings, source)[0]
    whole = _rows_of_a_specimen(study, settings, source, fitted.label, is_new)
    if not is_another:  # data.rows may have left out its first rows
        left_out = int(np.searchsorted(whole.time, fitted.time[0]))
        whole = replace(_part(whole, left_out, len(whole.time)), first_row=0, start=fitted.start)
    first, last = rows or (0, len(whole.time))
    if last > len(whole.time):
        raise InputError(f"{whole.name} has {len(whole.time)} rows; --rows counts within the one record")
    return _part(whole, first, last)


def _read(study: Study, settings: DataSettings, data: Any) -> list[Record]:
    """The records in a file that may have only the times and the load."""
    try:
        return study.read(settings, data, may_lack=True)
    except MissingColumn as error:
        if error.column not in study.model.observations or error.column in study.model.given_columns:
            if settings.rename and (settings.scale or settings.offset):
                raise MissingColumn(
                    f"{error}; the study's rename, scale and offset all apply to this file, "
                    "and --set 'data.scale={}' clears one",
                    error.column,
                ) from None
            raise
        records = study.read(settings, data, measured=False, may_lack=True)
        log.info("%s, so nothing is scored", str(error).partition(";")[0])
        return records
