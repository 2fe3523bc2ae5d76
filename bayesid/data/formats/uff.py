"""Universal files: the time histories in their data sets 58 and 58b."""

import functools
import re
from collections import Counter
from typing import Any

from bayesid.arrays import Array
from bayesid.data.contents import CAUTION, Column, Contents, Remark, Request, even_clock
from bayesid.data.limits import MAX_BYTES
from bayesid.data.names import shown
from bayesid.errors import InputError

# A delimiter and the number of a data set, each in six columns; and then not just a further number like those.
OPENING = re.compile(r"(\s*\n)? {4}-1 *\n[ \d]{5}\d(b.*| *)\n(?![ \d-]{5}\d *\n)")
GENERAL, TIME_RESPONSE = 0, 1  # types of function
UNKNOWN, TIME = (0, 1), 17  # types of abscissa
REAL = (2, 4)  # types of ordinate


def read(request: Request) -> Contents:
    from pyuff import UFF

    if request.path.stat().st_size > MAX_BYTES:
        raise InputError(f"{request.name} is over the limit of {MAX_BYTES:,} bytes; export fewer channels")
    file = UFF(str(request.path))
    kinds = [int(kind) for kind in file.get_set_types()]
    with request.path.open("rb") as raw:
        raw.seek(max(request.path.stat().st_size - 1000, 0))
        is_whole = raw.read().rstrip(b" \t\r\n\0\x1a").endswith(b"    -1")
    if 58 not in kinds:
        found = (
            f"has only the data sets {', '.join(map(str, dict.fromkeys(kinds)))}"
            if is_whole
            else "is cut short"
        )
        raise InputError(
            f"{request.name} is a universal file that {found}; export the time histories as data set 58"
        )
    headers = {
        number: file.read_sets(number, header_only=True) for number, kind in enumerate(kinds) if kind == 58
    }
    titles = Counter(_given(header["id1"]) for header in headers.values())
    columns = []
    for count, (number, header) in enumerate(headers.items(), 1):
        title = _given(header["id1"])
        name = title if title and titles[title] == 1 else f"channel {count}"
        columns.append(_column(file, number, header, name, request.name))
    remarks = (
        []
        if is_whole
        else [Remark(CAUTION, f"{request.name} is cut short, and its last data set is left out")]
    )
    return Contents(request.name, "a universal file", columns, remarks, has_channels=True)


def _given(text: str) -> str:
    return "" if text.strip() == "NONE" else text.strip()


def _column(file: Any, number: int, header: dict[str, Any], name: str, file_name: str) -> Column:
    aliases = tuple(filter(None, (_given(header[key]) for key in ("id1", "ordinate_axis_lab"))))
    kind, axis, rows = header["func_type"], header["abscissa_spec_data_type"], header["num_pts"]
    is_history = (
        header["ord_data_type"] in REAL and kind in (GENERAL, TIME_RESPONSE) and axis in (*UNKNOWN, TIME)
    )
    if not is_history:
        what = f"a function of type {kind} over an axis of type {axis}, such as a spectrum"
        return Column.faulty(name, f"is {what}; export the time history", aliases)

    @functools.cache
    def parts() -> tuple[Array, Array]:
        found = file.read_sets(number)
        if not rows <= len(found["data"]) <= rows + 6:  # the last line may be filled up
            raise InputError(
                f"{file_name}: '{shown(name)}' declares {rows:,} samples and has {len(found['data']):,}; save it again"
            )
        return found["x"][:rows], found["data"][:rows]

    unit = _given(header["abscissa_axis_units_lab"])
    clock = Column("time", rows, lambda: parts()[0], unit=unit)
    if header["abscissa_spacing"]:
        clock = even_clock(rows, header["abscissa_inc"], header["abscissa_min"], unit=unit)
    return Column(name, rows, lambda: parts()[1], aliases, _given(header["ordinate_axis_units_lab"]), clock)
