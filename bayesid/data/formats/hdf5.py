"""HDF5, with netCDF-4 and MATLAB's v7.3, which are written in it."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from bayesid.data.contents import Contents, Request
from bayesid.data.formats import matlab, netcdf
from bayesid.data.formats.variables import (
    COMPLEX,
    MAX_DEPTH,
    MOST_VARIABLES,
    LazyArray,
    Unreadable,
    columns_in,
    too_many_variables,
)
from bayesid.data.limits import check_unpacked_size

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OBJECT_HANDLE = 0xDD000000  # the first of the numbers that stand for a MATLAB object
LONGEST_TEXT = 10_000


def read(request: Request) -> Contents:
    """The datasets of an HDF5 file as columns, each named by its path."""
    import h5py

    file = request.open_files.enter_context(h5py.File(request.path, "r", locking=False))
    tree = _Tree(file, request.name).of(file, 0)
    if any("MATLAB_class" in item.attrs for item in file.values() if item is not None):
        return matlab.contents_of(tree, "MATLAB v7.3", request)
    return Contents(
        request.name, "netCDF" if "_NCProperties" in file.attrs else "HDF5", columns_in(tree, request.name)
    )


class _Tree:
    """Turns an HDF5 file into dicts, lists and lazy arrays, as MATLAB's older format gives them."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name, self._room = file, name, MOST_VARIABLES
        self._is_netcdf = "_NCProperties" in file.attrs

    def of(self, item: Any, depth: int) -> Any:
        """A group or a dataset in that form, or `Unreadable` for a broken link or a MATLAB object."""
        import h5py

        if (room := self._room - 1) < 0:
            raise too_many_variables(self._name)
        self._room = room
        if item is None:
            return Unreadable("is a link that leads nowhere; copy the file that it names too")
        if depth > MAX_DEPTH or isinstance(item, h5py.Datatype):
            return {}
        kind = netcdf.text_of(item.attrs.get("MATLAB_class", ""))
        if "MATLAB_sparse" in item.attrs:
            return matlab.SPARSE
        if "MATLAB_object_decode" in item.attrs or (kind and kind not in matlab.PLAIN_CLASSES):
            return matlab.an_object(kind)
        return (
            self._group(item, kind, depth)
            if isinstance(item, h5py.Group)
            else self._dataset(item, kind, depth)
        )

    def _group(self, group: Any, kind: str, depth: int) -> Any:
        """A group as a dict, or as a list of dicts if it is a MATLAB struct array."""
        items = {key: group.get(key) for key in group if not (isinstance(key, str) and key.startswith("#"))}
        items = {key: item for key, item in items.items() if item is None or not _is_bare_dimension(item)}
        parts = {key: self.of(item, depth + 1) for key, item in items.items()}
        is_array = (
            kind == "struct"
            and parts
            and all(
                isinstance(parts[key], list) and "MATLAB_class" not in item.attrs
                for key, item in items.items()
            )
        )
        return (
            [dict(zip(parts, own, strict=True)) for own in zip(*parts.values(), strict=True)]
            if is_array
            else parts
        )

    def _dataset(self, dataset: Any, kind: str, depth: int) -> Any:
        """A dataset as a lazy array, or as the text, cells or complex parts that MATLAB has stored in it."""
        import h5py

        if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
            return "" if kind == "char" else np.empty(0)
        if h5py.check_ref_dtype(dataset.dtype):
            if dataset.size > self._room:
                return Unreadable(
                    f"is a cell array of {dataset.size:,} entries; save it with cell2mat, or with -v7"
                )
            cells = np.empty(dataset.shape, object)
            for place, link in np.ndenumerate(dataset[()]):
                cells[place] = _as_scalar(self.of(self._file[link], depth + 1)) if link else None
            return list(cells.flat) if np.squeeze(cells).ndim < 2 else cells.T
        if kind == "char":
            return "".join(map(chr, np.ravel(dataset[()]))) if dataset.size <= LONGEST_TEXT else ""
        if (
            dataset.dtype == np.uint32
            and 5 <= dataset.size <= 1000
            and np.ravel(dataset[()])[0] == _OBJECT_HANDLE
        ):
            return matlab.an_object("")
        if dataset.dtype.names == ("real", "imag") and kind:
            return {
                "": Unreadable(COMPLEX),
                **{part: _field(dataset, part) for part in dataset.dtype.names},
            }
        array = self._by_convention(dataset, self._clocks_of(dataset))
        is_square = kind and dataset.shape == dataset.shape[::-1]
        return replace(array, along=1) if is_square else array  # MATLAB stores its matrices transposed

    def _by_convention(self, dataset: Any, clocks: list[Any]) -> LazyArray:
        """A dataset as a lazy array, with its attributes applied by netCDF's conventions."""

        def load(index: Any) -> Any:
            check_unpacked_size(prod(dataset.chunks or [0]) * dataset.dtype.itemsize, self._name)
            return dataset[index]

        return netcdf.by_convention(
            LazyArray(dataset.shape, dataset.dtype, load), dataset.attrs, clocks, self._is_netcdf
        )

    def _clocks_of(self, dataset: Any) -> list[Any]:
        """For each axis of a dataset, the dimension scale that gives its times, or None."""

        def clock(scale: Any) -> Any:
            name = scale.name.rpartition("/")[2]
            return (
                None
                if _is_bare_dimension(scale)
                else netcdf.clock_from(name, self._by_convention(scale, []), scale.attrs)
            )

        axes = dataset.dims if "DIMENSION_LIST" in dataset.attrs else ()
        return [next(filter(None, map(clock, axis.values())), None) for axis in axes]


def _is_bare_dimension(item: Any) -> bool:
    """Whether an item is a netCDF dimension without coordinates, which reads as zeros."""
    return netcdf.text_of(item.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")


def _field(dataset: Any, name: str) -> LazyArray:
    return LazyArray(dataset.shape, dataset.dtype[name], lambda index: dataset.fields(name)[index])


def _as_scalar(value: Any) -> Any:
    """A cell that holds one number as that number, and any other as it is."""
    return np.ravel(value.load(...))[0] if isinstance(value, LazyArray) and prod(value.shape) == 1 else value
