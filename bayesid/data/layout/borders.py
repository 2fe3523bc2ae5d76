"""Where a table begins and ends, among titles, units, settings at its side and summaries at its foot.

A row that keeps step with a counter or the time is a sample, whatever stands beside it. A row whose words show
that it is something else is left out. Any other unusual row is in doubt, and `data.skip` decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import dropwhile, islice

from bayesid.data.layout.policy import LAYOUT
from bayesid.data.layout.profile import Edge, RowProfile
from bayesid.data.layout.sheet import Sheet, cell_at, is_value, is_word
from bayesid.data.names import shown

SAMPLE, OTHER = "sample", "other"  # any further verdict is the reason for a doubt
_UNITS_OF_ONE = ("1", "1.0")


@dataclass
class Borders:
    """Finds a table's first and last rows, and collects the rows near them that are in doubt.

    Each row gets a verdict: SAMPLE, OTHER, or the reason for a doubt. A row in doubt stays in the table.
    """

    sheet: Sheet
    profile: RowProfile
    wanted: Sequence[int]  # the places of those columns
    time: int | None
    takes_all: bool  # as `data.skip = []` asks
    doubts: list[tuple[list[int], str]] = field(default_factory=list)  # rows, and why

    def edge(self, first: int, end: int, sign: int) -> Edge:
        """The outermost filled rows of `range(first, end)`: at the top if `sign` is 1, and at the foot if it is −1."""
        count = max(LAYOUT.edge_rows * 20 // max(len(self.profile.measured), 20), 12)
        indices = list(islice(self.sheet.filled(range(first, end)[::sign]), count))
        return Edge(self.sheet, indices, self.profile, self.time, sign)

    def first_without_a_header(self) -> int:
        """The first row of a table with no header: the first ordinary one, or one above with something at its side."""
        sheet, end = self.sheet, len(self.sheet.rows)
        rows = ((index, sheet.texts(index)) for index in islice(sheet.filled(range(end)), LAYOUT.title_rows))
        first = next((index for index, cells in rows if self._is_ordinary(cells)), end)
        for index in islice(sheet.filled(range(first - 1, -1, -1)), LAYOUT.edge_rows if first < end else 0):
            if (verdict := self._judge_above(self.edge(index, end, 1))) == OTHER:
                break
            self._note(index, verdict)
            first = index
        return first

    def _is_ordinary(self, cells: Sequence[str]) -> bool:
        """Whether a row could be a sample, and has no more words than is usual."""
        return self._could_be_a_sample(cells) and sum(map(self.profile.is_label, cells)) <= self.profile.words

    def _could_be_a_sample(self, cells: Sequence[str]) -> bool:
        return self.profile.fits(cells) or (self.time is None and self.profile.is_a_gap(cells))

    def first_below(self, header: int) -> int:
        """The table's first row below a header, past any units and settings."""
        edge = self.edge(header + 1, len(self.sheet.rows), 1)
        return self._outermost_sample(edge, is_top=True, otherwise=len(self.sheet.rows))

    def last(self, first: int) -> int:
        """The table's last row, above any summaries and closing remarks."""
        return self._outermost_sample(
            self.edge(first, len(self.sheet.rows), -1), is_top=False, otherwise=first - 1
        )

    def _outermost_sample(self, edge: Edge, is_top: bool, otherwise: int) -> int:
        """The outermost row of an edge that is or may be a sample, or `otherwise`. Doubts on the way are noted."""
        outermost = None
        for number, index in enumerate(edge.indices):
            verdict = self._judge(edge, number, is_top)
            if verdict != OTHER and outermost is None:
                outermost = index
            if verdict == SAMPLE:
                break
            if verdict != OTHER:
                self._note(index, verdict)
        if outermost is None and len(edge.indices) >= LAYOUT.edge_rows:  # a long closing remark
            end = edge.indices[-1]
            rows = self.sheet.filled(range(end, otherwise, 1 if is_top else -1))
            return next((index for index in rows if self.profile.fits(self.sheet.texts(index))), otherwise)
        return otherwise if outermost is None else outermost

    def _note(self, index: int, verdict: str) -> None:
        if verdict != SAMPLE:
            self.doubts.append(([index], verdict))

    def _judge(self, edge: Edge, number: int, is_top: bool) -> str:
        """The verdict on one row of an edge, which `number` counts from the outside."""
        profile, cells = self.profile, edge.cells[number]
        labelled, valued = profile.labelled(cells), profile.valued(cells)
        if not valued:
            return self._judge_without_values(cells, is_top)
        if edge.in_step[number] or self.takes_all:
            return SAMPLE
        has_no_time = self.time is not None and not is_value(cell_at(cells, self.time))
        are_units = is_top and all(cells[place] in _UNITS_OF_ONE for place in valued)
        lacks_its_count = any(not cell_at(cells, p).strip("-") for p in edge.counters if p not in self.wanted)
        names = [
            p
            for p, cell in enumerate(cells)
            if profile.is_summary(cell) and not self._has_its_own_value(cells, p)
        ]
        # With a digit, it is more likely a time that is garbled.
        names_no_time = any(p == self.time and not any(map(str.isdigit, cells[p])) for p in labelled)
        is_out_of_line = labelled or lacks_its_count or (self.time is not None and not edge.in_order[number])
        if (are_units and (labelled or has_no_time)) or names_no_time or (names and is_out_of_line):
            return OTHER
        if names and not is_top and self.time is None and names[0] < valued[0]:
            return OTHER
        if names := names or [
            p
            for p in range(valued[0])
            if is_top and profile.is_setting(cells[p]) and not self._has_its_own_value(cells, p)
        ]:
            return f"{shown(cells[names[0]])!r} may say what its numbers are, or be a note"
        if self.time is not None or set(labelled) & set(self.wanted):
            return SAMPLE  # whatever is wrong with it is refused when its cells are read
        if labelled:
            return f"it has {shown(cells[labelled[0]])!r} where other rows have a number"
        if lacks_its_count:
            return "it lacks the count or the time that the other rows have"
        if are_units and len(valued) < len(profile.measured) and "-" in cells:
            return "it may hold units"
        return SAMPLE

    def _has_its_own_value(self, cells: Sequence[str], place: int) -> bool:
        """Whether a word has a value beside it, outside the table's columns.

        Then it belongs to a block at the side.
        """
        return not {place, place + 1} & {*self.profile.measured} and is_value(cell_at(cells, place + 1))

    def _judge_without_values(self, cells: Sequence[str], is_top: bool) -> str:
        """The verdict on a row with no values.

        Where no column gives the time, a row of gaps holds a sample's place.
        """
        if not any(map(is_word, cells)):
            return OTHER if is_top and self.time is not None else SAMPLE
        has_digits = any(
            letter.isdigit() for place in self.profile.measured for letter in cell_at(cells, place)
        )
        return (
            SAMPLE if (is_top or has_digits) and self.time is None and self.profile.is_a_gap(cells) else OTHER
        )

    def _judge_above(self, edge: Edge) -> str:
        """The verdict on a row above the first ordinary one, in a table with no header.

        It is the edge's outermost row, and has more words than those below it.
        """
        profile, cells = self.profile, edge.cells[0]
        if self.sheet.separator == " " and len(cells) > (width := len(edge.cells[1])):
            beside = Sheet("", "", [cells[-width:], *(below[-width:] for below in edge.cells[1:])])
            if Edge(beside, range(len(edge.cells)), profile, None, 1).in_step[0]:
                return "it seems to have words before a sample"
        if not self._could_be_a_sample(cells):
            return OTHER
        if edge.in_step[0]:
            return SAMPLE
        aside = [place for place, cell in enumerate(cells) if cell and place not in profile.measured]
        if any(place in profile.sparse and profile.is_label(cells[place]) for place in aside[:1]):
            return OTHER
        is_full = all(cell_at(cells, place) for place in profile.measured)
        if (edge.counters and (len(aside) < 2 or not is_full)) or (
            self.wanted and not any(cell_at(cells, p) for p in self.wanted)
        ):
            return OTHER
        below = dropwhile(lambda own: not self._is_ordinary(own), edge.cells)
        if (
            len(aside) > 1
            and is_full
            and any(profile.fits(own) and is_word(cell_at(own, aside[0])) for own in below)
        ):
            return SAMPLE  # the same column has words beside later samples
        names_the_values = len(aside) == 1 or is_word(cell_at(cells, profile.measured[0] - 1))
        if edge.counters or not is_full or (names_the_values and self.time is None):
            return f"{shown(cells[aside[0]] if aside else '')!r} may stand beside a sample, or name a setting"
        return SAMPLE
