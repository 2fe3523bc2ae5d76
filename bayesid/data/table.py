"""The wanted columns of a file, as raw cells that remember their lines."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.data.cells import BadCell, is_missing, looks_numeric, to_numbers
from bayesid.data.clock import to_seconds
from bayesid.errors import InputError, nearest
from bayesid.messages import log
from bayesid.settings import DataSettings

MAX_ROWS = 20_000_000
SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -99999.0)
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|(sum|mean|average|avg|median|std|stdev):?", re.IGNORECASE)


class MissingColumn(InputError):
    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


@dataclass(frozen=True)
class Table:
    name: str
    cells: dict[str, Array]  # numbers, dates or text
    lines: Array  # where each row stands in its file
    settings: DataSettings
    line_word: str = "line"
    point_is_doubtful: bool = False  # as in a file with semicolons, where 1.120 may be 1120
    window: slice = field(default_factory=lambda: slice(None))

    def __len__(self) -> int:
        return len(self.lines[self.window])

    def rows(self, first: int, last: int) -> "Table":
        return replace(self, window=slice(first, last))

    def split(self, column: str) -> dict[str, "Table"]:
        """One table for each value of a column, in the order in which they first appear."""
        labels = np.array([_label(cell) for cell in self.cells[column][self.window]])
        self.refuse(
            np.isin(labels, ["", "nan", "None", "<NA>"]), f"'{column}' is empty; name the record in every row"
        )
        distinct, firsts, owners = np.unique(labels, return_index=True, return_inverse=True)
        is_summary = np.array([bool(_SUMMARY.fullmatch(label)) for label in distinct], bool)
        self.refuse(
            is_summary[owners],
            f"'{column}' names a summary of other rows; delete such rows, or rename the record if it is one",
        )
        groups = np.split(
            np.arange(len(self.lines))[self.window][np.argsort(owners, kind="stable")],
            np.cumsum(np.bincount(owners)),
        )
        return {
            str(distinct[index]): replace(
                self,
                name=f"{self.name}, {column} {distinct[index]}",
                cells={name: cells[groups[index]] for name, cells in self.cells.items() if name != column},
                lines=self.lines[groups[index]],
                window=slice(None),
            )
            for index in np.argsort(firsts)
        }

    def refuse(self, faulty: Array, complaint: str) -> None:
        """Raise for the first of the rows marked as faulty, if any."""
        if faulty.any():
            raise self._fault(int(faulty.argmax()), complaint)

    def numbers(self, column: str) -> Array:
        cells, missing = self.cells[column][self.window], self.settings.missing or []
        if cells.dtype.kind in "biuf":
            values = cells.astype(float)
        else:
            others = (other[self.window] for other in self.cells.values() if other.dtype.kind == "O")
            words = {word.casefold() for word in missing if isinstance(word, str)}
            try:
                values = to_numbers(cells, self.settings.decimal, words, others, self.point_is_doubtful)
            except BadCell as error:
                raise self._fault(error.index, f"in column '{column}', {error}") from None
        values[np.isin(values, [value for value in missing if not isinstance(value, str)])] = np.nan
        self.refuse(np.isinf(values), f"column '{column}' has an infinite value; mend it or leave it empty")
        marks = np.isin(values, SENTINELS)
        if (
            self.settings.missing is None
            and marks.any()
            and np.nanmax(np.abs(values), where=~marks, initial=0) < 500
        ):
            mark = values[marks][0]
            remedy = f"if so, set data.missing = [{mark:g}], and if not, data.missing = []"
            self.refuse(marks, f"{mark:g} in column '{column}' looks like a gap; {remedy}")
        return values

    def times(self, column: str, time_format: str | None) -> Array:
        """Clock times come out in seconds after the file's first row."""
        cells = self.cells[column]
        first = next((cell for cell in cells[self.window] if not is_missing(str(cell))), "0")
        if (
            not time_format
            and cells.dtype.kind not in "Mm"
            and (looks_numeric(str(first)) or _has_no_clock(first))
        ):
            return self.numbers(column)
        try:
            seconds = to_seconds(np.concatenate([cells[:1], cells[self.window]]), time_format)
        except BadCell as error:
            raise self._fault(max(error.index - 1, 0), str(error)) from None
        if seconds[0] == 0 and (origin := str(cells[0]).strip()).strip("0:."):
            log.info("%s: time is counted in seconds from %s", self.name, origin)
        return seconds[1:]

    def _fault(self, row: int, complaint: str) -> InputError:
        return InputError(f"{self.name}, {self.line_word} {self.lines[self.window][row]}: {complaint}")


def _label(cell: Any) -> str:
    """A whole number is the same record whether a file holds it as 3 or as 3.0."""
    return re.sub(r"^([0-9]+)\.0*$", r"\1", str(cell).strip())


def _has_no_clock(cell: Any) -> bool:
    return not re.search(r"\d[-/:.]\w|\d [A-Za-z]{3}|[A-Za-z]{3} \d", str(cell))


def check_row_count(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows and the limit is {MAX_ROWS:,}; split or decimate it")


def _plain(name: str) -> str:
    return re.sub(r"[\s_\"'\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name))


def _without_unit(name: str) -> str:
    return re.sub(r"(?<=.)(\([^()]*\)|\[[^\[\]]*\])$", "", _plain(name))


def matches(wanted: str, headers: Sequence[str]) -> list[int]:
    """The headers that are `wanted`; failing that, those that are so but for spaces, a unit or case."""
    for form in (str, _plain, _without_unit):
        for case in (str, str.casefold):
            target = case(_plain(wanted) if form is _without_unit else form(wanted))
            if found := [index for index, header in enumerate(headers) if case(form(header)) == target]:
                return found
    return []


def locate(wanted: Sequence[str], headers: Sequence[str], name: str) -> dict[str, int]:
    places: dict[str, int] = {}
    for column in wanted:
        found = matches(column, headers)
        if len(found) > 1:
            raise InputError(f"{name} has {len(found)} columns that could be '{column}'; rename all but one")
        if not found or found[0] in places.values():
            hint = nearest(column, [header for header in headers if header])
            raise MissingColumn(f"{name} has no column '{column}'; {hint}", column)
        places[column] = found[0]
    return places


def name_columns(count: int, wanted: Sequence[str], settings: DataSettings, name: str) -> list[str]:
    """Names for a file that has none. They are guessed only where no other reading makes sense."""
    if settings.columns:
        if len(settings.columns) != count:
            raise InputError(
                f"data.columns has {len(settings.columns)} names, but {name} has {count} columns"
            )
        return settings.columns
    if count == len(wanted) == (2 if settings.time else 1):
        log.info("%s has no header; taking its columns to be %s", name, ", ".join(wanted))
        return list(wanted)
    example = ", ".join(f'"{column}"' for column in wanted)
    raise InputError(
        f"{name} does not name its {count} columns; list them in order, as data.columns = [{example}]"
    )
