"""What a table's ordinary rows look like, so that the others stand out."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from itertools import chain

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.cells import UNCALCULATED, rough_number
from bayesid.data.layout.policy import LAYOUT
from bayesid.data.layout.sheet import Sheet, cell_at, is_value, is_word

SUMMARY = re.compile(
    r"\W*((grand |sub-?)?totals?|sum|summe|somme|suma|gesamt|mean|average|avg|mittel(wert)?|moyenne|media|promedio|"
    r"median|max(imum)?|min(imum)?|st(an)?d(ard)?\.? ?(dev(iation)?)?|stabw|sd|sem|rms|var(iance)?|count|range|"
    r"peak[- ](to[- ])?peak|pk-pk)"
    r"( (value|of \w+|\w\w?))?\W*(\(.*\)|\[.*\])?\W*",
    re.IGNORECASE,
)
_SETTING = re.compile(
    r"(\w+ )?(sensitivity|gain|offset|scal\w+|rate|interval|factor|resolution|samples|size)\W*", re.I
)
# What stands where an instrument had no plain reading. Its row is a sample.
_NO_READING = re.compile(
    r"[\W_]*(ov(e?r|l)\w*|under\w*|ol|err\w*|inf(inity)?|open|fault|burn\w*|bad)\W*|#.+|\*+|"
    r"[<>≤≥~]=? ?[-+]?[\d.,e+-]+|[-+]?[\d.,]+[*?]+",
    re.IGNORECASE,
)


class RowProfile:
    """What an ordinary row of a table has in each column. It is learnt from the last rows, where no title can be.

    Attributes:
        measured: The places of the columns that hold a value in most rows, and of those that are wanted.
        sparse: Those of all that hold values or gaps, however few, and no words.
        words: How many cells of a row are words, as a rule.
        widths: How many of the examined rows have each number of cells.
    """

    def __init__(
        self, sheet: Sheet, first: int, missing: Collection[object], wanted: Sequence[int] = ()
    ) -> None:
        self._missing = {word.casefold() for word in missing if isinstance(word, str)}
        rows, room = [], LAYOUT.profile_cells
        below = range(first, len(sheet.rows))
        ends = (
            below[: -LAYOUT.profile_within - 1 : -1],
            below[: -LAYOUT.profile_within][: LAYOUT.profile_within][::-1],
        )
        for index in sheet.filled(chain(*ends)):
            if any(map(is_value, cells := sheet.texts(index))):
                rows.append(cells)
                room -= len(cells)
            if len(rows) == LAYOUT.profile_rows or (room < 0 and len(rows) > 8):
                break
        values, labels, filled = (_count(rows, test) for test in (is_value, self.is_label, bool))
        self.measured = sorted(
            {place for place in values if 2 * (filled[place] - labels[place]) > len(rows)}
            | {place for place in wanted if values[place] > labels[place]}
            or values
        )
        late = rows[: len(rows) // 2 + 1]
        self.sparse = _count(late, bool).keys() - _count(late, self.is_label).keys()
        self.words = Counter(sum(map(self.is_label, cells)) for cells in rows or [[]]).most_common(1)[0][0]
        self.widths = Counter(map(len, rows))
        self._usual = {
            cell for cell, count in Counter(cell for cells in rows for cell in cells).items() if count > 2
        }

    def is_label(self, cell: str) -> bool:
        """Whether a cell is a word that is not written in place of a value."""
        return is_word(cell) and not self.is_no_reading(cell)

    def is_no_reading(self, cell: str) -> bool:
        """Whether a cell stands in place of a value, such as OVER, <0.1 or a word of `data.missing`."""
        return (
            cell == UNCALCULATED or cell.casefold() in self._missing or bool(_NO_READING.fullmatch(cell[:40]))
        )

    def is_summary(self, cell: str) -> bool:
        """Whether a cell names a statistic, such as "Mean", and is not common in ordinary rows."""
        return cell not in self._usual and bool(SUMMARY.fullmatch(cell[:60]))

    def is_setting(self, cell: str) -> bool:
        """Whether a cell names an instrument's setting, such as "Gain", and is not common in ordinary rows."""
        return cell not in self._usual and bool(_SETTING.fullmatch(cell[:60]))

    def labelled(self, cells: Sequence[str]) -> list[int]:
        """The places that have a word where other rows have values."""
        return [place for place in self.measured if self.is_label(cell_at(cells, place))]

    def valued(self, cells: Sequence[str]) -> list[int]:
        """The places that have a value, among those where other rows do."""
        return [place for place in self.measured if is_value(cell_at(cells, place))]

    def is_a_gap(self, cells: Sequence[str]) -> bool:
        """Whether a row says NaN or the like, and nothing else. A row of dashes is more likely a rule."""
        own = [cell_at(cells, place) for place in self.measured]
        return (
            any(re.search(r"[^\W_]|#", cell) for cell in own)
            and not any(map(self.is_label, own))
            and not self.valued(cells)
        )

    def fits(self, cells: Sequence[str]) -> bool:
        """Whether a row has some value, and no word, where ordinary rows have values."""
        return bool(self.valued(cells)) and not self.labelled(cells)


def _count(rows: Sequence[Sequence[str]], test: Callable[[str], bool]) -> Counter[int]:
    """For each place, how many cells pass the test."""
    return Counter(place for cells in rows for place, cell in enumerate(cells) if test(cell))


class Edge:
    """The rows at one end of a table, from the outside in, and which of them keep step with a counter or a clock.

    Attributes:
        indices, cells, lengths: Each row's index in the sheet, its texts, and its width with any empty cells.
        places, numbers: The first columns of values, and their numbers with a row for each of `indices`.
        counters: The places of the columns that rise evenly or hold time stamps.
        in_step: For each row, whether it continues one of those or the time.
        in_order: For each row, whether its time is in order with that of the next row inwards.
    """

    def __init__(
        self, sheet: Sheet, indices: Sequence[int], profile: RowProfile, time: int | None, sign: int
    ) -> None:
        """`sign` is 1 at the top, where the time rises inwards, and −1 at the foot."""
        self.indices, self.cells = indices, [sheet.texts(index) for index in indices]
        self.lengths = [len(sheet.rows[index]) for index in indices]
        self.places = profile.measured[:50]
        self.numbers = np.array(
            [[rough_number(cell_at(cells, place)) for place in self.places] for cells in self.cells]
        ).reshape(len(indices), len(self.places))
        self.counters: list[int] = []
        self.in_step, self.in_order = np.zeros((2, len(indices)), bool)
        with np.errstate(all="ignore"):
            for place, values in zip(self.places, self.numbers.T, strict=True):
                self._follow(place, sign * np.diff(values, append=np.nan), place == time)

    def _follow(self, place: int, steps: Array, is_time: bool) -> None:
        """Mark the rows that keep step in one column. `steps` go from each row to the next one inwards."""
        known = steps[np.isfinite(steps)]
        if len(known) < 2:  # time stamps, if anything
            stamps = np.array(
                [is_value(cell := cell_at(cells, place)) and ":" in cell for cells in self.cells], bool
            )
            if 2 * stamps.sum() > len(stamps):
                self.counters.append(place)
                self.in_step |= stamps
            return
        usual = np.median(known)
        is_even = np.abs(steps - usual) <= LAYOUT.step_tolerance * abs(usual)
        if usual > 0 and len(known) >= 3 and is_even.sum() > max(LAYOUT.even_share * len(known), 2):
            self.counters.append(place)
            self.in_step |= is_even & (np.append(is_even[1:], False) | is_time)
        if is_time:
            self.in_order |= steps >= 0
            self.in_step |= (steps > 0) & (steps <= LAYOUT.longest_step * np.append(known[1:], usual).max())
