"""What makes two runs the same run."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bayesid.data.record import Record
from bayesid.errors import InputError
from bayesid.settings import to_tree
from bayesid.study import Study

# These say how long a run goes on, where its files are, or what other commands do.
_FREE = {"title", "run", "track", "simulate", "derived", "target_ess", "file", "source"}


def data_digest(records: Sequence[Record], columns: Sequence[str]) -> str:
    digest = hashlib.sha256()
    for record in records:
        logs = (part for column in columns for part in record.logged.get(column, ()))
        for values in (record.time, *(record.columns[column] for column in columns), *logs):
            digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def identity(study: Study) -> dict[str, Any]:
    """Field by field, all that shapes the draws."""
    tree = to_tree(study.settings)
    logs = [log for table in tree["data"] for log in table["inputs"].values()]
    for table in (tree, tree["sampler"], *tree["data"], *logs):
        for key in _FREE & table.keys():
            del table[key]
    for key in ("steps_are_model", "events"):  # which earlier runs did not have
        tree["model"][key] = tree["model"][key] or None
    tree["data"] = tree["data"][0] if len(tree["data"]) == 1 else dict(enumerate(tree["data"]))
    fields = dict(_flat(tree))
    model, records = study.model, study.records
    fields["the order of the parameters"] = list(study.parameters.names)
    fields["the order of the states and columns"] = [*map(str, model.states), *model.observations]
    fields["the code of model.python"] = model.python and model.python.fingerprint[:16]
    fields["the data's times (by checksum)"] = data_digest(records, [])
    for column in records[0].columns:
        fields[f"the data's column '{column}' (by checksum)"] = data_digest(records, [column])
    return fields


def check_same(stored: Mapping[str, Any], wanted: Mapping[str, Any], place: object) -> None:
    """A run may be lengthened, and not changed otherwise. A key that is absent has no value."""
    for name in dict.fromkeys([*wanted, *stored]):
        then, now = stored.get(name), wanted.get(name)
        if then != now and not (name == "sampler.draws" and wanted[name] > stored[name]):
            then, now = ("not set" if value is None else repr(value) for value in (then, now))
            raise InputError(
                f"{place} holds a different run: {name} was {then} and is now {now}; "
                "undo the change, choose another --out, or add --overwrite"
            )


def _flat(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
