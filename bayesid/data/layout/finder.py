"""Finding the table in a sheet of cells, with a remark on each line that is left out or in doubt."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, islice

import numpy as np

from bayesid.core.errors import InputError
from bayesid.data.clock import DATE, TIME_OF_DAY
from bayesid.data.contents import CAUTION, Column, Contents, Remark, Request
from bayesid.data.layout.body import Body
from bayesid.data.layout.borders import Borders
from bayesid.data.layout.header import any_header, are_units, named_header
from bayesid.data.layout.profile import RowProfile
from bayesid.data.layout.remarks import Remarks
from bayesid.data.layout.sheet import Sheet, cell_at
from bayesid.data.limits import check_row_count
from bayesid.data.names import matches

MOST_EXPLORED = 200  # columns


def find_table(sheet: Sheet, request: Request) -> Contents:
    """The columns of the table in a sheet, without the lines of `data.skip`."""
    skipped = frozenset(line - 1 for line in request.settings.skip or ())
    if skipped and max(skipped) >= len(sheet.rows):
        raise InputError(
            f"data.skip lists {sheet.place([max(skipped)])}, which {sheet.name} does not have; remove it"
        )
    return _TableFinder(replace(sheet, skipped=skipped), request).contents()


class _TableFinder:
    """The steps for one sheet, in order: header, row profile, first and last rows, body, remarks."""

    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet, self.settings, self.wanted = sheet, request.settings, request.wanted
        self.header = None if self.settings.columns else named_header(sheet, self.wanted)
        if self.header is None and not self.settings.columns:
            self.header = any_header(sheet, self._profile(), is_exploring=not self.wanted)
        self.names = self.settings.columns or ([] if self.header is None else sheet.texts(self.header))
        self.places, time = self._wanted_places()
        self.profile = self._profile(self.places)
        self.borders = Borders(sheet, self.profile, self.places, time, takes_all=self.settings.skip == [])
        self.remarks: list[Remark] = []

    def _profile(self, wanted: Sequence[int] = ()) -> RowProfile:
        """The profile of the rows below the header, or of all rows while none is known."""
        return RowProfile(
            self.sheet, 0 if self.header is None else self.header + 1, self.settings.missing or (), wanted
        )

    def _wanted_places(self) -> tuple[list[int], int | None]:
        """The places of the wanted columns and of the time, as far as they can be told.

        What is missing or ambiguous is refused later, as in any format.
        """
        names = self.names or [_unnamed(place) for place in range(MOST_EXPLORED)]
        if not self.wanted:
            return [], next(iter(matches([self.settings.time or ""], names)[0]), None)
        found = matches(self.wanted, names)
        if not (self.names or any(found)):
            found = [[place] for place in range(len(self.wanted))]
        time = found[0][0] if found[0] and self.settings.time else None
        return sorted({place for own in found for place in own[:2]}), time

    def contents(self) -> Contents:
        """Read the table's body, and give its columns with the remarks on its lines."""
        sheet, rows = self.sheet, self._extent()
        width = len(self.names) or self._width_without_names(rows)
        places = self.places if self.wanted else list(range(min(width, MOST_EXPLORED)))
        joined = self._date_and_time(rows)
        body = Body(sheet, self.profile, rows, width, sorted({*places, *joined}), self.borders.takes_all)
        check_row_count(len(body.indices), sheet.name)
        if not len(body.indices):
            raise InputError(f"{sheet.name} has no rows of numbers; check that it is the right file")
        remarks = Remarks(self.borders, self.settings, self.header, rows, body)
        self.remarks += [
            *remarks.on_widths(width, bool(self.names)),
            *remarks.on_doubts(),
            *remarks.on_what_is_left_out(),
        ]
        if joined and self.borders.time is not None:
            dates, times = (body.cells[place].astype(object) for place in joined)
            body.cells[self.borders.time] = np.array(
                [f"{str(d).split()[0]} {t}" if d else "" for d, t in zip(dates, times, strict=True)], object
            )
        columns = [self._column(place, rows, body) for place in range(width)]
        contents = Contents(sheet.name, sheet.format, columns, self.remarks, lines=body.indices + 1)
        return replace(contents, line_word=sheet.line_word, point_is_doubtful=sheet.separator == ";")

    def _extent(self) -> range:
        """The rows from the first sample to the last."""
        borders, header = self.borders, self.header
        first = borders.first_without_a_header() if header is None else borders.first_below(header)
        if header is not None and self.settings.rows and self.settings.rows[0]:
            first = self._with_the_rows_that_are_passed_over(header, first, self.settings.rows[0])
        return range(first, borders.last(first) + 1)

    def _with_the_rows_that_are_passed_over(self, header: int, first: int, passed: int) -> int:
        """The first row, moved up over lines with values that `data.rows` leaves out anyway.

        `data.rows` may be there to pass over a unit of "1", and then counts that line.
        """
        lines = list(self.sheet.filled(range(header + 1, first)))
        counted = list(dropwhile(lambda index: not self.profile.valued(self.sheet.texts(index)), lines))
        if not 0 < len(counted) <= passed:
            return first
        text = (
            f"{self.sheet.at(counted)}: data.rows counts this as row 0, though it is no sample; see data.skip"
        )
        self.remarks.append(Remark(CAUTION, text))
        return counted[0]

    def _width_without_names(self, rows: range) -> int:
        """How many columns a table without a header has: the widest of its common rows, or up to its last value."""
        usual = max(
            (
                width
                for width, count in self.profile.widths.items()
                if 4 * count >= self.profile.widths.total()
            ),
            default=0,
        )
        return max(usual, *(place + 1 for place in self.profile.measured[-1:]), 1) if rows else 1

    def _date_and_time(self, rows: range) -> list[int]:
        """The places of two columns that give the time together, if one of them alone would be wrong."""
        time, pattern = self.borders.time, self.settings.time_format
        indices = [*islice(self.sheet.filled(rows), 2), *rows[-1:]]
        if time is None or len(indices) < 3 or (pattern and not ("%d" in pattern and "%M" in pattern)):
            return []
        for place in (time - 1, time):
            dates, times = ([cell_at(self.sheet.texts(i), place + n) for i in indices] for n in (0, 1))
            dates = [date.removesuffix(" 00:00:00") for date in dates]
            are_both = all(map(DATE.fullmatch, dates)) and all(":" in one[:3] for one in times)
            is_needed = (
                dates[0] == dates[1]
                if place == time
                else dates[0] != dates[2] or not TIME_OF_DAY.fullmatch(times[0])
            )
            if are_both and (is_needed or pattern):
                return [place, place + 1]
        return []

    def _column(self, place: int, rows: range, body: Body) -> Column:
        """The column at a place, with its unit from any row of units below the header."""
        name, unit = cell_at(self.names, place), ""
        if self.header is not None and place in body.cells:
            below = (self.sheet.texts(index) for index in range(self.header + 1, rows.start)[:8])
            unit = next((cell_at(cells, place) for cells in below if are_units(cells, self.profile)), "")
        return Column(
            name or _unnamed(place),
            len(body.indices),
            lambda: body.cells[place],
            unit=unit,
            part_of=None if self.names else "",
            fault="" if place in body.cells or self.wanted else "is beyond the columns that are explored",
        )


def _unnamed(place: int) -> str:
    return f"column {place + 1}"
