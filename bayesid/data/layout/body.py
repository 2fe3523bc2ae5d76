"""One pass over a table's rows, which keeps only the wanted cells."""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.cells import ROWS_AT_ONCE, TEXT
from bayesid.data.layout.policy import LAYOUT
from bayesid.data.layout.profile import RowProfile
from bayesid.data.layout.sheet import Row, Sheet, is_value, width_of


def columns_of(rows: Iterable[Row], places: Sequence[int], is_text: bool = True) -> dict[int, Array]:
    """The cells at `places` as an array for each, gathered in chunks to save memory. A short row gives ""."""
    parts: dict[int, list[Array]] = {place: [] for place in places}
    chunk: list[Row] = []

    def keep() -> None:
        for place, own in parts.items():
            cells = [row[place] if place < len(row) else "" for row in chunk]
            own.append(np.array(cells, TEXT if is_text else object))
        chunk.clear()

    for row in rows:
        chunk.append(row)
        if len(chunk) * len(row) >= ROWS_AT_ONCE:
            keep()
    keep()
    return {place: np.concatenate(parts.pop(place)) for place in list(parts)}


class Body:
    """The cells at `places` in a table's `rows`, which stand under `width` names.

    Attributes:
        cells: An array for each of `places`.
        indices: The indices of the rows that were taken.
        empty, blank, summaries: Those of the rows that were not. Unlike a blank one, an empty one has its cells.
        widest: The most cells that a row fills, up to `width`.
        misfit: The first row with too many cells, or too few to tell which is which.
    """

    def __init__(
        self,
        sheet: Sheet,
        profile: RowProfile,
        rows: range,
        width: int,
        places: Sequence[int],
        takes_all: bool,
    ) -> None:
        self._sheet, self._profile, self._width, self._first = sheet, profile, width, rows.start
        self._indices, self._takes_all = array("q"), takes_all
        self.empty: list[int] = []
        self.blank: list[int] = []
        self.summaries: list[int] = []
        self.misfit: int | None = None
        self.widest = 0
        self.cells = columns_of(self._taken(rows), places, is_text=bool(sheet.separator))
        self.indices = np.frombuffer(self._indices, np.int64)

    def _taken(self, indices: range) -> Iterable[Row]:
        """The rows that are samples. The indices of those, and of the others, are noted on the way."""
        sheet, width, left_out = self._sheet, self._width, self._sheet.comments | self._sheet.skipped
        has_labels = self._profile.measured[:1] != [0]
        for index in indices:
            if index in left_out:
                continue
            row = sheet.rows[index]
            lead = str(row[0]).lstrip()[:1] if row else ""
            if not lead and not width_of(row):
                (self.empty if len(row) > 1 or width == 1 else self.blank).append(index)
                continue
            if (
                not (has_labels or self._takes_all)
                and lead.isalpha()
                and self._profile.is_summary(str(row[0]).strip())
            ):
                self.summaries.append(index)
                continue
            if len(row) != width or self.widest < width:
                self._measure(index, row)
            self._indices.append(index)
            yield row

    def _measure(self, index: int, row: Row) -> None:
        """Note a row's width, and whether it is the first that does not fit."""
        own = width_of(row)
        self.widest = max(self.widest, min(own, self._width))
        too_few = self._sheet.separator == " " and own < self._width
        if self.misfit is None and (too_few or (own > self._width and not self._has_side_text(index, row))):
            self.misfit = index

    def _has_side_text(self, index: int, row: Row) -> bool:
        """Whether a row's extra cells are only a note at the table's side.

        A number there could be the rest of one that a stray separator has split, or has pushed along.
        """
        gap, text = next(
            (n, text) for n, cell in enumerate(row[self._width :]) if (text := str(cell).strip())
        )
        if not self._sheet.separator:  # a worksheet's cells stay in their columns
            return gap < LAYOUT.side_columns and (gap > 0 or not is_value(text))
        ends_in_values = self._width - 1 in self._profile.measured and is_value(row[self._width - 1].strip())
        return index < self._first + LAYOUT.side_rows and ends_in_values and not is_value(text)
