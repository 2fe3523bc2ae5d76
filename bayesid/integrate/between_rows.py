"""A record with further rows between its own, so that a path can be seen there.

The motion stays the same. Measured inputs keep their own samples, and events keep their times.
"""

import math
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.inputs import without_gaps
from bayesid.data.interpolation import Samples, at_times
from bayesid.data.record import Record
from bayesid.integrate.grid.steps import GRID
from bayesid.model.delays import has_delays
from bayesid.model.equations import Model
from bayesid.model.stepping import Stepping


def has_own_steps(model: Model) -> bool:
    """Whether the steps are part of the model, as a map's are, so that there is nothing between them."""
    return model.stepping.are_model or bool(
        model.code and model.code.takes_step and not model.stepping.automatic
    )


def divisions(model: Model, record: Record, first: int, parts: int) -> Array:
    """Into how many equal parts to divide the gap before each row, from the row `first` on.

    A usual gap gets `parts`, and a longer one a multiple of that. A model with its own steps gets one for each.
    """
    gaps = np.diff(record.time, prepend=record.start)
    if has_own_steps(model):
        counts = np.ceil(gaps / model.stepping.longest * (1 - GRID.slack))
    else:
        counts = parts * np.maximum(np.round(gaps / (gaps[first:].mean() or 1.0)), 1)
    return np.where((gaps > 0) & (np.arange(len(gaps)) >= first), counts, 1).astype(int)


def with_rows_between(model: Model, record: Record, counts: Array) -> tuple[Model, Record, Array]:
    """The model and the record with a row at the start and each gap divided, and the places of the old rows."""
    begins, rows = np.append(record.start, record.time[:-1]), np.cumsum(counts)
    owner = np.repeat(np.arange(len(counts)), counts)
    left = (rows[owner] - 1 - np.arange(rows[-1])) / counts[owner]
    time = np.append(record.start, record.time[owner] - left * (record.time - begins)[owner])
    columns, logged = {name: np.full(len(time), np.nan) for name in record.columns}, dict(record.logged)
    for name, values in record.columns.items():
        columns[name][rows] = values
    knots, firsts = np.unique(record.time, return_index=True)
    for symbol, source in model.measured.items():
        own = logged.get(source.column) or Samples(knots, without_gaps(record.columns[source.column])[firsts])
        between = at_times(source.between, own, time)
        if symbol in model.row_inputs and not model.code:  # its rows may repeat a time with other values
            between[rows] = record.columns[source.column]
        else:
            logged[source.column] = own
        columns[source.column] = between
    events = tuple(
        replace(event, times=tuple(knots.tolist()))
        if event.condition is None and event.times is None and event.cell is None
        else event
        for event in model.events
    )
    return replace(model, events=events), replace(record, time=time, columns=columns, logged=logged), rows


def for_divided_gaps(model: Model, stepping: Stepping, record: Record, parts: int) -> Stepping:
    """A record's stepping, less the halvings that dividing its gaps into so many parts has made already."""
    # For these a halving does more than shorten the steps within the gaps.
    if stepping.scheme == "adaptive" or has_delays(model) or model.stationary:
        return stepping
    gap = float(np.diff(record.time, prepend=record.start).mean())
    shortening = 1.0 if not gap else min(stepping.longest, gap) * parts / gap
    return replace(stepping, halvings=max(stepping.halvings - max(int(math.log2(shortening)), 0), 0))
