"""A measured input, from the record's own rows or from a log with times of its own."""

from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import MeasuredInput
from bayesid.data.alignment import aligned_times
from bayesid.data.clock import CLOCK
from bayesid.data.contents import CAUTION, NOTE
from bayesid.data.interpolation import HALF_WIDTH, Samples, at_times, check_even_spacing
from bayesid.data.table import Table
from bayesid.data.times import Times

SIZEABLE_JUMP = 0.2  # of an input's range; smaller steps may be only a converter's resolution
SIZEABLE_SWING = 0.3  # of an input's range, which a cubic through even rows does not reach


def input_values(table: Table, source: MeasuredInput, time: Array, start: float) -> Array:
    """The checked values of an input that is needed at every moment from `start` on.

    Gaps and contradictory rows are refused, and so are uneven times for a band-limited input.
    """
    values = table.measurements(source.column)
    table.refuse(
        _gaps(source, values, time, start),
        f"the input '{source.column}' has a gap; fill it, or cut data.rows",
    )
    table.refuse(
        _contradictions(source, values, time),
        "the time repeats with another input; merge the rows, or give data.rate if the times were rounded",
    )
    if source.between == "bandlimited":
        check_even_spacing(np.unique(time))
    if source.between == "cubic" and _is_a_staircase(values):
        table.remark(
            CAUTION,
            f"the input '{source.column}' moves in steps, which a cubic takes half a row early; if each value "
            'lasts until the next row, set between = "hold" in model.inputs, and otherwise "linear"',
        )
    elif source.between == "cubic" and (swing := _swing(time, values)):
        table.remark(
            CAUTION,
            f"a cubic through the uneven rows of the input '{source.column}' swings to {swing:.3g}, far beyond its "
            'values; for straight lines, set between = "linear" in model.inputs',
        )
    return values


def is_known_throughout(source: MeasuredInput, values: Array, time: Array, start: float) -> bool:
    """Whether the rows give an input one value at every moment from `start` on."""
    if start < time[0] and source.between != "since":
        return False
    return not (_gaps(source, values, time, start) | _contradictions(source, values, time)).any()


def _gaps(source: MeasuredInput, values: Array, time: Array, start: float) -> Array:
    """The rows that lack a value. One that would have held for no time at all is not missed."""
    return np.isnan(values) & ((np.diff(time, prepend=start) > 0) | (source.between != "since"))


def _contradictions(source: MeasuredInput, values: Array, time: Array) -> Array:
    """The rows that repeat a time with another value, and so leave open which one is meant."""
    is_repeat = np.diff(time, prepend=np.nan) == 0
    return is_repeat & (np.diff(values, prepend=np.nan) != 0) & (source.between != "since")


def without_gaps(values: Array) -> Array:
    """The values with their gaps filled.

    Each gap has the value before it, or else the first. Where there is none, any number serves.
    """
    if not len(known := np.flatnonzero(~np.isnan(values))):
        return np.ones(len(values))
    return values[known[np.maximum(np.cumsum(~np.isnan(values)) - 1, 0)]]


def _is_a_staircase(values: Array) -> bool:
    """Whether a signal is piecewise constant.

    Most of its change is in jumps between level stretches, and those are no converter's least steps.
    """
    changes = np.diff(values)
    jumps = changes[1:-1][(changes[:-2] == 0) & (changes[2:] == 0)]
    is_sizeable = np.abs(jumps).max(initial=0) > SIZEABLE_JUMP * np.ptp(values)
    return bool(is_sizeable and jumps @ jumps > changes @ changes / 2)


def _swing(time: Array, values: Array) -> float:
    """A value far outside a column's range that its cubic takes halfway between two uneven rows, or else zero."""
    knots, firsts = np.unique(time, return_index=True)
    if len(gaps := np.diff(knots)) < 2 or gaps.max() < 2 * gaps.min():
        return 0.0
    middles = at_times("cubic", Samples(knots, values[firsts]), knots[:-1] + gaps / 2)
    excess = np.maximum(middles - values.max(), values.min() - middles)
    return float(middles[excess.argmax()]) if excess.max() > SIZEABLE_SWING * np.ptp(values) > 0 else 0.0


def logged_input(
    log: Table, source: MeasuredInput, record: Table, times: Times, start: float, needed: Array
) -> tuple[Samples, Array]:
    """The log's samples around the record, on the record's clock, and its value at each row that it reaches.

    It must reach the times that are `needed`.
    """
    time, end = aligned_times(log, record, times), times.values[-1]
    step = float(np.median(np.diff(time))) if len(time) > 1 else 0.0
    # The value at the open end lasts as long as the others.
    back, reach = step * (source.between == "since"), step * (source.between == "hold")
    earliest, latest = time[0] - back - CLOCK.log_slack * step, time[-1] + reach + CLOCK.log_slack * step
    if ((needed < earliest) | (needed > latest)).any():
        raise InputError(
            f"{log.name} runs from t = {time[0]:g} to {time[-1]:g}, and the record from {start:g} to {end:g}; "
            "choose fewer data.rows, or bring the clocks together with scale and offset"
        )
    log.remark(
        NOTE,
        f"{source.column} is from {log.name}, with {len(time):,} rows from t = {time[0]:g} to {time[-1]:g}",
    )
    first, last = _stretch_in_use(source, time, np.isnan(log.numbers(source.column)), start, end)
    part = replace(log, window=slice(log.first_row + first, log.first_row + last))
    values = input_values(part, source, time[first:last], -np.inf)
    knots, firsts = np.unique(time[first:last], return_index=True)
    samples = Samples(knots, values[firsts])
    if reach:  # so that the last value has a stretch to be held over
        samples = Samples(np.append(knots, knots[-1] + reach), values[[*firsts, firsts[-1]]])
    is_reached = (earliest <= times.values) & (times.values <= latest)
    return samples, np.where(is_reached, at_times(source.between, samples, times.values), np.nan)


def _stretch_in_use(
    source: MeasuredInput, time: Array, is_a_gap: Array, start: float, end: float
) -> tuple[int, int]:
    """The first of the log's rows that the record uses, and one past the last.

    They go back to the last gap before the record, for delays; and as far beyond it as an interpolation looks.
    """
    begun, ended = np.searchsorted(time, start, "right") - 1, np.searchsorted(time, end)
    begun += source.between == "since" and begun < len(time) - 1  # that sample's value is over by then
    gaps, farthest = np.flatnonzero(is_a_gap), min(int(ended) + HALF_WIDTH + 1, len(time))
    return int(gaps[gaps < begun].max(initial=-1)) + 1, int(gaps[gaps > ended].min(initial=farthest))
