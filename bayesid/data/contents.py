"""The interface of the format readers: each takes a `Request`, and gives a file's `Contents` as `Column`s."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.settings import FileSettings
from bayesid.data.clock import Origin

NOTE = "note"  # what was plain, and was done
CAUTION = "caution"  # what was done, though it could be wrong
DOUBT = "doubt"  # what a key must decide before the file is used

UTC = "UTC"  # the unit of a column of dates whose time zone is known


class Remark(NamedTuple):
    """Something to tell the user about how a file was read. Its level is NOTE, CAUTION or DOUBT.

    A note is logged and a caution is a warning. A doubt refuses the file, and `inspect` only shows it.
    """

    level: str
    text: str
    row: int | None = None  # a doubt about one row does not matter outside `data.rows`


@dataclass(frozen=True)
class Request:
    """What a reader is given: the file, its name for messages, the study's keys, and the wanted columns."""

    path: Path
    name: str
    settings: FileSettings
    wanted: Sequence[str] = ()  # by the file's names, the time first. Without any, all columns are wanted
    open_files: ExitStack = field(default_factory=ExitStack)  # which stay open until the columns are read


@dataclass(frozen=True, eq=False)
class Column:
    """One series in a file, with its names, unit and clock. Its values are read only when they are asked for."""

    name: str  # in full, such as rig/run/u
    rows: int
    read: Callable[[], Array]  # gives numbers, dates or text
    aliases: tuple[str, ...] = ()
    unit: str = ""
    clock: "Column | None" = None  # the file's own times for it
    origin: Origin | None = None  # if it holds times
    part_of: str | None = None  # the matrix, or the like, of which it is a part without a name
    fault: str = ""  # why it is no column of measurements, to follow its name
    remarks: tuple[Remark, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.name, *self.aliases

    @classmethod
    def of(cls, name: str, values: Array, **facts: object) -> "Column":
        """A column whose values are in memory already. `facts` are its other fields."""
        return cls(name, len(values), lambda: values, **facts)  # type: ignore[arg-type]

    @classmethod
    def faulty(cls, name: str, fault: str, aliases: tuple[str, ...] = ()) -> "Column":
        """A stand-in for a variable that cannot be used, so that asking for it gives the reason."""
        return cls(name, 0, lambda: np.empty(0), aliases, fault=fault)


def even_clock(
    rows: int, step: float, start: float = 0.0, origin: Origin | None = None, unit: str = ""
) -> Column:
    """A column of evenly spaced times, or a faulty one if the file's step or start makes no sense."""
    if not (0 < step < np.inf and np.isfinite(start)):
        return Column.faulty("time", f"has a step of {step:g} from {start:g}; give data.rate")
    return Column("time", rows, lambda: start + step * np.arange(rows), unit=unit, origin=origin)


@dataclass
class Contents:
    """All the columns that a reader found in a file, and what it learnt about how they are written."""

    name: str
    format: str
    columns: list[Column]
    remarks: list[Remark] = field(default_factory=list)
    has_channels: bool = False  # `data.columns` names them in order, whatever the file calls them
    lines: Array | None = None  # where each row stands in the file
    line_word: str = "row"
    decimal: str | None = None
    point_is_doubtful: bool = False  # as in a file with semicolons, where 1.120 may be 1120
    keys: dict[str, str] = field(default_factory=dict)  # of [data], for what was chosen while exploring


def cut_short(request: Request, rows: int) -> Remark:
    """The remark on a file whose writer stopped in the middle. What came before is sound.

    It is a doubt until `data.rows` chooses the rows, and then a caution.
    """
    text = f"{request.name} is cut short after {rows:,} rows"
    if request.settings.rows:
        return Remark(CAUTION, text)
    return Remark(DOUBT, f"{text}; copy it again, or use those with data.rows = [0, {rows}]")
