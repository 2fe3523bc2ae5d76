"""Selecting the columns that a study reads from all that a file holds, and finding their common clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, nearest
from bayesid.core.settings import FileSettings
from bayesid.data.clock import CLOCK, seconds_in
from bayesid.data.contents import CAUTION, DOUBT, NOTE, Column, Contents, Remark
from bayesid.data.limits import check_row_count
from bayesid.data.names import Headers, MissingColumn, candidates, in_the_file, locate, name_columns, shown
from bayesid.data.table import Table

CLOCK_NAMES = ("t", "time", "Time")  # any of which, as `data.time`, may stand for a file's own clock


def select_columns(contents: Contents, wanted: Sequence[str], settings: FileSettings) -> Table:
    """The table of the `wanted` columns. They must exist, be readable, and share their length and times.

    A doubt about the file is raised here, unless it concerns a row outside `data.rows`.

    `wanted` has the study's names, and starts with the time column if there is one.
    """
    if settings.skip and contents.lines is None:
        raise InputError(
            f"data.skip lists lines, and {contents.name} has none; choose its rows with data.rows"
        )
    sources = dict(zip(wanted, in_the_file(wanted, settings), strict=True))
    if settings.time and _means_the_clock(sources[settings.time], contents, settings):
        del sources[settings.time]
    columns, remarks = named_columns(contents, list(sources.values()), settings, settings.time in sources)
    names = [column.names for column in columns]
    try:
        places = locate(list(sources.values()), names, contents.name)
    except MissingColumn as error:
        lacking = next(column for column, source in sources.items() if source == error.column)
        raise MissingColumn(f"{error}{_unreadable_hint(columns)}", lacking) from None
    _check_keys(settings, [*wanted, settings.time or "t"], names, set(places.values()), contents.name)
    chosen = {column: columns[places[source]] for column, source in sources.items()}
    for column in chosen.values():
        _check_readable(column, contents.name)
    rows = _common_length(chosen, settings, contents.name)
    cells = {name: column.read()[:rows] for name, column in chosen.items()}
    clock = (
        None
        if settings.time in chosen
        else _common_clock(chosen or _first_with_a_clock(columns), settings, contents.name)
    )
    if settings.time and settings.time not in chosen and not clock:
        raise InputError(
            f"{contents.name} has no times for {', '.join(chosen)}; give data.rate in place of data.time"
        )
    rows = rows if chosen or not clock else clock.rows
    remarks += [remark for one in (*chosen.values(), clock) if one for remark in one.remarks]
    unused_times = {*candidates("time", names)} - {*places.values()}
    if clock and contents.has_channels and not (settings.time or settings.rate) and unused_times:
        text = f'{contents.name} has a channel of times, but its clock is used; set data.time = "time" or "t"'
        remarks.append(Remark(CAUTION, text))
    for level, text, row in (remarks := [*contents.remarks, *remarks]):
        if level == DOUBT and (row is None or not settings.rows or row in range(*settings.rows)):
            raise InputError(text)
    time = chosen.get(settings.time or "") or clock or Column.faulty("", "")
    return Table(
        contents.name,
        cells,
        np.arange(rows) if contents.lines is None else contents.lines[:rows],
        settings.but(decimal=settings.decimal or contents.decimal),
        contents.line_word,
        contents.point_is_doubtful,
        clock and Column.of("time", clock.read()[:rows]),
        time.unit,
        [remark for remark in dict.fromkeys(remarks) if remark.level != DOUBT],
        time.origin,
    )


def named_columns(
    contents: Contents, wanted: Sequence[str], settings: FileSettings, timed: bool
) -> tuple[list[Column], list[Remark]]:
    """The columns, with the names of `data.columns`, or with guessed ones where they have none.

    A guess comes with a note. `timed` says that the first of `wanted` is a column of times.
    """
    columns = contents.columns
    if settings.columns and not timed:  # the file's own clock is no channel, though it may be listed
        settings = settings.but(
            columns=[name for name in settings.columns if name != settings.time or not wanted]
        )
    unnamed = _to_be_named(contents, wanted, settings.columns or [])
    if not unnamed or not (wanted or settings.columns):
        return columns, []
    given = name_columns(len(unnamed), wanted, settings, contents.name, timed)
    renamed = {old: replace(old, name=name, aliases=()) for old, name in zip(unnamed, given, strict=True)}
    guess = Remark(NOTE, f"it names no columns, so they are taken to be {', '.join(given)}")
    others = [column for column in columns if column not in renamed and column.name not in given]
    return [*renamed.values(), *others], [] if settings.columns else [guess]


def _to_be_named(contents: Contents, wanted: Sequence[str], given: Sequence[str]) -> list[Column]:
    """The columns that take the `given` names, or guessed ones: channels, a matrix's columns, or all vectors."""
    columns = contents.columns
    headers = Headers([column.names for column in columns])
    found = sum(bool(headers.candidates(column)) for column in wanted)
    is_lacking, channels = found < len(wanted), [column for column in columns if column.clock]
    if given and contents.has_channels:
        return channels if channels and len(given) != len(columns) else columns
    if given and channels and (is_lacking or len(given) == len(channels)):
        return channels
    parts = [column for column in columns if column.part_of is not None]
    # A small matrix beside longer vectors is no record.
    is_the_record = len({part.part_of for part in parts}) == 1 and parts[0].rows >= max(
        one.rows for one in columns
    )
    if is_the_record and (not found or (given and is_lacking)):
        return parts
    return [column for column in columns if column.rows > 1] if given and not found else []


def _means_the_clock(name: str, contents: Contents, settings: FileSettings) -> bool:
    """Whether `data.time = name` stands for the file's own clock.

    It does not if a column has that name. But a column `T` does not count: it is more likely a temperature.
    """
    clocks = {column.clock.name for column in contents.columns if column.clock}
    names = [
        [own for own in column.names if own[:2].strip(" _([") != "T"] or [""] for column in contents.columns
    ]
    is_listed = name in (settings.columns or ()) and len(settings.columns or ()) == len(names)
    return bool(clocks) and name in (*CLOCK_NAMES, *clocks) and not (is_listed or candidates(name, names))


def _first_with_a_clock(columns: Sequence[Column]) -> dict[str, Column]:
    """The first channel that has a clock, by its name. It gives the times where only those are wanted."""
    return next(({column.name: column} for column in columns if column.clock), {})


def _unreadable_hint(columns: Sequence[Column]) -> str:
    """A sentence on the first unreadable variable, if any, since a missing column may be within it."""
    faulty = [column for column in columns if column.fault]
    return f". '{shown(faulty[0].name)}' {faulty[0].fault}" if faulty else ""


def _check_readable(column: Column, file: str) -> None:
    if column.fault:
        raise InputError(f"{file}: '{shown(column.name)}' {column.fault}")
    check_row_count(column.rows, file)


def _check_keys(
    settings: FileSettings, read: Sequence[str], names: Sequence[Sequence[str]], used: set[int], file: str
) -> None:
    """Refuse a key of `data.rename`, `data.scale` or `data.offset` that applies to no column.

    A mistyped name would leave its column as it is, without a word.
    """
    for old, new in settings.rename.items():
        if new not in read and not candidates(old, names):
            hint = nearest(old, [shown(own[0]) for own in names[:500]])
            raise InputError(f"data.rename: {file} has no column '{old}'; {hint}")
    for key in ("scale", "offset"):
        for name in getattr(settings, key).keys() - read:
            if not (found := candidates(in_the_file([name], settings)[0], names)) or used.intersection(found):
                raise InputError(
                    f"data.{key}.{name}: the study reads no column '{name}', and this table goes by its names; "
                    + nearest(name, read)
                )


def _common_length(chosen: dict[str, Column], settings: FileSettings, file: str) -> int:
    """The number of rows to read. Columns may differ in length only if `data.rows` lies within the shortest."""
    shortest = min(lengths := {column.rows for column in chosen.values()} or {0})
    if len(lengths) > 1 and not (settings.rows and settings.rows[1] <= shortest):
        sizes = ", ".join(f"'{name}' has {column.rows}" for name, column in chosen.items())
        raise InputError(
            f"{file}: the columns differ in length ({sizes}); if they begin together at one rate, set data.rows = "
            f"[0, {shortest}], and give an input at another rate a table in [data.inputs]"
        )
    if chosen and not shortest:
        raise InputError(f"{file} has no rows in '{next(iter(chosen))}'; check that it is the right file")
    return shortest


def _common_clock(chosen: dict[str, Column], settings: FileSettings, file: str) -> Column | None:
    """The clock that the chosen columns share, or None if they have none. Clocks that disagree are refused."""
    clocks = {name: column.clock for name, column in chosen.items() if column.clock}
    if settings.rate:
        clocks = {name: clock for name, clock in clocks.items() if not clock.fault}
    for clock in clocks.values():
        _check_readable(clock, file)
    if not clocks:
        return None
    (name, first), *others = clocks.items()
    times = first.read()
    for other, clock in others:
        if clock is first or _agree(times, clock.read() + (lag := _lag(first, clock))):
            continue
        if not (clock.origin and clock.origin.is_default and _agree(times, clock.read())):
            raise InputError(
                f"{file}: '{name}' and '{other}' were not sampled at the same times; give an input a table in "
                "[data.inputs], with the same file, and read a measurement in a [[data]] table of its own"
            )
        if abs(lag) > _step(times):  # less is the turn of each channel at one converter
            text = (
                f"{file}: by their start times '{other}' is {lag:g} later than '{name}', but they are read row "
                "by row; if that is wrong, give an input a table in [data.inputs], with the same file"
            )
            first = replace(first, remarks=(*first.remarks, Remark(CAUTION, text)))
    return _clock_given_rate(first, times, settings.rate, file) if settings.rate else first


def _clock_given_rate(clock: Column, times: Array, rate: float, file: str) -> Column:
    """The file's clock where `data.rate` overrides it, with its origin moved and a caution if the rates differ.

    The rows then count from zero. A rate far from the clock's may be in another unit than its origin needs.
    """
    if len(times) < 2 or times.dtype.kind != "f":
        return replace(clock, origin=None)
    own, origin = (len(times) - 1) / (times[-1] - times[0] or np.nan), None
    if clock.origin and abs(own / rate - 1) < CLOCK.similar_rate:
        origin = clock.origin.later(times[0] * (seconds_in(clock.unit) or 1))._replace(is_default=True)
    if abs(own / rate - 1) > CLOCK.same_rate:
        text = f"data.rate is {rate:g}, but the clock of {file} gives {own:g}; remove it to use that"
        clock = replace(clock, remarks=(Remark(CAUTION, text),))
    return replace(clock, origin=origin)


def _lag(first: Column, second: Column) -> float:
    """How much later the second clock's zero is than the first's, in the unit of the first."""
    if first.origin is None or second.origin is None:
        return 0.0
    return float(second.origin.moment - first.origin.moment) / (seconds_in(first.unit) or 1)


def _step(times: Array) -> float:
    """The mean step between the times."""
    return float(abs(times[-1] - times[0]) / max(len(times) - 1, 1))


def _agree(first: Array, second: Array) -> bool:
    """Whether two clocks give the same times, to a small share of a step, in the rows that both have."""
    rows = min(len(first), len(second))
    within = CLOCK.same_time * _step(first[:rows])
    return bool(np.allclose(first[:rows], second[:rows], rtol=0, atol=within, equal_nan=True))
