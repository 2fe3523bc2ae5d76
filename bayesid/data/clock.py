"""Dates, times of day and units of time: reading them as seconds, with the moment from which those count."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.cells import BadCell, is_missing

DAY = 86400.0


@dataclass(frozen=True)
class ClockPolicy:
    """The thresholds by which a file's times are interpreted, and two clocks are compared."""

    # Seconds. A time of day that falls back has passed midnight if that leaves a gap no longer than this.
    # A longer one may be rows out of order.
    longest_gap_over_midnight: float = 3600.0
    # Seconds. Times of day that begin below this, in hour 0, are a stopwatch's, and keep their own zero.
    stopwatch_below: float = 3600
    # Two clocks agree if their times differ by no more than this share of a step, since times are rounded.
    same_time: float = 0.05
    # `data.rate` is cautioned against if it is off the file's own rate by more than this share.
    same_rate: float = 1e-4
    # Off by this share or more, it may be in another unit, and the file's start time is no longer used.
    similar_rate: float = 0.05
    # An input's log reaches a time that is beyond its end by this share of a step, which is only rounding.
    log_slack: float = 1e-6


CLOCK = ClockPolicy()


TIME_OF_DAY = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d*)?)(?: ?([AaPp])[Mm])?")
DATE = re.compile(r"\d{4}([/.-])\d{1,2}\1\d{1,2}|\d{1,2}([/.-])(\d{1,2}|[A-Za-z]{3})\2(\d{4}|\d{2})")
_DAY_AND_MONTH = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})\b")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p", " %I:%M:%S.%f %p")
_REMEDY = 'give its pattern, such as data.time_format = "%d/%m/%Y %H:%M:%S"'


_UNITS = {
    1e-12: "ps|picoseconds?",
    1e-9: "ns|nsecs?|nanosec(ond)?s?",
    1e-6: "[uµμ]s|usecs?|microsec(ond)?s?",
    1e-3: "ms|msecs?|millisec(ond)?s?",
    1.0: "s|secs?|seconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    DAY: "d|days?",
    7 * DAY: "weeks?",
}


class Origin(NamedTuple):
    """The moment at which a file's times are zero."""

    moment: Fraction  # in seconds after 1970 began, which a float would round to a fraction of a microsecond
    has_zone: bool | None = False  # None where only a convention says that it is UTC
    has_date: bool = True
    is_default: bool = False  # then `offset` takes its place between two files, and is not added to it
    doubt: str = ""  # why it may be another moment, to follow the file's name

    def later(self, seconds: float) -> "Origin":
        """The origin that many seconds later."""
        return self._replace(moment=self.moment + Fraction(seconds))


MIDNIGHT = Origin(Fraction(0), has_date=False)  # from which times without a date count


def moment_of(date: np.datetime64) -> Fraction:
    """A date as an exact number of seconds after 1970 began."""
    whole = date.astype("datetime64[s]")
    return int(whole.astype(np.int64)) + Fraction(float((date - whole) / np.timedelta64(1, "s")))


def seconds_in(unit: str) -> float | None:
    """The seconds in a unit such as "ms" or "hours since 2024-01-01", if it is one of time with a fixed length."""
    return next((size for size, names in _UNITS.items() if re.match(rf"({names})\b", unit, re.I)), None)


def to_seconds(cells: Array, time_format: str | None) -> tuple[Array, Origin]:
    """Dates, times of day or durations as seconds after the first cell, with that cell's moment.

    A duration keeps its own zero, and so does a stopwatch, which begins in hour 0.
    """
    if cells.dtype.kind == "m":
        return _in_seconds(cells), MIDNIGHT
    if cells.dtype.kind == "M":
        moments = cells.astype("datetime64[D]") if np.datetime_data(cells.dtype)[0] in ("Y", "M") else cells
        others: list[Array] = []
    else:
        texts = [" ".join(str(cell).split()) for cell in cells]
        if not time_format:
            texts = [re.sub(r"(?<=:\d\d),(?=\d)", ".", text) for text in texts]
            if TIME_OF_DAY.fullmatch(texts[0]):
                return _times_of_day(texts)
        moments, *others = _moments(texts, time_format)
    seconds = _since_the_first(moments)
    # Programs give one of these days to a time of day that has none.
    has_date = str(moments[0])[:10] not in ("1970-01-01", "1900-01-01") or bool(np.nanmax(seconds) >= DAY)
    is_open = any(other[0] != moments[0] for other in others)
    doubt = "is taken to have the day before the month, since no time_format says" * is_open
    return seconds, Origin(moment_of(moments[0]), has_date=has_date, doubt=doubt)


def _in_seconds(spans: Array) -> Array:
    """NumPy's time spans as seconds."""
    if finest := {"fs": 1e15, "as": 1e18}.get(unit := np.datetime_data(spans.dtype)[0]):
        return spans / np.array(1, f"m8[{unit}]") / finest  # NumPy overflows on the way to seconds
    if unit in ("Y", "M"):
        raise BadCell(0, "months and years have no fixed length; give the times as dates or as numbers")
    return spans / np.timedelta64(1, "s")


def _since_the_first(moments: Array) -> Array:
    return _in_seconds(moments - moments[0])


def _moments(texts: list[str], time_format: str | None) -> list[Array]:
    """The dates in the texts, once for each way of reading all of them, such as day first and month first.

    All those readings have the same steps; where they would differ, the texts are refused.
    """
    if not time_format and re.fullmatch(r"\d{1,2}:\d\d(\.\d+)?", texts[0]):
        patterns = '"%M:%S.%f"' if "." in texts[0] else '"%H:%M" or "%M:%S"'
        raise BadCell(
            0, f"'{texts[0]}' has two parts, which may be hours or minutes; set data.time_format = {patterns}"
        )
    readings = [
        _read(texts, patterns) for patterns in ([[time_format]] if time_format else _candidates(texts[0]))
    ]
    absent = np.array([is_missing(text) for text in texts])
    faults = [np.isnat(moments) & ~absent for moments in readings]
    whole = [moments for moments, faulty in zip(readings, faults, strict=True) if not faulty.any()]
    if not whole:
        index = max(int(faulty.argmax()) for faulty in faults)
        raise BadCell(index, _why_unread(texts[index], texts[0] if index else "", time_format))
    first, *others = map(_since_the_first, whole)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise BadCell(0, f"'{texts[0]}' may have the day or the month first; {_REMEDY}")
    if not time_format and _jumps_by_years(texts, first):
        raise BadCell(0, f"'{texts[0]}' may have the year first; {_REMEDY}")
    return whole


def _jumps_by_years(texts: list[str], seconds: Array) -> bool:
    """Whether the times jump by a year between steps of less than a day.

    Rows that are hours apart do so at midnight, if 24/03/01 is taken to end in its year.
    """
    steps = np.diff(seconds)
    has_short_year = re.match(r"\d\d([/.-])\d\d\1\d\d\b", texts[0])
    return bool(has_short_year and (steps > 364 * DAY).any() and ((steps > 0) & (steps < DAY)).any())


def _why_unread(text: str, example: str, time_format: str | None) -> str:
    """The complaint about a date that cannot be read. `example` is the first row's, if that could be."""
    if re.sub(r"\d", "0", text) == re.sub(r"\d", "0", example):
        return f"{text[:40]!r} is not in the calendar, if it is read as '{example}' and the rows between are; mend it"
    if time_format:
        return f"{text[:40]!r} does not follow data.time_format = {time_format!r}; mend one or the other"
    if example:
        return f"{text[:40]!r} is not a date like the first row's, '{example}'; mend it, or list its line in data.skip"
    return f"{text[:40]!r} is neither a number nor a date in a known form; mend it, or {_REMEDY}"


def _times_of_day(texts: list[str]) -> tuple[Array, Origin]:
    """Seconds and their origin, from times such as 13:05:02.5 or 1:05:02 PM, which may pass midnight."""
    whole, rest = np.full((2, len(texts)), np.nan)
    for index, text in enumerate(texts):
        if found := TIME_OF_DAY.fullmatch(text):
            hours = int(found[1]) % 12 + 12 * (found[4] in "Pp") if found[4] else int(found[1])
            whole[index], rest[index] = 3600 * hours + 60 * int(found[2]), float(found[3].replace(",", "."))
        elif not is_missing(text):
            raise BadCell(index, f"{text[:40]!r} is not a time of day like the first row's; mend it")
    steps = np.diff(whole, prepend=whole[0])
    whole += DAY * np.cumsum((steps > -DAY) & (steps <= CLOCK.longest_gap_over_midnight - DAY))
    if whole[0] < CLOCK.stopwatch_below:
        return whole + rest, MIDNIGHT
    return (whole - whole[0]) + (rest - rest[0]), MIDNIGHT.later(whole[0]).later(rest[0])


def _candidates(example: str) -> list[list[str]]:
    """Each way of reading the dates, as the patterns that its rows may follow."""
    if found := _DAY_AND_MONTH.match(example):
        year = "%Y" if len(found[2]) == 4 else "%y"
        orders = [("%d", "%m", year)] + [("%m", "%d", year)] * (found[1] != ".")
        return [[found[1].join(order) + clock for clock in _CLOCKS] for order in orders]
    named_months = ("%d-%b-%Y", "%d %b %Y", "%d-%b-%y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y")
    return [["ISO8601", *(date + clock for date in named_months for clock in _CLOCKS)]]


def _raise_if_out_of_bounds(text: str, pattern: str) -> None:
    """Raise pandas' error for a date outside its range of years.

    pandas 2 takes such a date for a misspelt one, when it is told to pass over those.
    """
    import pandas as pd

    try:
        pd.to_datetime([text], format=pattern, utc=True)
    except pd.errors.OutOfBoundsDatetime:
        raise
    except ValueError:
        pass


def _read(texts: list[str], patterns: list[str]) -> Array:
    """Each text as a date in UTC, by the first pattern that fits it, or NaT if none does."""
    import pandas as pd

    moments = np.full(len(texts), np.datetime64("NaT", "ns"))
    for pattern in patterns:
        unread = np.flatnonzero(np.isnat(moments))
        try:
            read = pd.to_datetime(
                [texts[index] for index in unread], format=pattern, errors="coerce", utc=True
            )
            moments[unread] = read.tz_localize(None).as_unit("ns").to_numpy()
            if read.hasnans:
                _raise_if_out_of_bounds(texts[unread[read.isna().argmax()]], pattern)
        except pd.errors.OutOfBoundsDatetime:
            raise BadCell(0, "the dates pass the years 1678 to 2261; give the times as numbers") from None
        except (ValueError, re.error) as error:
            raise InputError(
                f"the times cannot be read as {pattern}: {error}; check data.time_format"
            ) from None
    return moments
