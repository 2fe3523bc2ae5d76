"""The time of each row: from a column, from a rate, or from the file's own clock."""

import re
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located
from bayesid.data.cells import BadCell, is_missing, looks_numeric
from bayesid.data.clock import DAY, Origin, seconds_in, to_seconds
from bayesid.data.contents import CAUTION, NOTE, UTC
from bayesid.data.names import quoted, shown
from bayesid.data.table import Table

# The numbers that the days from 1982 to 2064 have.
_SERIAL_DAYS = {"a spreadsheet's serial days": (30_000, 60_000), "MATLAB's date numbers": (723_960, 753_960)}
_DIGITS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Times(NamedTuple):
    """The times of a table's rows, and the moment from which they count."""

    values: Array  # in the study's units
    origin: Origin | None = None  # if the file says
    are_dates: bool = False  # then that moment is only its first row's


def time_name(table: Table) -> str:
    """The name by which `data.scale` and `data.offset` know the time."""
    return table.settings.time or "t"


def times_of(table: Table, keeps_unit: bool = True) -> Times:
    """The times of a table's rows in the study's units. Missing times, and times that go backwards, are refused.

    `keeps_unit` is false for times that will be converted to another file's unit, and so need no caution about
    their own.
    """
    with located("data.time") if table.settings.time else nullcontext():
        times = _as_written(table)
    has_unit = table.time_unit and (table.clock or " since " in table.time_unit) and not table.settings.rate
    if keeps_unit and has_unit and seconds_in(table.time_unit) != 1:
        _warn_of_unit(
            table,
            f"are in {shown(table.time_unit)}, and are used so",
            f"for another unit set {_scale_key(table)}",
        )
    values = times.values
    if time_name(table) not in table.cells or table.settings.time:
        values = table.in_units(time_name(table), values)
    table.refuse(np.isnan(values), "the time is missing; fill it in, or delete the row")
    if (backwards := np.diff(values, prepend=-np.inf) < 0).any():
        raise table.fault(row := int(backwards.argmax()), _why_backwards(table, times, row))
    return times._replace(values=values)


def _as_written(table: Table) -> Times:
    """The times before any scale and offset: from `data.rate`, the file's clock, or the column `data.time`."""
    settings = table.settings
    if settings.rate and settings.time:
        raise InputError("both data.time and data.rate are given; remove one of them")
    if settings.rate:
        return Times((table.first_row + np.arange(len(table))) / settings.rate, table.origin)
    if table.clock:
        return Times(table.clock.read()[table.window].astype(float), table.origin)
    if not settings.time:
        raise InputError(
            f'{table.name} has no clock of its own, so [data] needs time = "COLUMN" or rate = ROWS_PER_UNIT_TIME'
        )
    cells = table.cells[settings.time]
    first = next((str(cell) for cell in cells[table.window] if not is_missing(str(cell))), "0")
    if (
        settings.time_format
        or cells.dtype.kind in "Mm"
        or (_looks_like_a_date(first) and not looks_numeric(first))
    ):
        return _from_dates(table, cells)
    values = table.numbers(settings.time)
    if not table.origin:
        _check_for_numeric_dates(table, values)
    return Times(values, table.origin)


def _looks_like_a_date(cell: str) -> bool:
    """Whether a cell looks like a date or a time of day. A number with a unit, such as 0.5s, does not."""
    return bool(
        re.search(r"\d[-/:]\w|\d\.\w+\.\d|\d\.? [A-Za-z]{3,9}\.? \d|[A-Za-z]{3} \d+,? \d", cell[:200])
    )


def _from_dates(table: Table, cells: Array) -> Times:
    """The times of a column of dates, as seconds after the file's first row, whichever rows are chosen."""
    if is_missing(str(cells[0])) or str(cells[0]) == "NaT":
        raise InputError(f"{table.name}: the first row has no time, and the others count from it; fill it in")
    dates = np.concatenate([cells[:1], cells[table.window]])
    if dates.dtype.kind == "f":  # digits such as 20240301
        dates = np.array([f"{date:.0f}" for date in dates])
    try:
        seconds, origin = to_seconds(dates, table.settings.time_format)
    except BadCell as error:
        raise table.fault(max(error.index - 1, 0), str(error)) from None
    if origin.moment and not table.settings.by:
        table.remark(NOTE, f"time is counted in seconds from {shown(str(cells[0]))}")
    elif origin.moment:
        table.remark(NOTE, "time is counted in seconds from each record's first row")
    has_zone = bool(
        table.time_unit == UTC
        or re.search(r"%[zZ]", table.settings.time_format or "")
        or re.search(r":\d\d\S* ?(Z|UTC|[+-]\d\d:?\d*)$", str(cells[0]).strip())
    )
    return Times(seconds[1:], origin._replace(has_zone=has_zone), cells.dtype.kind != "m")


def _check_for_numeric_dates(table: Table, values: Array) -> None:
    """Caution against times that look like dates written as numbers: serial days, or digits such as 20240301.

    Digits are refused where reading them as numbers would distort the steps.
    """
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for kind, (earliest, latest) in _SERIAL_DAYS.items():
        if earliest < low <= high < latest and not table.settings.offset.get(time_name(table)):
            _warn_of_unit(
                table,
                f"look like {kind}, and are used as they are",
                f"for seconds set {_scale_key(table)} = 86400",
            )
    pattern = _DIGITS.get(len(f"{low:.0f}"))
    if pattern and f"{low:.0f}"[:2] in ("19", "20") and low < high and not (values % 1).any():
        try:
            seconds = to_seconds(np.array([f"{value:.0f}" for value in values[:5000]]), pattern)[0]
        except BadCell:
            return
        remedy = f'set data.time_format = "{pattern}"'
        is_even = np.allclose(
            seconds * (values[: len(seconds)][-1] - low), (values[: len(seconds)] - low) * seconds[-1]
        )
        if not is_even and time_name(table) not in table.settings.scale:
            raise table.fault(
                0, f"{low:.0f} looks like a date; if so, {remedy}, and if not, {_scale_key(table)} = 1"
            )
        _warn_of_unit(table, "look like dates, and are used as numbers", remedy)


def _warn_of_unit(table: Table, finding: str, remedy: str) -> None:
    """Add a caution about the unit of the times, unless `data.scale` shows that the user has seen to it."""
    if time_name(table) not in table.settings.scale:
        file = table.name.rpartition(f", {table.settings.by} ")[0] or table.name
        table.remark(
            CAUTION, f"the times of {file} {finding}; {remedy}, or to keep them {_scale_key(table)} = 1"
        )


def _scale_key(table: Table) -> str:
    """The key that scales the time, as a study file spells it."""
    name = time_name(table)
    return f"data.scale.{name if name.isidentifier() else quoted(name)}"


def _why_backwards(table: Table, times: Times, row: int) -> str:
    """The complaint about a time that goes backwards, with the remedy for its likeliest cause."""
    cells = table.cells.get(time_name(table)) if table.settings.time else None
    before, after = (times.values if cells is None else cells[table.window])[row - 1 : row + 1]
    found = f"time goes backwards, from {shown(str(before))} to {shown(str(after))}"
    step = times.values[row - 1] - times.values[row]
    if table.settings.scale.get(time_name(table), 1) < 0:
        return "data.scale turns the time backwards; give a factor above zero"
    if times.are_dates and step > DAY / 4 and times.origin and not times.origin.has_date:
        return f"{found}; if that is the next day, put a column of dates just before this one"
    if times.are_dates and 1800 < step <= 3600:
        return f"{found}; if summer time ended there, write the times in UTC or with their offsets, or give data.rate"
    if row == 1 or row == len(table) - 1:
        line = table.lines[table.window][0 if row == 1 else row]
        if table.line_word == "line":
            return f"{found}; sort the rows, or if line {line} is no sample, list it in data.skip"
    return f"{found}; sort the rows, choose a stretch with data.rows, or split them by data.by"
