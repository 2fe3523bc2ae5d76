"""Numbers from text, in the spellings that loggers, spreadsheets and Fortran use."""

import contextlib
import re
from collections.abc import Collection, Iterable
from itertools import islice

import numpy as np

from bayesid.arrays import Array

MISSING = frozenset(
    "na n/a n.a. nan -nan +nan nat null none nil missing #n/a #na #nv <na> - -- --- – — . ? 1.#qnan -1.#ind".split()  # noqa: SIM905
) | {""}
EVIDENCE_ROWS = 5000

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
_SIGNS = str.maketrans("−–dD", "--ee")


class BadCell(Exception):
    def __init__(self, index: int, complaint: str) -> None:
        super().__init__(complaint)
        self.index = index


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_tidy(cell)))


def _tidy(cell: str) -> str:
    cell = cell.strip().strip("'").translate(_SIGNS)
    if _SPACED_THOUSANDS.fullmatch(cell):
        return re.sub(r"[^0-9.,+-]", "", cell)
    return re.sub(r"(?<=\.)([0-9]+)([+-][0-9]{3})$", r"\1e\2", cell)  # Fortran drops the E from 1.0-100


def _proven_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark, from the first number that can be read in one way only."""
    for cell in islice(cells, EVIDENCE_ROWS):
        text = _tidy(str(cell))
        if not _NUMERIC.fullmatch(text):
            continue
        marks = re.findall(r"[.,]", text)
        if len(marks) > 1:
            return marks[-1] if marks[-1] != marks[0] else _OTHER_MARK[marks[0]]
        if marks and not _GROUPED[marks[0]].fullmatch(text):
            return str(marks[0])
    return None


def _decimal_mark(cells: Array, neighbours: Iterable[Array], point_is_doubtful: bool) -> str:
    if mark := _proven_mark(cells):
        return mark
    marked = ((index, str(cell)) for index, cell in enumerate(cells) if "," in str(cell) or "." in str(cell))
    index, example = next(((i, cell) for i, cell in marked if looks_numeric(cell)), (0, ""))
    if not example:
        return "."
    if mark := _proven_mark([example]):
        return mark
    seen = "," if "," in example else "."
    beside = next(filter(None, map(_proven_mark, neighbours)), None)
    # Grouped thousands seldom appear in every row, as three decimals do.
    uniform = all(seen in str(cell) or is_missing(str(cell)) for cell in cells)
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
    """`neighbours` are the file's other columns, which may show what its decimal mark is."""
    decimal = decimal or _decimal_mark(cells, neighbours, point_is_doubtful)
    texts = [str(cell) for cell in cells]
    if decimal == "." and not missing and "_" not in "".join(texts):
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, texts), float, len(texts))
    grouping = _OTHER_MARK[decimal]
    values = np.full(len(texts), np.nan)
    for index, cell in enumerate(texts):
        if is_missing(cell) or cell.strip().casefold() in missing:
            continue
        text = _tidy(cell)
        if grouping in text and not _GROUPED[grouping].fullmatch(text) and _NUMERIC.fullmatch(text):
            raise BadCell(
                index, f"'{cell.strip()}' does not have '{decimal}' as its decimal mark, as the rest do"
            )
        if _GROUPED[grouping].fullmatch(text):
            text = text.replace(grouping, "")
        if not _NUMBER.fullmatch(text := text.replace(decimal, ".")):
            raise BadCell(
                index, f"{cell.strip()[:40]!r} is not a number; mend it, or list it in data.missing"
            )
        values[index] = float(text)
    return values
