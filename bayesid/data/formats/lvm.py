"""LabVIEW's measurement files: text in segments, each of which may have a header and a clock of its own.

NI's specification calls the column of times X. A file has none, one, or one before each channel.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bayesid.arrays import Array
from bayesid.data.cells import BadCell, roughly, to_numbers
from bayesid.data.contents import CAUTION, NOTE, Column, Contents, Remark, Request
from bayesid.data.grids.body import columns_of
from bayesid.data.grids.sheet import cell_at, is_word
from bayesid.errors import InputError

OPENING = "LabVIEW Measurement"
X, COMMENT = "X_Value", "Comment"


@dataclass
class _Segment:
    facts: dict[str, list[str]] = field(default_factory=dict)  # each with a cell for each column
    names: list[str] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)  # of its lines of data

    def fact(self, key: str, place: int) -> str:
        return cell_at(self.facts.get(key, ()), place)


def read(lines: list[str], request: Request) -> Contents | None:
    """None if `data.columns` names the X and the comments too, which reads it as any other text."""
    separator = "," if any(line.startswith("Separator,") for line in lines[:12]) else "\t"
    segments = list(_segments(lines, separator, {*(request.settings.skip or ())}))
    if not segments:
        raise InputError(
            f"{request.name} is a LabVIEW file without rows of data; check that it is the right file"
        )
    names = segments[0].names
    if other := next((segment for segment in segments if segment.names != names), None):
        raise InputError(
            f"{request.name}, line {other.indices[0] + 1}: other channels begin here; split the file there"
        )
    channels = [place for place, name in enumerate(names) if place and name not in (X, COMMENT, "")]
    if request.settings.columns and len(request.settings.columns) != len(channels):
        return None
    indices = np.concatenate([segment.indices for segment in segments])
    cells = columns_of((lines[index].split(separator) for index in indices), range(len(names)))
    stated = next(
        (line.split(separator)[1] for line in lines[:12] if line.startswith(f"Decimal_Separator{separator}")),
        "",
    )
    decimal = stated if stated in (".", ",") else "," if "," in segments[0].fact("Delta_X", 1) else "."
    clocks = _Clocks(segments, cells, indices, request.settings.decimal or decimal, request.name)
    columns = [
        Column.of(
            names[place], cells[place], unit=segments[0].fact("Y_Unit_Label", place), clock=clocks.of(place)
        )
        for place in channels
    ]
    skipped = ", ".join(map(str, request.settings.skip or ()))
    remarks = [Remark(NOTE, f"left out the lines {skipped}")] * bool(skipped)
    return Contents(request.name, "LabVIEW's text", columns, remarks, True, indices + 1, "line", decimal)


def _segments(lines: list[str], separator: str, skipped: set[int]) -> Iterator[_Segment]:
    segment, is_special = _Segment(), False
    for index, line in enumerate(lines):
        key = line.partition(separator)[0]
        if index + 1 in skipped:
            continue
        if key.startswith("***") or is_special:
            is_special = key == "***Start_Special***" or (is_special and key != "***End_Special***")
        elif key[:1].isalpha() and is_word(key):
            if segment.indices:
                yield segment
                segment = _Segment(names=segment.names)
            if key == X:
                segment.names = [name.strip() for name in line.rstrip(separator).split(separator)]
            segment.facts[key] = line.split(separator)
        elif segment.names and line.strip(f"{separator} "):
            segment.indices.append(index)
    if segment.indices:
        yield segment


class _Clocks:
    def __init__(
        self, segments: list[_Segment], cells: dict[int, Array], indices: Array, decimal: str, name: str
    ) -> None:
        self._segments, self._cells, self._indices, self._decimal, self._name = (
            segments,
            cells,
            indices,
            decimal,
            name,
        )

    def of(self, place: int) -> Column:
        first = self._segments[0]
        own = max(x for x in range(place) if first.names[x] == X)
        if (axis := first.fact("X_Dimension", place)) not in ("", "Time"):
            return Column.faulty(X, f"is {axis[:20]!r}, and not a time; save the time history")
        # A single X holds the times of the first channel alone.
        is_shared = first.fact("Delta_X", place) in ("", first.fact("Delta_X", own + 1))
        if str(self._cells[own][0]).strip() and is_shared:
            return Column(X, len(self._indices), lambda: self._written(own))
        step = first.fact("Delta_X", place)
        # It has six decimals whatever the rate, so 1024 Hz is written as 0.000977.
        is_rounded = re.fullmatch(r"0[.,]00\d{3}[1-9]", step) and 10**6 % int(step[2:])
        text = f"{self._name} gives its step as {step}, which may be rounded; if you know the rate, give data.rate"
        return Column(
            X,
            len(self._indices),
            lambda: self._counted(place),
            remarks=(Remark(CAUTION, text),) * bool(is_rounded),
        )

    def _written(self, place: int) -> Array:
        try:
            return to_numbers(self._cells[place], self._decimal, (), (), False)
        except BadCell as error:
            raise InputError(
                f"{self._name}, line {self._indices[error.index] + 1}: in {X}, {error}"
            ) from None

    def _counted(self, place: int) -> Array:
        parts = []
        for segment in self._segments:
            start, step = (roughly(segment.fact(key, place)) for key in ("X0", "Delta_X"))
            parts.append(start + step * np.arange(len(segment.indices)))
        return np.concatenate(parts)
