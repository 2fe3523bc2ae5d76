"""Jumps in time at which no step of a model of many states can end, spread over one step as ramps.

A time grid serves all cells and all parameter sets, so it cannot follow a jump whose moment depends on an index or an
unknown. Sampled at a scheme's nodes, that would make the likelihood a staircase, and a step and its halves could agree
while both are wrong. So the load is replaced by its mean over a step's length, which has the true impulse.
"""

from dataclasses import replace

import sympy

from bayesid.model.equations import STEP_LENGTH, TIME
from bayesid.model.notation.functions import floor, maximum, minimum, sign
from bayesid.model.stencils import Stencil, StencilModel
from bayesid.model.switches import JUMPS, on_side, switch_of

TINY = 1e-300  # the square of a ramp's least width, which keeps 0 / 0 away


def with_ramps(model: StencilModel) -> StencilModel:
    """The model, with a ramp for each such jump in its drift."""

    def spread(stencil: Stencil) -> Stencil:
        def is_unscheduled(call: sympy.Expr) -> bool:
            moving = call.free_symbols & {*model.clock, *stencil.reads}
            return moving == {TIME} and call.has(*stencil.places, *model.varying)

        (rate,) = stencil.formulas
        jumps, floors = (list(filter(is_unscheduled, rate.atoms(*kinds))) for kinds in (JUMPS, [floor]))
        rate = rate.xreplace({jump: on_side(jump, _side(switch_of(jump)[0])) for jump in jumps})
        return replace(stencil, meaning=_across_floors(rate, sorted(floors, key=str)))

    return model if model.stepping.are_model else model.with_stencils(rates=tuple(map(spread, model.rates)))


def _side(switch: sympy.Expr) -> sympy.Expr:
    """The mean sign of a switch over a step's length around the present moment, if it is straight there."""
    half_width = sympy.sqrt((switch.diff(TIME) * STEP_LENGTH) ** 2 + TINY) / 2
    return minimum(1, maximum(-1, switch / half_width))


def _across_floors(formula: sympy.Expr, floors: list[sympy.Expr]) -> sympy.Expr:
    """The formula, with each factor that has any of the `floors` averaged over the times before and after its jump.

    A ramp of the floor itself would not do, since a `mod` would then sweep back through all its values.
    """
    if not formula.has(*floors):
        return formula
    if formula.is_Add:
        return sympy.Add(*(_across_floors(term, floors) for term in formula.args))
    own = sympy.Mul(*(factor for factor in sympy.Mul.make_args(formula) if factor.has(*floors)))
    rest = sympy.Mul(*(factor for factor in sympy.Mul.make_args(formula) if not factor.has(*floors)))
    if own.is_Add:
        return rest * _across_floors(own, floors)
    for (count,) in [call.args for call in floors if own.has(call)]:
        after = (1 + _side(count - floor(count + sympy.S.Half)) * sign(count.diff(TIME))) / 2
        own = sum(
            share * own.xreplace({TIME: TIME + shift * STEP_LENGTH / 2, STEP_LENGTH: share * STEP_LENGTH})
            for share, shift in ((after, 1 - after), (1 - after, -after))
        )
    return rest * own
