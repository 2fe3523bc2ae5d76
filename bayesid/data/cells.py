"""Numbers from text, in the spellings that loggers, spreadsheets and Fortran use."""

import contextlib
import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from bayesid.core.arrays import Array

MISSING = frozenset(
    "na n/a n.a. nan -nan +nan nat null none nil missing #n/a #na #nv <na> - -- --- – — . ? 1.#qnan -1.#ind".split()  # noqa: SIM905
) | {""}
UNCALCULATED = "=formula"  # stands for a workbook's formula that has no stored value
TEXT = np.dtypes.StringDType()  # a quarter of the memory that Python's strings take
EVIDENCE_ROWS = 5000
ROWS_AT_ONCE = 10_000
LONGEST_NUMBER = 400  # characters; the patterns below would be slow on far longer cells

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NUMERIC = re.compile(
    r"[+-]?([0-9]{1,3}([.,][0-9]{3})+([.,][0-9]*)?|[0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?"
)
_SPACED_THOUSANDS = re.compile(r"[+-]?[0-9]{1,3}([ \xa0\u202f\u2009'’][0-9]{3})+([.,][0-9]*)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+(\{other}[0-9]*)?")
    for mark, other in (".,", ",.")
}
_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = str.maketrans("−–dD０１２３４５６７８９．－＋", "--ee0123456789.-+")


class BadCell(Exception):
    """A cell that cannot be read. `index` is its place in the column, which the caller turns into a line."""

    def __init__(self, index: int, complaint: str) -> None:
        super().__init__(complaint)
        self.index = index


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says NaN, N/A or the like."""
    return cell.strip().casefold() in MISSING


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark and with or without grouped thousands."""
    return bool(_NUMERIC.fullmatch(_normalised(cell)))


def is_text(cells: Array) -> bool:
    """Whether an array holds text. Among a worksheet's or a DataFrame's text, some cells may be numbers."""
    return cells.dtype.kind in "OT"


def rough_number(cell: str) -> float:
    """A cell's number, with any comma taken for a decimal mark, or NaN where it is no simple number.

    It serves for judging a row before the decimal mark is known.
    """
    text = _normalised(cell).replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else np.nan


def _normalised(cell: str) -> str:
    """A cell with the unusual spellings of numbers undone: wide digits, D exponents, spaced thousands."""
    cell = cell.strip().strip("'").translate(_SPELLINGS)
    if len(cell) > LONGEST_NUMBER:
        return "too long"
    if cell[:2] in ("+ ", "- "):  # some loggers set the sign apart
        cell = cell[0] + cell[1:].lstrip()
    if _SPACED_THOUSANDS.fullmatch(cell):
        return re.sub(r"[^0-9.,+-]", "", cell)
    return re.sub(r"(?<=\.)([0-9]+)([+-][0-9]{3})$", r"\1e\2", cell)  # Fortran drops the E from 1.0-100


def _proven_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark, from the first number that can be read in one way only."""
    for cell in islice(cells, EVIDENCE_ROWS):
        text = _normalised(cell) if isinstance(cell, str) else ""
        if not _NUMERIC.fullmatch(text):
            continue
        marks = re.findall(r"[.,]", text)
        if len(marks) > 1:
            return marks[-1] if marks[-1] != marks[0] else _OTHER_MARK[marks[0]]
        if marks and not _GROUPED[marks[0]].fullmatch(text):
            return str(marks[0])
    return None


def _decimal_mark(cells: Array, neighbours: Iterable[Array], point_is_doubtful: bool) -> str:
    """A column's decimal mark, from its own cells or else its neighbours'. It is refused if 1,234 stays ambiguous."""
    if mark := _proven_mark(cells):
        return mark
    marked = (
        (index, cell)
        for index, cell in enumerate(cells)
        if isinstance(cell, str) and ("," in cell or "." in cell)
    )
    index, example = next(((i, cell) for i, cell in marked if looks_numeric(cell)), (0, ""))
    if not example:
        return "."
    if mark := _proven_mark([example]):
        return mark
    seen = "," if "," in example else "."
    beside = next(filter(None, map(_proven_mark, neighbours)), None)
    # Grouped thousands seldom appear in every row, as three decimals do.
    uniform = all(seen in cell or is_missing(cell) for cell in cells if isinstance(cell, str))
    if (seen == "." and beside != "," and not point_is_doubtful) or (
        beside == seen and (uniform or seen == ".")
    ):
        return seen
    raise BadCell(
        index, f'\'{example.strip()}\' may have decimals or thousands; set data.decimal to "." or ","'
    )


def to_numbers(
    cells: Array,
    decimal: str | None,
    missing: Collection[str],
    neighbours: Iterable[Array],
    point_is_doubtful: bool,
) -> Array:
    """A column of cells as floats, with NaN for each gap. Raises `BadCell` at the first that is no number.

    Without `decimal` the mark is inferred, and `neighbours`, the file's other columns, may show what it is.
    `missing` has further words for a gap, in lower case. `point_is_doubtful` says that 1.120 may be 1120.
    """
    decimal = decimal or _decimal_mark(cells, neighbours, point_is_doubtful)
    values = np.empty(len(cells))
    for first in range(0, len(cells), ROWS_AT_ONCE):
        part = cells[first : first + ROWS_AT_ONCE].tolist()
        plain = None if missing else _plain_numbers(part, decimal)
        values[first : first + ROWS_AT_ONCE] = plain or [
            _number(cell, index, decimal, missing) for index, cell in enumerate(part, first)
        ]
    return values


def _plain_numbers(cells: list[Any], decimal: str) -> list[float] | None:
    """The cells as floats by the quick way, for text in which nothing is unusual. None for any other."""
    with contextlib.suppress(TypeError, ValueError):
        text = "\0".join(cells)
        if "_" not in text and _OTHER_MARK[decimal] not in text and text.count("\0") == len(cells) - 1:
            return [float(cell or "nan") for cell in text.replace(",", ".").split("\0")]
    return None


def _number(cell: Any, index: int, decimal: str, missing: Collection[str]) -> float:
    """One cell as a float, in any spelling that agrees with the decimal mark."""
    if isinstance(cell, float | int | Decimal | np.number) and not isinstance(cell, bool):
        return np.nan if str(cell) in missing else float(cell)
    cell, grouping = str(cell).strip(), _OTHER_MARK[decimal]
    if is_missing(cell) or cell.casefold() in missing:
        return np.nan
    text = _normalised(cell)
    if _GROUPED[grouping].fullmatch(text):
        text = text.replace(grouping, "")
    elif grouping in text and _NUMERIC.fullmatch(text):
        raise BadCell(index, f"'{cell}' does not have '{decimal}' as its decimal mark, as the rest do")
    if not _NUMBER.fullmatch(text := text.replace(decimal, ".")):
        raise BadCell(index, _why_no_number(cell))
    return float(text)


def _why_no_number(cell: str) -> str:
    """The complaint about a cell that is no number, with the likeliest remedy."""
    if cell == UNCALCULATED:
        return (
            "a formula has no stored value; open the workbook in a spreadsheet program, and save it as xlsx"
        )
    if re.match(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}\b|\d+:\d\d", cell):
        return f"{cell[:40]!r} is a date or a time, not a number; if a spreadsheet made it one, restore the number"
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
        return f"{cell[:40]!r} may be a negative number as accounts have it; write the minus sign in front"
    return f"{cell[:40]!r} is not a number; mend it, or list it in data.missing"
