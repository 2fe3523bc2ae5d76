"""Universal files: the time histories in their data sets 58 and 58b.

A data set lies between two lines of -1. That of a function has its number, eleven lines of fixed columns, and values.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.encoding import decode
from bayesid.core.errors import InputError
from bayesid.data.contents import CAUTION, NOTE, Column, Contents, Remark, Request, even_clock
from bayesid.data.limits import MAX_BYTES
from bayesid.data.names import shown

# A delimiter and the number of a data set, each in six columns; and then not just a further number like those.
OPENING = re.compile(r"(\s*\n)? {4}-1 *\n[ \d]{5}\d(b.*| *)\n(?![ \d-]{5}\d *\n)")
GENERAL, TIME_RESPONSE = 0, 1  # types of function
UNKNOWN, TIME = (0, 1), 17  # types of abscissa
SINGLE, DOUBLE = 2, 4  # the real types of ordinate
DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")  # by their codes, whose sign is the sense
MOST_FILLERS = 6  # with which the last line may be filled up

_END = rb" *(?:\r*\n|\r|\Z)"
_DELIMITER = re.compile(rb"    -1(?<![^\r\n]    -1)" + _END)
_AFTER_BINARY = re.compile(rb"    -1" + _END)  # which need not begin a line
_HEADER = re.compile(rb"(?:[^\r\n]*(?:\r*\n|\r)){12}")


def read(request: Request) -> Contents:
    """The functions in a universal file, each as a channel."""
    if request.path.stat().st_size > MAX_BYTES:
        raise InputError(f"{request.name} is over the limit of {MAX_BYTES:,} bytes; export fewer channels")
    content = request.path.read_bytes().rstrip(b" \t\r\n\0\x1a")
    sets = list(_data_sets(content))
    is_whole = bool(sets) and not content[sets[-1].stop :].removeprefix(b"    -1")
    kinds = [decode(content[one.start : one.start + 6]).strip() for one in sets]
    if "58" not in kinds:
        listed = ", ".join(map(shown, dict.fromkeys(kinds)))
        found = f"has only the data sets {listed}" if is_whole else "is cut short"
        raise InputError(
            f"{request.name} is a universal file that {found}; export the time histories as data set 58"
        )
    functions = [
        _Function(memoryview(content)[one], request.name)
        for one, kind in zip(sets, kinds, strict=True)
        if kind == "58"
    ]
    cut = Remark(CAUTION, f"{request.name} is cut short, and its last data set is left out")
    columns = list(_named_columns(functions))
    return Contents(request.name, "a universal file", columns, [cut] * (not is_whole), has_channels=True)


def _data_sets(content: bytes) -> Iterator[slice]:
    """Where each complete data set lies, from its number to its closing delimiter."""
    place = 0
    while opening := _DELIMITER.search(content, place):
        start = opening.end()
        header = _HEADER.match(content, start) if content[start + 6 : start + 7] in (b"b", b"B") else None
        closing = _AFTER_BINARY.search(content, header.end()) if header else _DELIMITER.search(content, start)
        if not closing:
            return
        yield slice(start, closing.start())
        place = closing.end()


class _Function:
    """One data set 58: a function at one degree of freedom, such as a channel's time history."""

    def __init__(self, content: memoryview, file: str) -> None:
        if not (header := _HEADER.match(content)):
            raise InputError(f"{file} has a data set 58 without its eleven lines of header; save it again")
        self._lines = [decode(line) for line in re.split(rb"\r*\n|\r", header[0])]
        self._body, self._file = content[header.end() :], file
        self.title, self.label, self.entity = (
            self._text(1, 0, 80),
            self._text(9, 25, 46),
            self._text(6, 30, 41),
        )
        node, self.direction = self._integer(6, 41, 51), self._integer(6, 51, 55)
        axis = DIRECTIONS[abs(self.direction)] if abs(self.direction) < len(DIRECTIONS) else ""
        self.dof = f"{node}{'-' if self.direction < 0 else '+'}{axis}" if axis else ""
        self._precision, self._rows, self._is_even = (self._integer(7, at, at + 10) for at in (0, 10, 20))

    def _text(self, line: int, start: int, stop: int) -> str:
        """A field of the header, by its line and its columns. The format writes NONE for an empty one."""
        text = self._lines[line][start:stop].strip()
        return "" if text == "NONE" else text

    def _integer(self, line: int, start: int, stop: int) -> int:
        return int(self._text(line, start, stop) or 0)

    def column(self, name: str) -> Column:
        """The function as a column with its clock, or a faulty one if it is no real time history."""
        kind, axis = self._integer(6, 0, 5), self._integer(8, 0, 10)
        is_real = self._precision in (SINGLE, DOUBLE)
        if not (is_real and kind in (GENERAL, TIME_RESPONSE) and axis in (*UNKNOWN, TIME)):
            what = f"a function of type {kind} over an axis of type {axis}, such as a spectrum"
            return Column.faulty(name, f"is {what}; export the time history")
        samples, unit = functools.cache(lambda: self._samples(name)), self._text(8, 46, 80)
        clock = Column("time", self._rows, lambda: samples()[:, 0], unit=unit)
        if self._is_even:
            start, step = (
                float(self._text(7, at, at + 13).upper().replace("D", "E") or 0) for at in (30, 43)
            )
            clock = even_clock(self._rows, step, start, unit=unit)
        sense = (
            f"'{shown(name)}' points along −{self.dof.rpartition('-')[2]}, and its values are as the file has "
            "them; a data.scale of -1 turns it round"
        )
        remarks = (Remark(NOTE, sense),) * bool(self.dof and self.direction < 0)
        return Column(
            name, self._rows, lambda: samples()[:, -1], (), self._text(9, 46, 80), clock, remarks=remarks
        )

    def _samples(self, name: str) -> Array:
        """The values, with a row for each sample, which has its time first unless the steps are even."""
        samples = self._unpacked() if self._text(0, 6, 7) else self._parsed()
        if not self._rows <= len(samples) <= self._rows + MOST_FILLERS:
            raise InputError(
                f"{self._file}: '{shown(name)}' declares {self._rows:,} samples and has {len(samples):,}; "
                "save it again"
            )
        return np.column_stack(
            [samples[part][: self._rows].astype(float) for part in samples.dtype.names or ()]
        )

    def _unpacked(self) -> Array:
        """The samples of a binary data set, 58b.

        The format has uneven times in single precision, but some programs give them that of the values.
        """
        order, size = "<" if self._integer(0, 7, 13) == 1 else ">", 8 if self._precision == DOUBLE else 4
        time = size if len(self._body) >= 2 * size * self._rows else 4
        sample = np.dtype([("", f"{order}f{own}") for own in [time] * (not self._is_even) + [size]])
        return np.frombuffer(self._body, sample, len(self._body) // sample.itemsize)

    def _parsed(self) -> Array:
        """The samples of a text data set, cut into fields of fixed width and not yet converted."""
        widths = [13] * (not self._is_even) + [20 if self._precision == DOUBLE else 13]
        sample = np.dtype([("", f"S{width}") for width in widths])
        lines = map(bytes.rstrip, bytes(self._body).upper().replace(b"D", b"E").splitlines())
        return np.frombuffer(b"".join(line + b" " * (-len(line) % sample.itemsize) for line in lines), sample)


def _named_columns(functions: list[_Function]) -> Iterator[Column]:
    """The functions as columns, each under a name that no other has.

    That is its title, or else its node and direction, or those after its component, or its number.
    """
    choices = [
        list(dict.fromkeys([one.title, one.dof, one.dof and one.entity and f"{one.entity}:{one.dof}"]))
        for one in functions
    ]
    uses = Counter(name for own in choices for name in own)
    titles = Counter(one.title for one in functions)
    for number, (function, own) in enumerate(zip(functions, choices, strict=True), 1):
        has_title = bool(function.title) and titles[function.title] == 1
        names = [function.title] * has_title + [name for name in own[1:] if name and uses[name] == 1]
        names += [f"channel {number}"] * (not has_title)
        aliases = (*names[::-1], *filter(None, [function.label]))  # `inspect` shows the last that is unique
        yield replace(function.column(names[0]), aliases=aliases)
