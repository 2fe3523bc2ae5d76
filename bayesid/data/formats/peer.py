"""PEER's strong-motion records: AT2, VT2 and DT2. The samples run along the lines, several to each."""

import re

import numpy as np

from bayesid.core.errors import InputError
from bayesid.data.contents import Column, Contents, Request, cut_short, even_clock
from bayesid.data.limits import check_row_count
from bayesid.data.names import shown

_STEP = r"(\d*\.?\d+(?:[Ee][+-]?\d+)?)"
# The present form of the line, and the earlier one.
SIZES = re.compile(
    rf"(?im)^ *(?:NPTS *= *(\d{{1,12}})[ ,]*DT *= *{_STEP}|(\d{{1,12}}) +{_STEP} +NPTS *, *DT).*$"
)
TITLE_LINES = 6
_TOUCHING = re.compile(r"(?<=[\d.])(?=[-+])")  # a sign may take the place of the space before a number


def read(lines: list[str], request: Request) -> Contents | None:
    """The one channel of a PEER record, with its clock. None for a table that only has such a line in its title."""
    last, found = next(
        ((i, m) for i, line in enumerate(lines[:TITLE_LINES]) if (m := SIZES.match(line))), (0, None)
    )
    if not found:
        return None
    rows, step = int(found[1] or found[3]), float(found[2] or found[4])
    check_row_count(rows, request.name)
    parts = []
    for number, line in enumerate(lines[last + 1 :], last + 2):
        try:
            parts.append(np.array(_TOUCHING.sub(" ", line).replace("D", "E").split(), float))
        except ValueError:
            if sum(map(len, parts)) >= rows:  # a closing remark
                break
            if not any(map(len, parts)):
                return None
            raise InputError(
                f"{request.name}, line {number}: {shown(line)!r} is not a row of numbers; mend it"
            ) from None
    values = np.concatenate([[], *parts])
    if values[rows:].any():  # the last line may be filled up with zeros
        if sum(map(bool, map(len, parts))) == rows:
            return None
        raise InputError(
            f"{request.name} declares NPTS = {rows:,} and has {len(values):,} values; mend one or the other"
        )
    values, unit = values[:rows], re.search(r"(?i)UNITS OF (\S+?)\.?(\s|$)", " ".join(lines[:last]))
    column = Column.of(
        "column 1",
        values,
        unit=unit[1].lower() if unit else "",
        clock=even_clock(len(values), step),
        part_of="",
    )
    remarks = [cut_short(request, len(values))] * (len(values) < rows)
    return Contents(request.name, "a PEER record", [column], remarks, has_channels=True)
