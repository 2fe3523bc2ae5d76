"""Reading the records that a study's [[data]] tables describe, checking them together, and reporting on them."""

import os
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.messages import log
from bayesid.core.settings import DataSettings, FileSettings
from bayesid.data.contents import CAUTION, NOTE, Remark
from bayesid.data.description import by_file, describe
from bayesid.data.names import MissingColumn
from bayesid.data.reading import read_table
from bayesid.data.record import Record, build_record
from bayesid.data.table import Table
from bayesid.model.equations import Model

MOST_REMARKS = 12


def read_records(
    model: Model,
    settings: DataSettings,
    data: Any,
    folder: Path,
    start: float | None,
    observed: Sequence[str],
    may_lack: bool = False,
    absent: Collection[str] = (),
) -> list[Record]:
    """The records of one [[data]] table, from `data`, or else from the file that `settings` names.

    There is one for each value of `data.by`. The file `may_lack` all but one of the `observed` columns, and the
    inputs that only those use. It is known to lack the `absent` inputs.
    """
    if isinstance(data, Record):
        return [data]
    if data is None and not settings.file:
        raise InputError('the study has no data; add [data] with file = "…" and time = "…"')
    data = _path(folder, settings) if data is None else data
    data = Path(data) if isinstance(data, str | os.PathLike) else data
    inputs = [source.column for source in model.measured.values()]
    for column in settings.inputs.keys() - inputs:
        raise InputError(
            f"data.inputs.{column}: no input of the model has that column; {nearest(column, inputs)}"
        )
    if settings.by and settings.by in (settings.time, *model.observations, *model.given_columns):
        raise InputError(
            f"data.by is '{settings.by}', which is measured; name the column that tells records apart"
        )
    own = [column for column in model.given_columns if column not in (*settings.inputs, *absent)]
    try:
        table = _table(data, [*own, *observed], settings, unread={*model.observations, *absent} - {*observed})
    except MissingColumn as error:
        if may_lack and error.column in {*own} - {*model.driving_columns}:
            return read_records(
                model, settings, data, folder, start, observed, may_lack, {*absent, error.column}
            )
        others = [column for column in observed if column != error.column]
        if not (may_lack and 0 < len(others) < len(observed)) or error.column in inputs:
            raise
        records = read_records(model, settings, data, folder, start, others, may_lack, absent)
        log.warning("%s, so that record goes without it", str(error).partition(";")[0])
        return records
    logs = {column: _log(column, keys, folder) for column, keys in settings.inputs.items()}
    records = [
        replace(build_record(part, settings, model, start, _logs_for(label, logs)), label=label)
        for label, part in table.parts().items()
    ]
    _warn_of_similar_labels(table, [record.label for record in records])
    tables = [table, *(next(iter(parts.values())) for parts in logs.values())]
    records[0] = _with_remarks(records[0], [remark for one in tables for remark in one.remarks])
    for caution in records[0].cautions:
        log.warning("%s", caution)
    if records[0].notes:
        log.info("Read %s", describe(records))
    return records


def _warn_of_similar_labels(table: Table, labels: Sequence[str]) -> None:
    """Caution against labels that differ only in case, spaces or the encoding of an accent.

    They are likely to be one, typed in two ways.
    """
    firsts: dict[str, str] = {}
    for label in labels:
        letters = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", label).casefold())
        seen = "".join(one for one in letters if not one.isspace() and unicodedata.category(one) != "Cf")
        if (first := firsts.setdefault(seen, label)) != label:
            look_alike = unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", label)
            both = " and ".join(map(ascii if look_alike else repr, (first, label)))
            table.remark(
                CAUTION,
                f"{table.name}: {both} in column '{table.settings.by}' differ only in case, spaces or encoding, "
                "and count as two records; if they are one, spell them alike",
            )


def _with_remarks(record: Record, remarks: Sequence[Remark]) -> Record:
    """The record with the first few notes and cautions on its file."""
    notes, cautions = ([one.text for one in remarks if one.level == level] for level in (NOTE, CAUTION))
    return replace(record, notes=notes[:MOST_REMARKS], cautions=cautions[:MOST_REMARKS])


def _path(folder: Path, settings: FileSettings) -> Path:
    return folder / Path(str(settings.file)).expanduser()


def _table(data: Any, columns: Sequence[str], settings: FileSettings, unread: Collection[str] = ()) -> Table:
    """The table of the time, `data.by` and `columns`. The keys that are for `unread` columns do not apply."""
    settings = settings.but(
        rename={old: new for old, new in settings.rename.items() if new not in unread or new in columns},
        **{
            key: {k: v for k, v in getattr(settings, key).items() if k not in unread or k in columns}
            for key in ("scale", "offset")
        },
    )
    return read_table(
        data, list(dict.fromkeys([*filter(None, [settings.time, settings.by]), *columns])), settings
    )


def _log(column: str, settings: FileSettings, folder: Path) -> dict[str, Table]:
    """The file in which an input is logged, as a table for each label."""
    with located(f"data.inputs.{column}"):
        if not settings.file:
            raise InputError('it needs the file in which that input is logged; add file = "…"')
        return _table(_path(folder, settings), [column], settings).parts()


def _logs_for(label: str, logs: Mapping[str, Mapping[str, Table]]) -> dict[str, Table]:
    """Each input's log for the record with that label. A log that is not split serves every record."""
    for column, parts in logs.items():
        if not parts.keys() & {"", label}:
            raise InputError(
                f"data.inputs.{column}: it has no rows for the record '{label}'; add them, or mend its by"
            )
    return {column: parts.get(label) or parts[""] for column, parts in logs.items()}


def log_records(records: Sequence[Record]) -> None:
    """Log a line on what was read from each file. A file with notes was described as it was read."""
    for own in by_file(records):
        if not own[0].notes:
            log.info("Read %s", describe(own))


def check_records(records: Sequence[Record], model: Model) -> None:
    """Refuse a column that no record has, and say what repeated times are taken to mean."""
    empty = {name for name in model.observations if all(np.isnan(one.columns[name]).all() for one in records)}
    for field in model.fields:  # which may have dead sensors among live ones
        empty -= {*field.names} if (model.observations.keys() & field.names) - empty else set()
    for column in model.observations:
        if column in empty:
            place = records[0].name if len(records) == 1 else "every record"
            raise InputError(
                f"model.observe.{column}: the column '{column}' of {place} has no values in the chosen rows"
            )
    repeats = copies = 0
    for record in records:
        is_measured = ~np.isnan([record.columns[column] for column in model.observations]).all(axis=0)
        is_repeat = np.diff(record.time[is_measured]) == 0
        cells = np.nan_to_num(list(record.columns.values()), nan=np.inf)[:, is_measured]
        is_copy = is_repeat & (cells[:, 1:] == cells[:, :-1]).all(axis=0)
        repeats, copies = repeats + is_repeat.sum(), copies + is_copy.sum()
    if repeats:
        (log.warning if copies == repeats else log.info)(
            "%d rows repeat the time before them, and count as independent measurements of the same state; %s",
            repeats,
            "they repeat its values too, so delete any that are copies"
            if copies == repeats
            else "if the times were only rounded, give data.rate",
        )


def labels_of(records: Sequence[Record]) -> list[str]:
    """A label for each record: their values of `data.by` if those tell all apart, or else their numbers."""
    labels = [record.label for record in records]
    return labels if all(labels) and len(set(labels)) == len(labels) else [*map(str, range(len(labels)))]
