"""The times of an input's log on the clock of its record."""

import numpy as np

from bayesid.arrays import Array
from bayesid.data.clock import DAY, MIDNIGHT
from bayesid.data.contents import CAUTION
from bayesid.data.table import Table
from bayesid.data.times import Times, time_name, times_of
from bayesid.errors import InputError


def on_the_records_clock(log: Table, record: Table, times: Times) -> Array:
    """Dates count from each file's own first row, so their difference has to be put back."""
    own = times_of(log)
    name, settings = time_name(log), log.settings
    if own.origin is None or times.origin is None:
        if (own.are_dates or times.are_dates) and name not in settings.offset:
            dated, other = (log, record) if own.are_dates else (record, log)
            raise InputError(
                f"{dated.name} has dates and {other.name} has not, so it is open how they line up; in the input's "
                f"table, set offset.{name} to the record's time at which the input's is zero"
            )
        return own.values
    if {own.has_zone, times.has_zone} == {True, False}:
        text = (
            f"of {log.name} and {record.name}, only one has a time zone, so the other is taken to be in UTC"
        )
        log.remark(CAUTION, f"{text}; if it is not, set offset.{name} in the input's table")
    lag = float((own.origin - times.origin) / np.timedelta64(1, "s"))
    if min(abs(own.origin - MIDNIGHT), abs(times.origin - MIDNIGHT)) < np.timedelta64(1, "D"):  # no date
        lag = (lag + DAY / 2) % DAY - DAY / 2
    if name in settings.scale:
        return own.values + record.in_units(time_name(record), np.array(lag))
    shift = settings.offset.get(name, 0.0)
    return record.in_units(time_name(record), own.values - shift + lag) + shift
