"""From a study's [[data]] tables to its records."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.data.reading import read_table, table_in_memory
from bayesid.data.record import Record, build_records
from bayesid.data.table import MissingColumn
from bayesid.errors import InputError
from bayesid.messages import log
from bayesid.model.equations import Model
from bayesid.settings import DataSettings


def read_records(
    model: Model,
    settings: DataSettings,
    data: Any,
    folder: Path,
    start: float | None,
    observed: Sequence[str],
    may_lack: bool = False,
) -> list[Record]:
    """From `data`, or else the file that `settings` names. It `may_lack` all but one of the `observed` columns."""
    if isinstance(data, Record):
        return [data]
    if data is None and not settings.file:
        raise InputError('the study has no data; add [data] with file = "…" and time = "…"')
    data = folder / Path(str(settings.file)).expanduser() if data is None else data
    inputs = [source.column for source in model.measured.values()]
    wanted = list(dict.fromkeys([*filter(None, [settings.time, settings.by]), *inputs, *observed]))
    try:
        is_file = isinstance(data, str | os.PathLike)
        table = (
            read_table(Path(data), wanted, settings) if is_file else table_in_memory(data, wanted, settings)
        )
    except MissingColumn as error:
        others = [column for column in observed if column != error.column]
        if not (may_lack and 0 < len(others) < len(observed)) or error.column in inputs:
            raise
        records = read_records(model, settings, data, folder, start, others, may_lack)
        log.warning("%s, so that record is fitted without it", str(error).partition(";")[0])
        return records
    return build_records(table, settings, model, start)


def check_records(records: Sequence[Record], model: Model) -> None:
    """Refuse a column that no record has, and say what repeated times are taken to mean."""
    for column in model.observations:
        if all(np.isnan(record.columns[column]).all() for record in records):
            place = records[0].name if len(records) == 1 else "every record"
            raise InputError(
                f"model.observe.{column}: the column '{column}' of {place} has no values in the chosen rows"
            )
    repeats = copies = 0
    for record in records:
        is_repeat = np.diff(record.time) == 0
        changes = np.nan_to_num(np.diff(list(record.columns.values()), axis=1)[:, is_repeat])
        repeats, copies = repeats + is_repeat.sum(), copies + (~changes.any(axis=0)).sum()
    if repeats:
        (log.warning if copies == repeats else log.info)(
            "%d rows repeat the time before them, and count as independent measurements of the same state; %s",
            repeats,
            "they repeat its values too, so delete any that are copies"
            if copies == repeats
            else "if the times were only rounded, give data.rate",
        )


def labels_of(records: Sequence[Record]) -> list[str]:
    """Their values of `data.by`, or else their numbers."""
    labels = [record.label for record in records]
    return labels if all(labels) and len(set(labels)) == len(labels) else [*map(str, range(len(labels)))]
