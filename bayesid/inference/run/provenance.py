"""Storing a study and its data in a result, and reading them back, so that the result stands alone."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bayesid.core.settings import to_tree
from bayesid.data.interpolation import Samples
from bayesid.data.record import Record
from bayesid.data.store import Stored
from bayesid.study import Study


def put_study(
    stored: Stored, study: Study, folder: Path | None, records: Sequence[Record] = (), prefix: str = ""
) -> None:
    """Put the study's settings and records into a result that is to be saved in `folder`.

    Any `records` that are given take the place of the study's own. The groups' names begin with any `prefix`.
    """
    records = records or study.records
    stored.facts["study"] = to_tree(study.settings)
    stored.note_fields(study.model.fields)
    stored.facts["records"] = [
        {
            "name": one.name,
            "start": one.start,
            "first_row": one.first_row,
            "table": one.table,
            "label": one.label,
            "replacements": [*one.replacements.items()],
            **{key: list(getattr(one, key)) for key in ("logged", "notes", "cautions") if getattr(one, key)},
        }
        for one in records
    ]
    stored.facts["study_folder"] = way_from(folder.resolve(), study.folder.resolve()) if folder else "."
    stored.facts["python_fingerprint"] = study.model.fingerprint
    columns = {name: np.concatenate([one.columns[name] for one in records]) for name in records[0].columns}
    numbers = np.repeat(np.arange(len(records)), [len(one.time) for one in records])
    stored.add(
        prefix + "observed_data", ("row",), {name: columns.pop(name) for name in study.model.observations}
    )
    stored.add(
        prefix + "constant_data",
        ("row",),
        {"time": np.concatenate([one.time for one in records]), "record": numbers},
    )
    stored.add(prefix + "inputs", ("row",), columns)
    if logs := [samples for one in records for samples in one.logged.values()]:
        time, values = map(np.concatenate, zip(*logs, strict=True))
        numbers = np.repeat(np.arange(len(logs)), [len(samples.time) for samples in logs])
        stored.add(prefix + "logged_inputs", ("sample",), {"time": time, "value": values, "log": numbers})


def way_from(start: Path, end: Path) -> str:
    """The relative path from one folder to another, with slashes, which every system reads.

    On Windows no relative path leads to another drive, so it is then absolute.
    """
    return (Path(os.path.relpath(end, start)) if start.drive == end.drive else end).as_posix()


def stored_records(stored: Stored) -> list[Record]:
    """The records that `put_study` stored."""
    rows = stored.groups["constant_data"]
    columns = {**stored.groups["observed_data"], **stored.groups.get("inputs", {})}
    logs = _stored_logs(stored)
    return [
        Record(
            rows["time"][rows["record"] == number],
            {name: values[rows["record"] == number] for name, values in columns.items()},
            **{
                "table": number,
                **facts,
                "replacements": dict(facts["replacements"]),
                "logged": {name: next(logs) for name in facts.get("logged", ())},
            },
        )
        for number, facts in enumerate(stored.facts["records"])
    ]


def _stored_logs(stored: Stored) -> Iterator[Samples]:
    """The logged inputs' samples, in the order of the records and of each one's `logged`."""
    group = stored.groups["logged_inputs"]
    borders = np.flatnonzero(np.diff(group["log"])) + 1
    yield from map(Samples, np.split(group["time"], borders), np.split(group["value"], borders))


def stored_study(stored: Stored, folder: Path) -> Study:
    """The study that `put_study` stored, for a result that is in `folder`."""
    home = (folder.resolve() / stored.facts["study_folder"]).resolve()
    return Study.restore(stored.facts["study"], home, list(stored_records(stored)))
