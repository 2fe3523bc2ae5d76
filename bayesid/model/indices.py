"""Indices, the fields that they span, and the lines of a study's tables that are written with them.

A *field* is a name with a value in each cell of some indices, such as T[i,j]. A single value is a field with no index.
Cells count from 1 in a study, and are numbered from 0 here, with the last index running fastest.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import ModelSettings
from bayesid.model.notation.formula import NAME

MOST_CELLS = 250_000  # of one field, and of all states together
MOST_INDICES = 3  # of one field

_KEY = re.compile(rf"\s*({NAME.pattern})\s*\[([^\[\]]*)\]\s*")


class Index(NamedTuple):
    """An index from 1 to `size`. On a ring the last cell is next to the first."""

    name: str
    size: int
    ring: bool = False


@dataclass(frozen=True)
class Field:
    """A name with a value in each cell of its indices."""

    name: str
    indices: tuple[Index, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(index.size for index in self.indices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def names(self) -> list[str]:
        """Each cell's own name, such as x7 or T3_12."""
        places = itertools.product(*(map(str, range(1, size + 1)) for size in self.shape))
        return [self.name + "_".join(place) for place in places]

    def places(self, cells: Array) -> dict[str, Array]:
        """The value of each index at some cells."""
        found = np.unravel_index(cells, self.shape) if self.indices else ()
        return {index.name: own + 1.0 for index, own in zip(self.indices, found, strict=True)}

    def cells(self, places: Sequence[Any]) -> Array:
        """The cells at these values of the indices. A ring wraps round, and a line refuses what lies past its end."""
        if len(places) != len(self.indices):
            raise InputError(f"{self.name} is written with {len(places)} indices; write {self}")
        number = np.zeros(np.broadcast(*places, 0).shape, np.int64)
        for index, place in zip(self.indices, places, strict=True):
            if (is_broken := ~(np.abs(place - np.round(place)) < 1e-9)).any():
                raise InputError(
                    f"an index of {self.name} is {np.extract(is_broken, place)[0]:g}; it must be a whole number"
                )
            whole = np.round(place).astype(np.int64)
            if not index.ring and (is_past := (whole < 1) | (whole > index.size)).any():
                raise InputError(
                    f"it reads {self.name} at {index.name} = {np.extract(is_past, whole)[0]}, past an end of 1 to "
                    f"{index.size}; give each cell near that end a line of its own, or make {index.name} a ring"
                )
            number = number * index.size + (whole - 1) % index.size
        return number

    def __str__(self) -> str:
        return self.name + f"[{','.join(index.name for index in self.indices)}]" * bool(self.indices)


class Line(NamedTuple):
    """A line of a table, with the cells in which no other line overrides it."""

    place: str  # its dotted key, for messages
    value: Any
    field: Field
    cells: Array


def indices_of(settings: ModelSettings) -> dict[str, Index]:
    """The indices of [model.indices], by name."""
    return {
        name: Index(name, given) if isinstance(given, int) else Index(name, given.size, given.ring)
        for name, given in settings.indices.items()
    }


def by_field(names: Iterable[str], fields: Iterable[Field]) -> dict[Field, list[str]]:
    """The names in their order, grouped by the field whose cells they are. Any other is a field of its own."""
    owners, groups = {name: field for field in fields for name in field.names}, dict[Field, list[str]]()
    for name in names:
        groups.setdefault(owners.get(name) or Field(name), []).append(name)
    return groups


def split_key(key: str) -> tuple[str, list[str]]:
    """A key's name and its subscripts: "T[1,j]" gives T, and 1 and j."""
    match = _KEY.fullmatch(key)
    return (match[1], [part.strip() for part in match[2].split(",")]) if match else (key, [])


def fields_in(place: str, table: Mapping[str, Any], indices: Mapping[str, Index]) -> dict[str, Field]:
    """The fields that a table declares, in its order. Each has the indices of its line for all cells."""
    fields: dict[str, Field | None] = {}
    for key in table:
        name, subscripts = split_key(key)
        with located(f"{place}.{key}"):
            for subscript in subscripts:
                if not (subscript in indices or re.fullmatch("[0-9]{1,9}", subscript)):
                    raise InputError(
                        f"'{subscript}' is neither a whole number nor a name in [model.indices]; "
                        + (nearest(subscript, indices) if indices else "add it there, as in i = 40")
                    )
            is_general = all(subscript in indices for subscript in subscripts)
            field = Field(name, tuple(indices[one] for one in subscripts)) if is_general else None
            if field and fields.get(name):
                raise InputError(f"{fields[name]} has a line for all its cells already; keep one of them")
            if field and (len({*subscripts}) < len(subscripts) or len(subscripts) > MOST_INDICES):
                raise InputError(f"a field has up to {MOST_INDICES} indices, which must differ")
            if field and field.size > MOST_CELLS:
                raise InputError(
                    f"it has {field.size:,} cells and the limit is {MOST_CELLS:,}; lower model.indices"
                )
            fields[name] = field or fields.get(name)
    for name, field in fields.items():
        if not field:
            raise InputError(
                f'{place}: {name} has lines for some cells only; add one for all, as "{name}[i]"'
            )
    return {name: field for name, field in fields.items() if field}


def lines_of(place: str, table: Mapping[str, Any], fields: Mapping[str, Field]) -> list[Line]:
    """A table's lines for the cells of `fields`. A bare name stands for all of a field's cells.

    A line with more numbers among its subscripts overrides one with fewer, and otherwise the later one counts.
    """
    owners = {name: np.full(field.shape, -1) for name, field in fields.items()}
    keys = list(table)
    for key in sorted(keys, key=lambda key: sum(map(str.isdecimal, split_key(key)[1]))):
        name, subscripts = split_key(key)
        with located(f"{place}.{key}"):
            if name not in fields:
                raise InputError(f"'{name}' is not a state; {nearest(name, fields)}")
            owners[name][_selected(fields[name], subscripts)] = keys.index(key)
    lines = (
        Line(f"{place}.{key}", table[key], fields[name], np.flatnonzero(owners[name] == number))
        for number, (key, (name, _)) in enumerate(zip(keys, map(split_key, keys), strict=True))
    )
    return [line for line in lines if len(line.cells)]


def _selected(field: Field, subscripts: Sequence[str]) -> tuple[slice | int, ...]:
    """The part of a field that a key's subscripts name, as an index into an array of its shape."""
    if subscripts and len(subscripts) != len(field.indices):
        raise InputError(f"its subscripts do not fit; write it as {field}")
    for index, subscript in zip(field.indices, subscripts, strict=False):
        if subscript != index.name and not (subscript.isdecimal() and 1 <= int(subscript) <= index.size):
            raise InputError(
                f"in place of '{subscript}', write {index.name} or a number from 1 to {index.size}"
            )
    return tuple(int(one) - 1 if one.isdecimal() else slice(None) for one in subscripts)
