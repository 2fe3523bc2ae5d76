"""Gathering the cells of a field, such as x1 to x1000, into one array, as files, summaries and pictures have them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.indices import Field, Index


class Gathered(NamedTuple):
    """Some of a field's cells, along the last axis of `values`."""

    field: Field
    cells: Array
    values: Array

    @property
    def is_whole(self) -> bool:
        return len(self.cells) == self.field.size

    @property
    def shaped(self) -> Array:
        """The values with an axis for each index, and NaN in any cell that is absent."""
        whole = np.full((*self.values.shape[:-1], self.field.size), np.nan)
        whole[..., self.cells] = self.values
        return whole.reshape(*whole.shape[:-1], *self.field.shape)


def gathered(arrays: Mapping[str, Any], fields: Sequence[Field]) -> dict[str, Any]:
    """The arrays by name, with one `Gathered` in place of each field's cells."""
    owners, found = dict[str, Gathered](), dict[str, Any]()
    for field in fields:
        if cells := [cell for cell, name in enumerate(field.names) if name in arrays]:
            names = [field.names[cell] for cell in cells]
            whole = Gathered(field, np.array(cells), np.stack([arrays[name] for name in names], axis=-1))
            owners |= dict.fromkeys(names, whole)
    for name, array in arrays.items():
        found[owners[name].field.name if name in owners else name] = owners.get(name, array)
    return found


def fields_to_tree(fields: Sequence[Field]) -> dict[str, Any]:
    """The stored form: each field's indices, as their names, sizes and whether they are rings."""
    return {field.name: [list(index) for index in field.indices] for field in fields}


def fields_from_tree(tree: Mapping[str, Any]) -> list[Field]:
    return [Field(name, tuple(Index(*index) for index in indices)) for name, indices in tree.items()]
