"""Short pulses in a load whose time depends on an index or on an unknown.

A time grid serves all cells and all parameter sets, so its steps cannot end at those. A step and its halves could then
pass one by, and agree. So a few cells are searched for pulses, and no step may be longer than these. The crests of a
fast wave count as pulses, since its period may divide the steps.
"""

import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.integrate.grid.cutting import cut_at_zeros
from bayesid.integrate.grid.pieces import Clock
from bayesid.integrate.time_grids import known_values
from bayesid.model.equations import TIME
from bayesid.model.stencils import Stencil, StencilModel
from bayesid.model.switches import peaks, switches

CELLS, PARAMETER_SETS = 7, 3  # that are searched, for each formula
REACHES = 0.5 ** np.arange(24)  # the shares of a gap at which a load is compared with its value at a centre


def shortest_pulse(model: StencilModel, record: Record, points: Array) -> float:
    """About the length of the shortest such pulse, in a typical cell and parameter set. It is infinite if none is."""
    unknown = [model.parameters[index] for index in np.flatnonzero(np.isnan(known_values(record, points)))]
    arguments = model.code.arguments.values() if model.code else ()
    shortest, clock = math.inf, None
    for stencil in (*model.rates, *model.noises, *(Stencil(one, np.zeros(1), {}, {}) for one in arguments)):
        lengths = []
        for load, marks, phases in _loads_in_time(model, stencil, unknown):
            for point in points[: PARAMETER_SETS if load.has(*unknown) else 1]:
                clock, own = clock or Clock(model, record), record.own_parameters(point)
                lengths.append(min(_pulse_length(clock, load, marks, own), _half_period(clock, phases, own)))
        if found := [length for length in lengths if length < math.inf]:
            shortest = min(shortest, float(np.median(found)))
    return shortest


def _loads_in_time(
    model: StencilModel, stencil: Stencil, unknown: list[sympy.Symbol]
) -> Iterator[tuple[sympy.Expr, list[sympy.Expr], list[sympy.Expr]]]:
    """In a few cells: the load with any states held, its unscheduled switches and peaks, and its waves' phases."""

    def unscheduled(formulas: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        in_time = (one for one in formulas if one.has(*model.clock) and not one.has(*stencil.reads))
        return [one for one in in_time if one.has(*stencil.places, *unknown)]

    marks = unscheduled([*switches(stencil.formulas), *peaks(stencil.formulas)])
    phases = unscheduled(wave.args[0] for wave in stencil.formulas[0].atoms(sympy.sin, sympy.cos))
    held = {state: sympy.Float(1 / math.sqrt(number)) for number, state in enumerate(stencil.reads, 2)}
    cells = np.linspace(0, len(stencil.targets) - 1, CELLS).astype(int) if marks or phases else ()
    places = [{index: sympy.Float(own[cell]) for index, own in stencil.places.items()} for cell in cells]
    course = _course(stencil.formulas[0], model.clock, stencil.places) if places else sympy.S.Zero
    for load, place in {course.xreplace(held | place): place for place in places}.items():
        yield load, [one.xreplace(place) for one in marks], [one.xreplace(place) for one in phases]


def _course(
    formula: sympy.Expr, clock: Collection[sympy.Symbol], places: Collection[sympy.Symbol]
) -> sympy.Expr:
    """A formula less its steady terms and its profile over the cells, which may be zero in all that are searched."""
    if formula.is_Add:
        return sympy.Add(*(_course(term, clock, places) for term in formula.args if term.has(*clock)))
    if isinstance(formula, sympy.exp):
        return sympy.exp(formula.args[0].as_independent(*clock, as_Add=True)[1])
    if not formula.is_Mul:
        return formula
    steady, moving = formula.as_independent(*clock, as_Add=False)
    factors = (_course(factor, clock, places) for factor in sympy.Mul.make_args(moving))
    return sympy.Mul(steady.as_independent(*places, as_Add=False)[0], *factors)


@np.errstate(all="ignore")
def _half_period(clock: Clock, phases: list[sympy.Expr], parameters: Array) -> float:
    """Half the period of the fastest wave, or infinity if no gap is as long as that."""
    gaps = clock.whole_gaps()
    rates = clock.signals([phase.diff(TIME) for phase in phases], parameters)(gaps.row, gaps.at([0.5]))
    fastest = np.abs(rates[np.isfinite(rates)]).max(initial=0.0)
    return math.pi / fastest if fastest * clock.gaps.max() > math.pi else math.inf


@np.errstate(all="ignore")
def _pulse_length(clock: Clock, load: sympy.Expr, marks: list[sympy.Expr], parameters: Array) -> float:
    """The least time within which a load falls by half on both sides of a centre, or rises so.

    The centres are the zeros of the `marks` and the moments midway between them. A pulse that reaches a row is no
    danger, since a step ends there.
    """
    pieces = clock.whole_gaps()
    for mark in marks if len(pieces.row) else ():
        pieces = cut_at_zeros(clock, pieces, mark, parameters)
    if not len((pieces := pieces.take(pieces.low > 0)).row):
        return math.inf
    rows, centres = pieces.row.repeat(2), pieces.at([0.0, 0.5]).reshape(-1, 1)
    signal = clock.signals([load], parameters)
    before, after = (
        signal(rows, (centres + side * REACHES).clip(0, 1))[0] - signal(rows, centres)[0] for side in (-1, 1)
    )
    heights = np.maximum(np.abs(before), np.abs(after)).max(axis=1, keepdims=True)
    has_fallen = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > heights / 2)
    lengths = np.where(has_fallen, REACHES * clock.gaps[rows, None], math.inf).min(axis=1)
    return float(lengths.min())
