"""The remarks on a table's lines: those that do not fit, those in doubt, and those left out."""

import contextlib
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import FileSettings
from bayesid.data.cells import BadCell, to_numbers
from bayesid.data.clock import DATE
from bayesid.data.contents import CAUTION, DOUBT, NOTE, Remark
from bayesid.data.layout import suspects
from bayesid.data.layout.body import Body
from bayesid.data.layout.borders import Borders
from bayesid.data.layout.sheet import cell_at, column_letters
from bayesid.data.names import shown

MOST_EXAMINED = 2000  # lines that are left out


class Remarks:
    """Puts into words what `Borders`, `Body` and the tests of `suspects` have found, each with its remedy."""

    def __init__(
        self, borders: Borders, settings: FileSettings, header: int | None, rows: range, body: Body
    ) -> None:
        self._borders, self._sheet, self._profile = borders, borders.sheet, borders.profile
        self._settings, self._header, self._rows, self._body = settings, header, rows, body

    def on_widths(self, width: int, has_names: bool) -> Iterator[Remark]:
        """A doubt about the first row with the wrong number of cells. A wrong `data.columns` is refused at once."""
        sheet, body, widths = self._sheet, self._body, self._profile.widths
        cells = [] if body.misfit is None else sheet.texts(body.misfit)
        is_usual = 2 * widths[len(cells)] > widths.total()
        has_decimal_commas = sheet.separator == "," and width == 1
        if self._settings.columns and (body.widest < width or (is_usual and not has_decimal_commas)):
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
        room = f"under {width} column names" if has_names else f"where other rows have {width}"
        yield Remark(DOUBT, f"{sheet.at([body.misfit])}: it has {len(cells)} values {room}; {hint}")

    def on_doubts(self) -> Iterator[Remark]:
        """A remark on each row that may be no sample, and on empty rows where no column gives the time.

        Once `data.skip` lists some lines, the others are taken, with a caution.
        """
        sheet, body, listed = self._sheet, self._body, self._settings.skip
        if self._borders.time is None and body.empty:  # a dropped row would shift all that follow
            text = "this empty row may be a missing sample; write NaN in it, or list it in data.skip"
            yield Remark(DOUBT, f"{sheet.at(body.empty[:1])}: {text}")
        if self._borders.time is None and 0 < len(body.blank) < len(body.indices) / 4:
            text = "a blank line is taken to hold no sample; if one is missing there, write NaN for it"
            yield Remark(CAUTION, f"{sheet.at(body.blank[:MOST_EXAMINED])}: {text}")
        doubts = [] if self._borders.takes_all else sorted(self._doubts())
        lines = sorted({*(listed or ()), *(index + 1 for indices, _ in doubts for index in indices)})
        for indices, why in doubts:
            text = f"{sheet.at(indices)}: {why}; if it is no sample, set data.skip = {lines}"
            row = int(np.searchsorted(body.indices, indices[0]))
            yield (
                Remark(CAUTION, text)
                if listed
                else Remark(DOUBT, f"{text}, and if it is, data.skip = []", row)
            )

    def _doubts(self) -> list[suspects.Suspect]:
        """The rows in doubt, with the reasons: by their words, and by their numbers at the foot and the top."""
        top, foot = (self._borders.edge(self._rows.start, self._rows.stop, sign) for sign in (1, -1))
        doubts = list(self._borders.doubts)
        if not (foot.in_step[:1].all() or self._body.summaries):
            doubts += filter(None, [suspects.at_the_foot(foot, self._numbers())])
        lower_half = foot.indices[: len(foot.indices) // 2]
        count = len(self._body.indices) - len(
            {i for indices, _ in doubts for i in indices if i in lower_half}
        )
        return [
            *doubts,
            *filter(None, [suspects.at_the_top(top, count, self._settings.rate, self._header is not None)]),
        ]

    def _numbers(self) -> dict[int, Array]:
        """The columns of values that were read and that convert to numbers, by their places."""
        columns = {}
        for place in self._body.cells.keys() & self._profile.measured:
            with contextlib.suppress(BadCell):
                columns[place] = to_numbers(self._body.cells[place], self._settings.decimal, (), (), False)
        return columns

    def on_what_is_left_out(self) -> Iterator[Remark]:
        """A note that lists the lines left out, and a caution on those of them that look like samples."""
        sheet, rows = self._sheet, self._rows
        outside = (i for part in (range(rows.start), range(rows.stop, len(sheet.rows))) for i in part)
        within = (i for i in (*sheet.comments, *sheet.skipped, *self._body.summaries) if i in rows)
        filled = {i for part in (outside, within) for i in islice(filter(sheet.texts, part), MOST_EXAMINED)}
        if left_out := sorted(filled - {self._header}):
            yield Remark(NOTE, f"left out {sheet.place(left_out)}")
        if alike := [
            index for index in left_out if index not in sheet.skipped and self._is_like_a_sample(index)
        ]:
            example = shown(" ".join(filter(None, sheet.texts(alike[0])[:8])))
            yield Remark(
                CAUTION,
                f"{sheet.at(alike)}: left out as no sample ({example!r}); "
                "if that is right, listing it in data.skip ends this caution",
            )

    def _is_like_a_sample(self, index: int) -> bool:
        """Whether a line that was left out might be a sample after all.

        A title or a comment must have all of a sample's values or its width, and any other line just one value.
        """
        valued = self._profile.valued(cells := self._sheet.texts(index))
        is_below = index > (self._rows.start if self._header is None else self._header)
        is_a_row = is_below and (index not in self._sheet.comments or len(cells) in self._profile.widths)
        has_decimals = any(
            re.search(r"\d[.,]\d", cell_at(cells, place)[:100]) for place in self._profile.measured
        )
        return bool(valued or has_decimals) and (is_a_row or valued == self._profile.measured)
