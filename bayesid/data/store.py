"""One layout for every stored result: HDF5 with dimension scales, which netCDF readers and ArviZ open.

A file is built in memory and written whole, so a reader never meets half of one.
"""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.files import FilePath, claim, write_file
from bayesid.core.stored import FORMAT_VERSION, check_format, software
from bayesid.data.gathering import Gathered, fields_from_tree, fields_to_tree, gathered
from bayesid.model.indices import Field

DRAWS = ("chain", "draw")
CELLS, OF_A_FIELD = "cells", "index"  # the attributes that mark a field, and an axis of its own


@dataclass
class Stored:
    """A result as it is stored: groups of named arrays, and facts that are kept as JSON attributes."""

    content: str  # what made it: "posterior", "track" and so on
    facts: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, dict[str, Array]] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)  # shared by the arrays of a group
    version: int = FORMAT_VERSION
    labels: dict[str, dict[str, Array]] = field(default_factory=dict)  # for a group's axes that skip numbers

    def add(self, group: str, axes: tuple[str, ...], arrays: Mapping[str, Any], **labels: Array) -> None:
        """Add a group of arrays that share their `axes`, unless it is empty. `labels` are coordinates for axes."""
        if arrays:
            self.groups[group], self.axes[group] = {name: np.asarray(a) for name, a in arrays.items()}, axes
            self.labels[group] = labels

    @property
    def fields(self) -> list[Field]:
        """The fields whose cells the file has as one array each. In `groups` each cell stands by itself."""
        return fields_from_tree(self.facts.get("fields", {}))

    def note_fields(self, fields: Sequence[Field]) -> None:
        self.facts |= {"fields": fields_to_tree(fields)} if fields else {}

    def to_bytes(self) -> bytes:
        """The whole HDF5 file, with the versions of the software among its facts."""
        buffer = io.BytesIO()
        with h5py.File(buffer, "w", track_order=True) as file:
            file.attrs.update(format_version=self.version, content=self.content, inference_library="bayesid")
            for name, fact in {"versions": software(), **self.facts}.items():
                file.attrs[name] = json.dumps(fact, ensure_ascii=False)
            for name, arrays in self.groups.items():
                _write_group(
                    file.create_group(name, track_order=True),
                    self.axes[name],
                    gathered(arrays, self.fields),
                    self.labels.get(name, {}),
                )
        return buffer.getvalue()

    def save(self, path: Path) -> None:
        write_file(path, self.to_bytes())


def read_stored(path: Path, content: str) -> Stored:
    """Read a result's file. It is refused if it is damaged, of a newer format, or has another `content`."""
    try:
        with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
            attributes = dict(file.attrs)
            check_format(version := int(attributes.pop("format_version")), path)
            if (found := attributes.pop("content")) != content:
                raise InputError(
                    f"{path} holds a {found}, not a {content}; name the folder of a `bayesid run`"
                )
            del attributes["inference_library"]
            stored = Stored(
                content, {name: json.loads(text) for name, text in attributes.items()}, version=version
            )
            for name, group in file.items():
                arrays, fields = dict[str, Array](), {field.name: field for field in stored.fields}
                for key, array in group.items():
                    if CELLS in array.attrs:
                        arrays |= _read_cells(array, fields[unquote(key)])
                    elif not array.is_scale:
                        arrays[unquote(key)] = _read(array)
                axes = (
                    key for key, array in group.items() if array.is_scale and OF_A_FIELD not in array.attrs
                )
                stored.add(name, tuple(axes), arrays)
            return stored
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(
            f"{path} is damaged, or was not written by bayesid ({error}); move it away and run the command again"
        ) from None


def _write_group(
    group: Any, axes: tuple[str, ...], arrays: Mapping[str, Any], labels: Mapping[str, Array]
) -> None:
    """Write arrays with a dimension scale for each axis. Names that would clash are percent-encoded."""
    first = next(iter(arrays.values()))
    for axis, size in zip(axes, (first.values if isinstance(first, Gathered) else first).shape, strict=False):
        group.create_dataset(axis, data=labels.get(axis, np.arange(size))).make_scale(axis)
    for name, array in arrays.items():
        key = name.replace("%", "%25").replace("/", "%2F")
        key = f"%{ord(key[0]):02X}{key[1:]}" if key in (*axes, ".") else key
        own: Sequence[str] = ()
        if isinstance(array, Gathered):
            own = _field_axes(group, array, {*axes, *arrays})
            dataset = group.create_dataset(key, data=array.shaped if array.is_whole else array.values)
            dataset.attrs[CELLS] = "all" if array.is_whole else own[0]
        else:
            dataset = group.create_dataset(key, data=array.astype(np.int8) if array.dtype == bool else array)
            if array.dtype == bool:
                dataset.attrs["dtype"] = "bool"  # xarray's way, since netCDF has no such type
        for index, axis in enumerate((*axes, *own)):
            dataset.dims[index].attach_scale(group[axis])


def _field_axes(group: Any, array: Gathered, taken: set[str]) -> list[str]:
    """Write the axes of a field, and give their names: its indices, or else one that numbers the cells that it has."""
    field = array.field
    axes = {f"{field.name}_cell": array.cells + 1}
    if array.is_whole:
        axes = {index.name: np.arange(index.size) + 1 for index in field.indices}
    axes = {name + "_" * (name in taken): numbers for name, numbers in axes.items()}
    for name in axes.keys() - group.keys():
        group.create_dataset(name, data=axes[name]).make_scale(name)
        group[name].attrs[OF_A_FIELD] = 1
    return list(axes)


def _read_cells(dataset: Any, field: Field) -> dict[str, Array]:
    """Each cell of a stored field, by its own name."""
    values, axis = dataset[()], dataset.attrs[CELLS]
    if axis == "all":
        values = values.reshape(*values.shape[: -len(field.indices)], -1)
    names = field.names if axis == "all" else [field.names[number - 1] for number in dataset.parent[axis][()]]
    return dict(zip(names, np.ascontiguousarray(np.moveaxis(values, -1, 0)), strict=True))


def _read(dataset: Any) -> Array:
    return dataset[()].astype(bool) if dataset.attrs.get("dtype") == "bool" else dataset[()]


class Output:
    """Where a task writes its numbers and their picture.

    It is made before the work, so that a clash is found at once. Without a folder it writes nothing.
    """

    def __init__(self, folder: FilePath | None, name: str, overwrite: bool) -> None:
        self.path = None if folder is None else Path(folder) / f"{name}.nc"
        if self.path:
            claim(self.path, overwrite)

    def write(self, outcome: Any) -> None:
        """Save an outcome's `stored` and its `plot()`."""
        if self.path:
            outcome.stored.save(self.path)
            outcome.plot().save(self.path.with_suffix(".png"))
