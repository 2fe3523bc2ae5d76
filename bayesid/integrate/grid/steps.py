"""Planning a record's steps: where each begins and ends, and its marks (see `layout.py`)."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.integrate.grid.cutting import cut_at_zeros, refine_for_signals
from bayesid.integrate.grid.pieces import Clock, Pieces
from bayesid.integrate.layout import (
    BACKWARDS,
    HIGHEST_DEGREE,
    KICK,
    LENGTH,
    STIFF,
    TOLERANCE,
    degree_in_time,
    event_flag,
    is_kicked,
    layout,
)
from bayesid.model.equations import Event, Model
from bayesid.model.maps import off_the_grid
from bayesid.model.switches import breaks

GAUSS = (1 - 1 / math.sqrt(3)) / 2  # the earlier of a step's two kicks, as a share of the step


@dataclass(frozen=True)
class GridPolicy:
    """How a record's gaps are divided into steps."""

    most_steps: int = 100_000_000  # a record that needs more is refused, before its table fills the memory
    slack: float = 1e-6  # a piece this close to a whole number of steps is not given one more
    grading: int = 4  # the ratio by which steps shrink towards a row
    # How well fixed stages must resolve a signal, to see it at all: by a cubic, to this share of its range.
    nodes_degree: int = 3
    nodes_tolerance: float = 1e-2


GRID = GridPolicy()


class Steps(NamedTuple):
    """A record's steps in order, with the values of each mark: one for each step, or one for all."""

    pieces: Pieces
    marks: dict[sympy.Symbol, Array]


def plan_steps(clock: Clock, known: Array) -> Steps:
    """Cut a record into steps: first at its events and breaks, and then evenly, to the longest step allowed.

    `known` has the parameters, with NaN for each that may change from one likelihood to the next.
    """
    model, stepping, pieces = clock.model, clock.model.stepping, clock.whole_gaps()
    moments = [_moments(clock, event) for event in model.timed_events]
    if len(pieces.row):
        pieces = _between_breaks(clock, pieces, moments, known)
    lengths = clock.lengths(pieces) - clock.rounding[pieces.row]  # which would pass for a further step
    counts = np.maximum(np.ceil(lengths / stepping.longest * (1 - GRID.slack)), 1)
    if model.next:
        counts = _whole_steps(clock, pieces)
    has_error_control = stepping.scheme == "exact" or (stepping.scheme == "adaptive" and not model.sources)
    counts *= 1 if has_error_control else 2**stepping.halvings  # there the tolerance does it
    if counts.sum() > GRID.most_steps:
        cause = (
            f"a step of {stepping.longest:g}, which the model needs,"
            if stepping.automatic
            else f"model.dt = {stepping.dt:g}"
        )
        raise InputError(
            f"{cause} cuts the record into {counts.sum():.3g} steps, and the limit is {GRID.most_steps:,}; "
            f"{'narrow the priors' if stepping.automatic else 'raise it'}, check model.start and the unit of time, "
            "or choose fewer data.rows"
        )
    if is_kicked(model):
        pieces, marks = _between_kicks(clock, pieces, counts.astype(np.int64))
    else:
        pieces, marks = pieces.divided(counts.astype(np.int64)), {}
    if layout(model).marks:
        marks[LENGTH] = _equalised(clock.lengths(pieces), clock.rounding.max())
        marks[TOLERANCE], marks[STIFF] = np.array([[stepping.tolerance], [stepping.stiff]])
    for number, (rows, fractions) in enumerate(moments):
        marks[event_flag(number)] = flags = np.zeros(len(pieces.row))
        places = 2 * pieces.row + pieces.low  # doubled, so that the end of a gap is not the next one's start
        flags[np.searchsorted(places, 2 * rows + fractions - 2 * clock.near[rows])] = 1.0
    return Steps(pieces, marks)


def _whole_steps(clock: Clock, pieces: Pieces) -> Array:
    """The steps of a discrete-time model in each piece. It is an error if that is no whole number."""
    lengths, dt = clock.lengths(pieces), clock.model.stepping.longest
    if (faulty := off_the_grid(lengths, dt) | (lengths < dt / 2)).any():
        time = (clock.begins[pieces.row] + pieces.high * clock.gaps[pieces.row])[faulty][0]
        raise InputError(
            f"t = {time:g} in {clock.record.name} falls between two steps of [model.next]; every row and event must "
            f"lie a whole number of model.dt = {dt:g} from the start, so mend model.dt or model.start"
        )
    return np.round(lengths / dt)


def _moments(clock: Clock, event: Event) -> tuple[Array, Array]:
    """The moments of a timed event: its listed times, the rows with a number in its column, or else every row."""
    if event.times is not None:
        return clock.moments(np.array(event.times))
    if event.cell:
        rows = np.flatnonzero(~np.isnan(clock.cells[event.cell]))
        return rows, np.zeros(len(rows))
    rows = np.flatnonzero(clock.gaps > 0)
    follows_a_row = np.where(rows > 0, clock.record.first_row + rows > 0, bool(clock.record.origin))
    rows = rows[follows_a_row]
    return rows, np.zeros(len(rows))


def _between_breaks(clock: Clock, pieces: Pieces, moments: list[tuple[Array, Array]], known: Array) -> Pieces:
    """The pieces, cut so that every signal is smooth over each.

    They are cut at the events' `moments`, at the samples of logged and delayed inputs, and at the zeros of
    switches in time. With `Stepping.finest` they shrink geometrically towards each row. Last they are halved
    for signals that change fast, unless the study gave the step of a scheme with fixed stages.
    """
    model, stepping, table = clock.model, clock.model.stepping, layout(clock.model)
    unknown = tuple(model.parameters[index] for index in np.flatnonzero(np.isnan(known)))
    for rows, fractions in moments:
        pieces = clock.cut(pieces, rows, fractions)
    if not (stepping.are_model or model.next):
        logged = [samples.time for samples in clock.record.logged.values()]
        for times in (*logged, *(own + lag for lag in clock.lags for own in (clock.record.time, *logged))):
            pieces = clock.cut(pieces, *clock.moments(times))
    for switch in breaks(model):
        pieces = pieces if switch.has(*unknown) else cut_at_zeros(clock, pieces, switch, known)
    if stepping.finest:
        depths = np.ceil(np.log(clock.gaps.max() / stepping.finest) / math.log(GRID.grading))
        before = stepping.finest * GRID.grading ** np.arange(max(depths, 0))
        rows, which = np.nonzero(clock.gaps[:, None] > 2 * before)
        pieces = clock.cut(pieces, rows, 1 - before[which] / clock.gaps[rows])
    if table.nodes and not stepping.automatic:
        return pieces
    degree, tolerance = (
        (GRID.nodes_degree, GRID.nodes_tolerance) if table.nodes else (HIGHEST_DEGREE, stepping.tolerance)
    )
    formulas = _time_parts(model, unknown) if table.nodes else table.signals
    if curved := [formula for formula in formulas if degree_in_time(model, formula) > degree]:
        return refine_for_signals(clock, pieces, clock.signals(curved, known), degree, tolerance)
    return pieces


@functools.lru_cache(32)
def _time_parts(model: Model, unknown: tuple[sympy.Symbol, ...]) -> list[sympy.Expr]:
    """The largest parts of the equations that depend on the time and on known numbers alone."""
    found = []
    for formula in model.dynamics:
        for part in (walk := sympy.preorder_traversal(formula)):
            if not part.has(*model.states, *unknown):
                found.append(part)
                walk.skip()
    return list(dict.fromkeys(found))


def _between_kicks(clock: Clock, pieces: Pieces, counts: Array) -> tuple[Pieces, dict[sympy.Symbol, Array]]:
    """The substeps of the splitting scheme, with the marks of the kick that begins each.

    Each of a piece's equal steps has two kicks, at Gauss's points and each with the variance h / 2. The drift
    runs from kick to kick, and to the piece's ends.
    """
    owner = np.repeat(np.arange(len(counts)), 2 * counts + 1)
    number = np.arange(len(owner)) - (np.cumsum(2 * counts + 1) - 2 * counts - 1)[owner]
    width = ((pieces.high - pieces.low) / counts)[owner]

    def begin(number: Array) -> Array:
        steps = np.clip(number // 2 + np.where(number % 2, GAUSS, -GAUSS), 0, counts[owner])
        return pieces.low[owner] + width * steps

    kicks = np.sqrt(width * clock.gaps[pieces.row[owner]] / 2) * (number > 0)
    return Pieces(pieces.row[owner], begin(number), begin(number + 1)), {KICK: kicks, BACKWARDS: number % 2}


def _equalised(lengths: Array, rounding: float) -> Array:
    """The lengths, made equal where only rounding parts them, so that an exact step's matrices can be reused."""
    distinct, which, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    apart = np.diff(distinct, prepend=-np.inf) > np.minimum(rounding + 1e-13 * distinct, 1e-3 * distinct)
    group = np.cumsum(apart) - 1
    return (np.bincount(group, distinct * counts) / np.bincount(group, counts))[group[which]]
