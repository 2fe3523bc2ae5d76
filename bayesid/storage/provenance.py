"""A study inside a stored result, with its data, so that the result stands alone."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesid.data.record import Record
from bayesid.errors import InputError
from bayesid.settings import to_tree
from bayesid.storage.store import Stored
from bayesid.study import Study


def put_study(stored: Stored, study: Study, folder: Path | None, records: Sequence[Record] = ()) -> None:
    records, python = records or study.records, study.model.python
    stored.facts["study"] = to_tree(study.settings)
    stored.facts["records"] = [
        {
            "name": one.name,
            "start": one.start,
            "first_row": one.first_row,
            "table": one.table,
            "label": one.label,
            "replacements": [*one.replacements.items()],
        }
        for one in records
    ]
    stored.facts["study_folder"] = (
        os.path.relpath(study.folder.resolve(), folder.resolve()) if folder else "."
    )
    stored.facts["python_fingerprint"] = python and python.fingerprint
    columns = {name: np.concatenate([one.columns[name] for one in records]) for name in records[0].columns}
    numbers = np.repeat(np.arange(len(records)), [len(one.time) for one in records])
    stored.add("observed_data", ("row",), {name: columns.pop(name) for name in study.model.observations})
    stored.add(
        "constant_data", ("row",), {"time": np.concatenate([one.time for one in records]), "record": numbers}
    )
    stored.add("inputs", ("row",), columns)


def stored_records(stored: Stored) -> list[Record]:
    rows, columns = (
        stored.groups["constant_data"],
        {**stored.groups["observed_data"], **stored.groups.get("inputs", {})},
    )
    return [
        Record(
            rows["time"][rows["record"] == number],
            {name: values[rows["record"] == number] for name, values in columns.items()},
            **{"table": number, **facts, "replacements": dict(facts["replacements"])},
        )
        for number, facts in enumerate(stored.facts["records"])
    ]


def stored_study(stored: Stored, folder: Path) -> Study:
    home = (folder.resolve() / stored.facts["study_folder"]).resolve()
    study = Study.restore(stored.facts["study"], home, list(stored_records(stored)))
    if study.model.python and study.model.python.fingerprint != stored.facts["python_fingerprint"]:
        raise InputError("the code of model.python has changed since the run; restore it, or run again")
    return study
