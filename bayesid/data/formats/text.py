"""Delimited text: CSV, TSV and columns set apart by white space."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bayesid.data.grids.grid import COMMENT, Grid, Row, is_value
from bayesid.data.table import check_row_count
from bayesid.encoding import read_text
from bayesid.errors import InputError
from bayesid.settings import DataSettings

SEPARATORS = ("\t", ";", "|", ",", " ")  # an earlier one wins a tie
SAMPLE_LINES = 60
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?)')  # "u (m)" is one cell


def read_grid(path: Path, settings: DataSettings) -> Grid:
    text = read_text(path, settings.encoding)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path.name} is not text, xlsx, MATLAB, NumPy or HDF5; export it as one of those")
    check_row_count(text.count("\n") - 1000, path.name)
    lines = text.rstrip("\0").split("\n")
    comments = set()
    for index, line in enumerate(lines):
        if line.lstrip()[:1] in "#%/!" and (mark := COMMENT.match(line)):
            comments.add(index)
            lines[index] = line[mark.end() :]
    separator = _separator([line for index, line in enumerate(lines) if index not in comments], settings)
    rows: list[Row] = []
    try:
        rows.extend(_split(lines, separator))
    except csv.Error as error:
        raise InputError(f"{path.name}, line {len(rows) + 1}: {error}; mend its quotes") from None
    return Grid(path.name, rows, range(1, len(rows) + 1), comments, separator=separator)


def _separator(lines: list[str], settings: DataSettings) -> str:
    """The separator that leaves the most digits in cells that are values."""
    sample = [
        line.strip()
        for line in lines[len(lines) // 3 :: max(1, len(lines) // SAMPLE_LINES)]
        if len(line) < 1e5
    ]

    def digits(separator: str) -> int:
        cells = (cell for line in sample for row in _split([line], separator) for cell in row)
        return sum(character.isdigit() for cell in cells if is_value(cell) for character in cell)

    present = [
        mark for mark in SEPARATORS if 2 * sum(mark in line for line in sample) >= sum(map(bool, sample))
    ]
    if settings.decimal == "," and not any('"' in line for line in sample):
        present = [mark for mark in present if mark != ","]
    return max(present, key=digits, default="\t")


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """One row for each line. A quoted cell that runs over several lines leaves empty rows after it."""
    remaining = iter(lines)
    for line in remaining:
        if separator == " ":
            plain = not any(mark in line for mark in '"([')
            yield line.split() if plain else [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
        elif '"' not in line:
            yield line.split(separator)
        else:
            extra = 0
            while re.search(rf'(^|{re.escape(separator)}) *"([^"]|"")*$', line) and line.count('"') % 2:
                if (following := next(remaining, None)) is None or extra > 20:
                    raise csv.Error("a quote is opened and never closed")
                line, extra = f"{line} {following}", extra + 1
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            yield from [()] * extra
