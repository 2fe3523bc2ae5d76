"""Intervals of a record's time, and the values of formulas over them.

A *moment* is a row and a fraction of the gap before that row. Unlike a time, that says on which side of a row
it lies, where a held input jumps.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.settings import MeasuredInput
from bayesid.data.inputs import without_gaps
from bayesid.data.interpolation import SAME_MOMENT, Samples, at_times, interpolator
from bayesid.data.record import Record, event_order
from bayesid.data.wiener import precision_weighted
from bayesid.model.equations import Cell, Model
from bayesid.model.noisy_inputs import PrecisionWeighted
from bayesid.model.notation.printing import numeric

ODD_SHARE = 0.3819  # of the median gap: a stand-in for an unknown lag, which lines up with no row

Signals = Callable[[Array, Array], Array]  # from rows, and rows × fractions, to formulas × rows × fractions


class Pieces(NamedTuple):
    """Intervals of time, each from the fraction `low` to the fraction `high` of the gap before its `row`."""

    row: Array
    low: Array
    high: Array

    def at(self, shares: Sequence[float] | Array) -> Array:
        """The points at these shares of the way through each piece, as fractions of the gap: pieces × shares."""
        return self.low[:, None] + (self.high - self.low)[:, None] * np.asarray(shares)

    def take(self, chosen: Array) -> "Pieces":
        return Pieces(*(part[chosen] for part in self))

    def divided(self, counts: Array) -> "Pieces":
        """The pieces, each divided into its count of equal ones."""
        owner = np.repeat(np.arange(len(counts)), counts)
        number = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        low, width = self.low[owner], ((self.high - self.low) / counts)[owner]
        return Pieces(self.row[owner], low + number * width, low + (number + 1) * width)


def in_order(parts: Sequence[Pieces]) -> Pieces:
    """Several sets of pieces as one, in order of time."""
    joined = Pieces(*map(np.concatenate, zip(*parts, strict=True)))
    return joined.take(np.lexsort((joined.low, joined.row)))


class Clock:
    """A record's time axis, which cuts pieces and gives the time and the inputs at any moment.

    For each row, `begins` and `gaps` are its gap's start and length, and `rounding` is the rounding error of
    a time there. Two moments count as one if they differ by less than the fraction `near` of the gap.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self.model, self.record = model, record
        self.begins = np.concatenate([[record.start], record.time[:-1]])
        self.gaps = record.time - self.begins
        self.rounding = 4 * np.spacing(np.maximum(np.abs(record.time), np.abs(self.begins)))
        self.near = SAME_MOMENT + self.rounding / np.where(self.gaps > 0, self.gaps, np.inf)
        # A gap is never needed, but must not spoil what is worked out beside it.
        self._inputs = [
            _as_used(source, without_gaps(record.columns[source.column]))
            for source in model.measured.values()
        ]
        knots, firsts, self._knot_of = np.unique(record.time, return_index=True, return_inverse=True)
        self._samples = {
            symbol: Samples(log.time, _as_used(source, log.values))
            if (log := record.logged.get(source.column))
            else Samples(knots, values[firsts])
            for (symbol, source), values in zip(model.measured.items(), self._inputs, strict=True)
        }
        unseen = [] if model.code else model.row_inputs  # whose curves would only ask for more steps
        self._between = {
            symbol: interpolator("hold" if symbol in unseen else source.between, *self._samples[symbol])
            for symbol, source in model.measured.items()
        }
        self._first_values = [
            at_times(source.between, self._samples[symbol], self.begins[:1])[0]
            if source.column in record.logged
            else values[0]
            for (symbol, source), values in zip(model.measured.items(), self._inputs, strict=True)
        ]
        self._at_start = list(record.origin or (record.start, *self._first_values))
        self.cells = {cell: self._before_each_gap(cell) for cell in model.cells}
        self._numbers = [without_gaps(values) for values in self.cells.values()]
        self._lags_of = numeric([late.lag for late in model.delayed_inputs.values()], model.parameters)
        self._functions: dict[tuple[sympy.Expr, ...], Callable[..., list[Array]]] = {}
        self.lags = np.empty(0)

    def _before_each_gap(self, cell: Cell) -> Array:
        """The cell's number at the time at which each gap begins, or NaN."""
        time, values = self.record.time, self.record.columns[cell.column]
        rows = np.flatnonzero(event_order(time, values) == cell.turn)
        numbers = np.full(len(time) + 1, np.nan)
        numbers[np.searchsorted(time, time[rows], "right")] = values[rows]
        return numbers[:-1]

    def set_lags(self, parameters: Array) -> None:
        """Set the lags of the delayed inputs from the parameters.

        One that is not known yet gets a value that cuts every gap, for counting.
        """
        lags = np.array(self._lags_of(parameters), float)
        self.lags = np.where(np.isnan(lags), ODD_SHARE * np.median(self.gaps), lags)

    def whole_gaps(self) -> Pieces:
        """A piece for each gap that has any length."""
        rows = np.flatnonzero(self.gaps > 0)
        return Pieces(rows, np.zeros(len(rows)), np.ones(len(rows)))

    def lengths(self, pieces: Pieces) -> Array:
        """Each piece's length in the record's unit of time."""
        return (pieces.high - pieces.low) * self.gaps[pieces.row]

    def inside(self, pieces: Pieces, shares: Sequence[float] | Array) -> Array:
        """Like `Pieces.at`, but clear of the ends, beyond which a formula may jump."""
        margin = np.minimum(2 * self.near[pieces.row], (pieces.high - pieces.low) / 4)
        return Pieces(pieces.row, pieces.low + margin, pieces.high - margin).at(shares)

    def cut(self, pieces: Pieces, rows: Array, fractions: Array) -> Pieces:
        """The pieces, cut at the given moments too, unless a piece already ends there."""
        is_old = np.arange(len(pieces.row) + len(rows)) < len(pieces.row)
        row, low = np.concatenate([pieces.row, rows]), np.concatenate([pieces.low, fractions])
        order = np.lexsort((low, row))
        row, low, is_old = row[order], low[order], is_old[order]
        after = _ends(row, low) - low > self.near[row]
        before = np.diff(low, prepend=0.0) > self.near[row]
        kept = is_old | (
            before
            & (after | np.append(~is_old[1:] & (np.diff(row) == 0), False))
            & (1 - low > self.near[row])
        )
        return Pieces(row[kept], low[kept], _ends(row[kept], low[kept]))

    def moments(self, times: Array) -> tuple[Array, Array]:
        """Times as moments: their rows and fractions.

        Only those from the start to before the last row are kept. One at a row begins the next gap.
        """
        rows = np.searchsorted(self.record.time - self.near * self.gaps - self.rounding, times, "right")
        within = (rows < len(self.gaps)) & (times >= self.record.start - self.rounding[0])
        rows = rows[within]
        return rows, np.maximum((times[within] - self.begins[rows]) / self.gaps[rows], 0.0)

    def sources(self, rows: Array, fractions: Array, steps: Pieces | None = None) -> list[Array | float]:
        """The values of the symbols in `Model.clock`, such as the time and the inputs, at the given moments.

        `steps` are those in which the moments lie, if they are nodes of steps.
        """
        sample = np.broadcast_to(self._knot_of[rows, None] - 1, fractions.shape).ravel()
        times = self.begins[rows, None] + fractions * self.gaps[rows, None]
        inputs = [
            self._input_at(symbol, times)
            if source.column in self.record.logged
            else self._between[symbol](sample, fractions.ravel()).reshape(fractions.shape)
            for symbol, source in self.model.measured.items()
        ]
        begins = (self.begins[rows] + steps.low * self.gaps[rows])[:, None] if steps else times
        lengths, late = self.lengths(steps)[:, None] if steps else 0.0, self._late_inputs(times)
        return [times, lengths, *inputs, *self._at_start, *late, *self._for_events(rows, begins)]

    def sources_at_rows(self) -> list[Array | float]:
        """Like `sources`, at the rows themselves."""
        time, *inputs = (values[:, None] for values in (self.record.time, *self._inputs))
        just_after = time + (self.near * self.gaps)[:, None]  # a held input that jumps at a row has jumped
        late = self._late_inputs(just_after, time)
        return [time, 0.0, *inputs, *self._at_start, *late, *self._for_events(np.arange(len(time)), time)]

    def at_times(self, formulas: Sequence[sympy.Expr], parameters: Array, times: Array) -> Array:
        """Formulas in time, at times from the start on: formulas × times. At a row an input has that row's value."""
        time, function = self.record.time, numeric(formulas, self.model.parameters, self.model.clock)
        rows = np.searchsorted(time, times - self.rounding.max()).clip(max=len(time) - 1)
        fractions = ((times - self.begins[rows]) / np.where(self.gaps > 0, self.gaps, np.inf)[rows]).clip(
            0, 1
        )
        between = function(parameters, self.sources(rows, fractions[:, None]))
        is_a_row = times >= time[rows] - (self.near * self.gaps + self.rounding)[rows]
        found = np.empty((len(formulas), len(times)))
        for own, one, at_rows in zip(
            found, between, function(parameters, self.sources_at_rows()), strict=True
        ):
            own[:] = np.where(is_a_row, np.broadcast_to(np.ravel(at_rows), time.shape)[rows], np.ravel(one))
        return found

    def sources_at_start(self) -> list[Array | float]:
        """Like `sources`, at the record's start, before any input jumps there."""
        time = self.begins[:1, None]
        late, events = self._late_inputs(time, time), self._for_events(np.zeros(1, int), time)
        return [time, 0.0, *self._first_values, *self._at_start, *late, *events]

    def _for_events(self, rows: Array, times: Array) -> Iterator[Array]:
        """The sources that events read: the "since" inputs before any jump, and the cells' numbers."""
        yield from (at_times("since", self._samples[symbol], times) for symbol in self.model.held_since)
        yield from (numbers[rows, None] for numbers in self._numbers)

    def _late_inputs(self, times: Array, exactly: Array | None = None) -> Iterator[Array]:
        """Each delayed input, at the times less its lag.

        Before the first row an input has its first value. No model sees its future, so a lag below zero
        fails.

        At moments that are given `exactly`, an input that jumps just after a sample has not yet jumped.
        """
        for (source, _), lag in zip(self.model.delayed_inputs.values(), self.lags, strict=True):
            if exactly is not None and source in self.model.held_since:
                values = at_times("since", self._samples[source], exactly - lag)
            else:
                values = self._input_at(source, times - lag)
            yield values if lag >= 0 else values + np.nan

    def _input_at(self, symbol: sympy.Symbol, times: Array) -> Array:
        """A measured input, interpolated at any times."""
        if symbol in self.model.held_since:
            return self._samples[symbol].following(times)
        return self._between[symbol](*self._samples[symbol].places(times.ravel())).reshape(times.shape)

    def signals(self, formulas: Sequence[sympy.Expr], parameters: Array) -> Signals:
        """A function that evaluates formulas in time at any moments, for these parameters."""
        if (key := tuple(formulas)) not in self._functions:
            self._functions[key] = numeric(formulas, self.model.parameters, self.model.clock)
        function = self._functions[key]
        return lambda rows, fractions: np.array(
            [
                np.broadcast_to(values, fractions.shape)
                for values in function(parameters, self.sources(rows, fractions))
            ]
        )


def _as_used(source: MeasuredInput, column: Array) -> Array:
    return precision_weighted(column) if isinstance(source, PrecisionWeighted) else column


def _ends(row: Array, low: Array) -> Array:
    """Where pieces that are in order end: where the next in the same gap begins, or at 1."""
    return np.where(np.diff(row, append=-1) == 0, np.roll(low, -1), 1.0)
