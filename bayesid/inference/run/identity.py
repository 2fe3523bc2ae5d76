"""A run's identity: all that shapes its draws, so that a folder is never resumed with another study.

It is a flat mapping, whose keys are stored in checkpoints and results, and also name a difference to the user.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.settings import to_tree
from bayesid.data.record import Record
from bayesid.data.store import Stored
from bayesid.inference.run.provenance import stored_records
from bayesid.model.code import first_change
from bayesid.model.indices import by_field
from bayesid.study import Study

# These say how long a run goes on, where its files are, or what other commands do.
_FREE = {"title", "run", "track", "simulate", "derived", "target_ess", "file", "source"}
CODE, USES = "the code of model.python", "what model.python uses"
# Limits on a program's runs. A run may be given others, and then plans again from the runs that it has made.
_LIMITS = ("sampler.budget", "model.program.timeout", "model.fmu.timeout")
LABELS, LENGTHS = "the records' labels", "the records' numbers of rows"


def data_digest(records: Sequence[Record], columns: Sequence[str]) -> str:
    """A checksum of the records' times, and of these columns with any logged samples of theirs."""
    digest = hashlib.sha256()
    for record in records:
        logs = (part for column in columns for part in record.logged.get(column, ()))
        for values in (record.time, *(record.columns[column] for column in columns), *logs):
            digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def identity(study: Study) -> dict[str, Any]:
    """The study's identity: its settings by their dotted keys, and checksums of its data and its code."""
    tree = to_tree(study.settings)
    logs = [log for table in tree["data"] for log in table["inputs"].values()]
    for table in (tree, tree["sampler"], *tree["data"], *logs):
        for key in _FREE & table.keys():
            del table[key]
    for key in ("steps_are_model", "events"):  # which earlier runs did not have
        tree["model"][key] = tree["model"][key] or None
    for kind, key in (("program", "folder"), ("fmu", "file")):  # their contents count, by their checksums
        (tree["model"][kind] or {}).pop(key, None)
    tree["data"] = tree["data"][0] if len(tree["data"]) == 1 else dict(enumerate(tree["data"]))
    fields = dict(_flat(tree))
    model, records = study.model, study.records
    fields["the order of the parameters"] = list(study.settings.parameters)
    order = [*model.state_names, *model.observations]
    fields["the order of the states and columns"] = (
        hashlib.sha256(repr(order).encode()).hexdigest()[:16] if model.fields else order
    )
    fields[CODE] = _fingerprint(study)
    fields |= dependency_checksums(study) | _record_fields(records)
    fields["the data's times (by checksum)"] = data_digest(records, [])
    for field, columns in by_field(records[0].columns, model.fields).items():
        fields[f"the data's column '{field}' (by checksum)"] = data_digest(records, columns)
    return fields


def dependency_checksums(study: Study) -> dict[str, Any]:
    """The identity's field with the checksums of all that a Python model uses. It is empty for other models."""
    return {USES: checksums} if (checksums := study.model.checksums()) else {}


def disregard_changes(study: Study, before: Mapping[str, Any]) -> None:
    """Leave out of a Python model's checksums whatever differs from the identity `before`, which its run began with.

    Such a change is the model's own doing, as a count of its calls is.
    """
    if USES in before:
        study.model.disregard_changes(before[USES])


def _fingerprint(study: Study) -> str | None:
    return study.model.fingerprint and study.model.fingerprint[:16]


def _record_fields(records: Sequence[Record]) -> dict[str, Any]:
    """The identity's fields for how the rows are divided into records."""
    return {LABELS: [one.label for one in records], LENGTHS: [len(one.time) for one in records]}


def stored_identity(stored: Stored) -> dict[str, Any]:
    """The identity of a stored result.

    Earlier releases left the labels and lengths out of it, but kept them with the records.
    """
    return _record_fields(stored_records(stored)) | stored.facts["identity"]


def check_same(stored: Mapping[str, Any], wanted: Mapping[str, Any], place: object) -> None:
    """Raise `InputError` at the first difference between two identities. A run may be lengthened, and no more."""
    for name in dict.fromkeys([*wanted, *stored]):
        if difference := _difference(name, stored.get(name), wanted.get(name)):
            raise InputError(
                f"{place} holds a different run: {_with_its_table(difference, stored)}; "
                "undo the change, choose another --out, or add --overwrite"
            )


def is_same(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Whether two identities are of one run, with the same limits. It may have been lengthened."""
    differs = any(_difference(name, stored.get(name), wanted.get(name)) for name in {*wanted, *stored})
    return not (differs or has_other_limits(stored, wanted))


def has_other_limits(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Whether two identities of one run differ in its budget, or in the time that it allows a solver."""
    return bool(stored) and any(stored.get(name) != wanted.get(name) for name in _LIMITS)


def check_same_code(stored: Mapping[str, Any], study: Study) -> None:
    """Refuse to use a run's draws with other code than that which made them."""
    difference = _difference(USES, stored.get(USES), study.model.checksums())
    if difference or stored.get(CODE) != _fingerprint(study):
        told = _with_its_table(difference or f"{CODE} has changed", stored)
        raise InputError(f"{told} since the run; restore it, or run again")


def _with_its_table(difference: str, stored: Mapping[str, Any]) -> str:
    """A difference in words. The stored keys name model.python, whichever table has a run's code."""
    tables = (
        table for table in ("model.program", "model.fmu") for key in stored if key.startswith(f"{table}.")
    )
    return difference.replace("model.python", next(tables, "model.python"))


def _difference(name: str, then: Any, now: Any) -> str:
    """How one field has changed, in words, or nothing if the change is allowed.

    A key of the study that is absent has no value, but what an earlier release left out is unknown, and so passes.
    """
    if then == now or (then is None and name in (USES, LABELS, LENGTHS)):
        return ""
    if name in _LIMITS or (name == "sampler.draws" and now > then):
        return ""
    if name == USES:
        changed = first_change(then, now or {})
        return changed and f"in model.python, {changed} has changed"
    if name in (LABELS, LENGTHS):
        if len(then) != len(now):
            return f"the number of records was {len(then)} and is now {len(now)}"
        first = next(index for index, one in enumerate(then) if one != now[index])
        name, then, now = f"among {name}, that of record {first}", then[first], now[first]
    then, now = ("not set" if value is None else repr(value) for value in (then, now))
    return f"{name} was {then} and is now {now}"


def _flat(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of a tree, each with its dotted key."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
