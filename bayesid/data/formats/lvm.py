"""LabVIEW's measurement files: text in segments, each of which may have a header and a clock of its own.

NI's specification calls the column of times X. A file has none, one, or one before each channel.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from itertools import takewhile

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.cells import BadCell, rough_number, to_numbers
from bayesid.data.clock import Origin, moment_of
from bayesid.data.contents import CAUTION, NOTE, Column, Contents, Remark, Request
from bayesid.data.layout.body import columns_of
from bayesid.data.layout.sheet import cell_at, is_word

OPENING = "LabVIEW Measurement"
X, COMMENT = "X_Value", "Comment"
LABVIEWS_ZERO = moment_of(np.datetime64("1904-01-02"))  # in any time zone; it stands for no start time


@dataclass
class _Segment:
    """A run of data lines, with the header lines above it."""

    facts: dict[str, list[str]] = field(default_factory=dict)  # each with a cell for each column
    names: list[str] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)  # of its lines of data

    def fact(self, key: str, place: int) -> str:
        """The cell of the header line `key` for one column, or ""."""
        return cell_at(self.facts.get(key, ()), place)

    def stamp(self, place: int) -> Fraction | None:
        """The moment at which it began.

        The file's header, which may stand for its own, has one cell for all channels.
        """
        return _stamp(*(self.fact(key, place) or self.fact(key, 1) for key in ("Date", "Time")))


def read(lines: list[str], request: Request) -> Contents | None:
    """The channels of a LabVIEW file, with its segments joined.

    None if `data.columns` names the X and the comments too, which reads it as any other text.
    """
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
    heading = takewhile(lambda line: not line.startswith(("***End_of_Header", X)), lines)
    header = _Segment({line.partition(separator)[0]: line.split(separator) for line in heading})
    stated = header.fact("Decimal_Separator", 1)
    decimal = stated if stated in (".", ",") else "," if "," in segments[0].fact("Delta_X", 1) else "."
    clocks = _Clocks(segments, cells, request.settings.decimal or decimal, header.stamp(1), request)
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
    """The segments that have data, without the special blocks and the `skipped` lines."""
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


def _stamp(date: str, time: str) -> Fraction | None:
    """A header's date and time in seconds after 1970 began, by the local time of the computer that wrote it.

    None if it cannot be read, or stands for no start time.
    """
    whole, _, decimals = time.strip().replace(",", ".").partition(".")
    try:
        moment = moment_of(np.datetime64(datetime.strptime(f"{date.strip()} {whole}", "%Y/%m/%d %H:%M:%S")))
        return moment + Fraction(f"0.{decimals}0") if moment > LABVIEWS_ZERO else None
    except ValueError:
        return None


@dataclass
class _Clocks:
    """The times of each channel, through all the segments."""

    segments: list[_Segment]
    cells: dict[int, Array]
    decimal: str
    opened: Fraction | None  # the moment in the file's own header
    request: Request

    def of(self, place: int) -> Column:
        """The clock of the channel at `place`: from its X column, or else counted from X0 and Delta_X."""
        first, name = self.segments[0], self.request.name
        own = max(x for x in range(place) if first.names[x] == X)
        if (axis := first.fact("X_Dimension", place)) not in ("", "Time"):
            return Column.faulty(X, f"is {axis[:20]!r}, and not a time; save the time history")
        step, remarks = first.fact("Delta_X", place), []
        # A single X holds the times of the first channel alone.
        if str(self.cells[own][0]).strip() and step in ("", first.fact("Delta_X", own + 1)):
            place, written = own + 1, self.cells[own]
        elif rough_number(step) == 0:
            return Column.faulty(X, f"has a step of {step}; give data.rate")
        else:
            written = None
            # It has six decimals whatever the rate, so 1024 Hz is written as 0.000977.
            if re.fullmatch(r"0[.,]00\d{3}[1-9]", step) and 10**6 % int(step[2:]):
                text = f"{name} gives its step as {step}, which may be rounded; if you know the rate, give data.rate"
                remarks.append(Remark(CAUTION, text))
        lengths = [len(segment.indices) for segment in self.segments]
        firsts, lasts = self._ends(place, written, lengths)
        shifts, guessed = self._shifts(place, firsts, lasts)
        origin = self._origin(place, firsts)
        if (chosen := self._only_segment(lengths)) is not None:  # which keeps the times that it has
            origin, shifts, guessed = origin and origin.later(shifts[chosen]), shifts - shifts[chosen], None
        elif self.request.settings.by and shifts.any():  # each may be a record
            origin, shifts, guessed = None, 0 * shifts, None
        if guessed:
            text = (
                f"{name}, line {guessed.indices[0] + 1}: the times begin again, and no later start time says when, "
                "so they are taken to go on without a pause; if there was one, choose a segment with data.rows"
            )
            remarks.append(Remark(CAUTION, text))

        def read() -> Array:
            times = self._counted(place) if written is None else self._numbers(written)
            return times + np.repeat(shifts, lengths)

        return Column(X, sum(lengths), read, origin=origin, remarks=tuple(remarks))

    def _ends(self, place: int, written: Array | None, lengths: list[int]) -> tuple[Array, Array]:
        """The first and the last time of each segment."""
        if written is None:
            firsts, steps = (
                np.array([rough_number(one.fact(key, place)) for one in self.segments])
                for key in ("X0", "Delta_X")
            )
            return firsts, firsts + steps * (np.array(lengths) - 1)
        ends = np.cumsum(lengths)
        firsts, lasts = (np.array([*map(rough_number, written[rows])]) for rows in (ends - lengths, ends - 1))
        return firsts, lasts

    def _shifts(self, place: int, firsts: Array, lasts: Array) -> tuple[Array, _Segment | None]:
        """The shift in time that puts each segment after those before, and the first for which that is a guess."""
        shifts, guessed, began = np.zeros(len(firsts)), None, self.segments[0].stamp(place)
        for number, segment in enumerate(self.segments[1:], 1):
            shifts[number] = shifts[number - 1]
            if not firsts[number] <= firsts[number - 1]:
                continue
            stamp, end = segment.stamp(place), lasts[number - 1] + shifts[number - 1]
            start = np.nan if stamp is None or began is None else firsts[0] + float(stamp - began)
            if not start > end:
                start, guessed = end + rough_number(segment.fact("Delta_X", place)), guessed or segment
            shifts[number] = start - firsts[number] if np.isfinite(start) else shifts[number]
        return shifts, guessed

    def _origin(self, place: int, firsts: Array) -> Origin | None:
        """The moment at which a channel's X is zero, if the file says.

        Some files count X from a segment's start time, and others give the start time of its first X.
        """
        if (stamp := self.segments[0].stamp(place)) is None or not np.isfinite(firsts[0]):
            return None
        origin = Origin(stamp, is_default=True)
        later = self.segments[-1].stamp(place)
        if not firsts[0]:
            return origin
        is_of_the_first_x = (
            firsts[0] > -LABVIEWS_ZERO  # X counts from 1904
            or (self.opened is not None and abs(stamp - self.opened - firsts[0]) < abs(firsts[0]) / 2)
            or (later is not None and later > stamp and firsts[-1] > firsts[0])
        )
        doubt = f"is taken to begin {firsts[0]:g} s after its start time, as its first X says"
        return origin.later(-firsts[0]) if is_of_the_first_x else origin._replace(doubt=doubt)

    def _only_segment(self, lengths: list[int]) -> int | None:
        """The number of the segment within which `data.rows` lies, if any."""
        if not (rows := self.request.settings.rows):
            return None
        first, last = np.searchsorted(np.cumsum(lengths), [rows[0], rows[1] - 1], "right")
        return int(first) if first == last < len(lengths) else None

    def _numbers(self, written: Array) -> Array:
        """The cells of an X column as numbers."""
        try:
            return to_numbers(written, self.decimal, (), (), False)
        except BadCell as error:
            line = [index for segment in self.segments for index in segment.indices][error.index] + 1
            raise InputError(f"{self.request.name}, line {line}: in {X}, {error}") from None

    def _counted(self, place: int) -> Array:
        """A channel's times from each segment's X0 and Delta_X."""
        parts = []
        for segment in self.segments:
            start, step = (rough_number(segment.fact(key, place)) for key in ("X0", "Delta_X"))
            parts.append(start + step * np.arange(len(segment.indices)))
        return np.concatenate(parts)
