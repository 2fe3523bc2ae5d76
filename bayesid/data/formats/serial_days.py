"""A worksheet's dates and times, which it stores as days, with all the digits that they have.

The libraries round them to milliseconds, and give a time of day that passes 24 hours as a date in 1900.
"""

from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.clock import DAY

LONGEST_STOPWATCH = 10_000  # days; more are a date
ROUNDING = 1e-3  # of a step, by which a time may be moved to save digits
PRECISION = 2e-15  # relative, of a date that a spreadsheet has written with 15 digits


class Serial(NamedTuple):
    """A cell that is formatted as a date or a time."""

    days: float
    rounded: date | time | timedelta  # as a library gives it


def restore_times(rows: list[list[Any]]) -> None:
    """Turn each `Serial` into a date, a time of day or a duration, by the others of its column."""
    columns: dict[int, list[list[Any]]] = {}
    for row in rows:
        for place in (place for place, cell in enumerate(row) if isinstance(cell, Serial)):
            columns.setdefault(place, []).append(row)
    for place, own in columns.items():
        days = np.array([row[place].days for row in own], float)
        digits, has_times_of_day = _digits(days), any(isinstance(row[place].rounded, time) for row in own)
        for row in own:
            row[place] = _restored(row[place], digits, has_times_of_day)


def _digits(days: Array) -> int:
    """How many decimals of a second to keep: the fewest, from 3 to 6, that keep the steps.

    Further ones are the rounding of the days.
    """
    seconds, steps = days % 1 * DAY, np.diff(np.unique(days)) * DAY
    within = np.maximum(ROUNDING * (np.median(steps) if len(steps) else DAY), PRECISION * DAY * np.abs(days))
    return next((n for n in (3, 4, 5) if (np.abs(seconds.round(n) - seconds) <= within).all()), 6)


def _restored(cell: Serial, digits: int, has_times_of_day: bool) -> date | time | timedelta:
    """One cell as a date, a time of day or a duration, with that many decimals of a second."""
    whole, part = divmod(cell.days, 1)
    elapsed = timedelta(whole, round(part * DAY, digits))
    if isinstance(cell.rounded, time):
        return (datetime.min + elapsed).time()
    if isinstance(cell.rounded, timedelta) or (has_times_of_day and 0 <= cell.days < LONGEST_STOPWATCH):
        return elapsed
    if digits > 3:
        midnight = datetime.combine(cell.rounded, time())
        # The library may have rounded up to the next day.
        return midnight + elapsed - timedelta(round((elapsed - (cell.rounded - midnight)) / timedelta(1)))
    return cell.rounded
