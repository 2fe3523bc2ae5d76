"""Seconds from clock times and dates."""

import re

import numpy as np

from bayesid.arrays import Array
from bayesid.data.cells import BadCell, is_missing
from bayesid.errors import InputError

_TIME_OF_DAY = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d*)?)(?: ?([AaPp])[Mm])?")
_DAY_AND_MONTH = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})\b")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p", " %I:%M:%S.%f %p")
_REMEDY = 'mend it, or give its pattern, such as data.time_format = "%d/%m/%Y %H:%M:%S"'


def to_seconds(cells: Array, time_format: str | None) -> Array:
    """Seconds after the first cell. A stopwatch, which begins in hour 0, keeps its own zero."""
    if cells.dtype.kind in "Mm":
        return (cells - cells[0] if cells.dtype.kind == "M" else cells) / np.timedelta64(1, "s")
    texts = [" ".join(str(cell).split()) for cell in cells]
    if not time_format:
        texts = [re.sub(r"(?<=:\d\d),(?=\d)", ".", text) for text in texts]
        if _TIME_OF_DAY.fullmatch(texts[0]):
            return _times_of_day(texts)
    readings = [
        _read(texts, patterns) for patterns in ([[time_format]] if time_format else _candidates(texts[0]))
    ]
    absent = np.array([is_missing(text) for text in texts])
    faults = [np.isnan(seconds) & ~absent for seconds in readings]
    whole = [seconds for seconds, faulty in zip(readings, faults, strict=True) if not faulty.any()]
    if not whole:
        index = max(int(faulty.argmax()) for faulty in faults)
        raise BadCell(index, f"{texts[index][:40]!r} is not a time that can be read; {_REMEDY}")
    if not all(np.array_equal(whole[0], other, equal_nan=True) for other in whole[1:]):
        raise BadCell(
            0, f"'{texts[0]}' may have the day or the month first; {_REMEDY.removeprefix('mend it, or ')}"
        )
    return whole[0]


def _times_of_day(texts: list[str]) -> Array:
    whole, rest = np.full((2, len(texts)), np.nan)
    for index, text in enumerate(texts):
        if found := _TIME_OF_DAY.fullmatch(text):
            hours = int(found[1]) % 12 + 12 * (found[4] in "Pp") if found[4] else int(found[1])
            whole[index], rest[index] = 3600 * hours + 60 * int(found[2]), float(found[3])
        elif not is_missing(text):
            raise BadCell(index, f"{text[:40]!r} is not a time of day like the first row's; mend it")
    return whole + rest if whole[0] < 3600 else (whole - whole[0]) + (rest - rest[0])


def _candidates(example: str) -> list[list[str]]:
    """Each way of reading the dates, as the patterns that its rows may follow."""
    if found := _DAY_AND_MONTH.match(example):
        year = "%Y" if len(found[2]) == 4 else "%y"
        orders = [("%d", "%m", year)] + [("%m", "%d", year)] * (found[1] != ".")
        return [[found[1].join(order) + clock for clock in _CLOCKS] for order in orders]
    named_months = ("%d-%b-%Y", "%d %b %Y", "%d-%b-%y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y")
    return [["ISO8601", *(date + clock for date in named_months for clock in _CLOCKS)]]


def _read(texts: list[str], patterns: list[str]) -> Array:
    import pandas as pd

    moments = np.full(len(texts), np.datetime64("NaT", "ns"))
    for pattern in patterns:
        unread = np.flatnonzero(np.isnat(moments))
        try:
            read = pd.to_datetime(
                [texts[index] for index in unread], format=pattern, errors="coerce", utc=True
            )
            moments[unread] = read.tz_localize(None).as_unit("ns").to_numpy()
        except ValueError as error:
            raise InputError(
                f"the times cannot be read as {pattern}: {error}; check data.time_format"
            ) from None
    return (moments - moments[0]) / np.timedelta64(1, "s")
