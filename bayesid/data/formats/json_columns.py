"""JSON: an object of columns, a list of records, a record on each line, or any of the forms that pandas writes."""

import json
import re
from collections.abc import Collection
from typing import Any

from bayesid.core.encoding import read_text
from bayesid.core.errors import InputError
from bayesid.data.contents import Contents, Request
from bayesid.data.formats.variables import MAX_DEPTH, columns_in

MAX_BYTES, MAX_VALUES = 300_000_000, 20_000_000  # Python's objects take ten times the room of the text
OPENING = re.compile(r'\s*(\{\s*("|\})|\[\s*(\{\s*"|\[\s*[-\d"nN]|-?\d[\d.eE+-]*\s*,))')
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+Z?")


def read(request: Request) -> Contents | None:
    """The columns of a JSON file.

    None if only a first line is JSON, as some loggers write their settings above a table.
    """
    remedy = "save it as CSV, npz or Parquet"
    if request.path.stat().st_size > MAX_BYTES:
        raise InputError(f"{request.name} is over the limit of {MAX_BYTES:,} bytes of JSON; {remedy}")
    text = read_text(request.path, request.settings.encoding).strip()
    if re.match(r".*[}\]]\s*\n\s*[^\s\[{,\]}]", text[:100_000]) and not text.endswith(("}", "]")):
        return None
    if text.count(",") + 2 * text.count("[") + 3 * text.count("{") > MAX_VALUES:
        raise InputError(f"{request.name} is over the limit of {MAX_VALUES:,} values in JSON; {remedy}")
    try:
        tree = _parsed(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{request.name}, line {error.lineno}: it is not valid JSON ({error.msg}); mend it, or copy it again"
        ) from None
    columns = columns_in(
        _as_columns(tree if request.settings.columns else _with_index(tree), 0), request.name
    )
    return Contents(request.name, "JSON", columns)


def _parsed(text: str) -> Any:
    """The JSON value in the text, or a list of them if several follow each other, as in JSON Lines."""
    decoder, values, end = json.JSONDecoder(object_pairs_hook=_once_each), [], 0
    while end < len(text):
        value, end = decoder.raw_decode(text, end)
        values.append(value)
        while text[end : end + 1].isspace():
            end += 1
    return values[0] if len(values) == 1 else values


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An object's pairs as a dict. A repeated key is refused, since one of its values would be lost."""
    if len(tree := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        repeated = next(key for key, kept in zip(keys, [*tree, None], strict=False) if key != kept)
        raise InputError(f"an object has the key {repeated[:40]!r} twice; keep one")
    return tree


def _with_index(tree: Any) -> Any:
    """The tree with pandas' index as a column "index", unless that only counts the rows.

    pandas writes a table's index, which may be its times, as the keys of its rows or of each column's cells.
    """
    if not (isinstance(tree, dict) and tree and all(isinstance(part, dict) for part in tree.values())):
        return tree
    first = next(iter(tree.values()))
    is_by_rows = _are_row_labels(tree)
    labels = list(tree if is_by_rows else first)
    if not _are_row_labels(labels) or {*labels} == {*map(str, range(len(labels)))}:
        return tree
    if is_by_rows:
        return {label: {"index": _label(label), **row} for label, row in tree.items()}
    return {"index": {label: _label(label) for label in labels}, **tree}


def _are_row_labels(keys: Collection[str]) -> bool:
    """Whether there are several keys, and all are numbers or all are dates."""
    return len(keys) > 1 and any(all(map(form.fullmatch, keys)) for form in (_NUMBER, _DATE))


def _label(key: str) -> float | str:
    return float(key) if _NUMBER.fullmatch(key) else key


def _as_columns(tree: Any, depth: int) -> Any:
    """The tree with each table in it as a dict of columns or a list of flat records, for `columns_in`."""
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        return [_flat(record, 0) if isinstance(record, dict) else record for record in tree]
    if not isinstance(tree, dict) or depth > MAX_DEPTH:
        return tree
    names, rows = tree.get("columns"), tree.get("data", tree.get("rows", tree.get("values")))
    if (
        isinstance(names, list)
        and isinstance(rows, list)
        and all(isinstance(row, list) and len(row) == len(names) for row in rows)
    ):
        index = {"index": tree["index"]} if "index" in tree else {}
        return index | {str(name): [row[place] for row in rows] for place, name in enumerate(names)}
    if _are_row_labels(tree) and not any(isinstance(entry, list) for entry in tree.values()):
        return _as_columns([tree[key] for key in sorted(tree, key=_label)], depth + 1)
    return {key: _as_columns(part, depth + 1) for key, part in tree.items()}


def _flat(record: dict[str, Any], depth: int) -> dict[str, Any]:
    """A record with its inner objects flattened, under keys that are paths such as "a/b"."""
    if depth > MAX_DEPTH or not any(isinstance(part, dict) for part in record.values()):
        return record
    return {
        f"{key}/{inner}" if inner else key: value
        for key, part in record.items()
        for inner, value in (_flat(part, depth + 1) if isinstance(part, dict) else {"": part}).items()
    }
