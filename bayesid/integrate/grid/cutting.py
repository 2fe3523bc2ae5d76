"""Cutting a record's time where a formula in t breaks, and wherever it changes too fast for one step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.integrate.grid.pieces import Clock, Pieces, Signals, in_order
from bayesid.integrate.layout import HIGHEST_DEGREE, degree_in_time

CHECKS = np.array([0.0, 0.2113, 0.5772, 1.0])  # shares of a piece that no simple period fits


@dataclass(frozen=True)
class CuttingPolicy:
    """How finely time is cut to follow a signal, or to find a switch's zeros."""

    most_pieces: int = 20_000_000  # an input that needs more is refused, before it fills the memory
    deepest: int = 28  # halvings of a piece, which ends the search at a singularity
    loosest: float = 1e3  # times the tolerance, for a signal that is far below its peak
    most_failing: float = 0.25  # beyond this share all pieces are halved at first, so that they stay alike
    switch_tolerance: float = 1e-2  # loose, since a switch is resolved only to bracket its zeros
    cells: int = 8  # in which each piece is then searched for a turning point


CUTTING = CuttingPolicy()


def chebyshev_nodes(count: int) -> Array:
    """The Chebyshev points of the first kind on (0, 1), in rising order."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


@np.errstate(invalid="ignore", over="ignore")
def refine_for_signals(
    clock: Clock, pieces: Pieces, signals: Signals, degree: int, tolerance: float
) -> Pieces:
    """The pieces, halved until a polynomial fits each signal over each, to within a share of the signal's range.

    The polynomial interpolates at Chebyshev's nodes, and is tested at `CHECKS`. As for a state, the error
    must also be small beside the signal's own size there, as far as rounding allows.
    """
    nodes = chebyshev_nodes(degree + 1)
    predict = np.linalg.solve(np.vander(nodes).T, np.vander(CHECKS, degree + 1).T)
    done: list[Pieces] = []
    ranges = peaks = np.zeros(1)
    for _ in range(CUTTING.deepest):
        values = signals(pieces.row, clock.inside(pieces, [*nodes, *CHECKS]))
        finite = np.where(np.isfinite(values), values, 0.0)
        sizes = np.abs(finite).max(axis=2)
        ranges, peaks = np.maximum(ranges, np.ptp(finite, axis=(1, 2))), np.maximum(peaks, sizes.max(axis=1))
        allowed = tolerance * np.minimum(ranges[:, None], CUTTING.loosest * sizes) + 1e-13 * peaks[:, None]
        errors = np.abs(values[..., : degree + 1] @ predict - values[..., degree + 1 :]).max(axis=2)
        blur = 8 * np.ptp(finite, axis=2) * clock.rounding[pieces.row] / clock.lengths(pieces)
        fails = (errors > allowed + blur).any(axis=0)
        fails |= not done and fails.mean() > CUTTING.most_failing
        done += [pieces.take(~fails)] * (not fails.all())
        pieces = pieces.take(fails).divided(np.full(fails.sum(), 2))
        if len(pieces.row) > CUTTING.most_pieces:
            raise InputError(
                f"an input changes so fast that it needs over {CUTTING.most_pieces:,} steps; "
                "check its frequency and the unit of time, or choose fewer data.rows"
            )
        if not len(pieces.row):
            break
    return in_order([*done, pieces])


def cut_at_zeros(clock: Clock, pieces: Pieces, switch: sympy.Expr, parameters: Array) -> Pieces:
    """The pieces, cut wherever `switch`, a formula in time, changes its sign.

    The pieces must already end at the breaks within the switch.
    """
    degree, signals = degree_in_time(clock.model, switch), clock.signals([switch], parameters)
    if not degree:
        return pieces
    cells = (
        pieces
        if degree <= HIGHEST_DEGREE
        else refine_for_signals(clock, pieces, signals, HIGHEST_DEGREE, CUTTING.switch_tolerance)
    )

    def value(rows: Array, fractions: Array) -> Array:
        return signals(rows, fractions)[0]

    if degree > 1:  # two zeros may lie close together, but there is a turning point between them
        cells = cells.divided(np.full(len(cells.row), CUTTING.cells))
        difference_step = 1e-4 * (cells.high - cells.low)[:, None]
        inner = Pieces(
            cells.row, cells.low + 2 * difference_step[:, 0], cells.high - 2 * difference_step[:, 0]
        )

        def central_difference(chosen: Array, fractions: Array) -> Array:
            rows = cells.row[chosen]
            return value(rows, fractions + difference_step[chosen]) - value(
                rows, fractions - difference_step[chosen]
            )

        cells = clock.cut(cells, *_zeros(clock, inner, central_difference))
    return clock.cut(pieces, *_zeros(clock, cells, lambda chosen, at: value(cells.row[chosen], at)))


def _zeros(clock: Clock, cells: Pieces, function: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """The moments at which a function changes sign, by bisection in each cell whose ends differ in sign.

    `function` takes the cells' numbers, and fractions of their gaps.
    """
    ends = clock.inside(cells, [0.0, 1.0])
    signs = np.sign(function(np.arange(len(ends)), ends))
    chosen = np.flatnonzero(np.abs(signs[:, 0] - signs[:, 1]) > 0)
    (low, high), first = ends[chosen].T, signs[chosen, 0]
    for _ in range(52 if len(chosen) else 0):
        middle = (low + high) / 2
        is_before = np.sign(function(chosen, middle[:, None])[:, 0]) == first
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    # A zero at the very border of two cells shows in neither.
    joins = np.flatnonzero((np.diff(cells.row) == 0) & (np.abs(signs[:-1, 1] - signs[1:, 0]) > 0))
    return np.concatenate([cells.row[chosen], cells.row[joins]]), np.concatenate([high, cells.high[joins]])
