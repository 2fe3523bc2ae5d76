"""Delimited text: CSV, TSV and columns set apart by white space."""

import csv
import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

from bayesid.core.encoding import decode, read_text
from bayesid.core.errors import InputError
from bayesid.core.settings import FileSettings
from bayesid.data.cells import looks_numeric
from bayesid.data.contents import Request
from bayesid.data.layout.policy import LAYOUT
from bayesid.data.layout.sheet import COMMENT, Row, Sheet, is_value
from bayesid.data.limits import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, check_row_count

SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}  # an earlier one wins a tie
LONGEST_LINE = 1 << 20  # bytes, give or take as many again
LONGEST_QUOTE = 21  # lines
END_BYTES = 200_000  # within which titles and feet do not count towards the limit on rows
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?)')  # "u (m)" is one cell


def lines_of(request: Request) -> list[str]:
    """The decoded lines of a text file. One that is too large, or has zero bytes within it, is refused."""
    _check_size(request)
    text = read_text(request.path, request.settings.encoding).rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{request.name} is in no format that bayesid reads; export it as CSV, or check data.encoding"
            if line <= 3
            and not text[:2000].replace("\0", "", 3).replace("\n", "").replace("\t", "").isprintable()
            else f"{request.name}, line {line}: it has zero bytes, as after a crash; delete them"
        )
    return text.split("\n")


def _check_size(request: Request) -> None:
    """Refuse too many bytes or rows, or too long a line, by the bytes alone and before any of them is kept."""
    size, ends = request.path.stat().st_size, [0, 0]
    if size > MAX_BYTES:
        raise InputError(
            f"{request.name} is over the limit of {MAX_BYTES:,} bytes of text; save it as npz or HDF5"
        )
    with request.path.open("rb") as file:
        while block := file.read(LONGEST_LINE):
            counts = block.count(b"\n"), block.count(b"\r")
            if len(block) == LONGEST_LINE and not any(counts) and (block.strip(b"\0") or not any(ends)):
                raise InputError(
                    f"{request.name} has a line of over {LONGEST_LINE:,} bytes, so it is no table of text; "
                    "write a row for each sample"
                )
            ends = [total + count for total, count in zip(ends, counts, strict=True)]
        if (count := ends[0] or ends[1]) >= MAX_ROWS:
            file.seek(0)
            head = decode(file.read(END_BYTES)).split("\n")[:-1]
            file.seek(max(size - END_BYTES, 0) // 4 * 4)
            tail = decode(file.read()).split("\n")[1:]
            check_row_count(count + 1 - _lines_that_are_no_rows([*head, *tail], request), request.name)


def _lines_that_are_no_rows(lines: list[str], request: Request) -> int:
    """How many of the lines are empty, are comments or have no value."""
    sheet = sheet_of(lines, request)
    return len(lines) - sum(any(map(is_value, sheet.texts(i))) for i in sheet.filled(range(len(lines))))


def sheet_of(lines: list[str], request: Request) -> Sheet:
    """Lines as a sheet, split at the likeliest separator. `lines` is changed: comments lose their marks."""
    comments = set()
    for index, line in enumerate(lines):
        if line.lstrip()[:1] in "#%/!" and (mark := COMMENT.match(line)) and not _is_overflow(lines, index):
            comments.add(index)
            lines[index] = line[mark.end() :]
    plain = [line for index, line in enumerate(lines) if index not in comments] if comments else lines
    separator = _separator(plain, request.settings)
    rows = _SplitLines(lines, separator, request.name)
    return Sheet(request.name, f"text with {SEPARATORS[separator]}", rows, comments, "line", separator)


def _is_overflow(lines: list[str], index: int) -> bool:
    """Whether a line is a lone #### between two numbers, which is a spreadsheet's overflow and no rule."""
    around = lines[max(index - 1, 0) : index + 2 : 2]
    return bool(re.fullmatch("#{4,}", lines[index])) and len(around) == 2 and all(map(looks_numeric, around))


def _separator(lines: list[str], settings: FileSettings) -> str:
    """The separator that leaves the most digits in cells that are values."""
    spread = islice(lines, len(lines) // 3, None, max(1, len(lines) // LAYOUT.separator_lines))
    sample = [line.strip()[:20_000] for line in spread]

    def digits(separator: str) -> int:
        cells = (cell for line in sample for cell in _split(line, separator))
        return sum(character.isdigit() for cell in cells if is_value(cell) for character in cell)

    present = [
        mark for mark in SEPARATORS if 2 * sum(mark in line for line in sample) >= sum(map(bool, sample))
    ]
    if settings.decimal == "," and not any('"' in line for line in sample):
        present = [mark for mark in present if mark != ","]
    return max(present, key=digits, default="\t")


class _SplitLines(Sequence[Row]):
    """Lines that are split when they are asked for, since their cells would take many times the memory."""

    def __init__(self, lines: list[str], separator: str, name: str) -> None:
        self._lines, self._separator, self._name = lines, separator, name
        self._continued = set() if separator == " " else self._join_quotes()

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, index: Any) -> Any:
        if index in self._continued:
            return ()
        try:
            row = _split(self._lines[index], self._separator)
        except csv.Error as error:
            raise InputError(f"{self._name}, line {index + 1}: {error}; mend its quotes") from None
        if len(row) > MAX_COLUMNS:
            raise InputError(
                f"{self._name}, line {index + 1}: it has {len(row):,} cells and the limit is {MAX_COLUMNS:,}; "
                "write a row for each sample"
            )
        return row

    def _join_quotes(self) -> set[int]:
        """A quoted cell that runs over several lines goes to the first of them. Returns the others."""
        lines, continued = self._lines, set()
        opened = re.compile(rf'(^|{re.escape(self._separator)}) *+"([^"]|"")*+$')
        for index in (index for index, line in enumerate(lines) if '"' in line):
            following = index
            while lines[index].count('"') % 2 and opened.search(lines[index]):
                if (following := following + 1) >= min(len(lines), index + LONGEST_QUOTE + 1):
                    raise InputError(
                        f"{self._name}, line {index + 1}: a quote is opened and never closed; mend its quotes"
                    )
                lines[index], lines[following] = f"{lines[index]} {lines[following]}", ""
                continued.add(following)
        return continued


def _split(line: str, separator: str) -> Row:
    """A line's cells, with quoted ones kept whole."""
    if separator == " ":
        plain = not ('"' in line or "(" in line or "[" in line)
        return line.split() if plain else [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
