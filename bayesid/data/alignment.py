"""Aligning an input's log with its record, by the moments at which the two files begin.

A log is a second file that has an input at times of its own. Throughout, `own` are the log's times and `times`
are the record's.
"""

from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.clock import CLOCK, DAY, Origin, seconds_in
from bayesid.data.contents import CAUTION, NOTE
from bayesid.data.table import Table
from bayesid.data.times import Times, time_name, times_of


def aligned_times(log: Table, record: Table, times: Times) -> Array:
    """The log's times on the record's clock, in the study's unit. `times` are the record's.

    Where the files' origins cannot be compared, or an offset takes their place, the log keeps its own times.
    What had to be assumed is added to the log's remarks.
    """
    own, name = times_of(log, keeps_unit=False), time_name(log)
    has_offset, has_dates = name in log.settings.offset, own.are_dates or times.are_dates
    remedy = f"in the input's table, set offset.{name} to the record's time at which the input's is zero"
    if not (own.origin and times.origin) or _has_no_moment(own, times) or _has_no_moment(times, own):
        if has_dates and not has_offset:
            dated, other = (log, record) if own.are_dates else (record, log)
            raise InputError(
                f"{dated.name} has dates and {other.name} has not, so it is open how they line up; {remedy}"
            )
        says_when = all(one.origin or " since " in one.time_unit for one in (log, record))
        if says_when and log.time_unit != record.time_unit and not has_offset:
            text = f"the start times of {log.name} and {record.name} cannot be compared, so each keeps its own times"
            log.remark(CAUTION, f"{text}; {remedy}")
        return times_of(log).values
    lined_up = _shifted_times(_lag(log, own, record, times), log, own, record, times)
    is_default = own.origin.is_default or times.origin.is_default
    if is_default and has_offset:
        log.remark(NOTE, f"{log.name} is lined up by its offset, and not by its start time")
        return times_of(log).values
    if is_default and not has_dates and _own_times_are_meant(own.values, lined_up, record, times):
        text = (
            f"by their start times {log.name} would begin at t = {lined_up[0]:.10g} of {record.name}, "
            f"but it keeps its own times, from {own.values[0]:.10g}"
        )
        log.remark(CAUTION, f"{text}; {remedy}")
        return times_of(log).values
    if is_default:
        remedy += f", now {lined_up[0] - own.values[0]:.10g}"
    else:
        remedy = f"set offset.{name} in the input's table, which is added to the input's times"
    for doubt in () if has_offset else _doubts(log, own, record, times):
        log.remark(CAUTION, f"{doubt}; if that is wrong, {remedy}")
    return lined_up


def _has_no_moment(times: Times, other: Times) -> bool:
    """Whether `times` cannot be placed against the `other` file's origin.

    Elapsed times may be times of day beside dates, but a header's start time does not make them so.
    """
    return not (times.are_dates or _origin(times).has_date) and _origin(other).is_default


def _origin(times: Times) -> Origin:
    assert times.origin
    return times.origin


def _unit(table: Table, times: Times) -> float:
    """The seconds in one unit of the times as the file gives them."""
    return 1.0 if times.are_dates else seconds_in(table.time_unit) or 1.0


def _lag(log: Table, own: Times, record: Table, times: Times) -> float:
    """How many seconds later the log's zero is than the record's.

    Without a date, the files begin within half a day.
    """
    lag = float(_origin(own).moment - _origin(times).moment)
    if _origin(own).has_date and _origin(times).has_date:
        return lag
    between_first_rows = lag + _first_second(log, own) - _first_second(record, times)
    return lag - DAY * float(np.floor(between_first_rows / DAY + 0.5))


def _first_second(table: Table, times: Times) -> float:
    """How long after its origin a file begins, which for an epoch such as 1970 is far from zero."""
    if not _origin(times).is_default:
        return 0.0
    unscaled = table.settings.but(scale={}, offset={})
    first_row = replace(table, settings=unscaled, window=slice(0, 1), remarks=[])
    return float(times_of(first_row).values[0]) * _unit(table, times)


def _shifted_times(lag: float, log: Table, own: Times, record: Table, times: Times) -> Array:
    """The log's times, moved by `lag` seconds.

    A log without a scale of its own takes the record's unit and scale.
    """
    name, unit = time_name(log), _unit(record, times)
    if name in log.settings.scale:
        return own.values + record.in_units(time_name(record), np.array(lag / unit))
    shift = log.settings.offset.get(name, 0.0)
    as_the_records = (own.values - shift) * (_unit(log, own) / unit) + lag / unit
    return record.in_units(time_name(record), as_the_records) + shift


def _own_times_are_meant(own: Array, lined_up: Array, record: Table, times: Times) -> bool:
    """Whether the log should keep its own times, though the start times would move it.

    That is so where the record has been shifted to meet them, or a drive signal was saved on another day.
    """

    def meets_the_record(time: Array) -> bool:
        return bool(time[0] <= times.values[-1] and time[-1] >= times.values[0])

    if np.abs(own - lined_up).max() <= CLOCK.same_time * np.ptp(own) / len(own):
        return False
    is_shifted = time_name(record) in record.settings.offset
    return meets_the_record(own) and (is_shifted or not meets_the_record(lined_up))


def _doubts(log: Table, own: Times, record: Table, times: Times) -> list[str]:
    """What has been assumed about the two origins, in words for the user."""
    files = (log, own), (record, times)
    doubts = [f"{table.name} {_origin(one).doubt}" for table, one in files if _origin(one).doubt]
    if len({(_origin(one).doubt, _origin(one).moment // DAY) for _, one in files}) == 1 and own.are_dates:
        doubts = []  # the same date, whichever it is
    are_moments = all(one.are_dates or _origin(one).has_date for _, one in files)
    if are_moments and _origin(own).has_zone != _origin(times).has_zone:
        both = f"{log.name} and {record.name}"
        doubts.append(
            f"of {both}, only one has a time zone, so the other is taken to be in UTC"
            if _origin(own).has_zone or _origin(times).has_zone
            else f"neither of {both} names a time zone, and both are taken to be in UTC, as netCDF usually is"
        )
    span = np.ptp(own.values) / log.settings.scale.get(time_name(log), 1.0) * _unit(log, own)
    if span > DAY and _origin(own).has_date != _origin(times).has_date:
        doubts.append(
            f"of {log.name} and {record.name}, only one has dates, so they are taken to begin within half a day"
        )
    return doubts
