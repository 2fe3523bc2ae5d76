"""The wanted columns of a file as raw cells, and their conversion to numbers, with errors that name the line."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import FileSettings
from bayesid.data import markers
from bayesid.data.cells import BadCell, is_text, to_numbers
from bayesid.data.clock import Origin
from bayesid.data.contents import CAUTION, Column, Remark

_TOTAL = re.compile(r"(grand |sub)?totals?:?|(sum|mean|average|avg|median|std|stdev):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The columns that a study reads from one file, under the study's names and not yet converted.

    Only the rows in `window` are in use, and a method's rows count from the first of those. Cells are converted
    on demand, so a bad one outside the window does no harm.
    """

    name: str
    cells: dict[str, Array]  # numbers, dates or text
    lines: Array  # where each row stands in its file
    settings: FileSettings
    line_word: str = "line"
    point_is_doubtful: bool = False
    clock: Column | None = None  # the file's own
    time_unit: str = ""
    remarks: list[Remark] = field(default_factory=list)  # shared with its parts, which add to it
    origin: Origin | None = None  # of its times, where those are numbers or come from a rate
    window: slice = field(default_factory=lambda: slice(None))

    def __len__(self) -> int:
        return len(self.lines[self.window])

    @property
    def has_lines(self) -> bool:
        """Whether the rows are a text file's lines or a worksheet's.

        Those count from 1, and the rows of arrays from 0.
        """
        return bool(self.lines[0])

    @property
    def first_row(self) -> int:
        return int(self.window.start or 0)

    def parts(self) -> dict[str, "Table"]:
        """One table for each record, by label: the rows of `data.rows`, split by `data.by`.

        Without `data.by` there is one, and its label is empty.
        """
        first, last = self.settings.rows or (0, len(self))
        if not first < last <= len(self):
            raise InputError(
                f"data.rows = [{first}, {last}] does not fit {self.name}, which has {len(self)} rows; "
                f"give [first, one past the last] within [0, {len(self)}]"
            )
        chosen = replace(self, window=slice(first, last))
        return chosen._split(self.settings.by) if self.settings.by else {"": chosen}

    def _split(self, column: str) -> dict[str, "Table"]:
        """One table for each value of a column, in the order in which they first appear."""
        labels = np.array([_label(cell) for cell in self.cells[column][self.window]])
        self.refuse(
            np.isin(labels, ["", "nan", "None", "<NA>"]), f"'{column}' is empty; name the record in every row"
        )
        distinct, firsts, owners = np.unique(labels, return_index=True, return_inverse=True)
        is_summary = np.array([bool(_TOTAL.fullmatch(label)) for label in distinct], bool)
        self.refuse(
            is_summary[owners],
            f"'{column}' names a summary of other rows; delete such rows, or rename the record if it is one",
        )
        groups = np.split(
            np.arange(len(self.lines))[self.window][np.argsort(owners, kind="stable")],
            np.cumsum(np.bincount(owners)),
        )
        clock = self.clock
        return {
            str(distinct[index]): replace(
                self,
                name=f"{self.name}, {column} {distinct[index]}",
                cells={name: cells[groups[index]] for name, cells in self.cells.items() if name != column},
                lines=self.lines[groups[index]],
                clock=clock and Column.of(clock.name, clock.read()[groups[index]]),
                window=slice(None),
            )
            for index in np.argsort(firsts)
        }

    def refuse(self, faulty: Array, complaint: str) -> None:
        """Raise for the first of the rows marked as faulty, if any."""
        if faulty.any():
            raise self.fault(int(faulty.argmax()), complaint)

    def fault(self, row: int, complaint: str) -> InputError:
        """The error for one row, which names the file and the line."""
        return InputError(self._about(row, complaint))

    def remark(self, level: str, text: str) -> None:
        """Add a note or a caution for the user, unless it is there already."""
        if Remark(level, text) not in self.remarks:
            self.remarks.append(Remark(level, text))

    def measurements(self, column: str) -> Array:
        """A column's values in the study's units, with NaN for each gap.

        Values that may mark a gap, such as −999, are refused or cautioned against, and so is a lone outlier.
        """
        values = self.numbers(column)
        self._report_markers(column, values, marks := markers.round_marks(values), is_sure=False)
        if self.settings.missing != [] and (lone := markers.lone_outliers(values) & ~marks).any():
            text = f"{values[lone][0]:.12g} in column '{column}' lies far from all other values{_how_many_rows(lone)}"
            self.remark(
                CAUTION,
                self._about(int(lone.argmax()), f"{text}; if it marks a gap, list it in data.missing"),
            )
        return self.in_units(column, values)

    def numbers(self, column: str) -> Array:
        """A column's values in the file's units, with NaN for each gap and for all that `data.missing` lists.

        Text that is no number, infinite values and huge markers are refused.
        """
        cells, missing = self.cells[column][self.window], self.settings.missing or []
        if cells.dtype.kind in "Mm":
            raise self.fault(
                0, f"column '{column}' holds dates or times, such as {cells[0]}; only data.time may"
            )
        if cells.dtype.kind in "biuf":
            values = cells.astype(float)
        else:
            others = (other[self.window] for other in self.cells.values() if is_text(other))
            words = {word.casefold() for word in missing if isinstance(word, str)}
            try:
                values = to_numbers(cells, self.settings.decimal, words, others, self.point_is_doubtful)
            except BadCell as error:
                remedy = " or its line in data.skip" * (
                    self.has_lines and str(error).endswith("data.missing")
                )
                raise self.fault(error.index, f"in column '{column}', {error}{remedy}") from None
        values[markers.are_marked(values, [mark for mark in missing if not isinstance(mark, str)])] = np.nan
        self.refuse(np.isinf(values), f"column '{column}' has an infinite value; mend it or leave it empty")
        if (
            self.settings.missing != []
            and (absent := markers.are_marked(values, [markers.NOT_A_NUMBER])).any()
        ):
            said = f"9.91e37 in column '{column}' is an instrument's \"not a number\", so it counts as a gap"
            self.remark(CAUTION, self._about(int(absent.argmax()), said + _how_many_rows(absent)))
            values[absent] = np.nan
        self._report_markers(column, values, markers.huge_marks(values), is_sure=True)
        return values

    def in_units(self, column: str, values: Array) -> Array:
        """The values after the column's `data.scale` and `data.offset`."""
        scale, offset = self.settings.scale.get(column, 1.0), self.settings.offset.get(column, 0.0)
        if (scale, offset) == (1.0, 0.0):
            return values
        with np.errstate(over="ignore"):
            values = values * scale + offset
        self.refuse(np.isinf(values), f"data.scale makes column '{column}' infinite; lower it")
        return values

    def _report_markers(self, column: str, values: Array, marked: Array, is_sure: bool) -> None:
        """Refuse the `marked` values, which look like markers of gaps, unless `data.missing = []` accepts them.

        Once `data.missing` lists some marks, a value that only might be another is taken, with a caution.
        """
        listed = self.settings.missing
        if not marked.any() or listed == []:
            return
        marks = list(dict.fromkeys(map(markers.as_listed, values[marked][:1000])))
        is_overrange = markers.are_marked(np.abs(values[marked][:1]), [markers.OVERRANGE])[0]
        known = [f'"{mark}"' if isinstance(mark, str) else markers.as_listed(mark) for mark in listed or ()]
        complaint = (
            f"{marks[0]} in column '{column}' looks like {'an overrange' if is_overrange else 'a gap'}"
            f"{_how_many_rows(marked)}; if so, set data.missing = [{', '.join([*known, *marks[:6]])}]"
        )
        if listed is None or is_sure:
            raise self.fault(int(marked.argmax()), f"{complaint}, and if not, data.missing = []")
        self.remark(CAUTION, self._about(int(marked.argmax()), complaint))

    def _about(self, row: int, text: str) -> str:
        return f"{self.name}, {self.line_word} {self.lines[self.window][row]}: {text}"


def _how_many_rows(marked: Array) -> str:
    """The part of a message that counts the marked rows, if there are several."""
    return f" ({marked.sum():,} rows have such a value)" * bool(marked.sum() > 1)


def _label(cell: Any) -> str:
    """A cell of the `data.by` column as a record's label.

    A whole number is the same record whether a file holds it as 3 or as 3.0, and `'=A` is how `=A` is written.
    """
    return re.sub(r"^([0-9]+)\.0*$|^'(?=[=+@-])", r"\1", str(cell).strip())
