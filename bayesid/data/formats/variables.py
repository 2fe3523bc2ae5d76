"""Named arrays: from MATLAB, NumPy and HDF5 files, and from Python."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.data.table import Table, check_row_count, locate, matches, name_columns
from bayesid.errors import InputError
from bayesid.settings import DataSettings

Variables = dict[str, Any]  # path → array, or an HDF5 dataset that has not been read


def flatten(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Every array within structs, groups, data frames and record arrays."""
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields or (hasattr(value, "keys") and not hasattr(value, "dtype")):
        for key in list(fields or value.keys()) if depth < 8 else []:
            if not str(key).startswith(("__", "#")):  # MATLAB's own entries
                yield from flatten(value[key], f"{path}/{key}" if path else str(key), depth + 1)
        if getattr(getattr(value, "index", None), "name", None) not in (None, *(fields or value.keys())):
            yield str(value.index.name), value.index
    else:
        yield path, value if hasattr(value, "shape") else np.asarray(value)


def read_numpy(path: Path) -> Variables:
    return dict(flatten(np.load(path, allow_pickle=False)))


def read_matlab(path: Path) -> Variables:
    from scipy.io import loadmat

    return dict(flatten(loadmat(path, simplify_cells=True)))


def table_from(
    variables: Mapping[str, Any], wanted: Sequence[str], settings: DataSettings, name: str
) -> Table:
    vectors = {path: array for path, array in variables.items() if _long_axes(array) <= 1}
    matrices = [path for path, array in variables.items() if _long_axes(array) == 2]
    paths = list(vectors)
    # A variable goes by its last name, unless the study spells out its path.
    headers = [path if path in wanted else path.rpartition("/")[2] for path in paths]
    if not any(matches(column, headers) for column in wanted) and (len(matrices) == 1 or paths == [""]):
        matrix = _read(variables[matrices[0] if matrices else ""], name)
        columns = np.atleast_2d(matrix.T if matrix.shape[0] >= matrix.shape[-1] else matrix)
        paths = headers = name_columns(len(columns), wanted, settings, name)
        vectors = dict(zip(paths, columns, strict=True))
    for column in set(wanted) & set(matrices):
        raise InputError(
            f"{name}: '{column}' has shape {variables[column].shape}; save each column by itself"
        )
    cells = {
        column: _read(vectors[paths[place]], name) for column, place in locate(wanted, headers, name).items()
    }
    if len(lengths := {len(values) for values in cells.values()}) > 1:
        sizes = ", ".join(f"'{column}' has {len(values)}" for column, values in cells.items())
        raise InputError(f"{name}: the columns differ in length ({sizes}); cut them to the same rows")
    return Table(name, cells, np.arange(max(lengths, default=0)), settings, "row")


def _long_axes(array: Any) -> int:
    return sum(size > 1 for size in array.shape or ())


def _read(array: Any, name: str) -> Array:
    check_row_count(max(array.shape or (1,)), name)
    values = np.atleast_1d(np.squeeze(np.asarray(array)))
    if values.dtype.kind == "c":
        raise InputError(
            f"{name} holds complex numbers; save the real and imaginary parts as columns of their own"
        )
    if np.ma.isMaskedArray(array):
        return np.where(np.ma.getmaskarray(array).reshape(values.shape), np.nan, values)
    return values.astype(str).astype(object) if values.dtype.kind in "SU" else values
