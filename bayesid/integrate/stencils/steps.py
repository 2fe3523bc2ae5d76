"""The compiled steps of an ensemble of stencils.

Each scheme adds the step's noise to the drift as a constant force, G ΔW / h, with G from the start of the step.

The implicit midpoint rule solves k = f(x + h k / 2) by two Newton iterations, with one sparse LU of I − h J / 2 for all
members. That has order two whatever J is. For a linear equation it is stable at any step, keeps a vibration's energy,
and gives even the fastest mode its true stationary variance.
"""

import math
from typing import Any, NamedTuple

from bayesid.compiler.calling import offset
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import load_some, spread, store
from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.stencils.loops import LANES, Loops, run_loops
from bayesid.integrate.stencils.matrices import Factors, SparseRows
from bayesid.integrate.stencils.noise import Increments, draw_increments

EULER, RK4, MIDPOINT, LINEAR_MIDPOINT = range(4)


class Stepper(NamedTuple):
    """A scheme, the loops of a tile, and room for one pack. Each array of that has a row for each state."""

    kind: int
    marks: int  # columns of the step table before the signals
    signals: int  # and then, for each node
    own: Array  # the tile's own states, which its halo follows
    rates: Loops
    strengths: Loops  # of the entries of G that are not zero
    entries: Array  # each one's state and source
    noise: Increments
    entry_values: Array
    state: Array
    stage: Array
    rate: Array
    force: Array
    total: Array
    spare: Array


@inlined
def _lanes(rows: Array, row: Any) -> Any:
    return load_some(rows, row * LANES, LANES)


@inlined
def _set_force(work: Stepper, parameters: Array, signals: Any, h: float) -> None:
    """Write G ΔW / h."""
    run_loops(work.strengths, work.state, parameters, signals, work.entry_values)
    scale = 1 / math.sqrt(h)
    for entry in range(len(work.entries)):
        state, source = work.entries[entry, 0], work.entries[entry, 1]
        own = _lanes(work.entry_values, entry) * _lanes(work.noise.normals, source) * scale
        is_further = entry > 0 and work.entries[entry - 1, 0] == state
        store(work.force, state * LANES, own + _lanes(work.force, state) if is_further else own)


@inlined
def _slope(work: Stepper, row: Any) -> Any:
    return _lanes(work.rate, row) + _lanes(work.force, row)


@inlined
def _euler(work: Stepper, parameters: Array, signals: Any, h: float) -> None:
    run_loops(work.rates, work.state, parameters, signals, work.rate)
    for row in range(len(work.state)):
        store(work.state, row * LANES, _lanes(work.state, row) + h * _slope(work, row))


@inlined
def _rk4(work: Stepper, parameters: Array, signals: Any, h: float) -> None:
    for point, before, node, weight, reach in (
        (work.state, work.state, 0, h / 6, h / 2),
        (work.stage, work.total, 1, h / 3, h / 2),
        (work.stage, work.total, 1, h / 3, h),
    ):
        run_loops(work.rates, point, parameters, offset(signals, node * work.signals), work.rate)
        for row in range(len(work.state)):
            slope = _slope(work, row)
            store(work.total, row * LANES, _lanes(before, row) + weight * slope)
            store(work.stage, row * LANES, _lanes(work.state, row) + reach * slope)
    run_loops(work.rates, work.stage, parameters, offset(signals, 2 * work.signals), work.rate)
    for row in range(len(work.state)):
        store(work.state, row * LANES, _lanes(work.total, row) + h / 6 * _slope(work, row))


@inlined
def _eliminated(matrix: SparseRows, values: Array, row: Any) -> Any:
    """One row of `values`, less that row of the matrix times them all."""
    left = _lanes(values, row)
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        left -= matrix.values[entry] * _lanes(values, matrix.columns[entry])
    return left


@inlined
def _midpoint(work: Stepper, factors: Factors, parameters: Array, signals: Any, h: float) -> None:
    """`total` holds k, and `spare` each Newton iteration's residual and then its change of k."""
    size = len(work.state)
    for row in range(size):
        store(work.total, row * LANES, spread(0.0, LANES))
        store(work.stage, row * LANES, _lanes(work.state, row))
    for _ in range(1 if work.kind == LINEAR_MIDPOINT else 2):
        run_loops(work.rates, work.stage, parameters, offset(signals, work.signals), work.rate)
        for row in range(size):
            store(work.spare, factors.rows[row] * LANES, _slope(work, row) - _lanes(work.total, row))
        for row in range(size):
            store(work.spare, row * LANES, _eliminated(factors.lower, work.spare, row))
        for row in range(size - 1, -1, -1):
            store(
                work.spare, row * LANES, _eliminated(factors.upper, work.spare, row) * factors.inverses[row]
            )
        for row in range(size):
            slope = _lanes(work.total, row) + _lanes(work.spare, factors.columns[row])
            store(work.total, row * LANES, slope)
            store(work.stage, row * LANES, _lanes(work.state, row) + h / 2 * slope)
    for row in range(size):
        store(work.state, row * LANES, _lanes(work.state, row) + h * _lanes(work.total, row))


@compiled
def take_steps(
    work: Stepper,
    factors: Factors,
    record: DiscretisedRecord,
    row: int,
    first: int,
    last: int,
    states: Array,
    halo: Array,
    pack: int,
) -> None:
    """Take a tile over the steps from `first` up to `last`, which lead to a row.

    `states` has whole packs, from this one on. So has the `halo`, which is good for one step.
    """
    stride, own = states.shape[1], len(work.own)
    for state in range(len(work.state)):  # not all are written, and tiles share their room
        store(work.rate, state * LANES, spread(0.0, LANES))
        store(work.force, state * LANES, spread(0.0, LANES))
    for member in range(0, stride, LANES):
        for state in range(own):
            store(work.state, state * LANES, load_some(states, work.own[state] * stride + member, LANES))
        for state in range(len(halo)):
            store(work.state, (own + state) * LANES, load_some(halo, state * stride + member, LANES))
        for step in range(first, last):
            h = record.step_signals[step, 0] if work.marks else record.step_size[row]
            signals = offset(record.step_signals[step], work.marks)
            if len(work.entries):
                draw_increments(work.noise, step, pack + member // LANES)
                _set_force(work, record.parameters, signals, h)
            if work.kind == EULER:
                _euler(work, record.parameters, signals, h)
            elif work.kind == RK4:
                _rk4(work, record.parameters, signals, h)
            else:
                _midpoint(work, factors, record.parameters, signals, h)
        for state in range(own):
            store(states, work.own[state] * stride + member, _lanes(work.state, state))
