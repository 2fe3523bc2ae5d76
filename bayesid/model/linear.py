"""Recognising a linear time-invariant model, dx = (A x + B w(t)) dt + G dW, whose steps can then be exact."""

import functools
from typing import NamedTuple

import sympy

from bayesid.model.equations import Model

Terms = dict[sympy.Expr, sympy.Expr]  # each forcing's coefficient


class LinearSystem(NamedTuple):
    """The drift A x + B w(t), where A and B depend on the parameters alone."""

    state_matrix: list[list[sympy.Expr]]  # A
    input_matrix: list[list[sympy.Expr]]  # B
    forcings: list[sympy.Expr]  # w, which can be tabulated


@functools.lru_cache(16)
def linear_system(model: Model) -> LinearSystem | None:
    """The model's drift as a `LinearSystem`, or None unless it is linear and time-invariant with a constant G.

    Code, events, bounds and delays that are read from a history all rule it out.
    """
    if model.code or model.events or model.bounds or model.history_delays or not model.is_linear(model.drift):
        return None
    zero = sympy.S.Zero
    jacobian = [
        [rate.diff(x) if x in rate.free_symbols else zero for x in model.states] for rate in model.drift
    ]
    moving = {*model.states, *model.clock}
    if any(entry.free_symbols & moving for row in (*jacobian, *model.diffusion) for entry in row):
        return None
    loads = []
    for rate in model.drift:
        if (terms := _terms(model, rate.xreplace(dict.fromkeys(model.states, zero)))) is None:
            return None
        loads.append(terms)
    forcings = list(dict.fromkeys(forcing for terms in loads for forcing in terms))
    return LinearSystem(jacobian, [[terms.get(w, zero) for w in forcings] for terms in loads], forcings)


def _terms(model: Model, formula: sympy.Expr) -> Terms | None:
    """Split a formula without states into forcings that can be tabulated, each with its constant coefficient.

    Gives None if an unknown shapes the forcing, as its frequency does.
    """
    if not formula.has(*model.clock):
        return {sympy.S.One: formula} if formula != 0 else {}
    if formula.is_Mul:
        factor, forcing = formula.as_independent(*model.clock, as_Add=False)
        if factor != 1:
            terms = _terms(model, forcing)
            return terms and {w: factor * coefficient for w, coefficient in terms.items()}
    if model.varies_with_time_alone(formula):
        return {formula: sympy.S.One}
    if formula.is_Mul and (
        sum_ := next((p for p in formula.args if p.is_Add and p.has(*model.varying)), None)
    ):
        rest = sympy.Mul(*(part for part in formula.args if part is not sum_))
        formula = sympy.Add(*(term * rest for term in sum_.args))
    if not formula.is_Add:
        return None
    total: Terms = {}
    for part in formula.args:
        if (terms := _terms(model, part)) is None:
            return None
        total |= {w: total.get(w, 0) + coefficient for w, coefficient in terms.items()}
    return total
