"""An overview of all that a file holds, for `bayesid inspect`.

The file is read as a study would read it, but each refusal is kept as a remark.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import FileSettings
from bayesid.data.cells import UNCALCULATED, is_missing, is_text, looks_numeric, rough_number
from bayesid.data.contents import DOUBT, NOTE, Column, Contents, Remark
from bayesid.data.layout.sheet import is_value
from bayesid.data.limits import MAX_ROWS
from bayesid.data.names import candidates, shown, without_unit
from bayesid.data.reading import opened
from bayesid.data.selection import named_columns
from bayesid.data.table import Table
from bayesid.data.times import times_of

MOST_COLUMNS = 60
_TIME = re.compile(
    r"(t|x|tout|(\w+[ _])?(time|zeit|temps|tiempo)\w*( \w+)?|t_\w+|date\w*|year|day|sec(ond)?s?)", re.I
)
_STAMP = re.compile(r"\s*(\d[\w/. -]*[ T])?\d\d?:\d\d")


@dataclass
class Channel:
    """One column of a file as `inspect` shows it: its values and times, or why it has none."""

    name: str  # by which a study can ask for it
    rows: int
    unit: str = ""
    values: Array | None = None  # unless it is no column of numbers
    time: Array | None = None
    remark: str = ""  # why it is not
    is_time: bool = False


@dataclass
class FileOverview:
    """The overview of a file: its channels, the remarks on it, and the keys of [data] that would read it."""

    name: str
    format: str
    channels: list[Channel] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)  # of [data], which read it so
    has_dates: bool = False


def overview(path: Path, settings: FileSettings) -> FileOverview:
    """Read every column of a file, with no model, and guess which of them is the time."""
    with opened(path, settings) as contents:
        found = _overview(contents, settings)
    has_warnings = contents.lines is not None and any(remark.level != NOTE for remark in found.remarks)
    # The time tells more of which rows are samples, and joins a date to a time of day.
    if (has_warnings or found.has_dates) and "time" in found.keys and not settings.time:
        return overview(path, settings.but(time=found.keys["time"]))
    return found


def _overview(contents: Contents, settings: FileSettings) -> FileOverview:
    """The overview from one reading of the file."""
    columns, _ = named_columns(contents, (), settings, timed=False)
    found = FileOverview(contents.name, contents.format, [], list(contents.remarks), dict(contents.keys))
    names = [column.names for column in columns]
    scalars = [column for column in columns if column.rows <= 1 and not column.fault]
    listed = [column for column in columns if column.rows > 1 or column.fault] or columns
    if len(listed) < len(columns):
        found.remarks.append(
            Remark(NOTE, f"single values: {', '.join(shown(one.name) for one in scalars[:20])}")
        )
    if len(listed) > MOST_COLUMNS:
        found.remarks.append(
            Remark(NOTE, f"only the first {MOST_COLUMNS} of its {len(listed):,} columns are shown")
        )
    step = next((rough_number(column.unit) for column in columns if column.name == "Increment"), np.nan)
    if step > 0 and not (settings.time or settings.rate):  # where Rigol's oscilloscopes write it
        found.keys["rate"] = float(f"{1 / step:.12g}")
        settings = settings.but(rate=found.keys["rate"])
    reader = _ChannelReader(contents, settings, found.remarks)
    listed = [replace(column, name=_shortest_name(column, names)) for column in listed[:MOST_COLUMNS]]
    time = reader.time_among(listed)
    if time:
        found.keys["time"] = time.name
        found.has_dates = contents.lines is not None and any(map(_has_time_stamps, listed))
    found.channels = [
        time if time and column.name == time.name else reader.channel(column, time) for column in listed
    ]
    return found


def _shortest_name(column: Column, names: Sequence[Sequence[str]]) -> str:
    """The name under which a column is shown. A label is better than a path, if it is this column's alone."""
    own = (name for name in column.aliases[::-1] if name and len(candidates(name, names)) == 1)
    return min(own, key=lambda name: name.startswith("values"), default=column.name)


class _ChannelReader:
    """Reads a file's columns one at a time, each through a `Table`, and adds any refusal to `remarks`."""

    def __init__(self, contents: Contents, settings: FileSettings, remarks: list[Remark]) -> None:
        self._contents, self._remarks = contents, remarks
        self._settings = settings.but(decimal=settings.decimal or contents.decimal, by=None)
        self._neighbours = {
            str(place): column.read()[:1000]
            for place, column in enumerate(contents.columns[:MOST_COLUMNS])
            if contents.lines is not None
        }

    def time_among(self, columns: Sequence[Column]) -> Channel | None:
        """The column of times, or None if there is none, or a rate or a clock gives the times.

        It is the one that `data.time` names; or else one that rises, and has dates, a name like time's, or no
        name.
        """
        if self._settings.rate or (any(column.clock for column in columns) and not self._settings.time):
            return None
        usable = [column for column in columns if not column.fault and column.rows <= MAX_ROWS]
        for column in sorted(usable, key=lambda one: (not _has_time_stamps(one), not _is_named_time(one))):
            is_meant = bool(self._settings.time and candidates(self._settings.time, [[column.name]]))
            is_likely = _is_named_time(column) or _has_time_stamps(column)
            if not (is_meant if self._settings.time else is_likely or column.part_of is not None):
                continue
            try:
                times = times_of(self._table(column, time=column.name)).values
            except InputError as error:
                if is_meant or (is_likely and column.name.casefold() != "x"):
                    self._remarks.append(Remark(DOUBT, str(error)))
                    return Channel(column.name, column.rows, column.unit, remark="see below", is_time=True)
                continue
            if is_meant or (times[-1] > times[0] and (is_likely or (np.diff(times) > 0).all())):
                return Channel(column.name, column.rows, column.unit, times, is_time=True)
        return None

    def channel(self, column: Column, time: Channel | None) -> Channel:
        """A column with its values and times, or with the reason why it cannot be read as numbers."""
        channel = Channel(column.name, column.rows, column.unit, remark=column.fault)
        if column.rows > MAX_ROWS:
            channel.remark = f"is over the limit of {MAX_ROWS:,} rows"
        if channel.remark:
            return channel
        try:
            table = self._table(column)
            if words := _kind_of_text(table.cells[column.name], self._settings):
                return replace(channel, remark=words)
            channel.values = table.measurements(column.name)
            if time and time.rows == column.rows:
                channel.time = time.values
            elif self._settings.rate or (column.clock and not column.clock.fault):
                channel.time = times_of(table).values
        except InputError as error:
            channel.remark = "see below"
            self._remarks.append(Remark(DOUBT, str(error)))
        self._remarks += [remark for one in (column, column.clock) if one for remark in one.remarks]
        return channel

    def _table(self, column: Column, time: str | None = None) -> Table:
        """A table for one column, with the top of the others, which may show the decimal mark."""
        contents = self._contents
        clock = None if time or not column.clock or column.clock.fault else column.clock
        return Table(
            contents.name,
            {**self._neighbours, column.name: column.read()},
            np.arange(column.rows) if contents.lines is None else contents.lines,
            self._settings.but(time=time),
            contents.line_word,
            contents.point_is_doubtful,
            clock,
            (clock or column).unit * bool(time or clock),
            self._remarks,
        )


def _is_named_time(column: Column) -> bool:
    """Whether a column has a name that is usual for the time, such as t, Zeit or elapsed_time."""
    return bool(_TIME.fullmatch(without_unit(column.name)))


def _has_time_stamps(column: Column) -> bool:
    """Whether a column begins with a date and time, a time of day or a duration."""
    try:
        first = column.read()[:1] if column.rows <= MAX_ROWS else np.empty(0)
    except InputError:  # which is told where its values are wanted
        return False
    return first.dtype.kind in "Mm" or (is_text(first) and any(_STAMP.match(str(cell)) for cell in first))


def _kind_of_text(cells: Array, settings: FileSettings) -> str:
    """What a column holds in place of numbers, in words, or "" if it holds numbers.

    The words are for a column that is not meant to hold numbers, or has only some settings at its top.
    """
    sample = (
        [str(cell).strip() for cell in (*cells[:20], *cells[20 :: len(cells) // 200 + 1])]
        if is_text(cells)
        else []
    )
    filled = [
        cell
        for cell in sample
        if not is_missing(cell) and cell not in (UNCALCULATED, *(settings.missing or ()))
    ]
    words = [cell for cell in filled if not looks_numeric(cell)]
    if cells.dtype.kind in "Mm" or (len(words) == len(filled) > 0 and all(map(is_value, words))):
        return "dates or times"
    is_mostly_numbers = 2 * (len(filled) - len(words)) > len(sample) or not words
    return "" if is_mostly_numbers else f"text, such as {shown(words[0])[:20]!r}"
