"""The past of each delayed state, for solving a delay differential equation (Bellen and Zennaro 2003).

Every accepted attempt leaves a *piece*: the polynomial of its dense output, in a ring buffer. The model's
last states each stand for one state, the *source*, at t − lag, and are set from the pieces before any rate is
taken.

An attempt reads a *window* of a few pieces, and ends where that does. So it steps over nothing that needed
short steps a lag before. A window also ends at a jump or a corner, which therefore comes back sharp and on
time.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import as_scalars, offset, scratch_lanes
from bayesid.compiler.elementary import maximum, minimum
from bayesid.compiler.functions import inlined, subroutine
from bayesid.compiler.lanes import NARROW, Lanes, Pointer, any_lane, spread, where
from bayesid.core.arrays import Array

LEAST_CAPACITY, PIECES = 1 << 6, 1 << 16  # in a delay's ring, which doubles whenever its lag needs that
WINDOW = 3  # pieces

# The fields of a piece. Its polynomial has five coefficients, in powers of the share of its length.
BEGIN, PER_LENGTH, IS_BREAK, POWERS, PIECE = 0, 1, 2, 3, 8
# The fields of a delay's workspace. The model fills in the first two, and an attempt its dense output.
SOURCE, LAG, SLACK, KNOWN_UNTIL, DENSE, FIRST_PIECE = 0, 1, 2, 3, 4, 7
WORKSPACE = FIRST_PIECE + WINDOW * PIECE
# What a lane carries from step to step: two for all delays, and then five for each.
CLOCK, COUNT, FOR_ALL = range(3)
CURSOR, CAPACITY, REACH, LAST_VALUE, LAST_DERIVATIVE, FOR_EACH = range(6)


class History(NamedTuple):
    """Where the delays' past lies, with the workspace for reading it."""

    delays: int
    work: Pointer  # `WORKSPACE` lanes for each delay
    kept: Pointer  # what `memory_size` counts
    buffer: int  # the address of what `new_buffer` gave


def memory_size(delays: int) -> int:
    """The values that a lane carries from step to step for its delays."""
    return FOR_ALL + FOR_EACH * delays if delays else 0


def new_buffer(delays: int) -> Array:
    """The memory for every delay's ring buffer. Its pages take memory only once a ring has grown into them."""
    return np.empty(delays * PIECES * NARROW * PIECE)


@inlined
def _piece(history: History, delay: int, index: int, lane: int) -> Pointer:
    """A pointer to one lane's piece in a delay's ring buffer, as single numbers."""
    capacity = int(as_scalars(offset(history.kept, FOR_ALL + delay * FOR_EACH + CAPACITY))[0])
    return offset(
        as_scalars(history.buffer), ((delay * PIECES + (index & (capacity - 1))) * NARROW + lane) * PIECE
    )


@inlined
def _parts(history: History, delay: int) -> tuple[Pointer, Pointer]:
    """A delay's own part of the workspace, and of the memory that is kept between steps."""
    return offset(history.work, delay * WORKSPACE), offset(history.kept, FOR_ALL + delay * FOR_EACH)


@inlined
def source_of(history: History, delay: int) -> int:
    """The index of the state that is delayed."""
    return int(as_scalars(offset(history.work, delay * WORKSPACE + SOURCE))[0])


@inlined
def dense_output(history: History, delay: int) -> Pointer:
    """Where an attempt leaves the coefficients a, b and c of its interpolant.

    That is x₀ + θ (Δ + (1 − θ) (a + θ (b + (1 − θ) c))), at the share θ of an attempt that changes x₀ by Δ.
    """
    return offset(history.work, delay * WORKSPACE + DENSE)


@subroutine
def begin_step(history: History, delayed: Pointer, span: float) -> None:
    """Prepare the history for a step of the time grid. In the first step, give it one constant piece.

    Before the start, each state had its initial value, which `delayed` still has in the first step.
    """
    is_first = any_lane(history.kept[COUNT] == 0.0)
    for delay in range(history.delays):
        work, kept = _parts(history, delay)
        # The second term is the clock's rounding.
        work[SLACK] = 1e-9 * math.fabs(work[LAG]) + 1e-13 * (history.kept[CLOCK] + span)
        kept[CAPACITY] = maximum(kept[CAPACITY], float(LEAST_CAPACITY))
        for lane in range(NARROW if is_first else 0):
            piece = _piece(history, delay, 0, lane)
            for field in range(PIECE):
                piece[field] = 0.0
            piece[BEGIN], piece[PER_LENGTH] = -span, 1 / span
            piece[POWERS] = as_scalars(offset(delayed, delay))[lane]
        if is_first:
            kept[LAST_VALUE], kept[REACH] = delayed[delay], spread(math.inf, NARROW)
    history.kept[COUNT] = maximum(history.kept[COUNT], 1.0)


@subroutine
def open_windows(history: History, time: Lanes, span: float) -> Lanes:
    """Load each delay's window for an attempt from `time` on, and return how long that attempt may be.

    The length is below zero if the buffer has overflowed.
    """
    longest, counts = spread(math.inf, NARROW), as_scalars(offset(history.kept, COUNT))
    for delay in range(history.delays):
        work, kept = _parts(history, delay)
        shift = work[LAG] - history.kept[CLOCK]  # from a piece's time to that of the step which reads it
        work[KNOWN_UNTIL] = time + work[SLACK] - shift
        cursors, ends = as_scalars(offset(kept, CURSOR)), as_scalars(offset(work, KNOWN_UNTIL))
        for lane in range(NARROW):
            index, count = int(cursors[lane]), int(counts[lane])
            while index + 1 < count and _piece(history, delay, index + 1, lane)[BEGIN] <= ends[lane]:
                index += 1
            cursors[lane] = index
            for place in range(WINDOW):  # one that is cut short repeats its last piece
                piece = _piece(history, delay, index, lane)
                window = as_scalars(offset(work, FIRST_PIECE + place * PIECE))
                for field in range(PIECE):
                    window[field * NARROW + lane] = piece[field]
                if place + 1 < WINDOW and index + 1 < count:
                    index += not _piece(history, delay, index + 1, lane)[IS_BREAK]
            ends[lane] = _piece(history, delay, index + 1, lane)[BEGIN] if index + 1 < count else math.inf
        for place in range(WINDOW):
            work[FIRST_PIECE + place * PIECE + BEGIN] += shift
        end = work[KNOWN_UNTIL] + shift
        is_latest = end == math.inf
        work[KNOWN_UNTIL] = where(is_latest, time + work[LAG] + 2.0 * work[SLACK], math.inf)
        own = where(is_latest, maximum(kept[REACH], work[LAG]), end - time)
        longest = where((own < longest) & (time + own + work[SLACK] < span), own, longest)
        longest = where(history.kept[COUNT] - kept[CURSOR] < PIECES, longest, -1.0)
    return longest


@inlined
def _value(piece: Pointer, share: Lanes) -> Lanes:
    """A piece's polynomial at a share of its length, by Horner's rule."""
    total = piece[POWERS + 4]
    for power in range(3, -1, -1):
        total = piece[POWERS + power] + share * total
    return total


@inlined
def _derivative(piece: Pointer, share: Lanes) -> Lanes:
    """The time derivative of a piece's polynomial, at a share of its length."""
    total = 4.0 * piece[POWERS + 4]
    for power in range(3, 0, -1):
        total = power * piece[POWERS + power] + share * total
    return total * piece[PER_LENGTH]


@subroutine
def set_delayed_states(history: History, point: Pointer, n: int, derivatives: Pointer) -> None:
    """Set the point's delayed states from the windows, and write their time derivatives.

    Where the lag is shorter than the attempt, t − lag lies within it. The delayed state is then the present
    one less its change over a lag, for which the latest piece is extrapolated.
    """
    time = point[n]
    for delay in range(history.delays):
        work = offset(history.work, delay * WORKSPACE)
        first, piece = offset(work, FIRST_PIECE), scratch_lanes(PIECE, NARROW)
        for field in range(PIECE):
            piece[field] = first[field]
            for place in range(PIECE, WINDOW * PIECE, PIECE):
                piece[field] = where(time >= first[place + BEGIN], first[place + field], piece[field])
        share = minimum(maximum((time - piece[BEGIN]) * piece[PER_LENGTH], 0.0), 1.0)
        value, derivative = _value(piece, share), _derivative(piece, share)
        is_ahead = (time > work[KNOWN_UNTIL]) | (work[LAG] <= work[SLACK])
        if any_lane(is_ahead):
            latest = offset(work, WORKSPACE - PIECE)
            share = (time - latest[BEGIN]) * latest[PER_LENGTH]
            change = _value(latest, share + work[LAG] * latest[PER_LENGTH]) - _value(latest, share)
            value = where(is_ahead, point[source_of(history, delay)] - change, value)
            derivative = where(is_ahead, _derivative(latest, share), derivative)
        point[n - history.delays + delay] = where(work[LAG] >= 0.0, value, math.nan)
        derivatives[delay] = derivative


@inlined
def extrapolation_error(
    history: History, delay: int, end: Lanes, h: Lanes, found: Lanes, allowed: Lanes
) -> Lanes:
    """The error from extrapolating the latest piece over an attempt, as a multiple of that `allowed`.

    The attempt `found` a value for the source at its `end`, with which the extrapolation is compared. The
    error is zero if none was needed. It also sets the *reach*: how long the next attempt that extrapolates
    may be.
    """
    work, kept = _parts(history, delay)
    piece, is_latest = offset(work, WORKSPACE - PIECE), work[KNOWN_UNTIL] < math.inf
    miss = math.fabs(found - _value(piece, (end + work[LAG] - piece[BEGIN]) * piece[PER_LENGTH]))
    error = where(work[LAG] > work[SLACK], miss / allowed * minimum(4.0 * work[LAG] / h, 1.0), 0.0)
    reach = where(error < 5e3, 0.85 * h / math.sqrt(math.sqrt(error)), 0.1 * h)
    kept[REACH] = where(is_latest & (h > 0.0), reach, kept[REACH])
    return where(end > work[KNOWN_UNTIL], error, 0.0)


@subroutine
def add_piece(
    history: History, delay: int, taken: Lanes, time: Lanes, h: Lanes, ends: tuple[Lanes, ...], allowed: Lanes
) -> None:
    """Append an attempt's interpolant to a delay's ring buffer, in the lanes where the attempt was `taken`.

    `ends` has the source's value and derivative as the attempt began, and as it ended. `allowed` is its
    error's limit. The piece is marked as a break if it does not join the one before in both. A full ring is
    doubled.
    """
    work, kept = _parts(history, delay)
    before, leaving, after, arriving = ends
    is_break = ~(before == kept[LAST_VALUE]) | (
        h * math.fabs(leaving - kept[LAST_DERIVATIVE]) > 10.0 * allowed
    )
    kept[LAST_VALUE] = where(taken, after, kept[LAST_VALUE])
    kept[LAST_DERIVATIVE] = where(taken, arriving, kept[LAST_DERIVATIVE])
    if any_lane((history.kept[COUNT] - kept[CURSOR] >= kept[CAPACITY]) & (kept[CAPACITY] < float(PIECES))):
        ring, size = _piece(history, delay, 0, 0), int(as_scalars(offset(kept, CAPACITY))[0]) * NARROW * PIECE
        for index in range(size):  # each piece is then at both places that its index may have
            ring[size + index] = ring[index]
        kept[CAPACITY] *= 2.0
    a, b, c, new = work[DENSE], work[DENSE + 1], work[DENSE + 2], offset(work, FIRST_PIECE)
    new[BEGIN], new[PER_LENGTH], new[IS_BREAK] = (
        history.kept[CLOCK] + time,
        where(taken, 1.0 / h, 0.0),
        where(is_break, 1.0, 0.0),
    )
    for power, coefficient in enumerate((before, after - before + a, b + c - a, -b - 2.0 * c, c)):
        new[POWERS + power] = coefficient
    for lane in range(NARROW):
        if as_scalars(new)[PER_LENGTH * NARROW + lane] > 0.0:
            piece = _piece(history, delay, int(as_scalars(offset(history.kept, COUNT))[lane]), lane)
            for field in range(PIECE):
                piece[field] = as_scalars(new)[field * NARROW + lane]
    if delay == history.delays - 1:
        history.kept[COUNT] += where(new[PER_LENGTH] > 0.0, 1.0, 0.0)
