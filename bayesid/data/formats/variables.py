"""Finding the columns in a tree of named arrays: structs, groups, lists and data frames.

Several formats have such trees, and so do data that are passed from Python.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice
from math import prod
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.contents import Column
from bayesid.data.limits import MAX_BYTES, MAX_COLUMNS

MAX_DEPTH = 8
MOST_VARIABLES = 100_000
COMPLEX = "holds complex numbers; save the real and imaginary parts as columns of their own"
_NAME_LIST = re.compile(r"(^|/)(colheaders|columns|(column_)?names|labels|block\d+_items)$")
_SCALARS = (str, bytes, int, float, np.generic, type(None))


@dataclass(frozen=True)
class LazyArray:
    """An array that is still in its file. `load` takes an index, as NumPy does."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Any], Any]
    facts: dict[str, Any] = field(default_factory=dict)  # for its columns
    along: int | None = None  # the axis of a matrix's samples, where its shape does not decide that


@dataclass(frozen=True)
class Unreadable:
    """A variable that cannot be read as numbers, with the reason and the remedy."""

    fault: str  # to follow its name


def columns_in(tree: Any, name: str) -> list[Column]:
    """Every column in a tree, named by its path, such as rig/run/u. `name` is the file's, for messages."""
    columns = list(islice(_walk(tree, "", 0), MOST_VARIABLES + 1))
    if len(columns) > MOST_VARIABLES:
        raise too_many_variables(name)
    return _with_listed_names(columns)


def too_many_variables(name: str) -> InputError:
    """The error for a file that is over the limit on variables."""
    return InputError(f"{name} has over {MOST_VARIABLES:,} variables; save the measured ones by themselves")


def _with_listed_names(columns: list[Column]) -> list[Column]:
    """The columns, with those of a matrix renamed by a list of names.

    A matrix may have its columns' names beside it, as from MATLAB's importdata or in pandas' HDF5 files.
    """
    lists = {
        column.name: column
        for column in columns
        if _NAME_LIST.search(column.name) and column.rows <= MAX_COLUMNS
    }
    named = {}
    for whole, group in groupby(columns, lambda column: column.part_of) if lists else ():
        parts, folder = list(group), (whole or "").rpartition("/")[0]
        own = [
            one for path, one in lists.items() if path.rpartition("/")[0] == folder and one.rows == len(parts)
        ]
        own = [one for one in own if not one.name.endswith("_items") or one.name[:-5] + "values" == whole]
        if whole and len(own) == 1 and all(isinstance(name, str) for name in own[0].read()):
            for part, name in zip(parts, own[0].read(), strict=True):
                named[part] = replace(
                    part, name=f"{folder}/{name}".lstrip("/"), aliases=(name, part.name), part_of=None
                )
    return [named.get(column, column) for column in columns]


def _walk(value: Any, path: str, depth: int) -> Iterator[Column]:
    """The columns in the part of a tree that is at `path`."""
    if depth > MAX_DEPTH:
        return
    if isinstance(value, Column):
        yield replace(value, name=path, aliases=(*_last_name(path), *value.aliases))
    elif isinstance(value, Unreadable):
        yield Column.faulty(path, value.fault, _last_name(path))
    elif (fields := _fields(value)) is not None:
        for key, part in fields:
            if not str(key).startswith(("__", "#")):  # MATLAB's own entries
                yield from _walk(part, f"{path}/{key}" if path else str(key), depth + 1)
    elif is_a_list(value) and not _is_an_array(value):
        for number, part in enumerate(value, 1):
            for column in _walk(part, f"{path}:{number}" if path else f"column {number}", depth + 1):
                is_bare = _fields(part) is None and column.part_of is None and column.rows > 1
                yield (
                    replace(column, part_of=path, aliases=(*column.aliases, *_last_name(path)))
                    if is_bare
                    else column
                )
    else:
        yield from _split(path, value if isinstance(value, LazyArray) else _in_memory(value))


def _fields(value: Any) -> Iterator[tuple[Any, Any]] | None:
    """The named parts of a struct, a record array, a data frame, or a list of records. None for anything else."""
    if is_a_list(value) and len(value) and all(map(_is_a_record, value)):
        keys = list(islice(dict.fromkeys(key for record in value for key in record), MAX_COLUMNS))
        return ((key, _entries(value, key)) for key in keys)
    if names := getattr(getattr(value, "dtype", None), "names", None):
        if isinstance(value, LazyArray):
            return ((key, _field_of(value, key)) for key in names)
        return ((key, value[key]) for key in names)
    if hasattr(value, "data_vars"):  # xarray
        return iter(value.variables.items())
    if hasattr(value, "to_pandas") and hasattr(value, "schema"):  # Arrow and Polars
        value = value.to_pandas()
    if not hasattr(value, "keys") or hasattr(value, "dtype"):
        return None
    levels = [
        name
        for name in getattr(getattr(value, "index", None), "names", ())
        if name is not None and name not in value
    ]
    return iter([*value.items(), *((name, value.index.get_level_values(name)) for name in levels)])


def _entries(records: Sequence[Mapping[Any, Any]], key: Any) -> LazyArray:
    """One key's values in a list of records, as a lazy array."""
    return LazyArray(
        (len(records),), np.dtype(object), lambda index: _array([one.get(key) for one in records])[index]
    )


def _field_of(records: LazyArray, key: str) -> LazyArray:
    """One field of a lazy record array."""
    kind = records.dtype[key]
    return LazyArray(records.shape + kind.shape, kind.base, lambda index: records.load(key)[index])


def is_a_list(value: Any) -> bool:
    """Whether a value is a list, a tuple, or a vector of objects such as a MATLAB cell array."""
    return isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    )


def _is_a_record(value: Any) -> bool:
    """Whether a value is a mapping of single or empty values, and so one row of a table."""
    return isinstance(value, Mapping) and all(
        isinstance(part, _SCALARS) or (isinstance(part, np.ndarray) and not part.size)
        for part in value.values()
    )


def _is_an_array(items: Sequence[Any]) -> bool:
    """Whether a list is one array: of scalars, or of lists of equally many.

    Arrays within a list are columns of their own.
    """
    if len(items) and all(isinstance(item, list | tuple) for item in items):
        return len({len(item) for item in items}) == 1 and all(map(_has_no_parts, items))
    return _has_no_parts(items)


def _has_no_parts(items: Sequence[Any]) -> bool:
    kinds = set(map(type, items))
    return not any(
        issubclass(kind, list | tuple | Mapping | np.ndarray | LazyArray | Unreadable) for kind in kinds
    )


def _array(items: Any) -> Array:
    """A list as an array. Numbers beside text stay numbers, so that no decimal mark applies to them."""
    if isinstance(items, list):
        items = [None if isinstance(item, np.ndarray) and not item.size else item for item in items]
    values = np.asarray(items)
    return np.asarray(items, object) if values.dtype.kind in "SU" else values


def _in_memory(value: Any) -> LazyArray:
    """Any array-like value behind the interface of a lazy array, with NaN for masked entries."""
    if np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, value)
    if not hasattr(value, "shape"):
        value = _array(value)
    kind = value.dtype if isinstance(getattr(value, "dtype", None), np.dtype) else np.dtype(object)
    return LazyArray(value.shape, kind, lambda index: np.asarray(value)[index])


def _last_name(path: str) -> tuple[str, ...]:
    """The last part of a path, as an alias."""
    return (path.rpartition("/")[2],)


def _split(path: str, array: LazyArray) -> Iterator[Column]:
    """The columns of one array, or a faulty one if it is too large, is complex or is no vector or matrix.

    A matrix's columns are NAME:1, NAME:2 and so on, and the samples run along its longer side.
    """
    shape = array.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    rows = max(shape, default=1) * bool(prod(shape))
    if array.dtype.itemsize * rows > MAX_BYTES:
        yield Column.faulty(
            path,
            f"has {rows:,} rows, and takes over {MAX_BYTES:,} bytes; split or decimate it",
            _last_name(path),
        )
    elif array.dtype.kind == "c":
        yield Column.faulty(path, COMPLEX, _last_name(path))
    elif len(long) <= 1 or not rows:
        read, whole = _reader(array, ...), None if path else ""
        yield Column(path or "column 1", rows, read, _last_name(path), part_of=whole, **array.facts)
    elif len(long) > 2 or min(shape[axis] for axis in long) > MAX_COLUMNS:
        yield Column.faulty(path, f"has the shape {shape}; save each column by itself", _last_name(path))
    else:
        across = long[0] if shape[long[0]] < shape[long[1]] else long[1]
        across = long[long[0] == array.along] if array.along in long else across
        for number in range(shape[across]):
            index = (*[slice(None)] * across, number)
            name = f"{path}:{number + 1}" if path else f"column {number + 1}"
            aliases = (*_last_name(name), *_last_name(path))
            yield Column(
                name,
                shape[sum(long) - across],
                _reader(array, index),
                aliases,
                part_of=path,
                **array.facts,
            )


def _reader(array: LazyArray, index: Any) -> Callable[[], Array]:
    return lambda: _values(array.load(index))


def _values(values: Any) -> Array:
    """Loaded values as a vector, with bytes decoded and text as objects."""
    values = np.asarray(values).reshape(-1)
    if values.dtype.kind == "S" or (values.dtype == object and len(values) and isinstance(values[0], bytes)):
        return np.array([cell.decode(errors="replace") for cell in values], object)
    return values.astype(object) if values.dtype.kind == "U" else values
