"""Finds the table in a grid of text cells, among titles, comments, units and blank rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesid.data.cells import is_missing, looks_numeric
from bayesid.data.table import Table, check_row_count, locate, matches, name_columns
from bayesid.errors import InputError
from bayesid.settings import DataSettings

HEADER_WITHIN = 500  # rows
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]?(?:$|[,;\t|]))|%|//|!)+\s*")  # but not a spreadsheet's #N/A
_CLOCK = re.compile(r"\d{1,4}[-/:.]\w{1,3}[-/:.]\d[\w :.+-]*(,\d+)?")

Row = Sequence[str]


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or bool(_CLOCK.fullmatch(cell.strip()))


@dataclass
class Grid:
    name: str
    rows: list[Row]
    lines: Sequence[int]
    comments: set[int]  # indices of rows that were comments. Their cells are kept: one may be the header
    line_word: str = "line"
    separator: str = ""  # " " stands for any white space

    def header_index(self, wanted: Sequence[str]) -> int | None:
        """The row that names the most wanted columns, and the last of those before any data."""
        best, most = None, 0
        for index, row in enumerate(self.rows[:HEADER_WITHIN]):
            if self._is_data(index):
                if most == len(wanted):
                    break
                if not any(column in row for column in wanted):  # a column may be called "1"
                    continue
            if (count := sum(bool(matches(column, row)) for column in wanted)) >= max(most, 1):
                best, most = index, count
        return best

    def table(self, wanted: Sequence[str], settings: DataSettings) -> Table:
        header = None if settings.columns else self.header_index(wanted)
        first = self._first_data_row() if header is None else self._after_units(header, bool(settings.time))
        body = self._body(first, evenly_spaced=not settings.time)
        if header is not None:
            headers = list(self.rows[header][: _width(self.rows[header])])
        else:
            headers = self._unwanted_headers(first, max(_width(self.rows[i]) for i in body), wanted, settings)
        rows = [self.rows[index] for index in body]
        places = locate(wanted, headers, self.name)
        self._check_widths(body, len(headers))
        cells = {
            column: np.array([row[place] if place < len(row) else "" for row in rows], object)
            for column, place in places.items()
        }
        lines = np.asarray(self.lines)[body]
        return Table(
            self.name, cells, lines, settings, self.line_word, point_is_doubtful=self.separator == ";"
        )

    def _is_data(self, index: int) -> bool:
        row = self.rows[index]
        return index not in self.comments and any(map(is_value, row)) and _words(row) <= len(row) // 2

    def _first_data_row(self) -> int:
        """The first row that has values, and no more words than the rows at the end."""
        data = [index for index in range(len(self.rows))[-20:] if self._is_data(index)]
        words = min((_words(self.rows[index]) for index in data), default=0)
        candidates = (i for i in range(len(self.rows)) if self._is_data(i) and _words(self.rows[i]) <= words)
        return next(candidates, len(self.rows))

    def _after_units(self, header: int, timed: bool) -> int:
        """A row of dashes is one of units if it has no time, and otherwise may be a missing sample."""
        first = header + 1
        for index in range(first, min(header + 8, len(self.rows))):
            row = self.rows[index]
            if index in self.comments or not _width(row):
                continue
            if any(map(is_value, row)) or not (timed or _words(row)):
                break
            first = index + 1
        return first

    def _body(self, first: int, evenly_spaced: bool) -> list[int]:
        body = [
            i
            for i in range(first, len(self.rows))
            if i not in self.comments and "".join(self.rows[i]).strip()
        ]
        while body and _words(last := self.rows[body[-1]]) and not any(map(is_value, last)):
            body.pop()  # a closing remark
        if not body:
            raise InputError(f"{self.name} has no rows of numbers; check that it is the right file")
        check_row_count(len(body), self.name)
        if evenly_spaced:  # without times, a dropped row would shift all that follow
            one_column = _width(self.rows[body[0]]) == 1
            for index in sorted(set(range(body[0], body[-1])) - set(body) - self.comments):
                if one_column or len(self.rows[index]) > 1:
                    raise self._fault(
                        index, "this empty row may be a missing sample; write NaN in it, or delete it"
                    )
        return body

    def _unwanted_headers(
        self, first: int, width: int, wanted: Sequence[str], settings: DataSettings
    ) -> list[str]:
        """No row names a wanted column: the header has other names, or there is none."""
        above = [
            row for i, row in enumerate(self.rows[:first]) if i not in self.comments and _words(row) >= width
        ]
        if above and not settings.columns:
            return [cell.strip() for cell in above[0]]
        return name_columns(width, wanted, settings, self.name)

    def _check_widths(self, body: list[int], width: int) -> None:
        for index in body:
            row = self.rows[index]
            if (len(row) > width and _width(row) > width) or (self.separator == " " and len(row) < width):
                hint = (
                    'if the commas are decimal marks, set data.decimal = ","' if self.separator == "," else ""
                )
                hint = hint if hint and width == 1 else "mend the row, and write NaN for a missing value"
                raise self._fault(index, f"it has {_width(row)} values under {width} column names; {hint}")

    def _fault(self, index: int, complaint: str) -> InputError:
        return InputError(f"{self.name}, {self.line_word} {self.lines[index]}: {complaint}")


def _width(row: Row) -> int:
    """The number of cells, less empty ones at the end."""
    return next((index for index in range(len(row), 0, -1) if row[index - 1].strip()), 0)


def _words(row: Row) -> int:
    return sum(not is_value(cell) and not is_missing(cell) for cell in row)
