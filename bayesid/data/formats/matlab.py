"""MATLAB's files up to v7, and what its cells, structs and Simulink's structures mean in any version."""

import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.errors import InputError
from bayesid.data.contents import Column, Contents, Request
from bayesid.data.formats.variables import MAX_DEPTH, Unreadable, columns_in, is_a_list
from bayesid.data.layout.finder import find_table
from bayesid.data.layout.sheet import Sheet
from bayesid.data.limits import MAX_BYTES, check_unpacked_size
from bayesid.data.names import candidates, shown

PLAIN_CLASSES = {"double", "single", "logical", "char", "cell", "struct", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
SPARSE = Unreadable("is a sparse matrix; save it with full()")
_EXPORTS = {
    "table": "write it with writetable",
    "timetable": "write it with writetimetable",
    "timeseries": "save its Time and Data as plain arrays",
    "datetime": "save seconds(t - t(1)) in its place",
    "duration": "save seconds(t) in its place",
    "Simulink.SimulationOutput": 'save its fields, logged as "Structure With Time" or as arrays',
}
_COMPRESSED = 15  # the type of such an element


def an_object(kind: str) -> Unreadable:
    """The stand-in for a MATLAB object of that class, which says how to export it."""
    remedy = _EXPORTS.get(kind, "save its numbers as plain arrays")
    return Unreadable(
        f"is a MATLAB {shown(kind) + ' ' if kind else ''}object, which only MATLAB can open; {remedy}"
    )


def read(request: Request) -> Contents:
    """The variables of a MATLAB file up to v7, as columns."""
    from scipy.io import loadmat

    sizes, names = list(_unpacked_sizes(request)), None
    if sum(sizes) > MAX_BYTES:  # then only the variables that are asked for by name
        check_unpacked_size(max(sizes) if request.wanted else sum(sizes), request.name)
        names = [name.partition("/")[0].partition(":")[0] for name in request.wanted]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which all have the name None
        variables = loadmat(request.path, simplify_cells=True, variable_names=names)
    return contents_of(_plain(variables, 0), "MATLAB", request)


def _unpacked_sizes(request: Request) -> Iterator[int]:
    """The unpacked size of each compressed variable, from its first bytes.

    Version 4 has no header and no compression.
    """
    with request.path.open("rb") as file:
        header = file.read(128)
        order = "<" if header[126:] == b"IM" else ">"
        while header.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > request.path.stat().st_size + 8:
                raise InputError(f"{request.name} is a MATLAB file that is cut short; save or copy it again")
            if kind == _COMPRESSED:
                yield struct.unpack(
                    f"{order}II", zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
                )[1]
            file.seek(end)


def _plain(value: Any, depth: int) -> Any:
    """What SciPy has loaded as dicts, lists and arrays, with objects and sparse matrices marked as unreadable."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, mat_struct
    from scipy.sparse import issparse

    if isinstance(value, MatlabOpaque):
        return an_object(_opaque_field(value, "_Class", "s2"))
    if isinstance(value, MatlabObject | MatlabFunction):
        return an_object(getattr(value, "classname", "function"))
    if issparse(value):
        return SPARSE
    if isinstance(value, mat_struct):
        value = {key: getattr(value, key) for key in value._fieldnames}
    if depth > MAX_DEPTH:
        return value
    if isinstance(value, dict):
        return {
            (isinstance(part, MatlabOpaque) and key == "None" and _opaque_field(part, "s0")) or key: _plain(
                part, depth + 1
            )
            for key, part in value.items()
        }
    if is_a_list(value):
        return [part if isinstance(part, int | float | str) else _plain(part, depth + 1) for part in value]
    return value


def _opaque_field(value: Any, *names: str) -> str:
    """The text in a field of an opaque object, by any of its `names`. SciPy has named the fields in two ways."""
    found = next((np.ravel(value[name])[0] for name in names if name in (value.dtype.names or ())), "")
    return found.decode(errors="replace") if isinstance(found, bytes) else str(found)


def contents_of(variables: dict[str, Any], version: str, request: Request) -> Contents:
    """The columns in MATLAB's variables, from a file of any version.

    A lone cell array with rows and columns is read as a worksheet, unless the data are in other variables.
    """
    sheets = {name: cells for name, cells in variables.items() if _is_a_sheet(cells)}
    others = {name: _with_signals(value, name) for name, value in variables.items() if name not in sheets}
    columns = columns_in(others, request.name)
    names = [column.names for column in columns]
    is_elsewhere = (
        any(candidates(one, names) for one in request.wanted)
        if request.wanted
        else any(one.rows > 1 for one in columns)
    )
    if len(sheets) == 1 and not is_elsewhere:
        ((name, cells),) = sheets.items()
        rows = [[_cell(cell) for cell in row] for row in cells]
        return find_table(Sheet(f"{request.name} ({name})", f"{version}, a cell array", rows), request)
    faults = [
        Column.faulty(name, "is a cell array with rows and columns; save it in a file by itself")
        for name in sheets
    ]
    return Contents(request.name, version, [*columns, *faults])


def _is_a_sheet(value: Any) -> bool:
    """Whether a value is a cell array of single numbers and texts, as readcell and xlsread give a worksheet."""
    return (
        isinstance(value, np.ndarray)
        and value.dtype == object
        and value.ndim == 2
        and all(
            isinstance(cell, str | int | float | np.generic)
            or (isinstance(cell, np.ndarray) and not cell.size)
            for cell in value.flat
        )
    )


def _cell(cell: Any) -> Any:
    """A cell array's entry as a worksheet's cell, in which [] and NaN are empty."""
    return "" if isinstance(cell, np.ndarray) or cell != cell else cell


def _with_signals(value: Any, name: str, depth: int = 0) -> Any:
    """A variable with Simulink's signals in it turned into columns.

    In Simulink's "structure with time", each signal has that time as its clock, and also goes by its label.
    """
    if not isinstance(value, Mapping) or depth > MAX_DEPTH:
        return value
    signals = value.get("signals")
    listed: list[Any] = signals if isinstance(signals, list) else [signals]
    if "time" not in value or not all(
        isinstance(signal, Mapping) and "values" in signal for signal in listed
    ):
        return {key: _with_signals(part, key, depth + 1) for key, part in value.items()}
    clock, *_ = columns_in({"time": value["time"]}, name)
    timed = []
    for signal in listed:
        columns = columns_in({"values": signal["values"]}, name)
        labels = [text for key in ("label", "title") if isinstance(text := signal.get(key), str) and text]
        labels += [name] * (len(listed) == 1)
        timed.append(
            {
                column.name: replace(
                    column,
                    aliases=(
                        *column.aliases,
                        *(label + column.name.removeprefix("values") for label in labels),
                    ),
                    clock=clock if clock.rows == column.rows else None,
                    part_of=None,
                )
                for column in columns
            }
        )
    return {"time": value["time"], "signals": timed if isinstance(signals, list) else timed[0]}
