"""Rows of cells, from a text file or a worksheet, before anything is known of their meaning."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesid.data.cells import LONGEST_NUMBER, is_missing, looks_numeric

# A spreadsheet's #N/A or #¡DIV/0! begins no comment, and nor does the #### of a column that is too narrow.
_ERROR = r"(?:[¡¿]?(?:[^\W\da-z_]|[/0])+[!?]?|Error|N/A N/A)(?:$|[,;\t|])|##+[,;\t|].*\d"
COMMENT = re.compile(rf"\s*(?!#(?:{_ERROR}))(?:#|%|//|!)+\s*")
_MONTH = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*"
_CLOCK = re.compile(
    r"\d{1,4}[-/:.]\w{1,3}[-/:.]\d[\w :.+-]*(,\d+)?|\d\d?:\d\d(\.\d+)?|"
    rf"(?:[A-Z][a-z]{{2}} )?(?:\d\d? {_MONTH}|{_MONTH} +\d\d?,?) \d[\d :.]*(?:[AP]M)?"
)

Row = Sequence[Any]  # text, and in a worksheet numbers too


@dataclass
class Sheet:
    """A text file or a worksheet as rows of cells. An index counts rows from 0, and a message's line from 1."""

    name: str
    format: str
    rows: Sequence[Row]
    comments: set[int] = field(default_factory=set)  # their cells are kept, since one may be the header
    line_word: str = "row"
    separator: str = ""  # " " stands for any white space
    skipped: frozenset[int] = frozenset()  # by `data.skip`

    def texts(self, index: int) -> list[str]:
        """A row's cells as stripped text, without the empty ones at the end."""
        row = self.rows[index]
        return [str(cell).strip() for cell in row[: width_of(row)]] if row else []

    def filled(self, indices: Iterable[int]) -> Iterator[int]:
        """Those of the rows that could belong to the table: not empty, not comments, and not skipped."""
        return (
            i for i in indices if i not in self.comments and i not in self.skipped and width_of(self.rows[i])
        )

    def at(self, indices: Sequence[int]) -> str:
        """The sheet's name and the rows, with which a message begins."""
        return f"{self.name}, {self.place(indices)}"

    def place(self, indices: Sequence[int]) -> str:
        """Rows in words, such as "lines 1–3, 7", for indices in order."""
        runs: list[list[int]] = []
        for index in indices:
            if runs and runs[-1][1] == index:
                runs[-1][1] += 1
            else:
                runs.append([index + 1, index + 1])
        listed = ", ".join(f"{first}–{last}" if first < last else str(first) for first, last in runs[:6])
        return f"{self.line_word}{'s' * (len(indices) > 1)} {listed}{', …' * (len(runs) > 6)}"


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time."""
    return len(cell) <= LONGEST_NUMBER and _is_value(cell)


@functools.lru_cache(4096)
def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or bool(_CLOCK.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    """Whether a cell is text: neither a value nor a gap."""
    return not is_value(cell) and not is_missing(cell)


def width_of(row: Row) -> int:
    """The number of cells, less empty ones at the end."""
    width = len(row)
    while width and not str(row[width - 1]).strip():
        width -= 1
    return width


def cell_at(cells: Sequence[str], place: int) -> str:
    """A row's cell, or "" beyond its ends."""
    return cells[place] if 0 <= place < len(cells) else ""


def column_letters(number: int) -> str:
    """A spreadsheet's name for a column: A for 1, and XFD for 16384."""
    return column_letters((number - 1) // 26) + chr(ord("A") + (number - 1) % 26) if number > 0 else ""
