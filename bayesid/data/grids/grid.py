"""The table in a sheet of cells, with a word on each line that is left out or in doubt."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from bayesid.arrays import Array
from bayesid.data.cells import BadCell, to_numbers
from bayesid.data.clock import DATE, TIME_OF_DAY
from bayesid.data.contents import CAUTION, DOUBT, NOTE, Column, Contents, Remark, Request
from bayesid.data.grids import strays
from bayesid.data.grids.body import Body
from bayesid.data.grids.borders import Borders
from bayesid.data.grids.header import any_header, are_units, named_header
from bayesid.data.grids.shape import Shape
from bayesid.data.grids.sheet import Sheet, cell_at, column_letters, is_value
from bayesid.data.limits import check_row_count
from bayesid.data.names import matches, shown
from bayesid.errors import InputError

MOST_EXPLORED = 200  # columns
MOST_EXAMINED = 2000  # lines that are left out


def table_in(sheet: Sheet, request: Request) -> Contents:
    skipped = frozenset(line - 1 for line in request.settings.skip or ())
    if skipped and max(skipped) >= len(sheet.rows):
        raise InputError(
            f"data.skip lists {sheet.place([max(skipped)])}, which {sheet.name} does not have; remove it"
        )
    return _Grid(replace(sheet, skipped=skipped), request).contents()


class _Grid:
    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet, self.settings, self.wanted = sheet, request.settings, request.wanted
        self.header = None if self.settings.columns else named_header(sheet, self.wanted)
        if self.header is None and not self.settings.columns:
            self.header = any_header(sheet, self._shape(), is_exploring=not self.wanted)
        self.names = self.settings.columns or ([] if self.header is None else sheet.texts(self.header))
        self.places, time = self._wanted_places()
        self.shape = self._shape(self.places)
        self.borders = Borders(sheet, self.shape, self.places, time, takes_all=self.settings.skip == [])
        self.remarks: list[Remark] = []

    def _shape(self, wanted: Sequence[int] = ()) -> Shape:
        return Shape(
            self.sheet, 0 if self.header is None else self.header + 1, self.settings.missing or (), wanted
        )

    def _wanted_places(self) -> tuple[list[int], int | None]:
        """As far as they can be told. What is missing or ambiguous is refused later, as in any format."""
        names = self.names or [_unnamed(place) for place in range(MOST_EXPLORED)]
        if not self.wanted:
            return [], next(iter(matches(self.settings.time or "", names)), None)
        found = [matches(column, names) for column in self.wanted]
        if not (self.names or any(found)):
            found = [[place] for place in range(len(self.wanted))]
        time = found[0][0] if found[0] and self.settings.time else None
        return sorted({place for own in found for place in own[:2]}), time

    def contents(self) -> Contents:
        sheet, rows = self.sheet, self._extent()
        width = len(self.names) or self._width_without_names(rows)
        places = self.places if self.wanted else list(range(min(width, MOST_EXPLORED)))
        joined = self._date_and_time(rows)
        body = Body(sheet, self.shape, rows, width, sorted({*places, *joined}), self.borders.takes_all)
        check_row_count(len(body.indices), sheet.name)
        if not len(body.indices):
            raise InputError(f"{sheet.name} has no rows of numbers; check that it is the right file")
        self._check_widths(body, width)
        self._question(rows, body)
        self._tell_what_is_left_out(rows, body)
        if joined and self.borders.time is not None:
            dates, times = (body.cells[place].astype(object) for place in joined)
            body.cells[self.borders.time] = np.array(
                [f"{str(d).split()[0]} {t}" if d else "" for d, t in zip(dates, times, strict=True)], object
            )
        columns = [self._column(place, rows, body) for place in range(width)]
        return Contents(
            sheet.name,
            sheet.format,
            columns,
            self.remarks,
            False,
            body.indices + 1,
            sheet.line_word,
            point_is_doubtful=sheet.separator == ";",
        )

    def _extent(self) -> range:
        borders, header = self.borders, self.header
        first = borders.first_without_a_header() if header is None else borders.first_below(header)
        if header is not None and self.settings.rows and self.settings.rows[0]:
            first = self._with_the_rows_that_are_passed_over(header, first)
        return range(first, borders.last(first) + 1)

    def _with_the_rows_that_are_passed_over(self, header: int, first: int) -> int:
        """`data.rows` may be there to pass over a unit of "1", and then counts that line."""
        lines = list(self.sheet.filled(range(header + 1, first)))
        counted = lines[
            next((n for n, i in enumerate(lines) if self.shape.valued(self.sheet.texts(i))), len(lines)) :
        ]
        if not counted or len(counted) > (self.settings.rows or [0])[0]:
            return first
        if self.borders.time is not None and not is_value(
            cell_at(self.sheet.texts(counted[0]), self.borders.time)
        ):
            time_is_a_number = not any(
                ":" in cell for cell in self.sheet.texts(min(first, len(self.sheet.rows) - 1))
            )
            if not time_is_a_number:
                return first
        text = f"{self._at(counted)}: data.rows counts this as row 0, though it is no sample; see data.skip"
        self.remarks.append(Remark(CAUTION, text))
        return counted[0]

    def _width_without_names(self, rows: range) -> int:
        usual = max(
            (width for width, count in self.shape.widths.items() if 4 * count >= self.shape.widths.total()),
            default=0,
        )
        return max(usual, *(place + 1 for place in self.shape.measured[-1:]), 1) if rows else 1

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

    def _check_widths(self, body: Body, width: int) -> None:
        sheet, columns = self.sheet, self.settings.columns
        cells = [] if body.misfit is None else sheet.texts(body.misfit)
        is_usual = self.shape.widths[len(cells)] * 2 > self.shape.widths.total()
        has_decimal_commas = sheet.separator == "," and width == 1
        if columns and (body.widest < width or (is_usual and not has_decimal_commas)):
            count = len(cells) if is_usual else body.widest
            raise InputError(
                f"data.columns has {width} names, but {sheet.name} has {count} columns; name each one, used or not"
            )
        if body.misfit is None:
            return
        hint = "mend the row, and write NaN for a missing value; or list its line in data.skip"
        if has_decimal_commas:
            hint = 'if the commas are decimal marks, set data.decimal = ",", and if not, name every column'
        elif not sheet.separator:
            hint = f"name the column {column_letters(len(cells))}, or delete its cell"
        elif is_usual and len(cells) > 1 and DATE.fullmatch(cells[0]) and ":" in cells[1]:
            hint = "the date and the time are two columns; name every column with data.columns"
        elif is_usual:
            hint = "name every column with data.columns"
        found = (
            f"it has {len(cells)} values under {width} column names"
            if self.names
            else f"it has {len(cells)} values where other rows have {width}"
        )
        self.remarks.append(Remark(DOUBT, f"{self._at([body.misfit])}: {found}; {hint}"))

    def _question(self, rows: range, body: Body) -> None:
        if (
            self.borders.time is None and body.empty
        ):  # without times, a dropped row would shift all that follow
            text = "this empty row may be a missing sample; write NaN in it, or list it in data.skip"
            self.remarks.append(Remark(DOUBT, f"{self._at(body.empty[:1])}: {text}"))
        if self.borders.takes_all:
            return
        top, foot = (self.borders.edge(rows.start, rows.stop, sign) for sign in (1, -1))
        doubts = list(self.borders.doubts)
        if not (foot.in_step[:1].all() or body.summaries):
            doubts += filter(None, [strays.at_the_foot(foot, self._numbers(body))])
        at_the_foot = {
            index
            for indices, _ in doubts
            for index in indices
            if index >= foot.indices[len(foot.indices) // 2]
        }
        count = len(body.indices) - len(at_the_foot)
        doubts += filter(None, [strays.at_the_top(top, count, self.settings.rate, self.header is not None)])
        self._doubt(sorted(doubts), body.indices)

    def _numbers(self, body: Body) -> dict[int, Array]:
        columns = {}
        for place in body.cells.keys() & {*self.shape.measured}:
            with contextlib.suppress(BadCell):
                columns[place] = to_numbers(body.cells[place], self.settings.decimal, (), (), False)
        return columns

    def _doubt(self, doubts: list[tuple[list[int], str]], taken: Array) -> None:
        """Once `data.skip` lists some lines, the others are taken, with a caution."""
        listed = self.settings.skip
        lines = sorted({*(listed or ()), *(index + 1 for indices, _ in doubts for index in indices)})
        for indices, why in doubts:
            text = f"{self._at(indices)}: {why}; if it is no sample, set data.skip = {lines}"
            row = int(np.searchsorted(taken, indices[0]))
            self.remarks.append(
                Remark(CAUTION, text)
                if listed
                else Remark(DOUBT, f"{text}, and if it is, data.skip = []", row)
            )

    def _tell_what_is_left_out(self, rows: range, body: Body) -> None:
        sheet, shape, begin = self.sheet, self.shape, rows.start if self.header is None else self.header
        outside = (i for part in (range(rows.start), range(rows.stop, len(sheet.rows))) for i in part)
        within = (i for i in (*sheet.comments, *sheet.skipped, *body.summaries) if i in rows)
        filled = {i for part in (outside, within) for i in islice(filter(sheet.texts, part), MOST_EXAMINED)}
        if left_out := sorted(filled - {self.header}):
            self.remarks.append(Remark(NOTE, f"left out {sheet.place(left_out)}"))

        def could_be_a_sample(index: int) -> bool:
            cells = sheet.texts(index)
            is_beside_the_table = index > begin and index not in sheet.comments
            return bool(shape.valued(cells)) if is_beside_the_table else shape.valued(cells) == shape.measured

        if alike := [i for i in left_out if i not in sheet.skipped and could_be_a_sample(i)]:
            example = shown(" ".join(filter(None, sheet.texts(alike[0])[:8])))
            text = f"{self._at(alike)}: left out as no sample ({example!r}); listing it in data.skip ends this caution"
            self.remarks.append(Remark(CAUTION, text))

    def _column(self, place: int, rows: range, body: Body) -> Column:
        name, unit = cell_at(self.names, place), ""
        if self.header is not None and place in body.cells:
            below = (self.sheet.texts(index) for index in range(self.header + 1, rows.start)[:8])
            unit = next((cell_at(cells, place) for cells in below if are_units(cells, self.shape)), "")
        return Column(
            name or _unnamed(place),
            len(body.indices),
            lambda: body.cells[place],
            unit=unit,
            whole=None if self.names else "",
            fault="" if place in body.cells or self.wanted else "is beyond the columns that are explored",
        )

    def _at(self, indices: Sequence[int]) -> str:
        return f"{self.sheet.name}, {self.sheet.place(indices)}"


def _unnamed(place: int) -> str:
    return f"column {place + 1}"
