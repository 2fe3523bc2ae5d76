"""Delays, rewritten as further inputs or further states, so that every scheme and filter has them for nothing.

A delayed formula in t is that formula at an earlier time, and a measured input is looked up there. Without noise
there is one path, whose history is kept: a delayed state is then one further state, which the integrator sets.

A filter needs a Markov state, which holds all of the past that matters. There a delayed state passes through a
*ladder*: a chain of first-order equations, its rungs, whose response is Padé's approximant to exp(−s lag). It keeps
every frequency's size, and has the right phase up to ω lag of about 1.5 times its order. Each halving of the steps
raises that order, so the tests of the steps cover it too. A measured input takes a ladder as well where it cannot be
looked up: in live data, or while its lag is being tracked.
"""

import functools
import math
from dataclasses import replace
from fractions import Fraction

import sympy

from bayesid.core.errors import InputError
from bayesid.model.equations import TIME, Delayed, Model, at_start
from bayesid.model.notation.functions import delay, either, fabs, maximum
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters

FIRST_PADE_ORDER = 12  # before any halving of the steps; it is also the number of states in a ladder
MOST_STATES = 200  # of a model with its ladders


def check_delays(model: Model, parameters: Parameters) -> None:
    """Refuse a lag that varies in time or is negative, and delays that would take too many states."""
    for lag in {call.args[1] for formula in model.formulas for call in formula.atoms(delay)}:
        if not lag.free_symbols <= {*model.parameters}:
            raise InputError(
                f"the lag {lag} of a delay varies in time; it may use only numbers and parameters"
            )
        if lag.free_symbols <= parameters.known.keys() and not value_of(lag, parameters.known) >= 0:
            raise InputError(f"the lag {lag} of a delay is below zero; a model cannot see its future")
    if not can_keep_history(model) and len(without_delays(model).states) > max(
        MOST_STATES, len(model.states)
    ):
        raise InputError(
            f"each delayed state takes {FIRST_PADE_ORDER} further ones, and the limit is {MOST_STATES} in all; "
            "delay their sum, and not each term"
        )


def has_delays(model: Model) -> bool:
    """Whether any formula still calls `delay`."""
    return any(formula.has(delay) for formula in model.formulas)


def can_keep_history(model: Model) -> bool:
    """Whether the model has delayed states that can be read exactly from its path's history, with no ladder."""
    return model.deterministic and not (model.code or model.is_live) and bool(without_delays(model).delayed)


def senses_a_delayed_jump(model: Model) -> bool:
    """Whether a sensor reads a ladder whose source jumps. However long that ladder is, it rings around the jump."""
    jumping = {state for event in model.events for state in event.changes}
    sensors = sympy.Tuple(*(part for law in model.observations.values() for part in law.arguments))
    outputs = model.states[model.shown :: pade_order(model.stepping.halvings)]
    return any(
        late.source.free_symbols & jumping and sensors.has(x)
        for late, x in zip(model.pade_delays, outputs, strict=False)
    )


def pade_order(halvings: int) -> int:
    """The order of Padé's approximant after so many halvings of the steps. It is even, and each adds about 40%."""
    return 2 * round(FIRST_PADE_ORDER / 2 * math.sqrt(2) ** halvings)


def without_delays(model: Model) -> Model:
    """The equivalent model with no call of `delay`, but with hidden states and looked-up inputs in their place."""
    keeps_history = model.stepping.keeps_history
    order = 1 if keeps_history else pade_order(model.stepping.halvings)
    hidden: dict[Delayed, list[sympy.Symbol]] = {}
    late: dict[Delayed, sympy.Symbol] = {}

    def earlier(source: sympy.Expr, lag: sympy.Expr) -> sympy.Expr:
        """The formula for `source` as it was `lag` before. A corner is taken after the delay, where it stays sharp."""
        if source == TIME:
            return maximum(TIME - lag, at_start(TIME))
        if source.free_symbols.isdisjoint({*model.states, TIME, *model.measured}):
            return source
        if isinstance(source, delay):
            return earlier(source.args[0], lag + source.args[1])
        if source in model.measured and not (model.is_live or lag.has(*model.states)):
            return late.setdefault(Delayed(source, lag), sympy.Symbol(f"late input {len(late)}"))
        is_linear = not (keeps_history or source.has(*model.clock, delay)) and model.is_linear([source])
        if source.is_Symbol or is_linear:
            rungs = [sympy.Symbol(f"delay {len(hidden)}, rung {rung}") for rung in range(order)]
            first = hidden.setdefault(Delayed(source, lag), rungs)[0]
            return first if keeps_history else source - first
        return source.func(*(earlier(part, lag) for part in source.args))

    def expanded(formula: sympy.Expr) -> sympy.Expr:
        if isinstance(formula, delay):
            return earlier(*formula.args)
        return formula.func(*map(expanded, formula.args)) if formula.has(delay) else formula

    if not has_delays(model):
        return model
    plain, states, drift, initial = model.map(expanded), [], [], []
    for (source, lag), rungs in hidden.items():
        is_measured = source in model.measured  # then the ladder carries its change, and so starts at rest
        before = sympy.S(
            0 if is_measured else source.xreplace(dict(zip(model.states, model.initial, strict=True)))
        )
        chain = [2 * (source - at_start(source) if is_measured else source) - rungs[0], *rungs, 0]
        # No lag, no motion.
        per_lag = either(fabs(lag), 1 / lag, 0) if lag.free_symbols else 1 / lag if lag else 0
        if keeps_history:
            drift += [sympy.S.Zero]
            initial += [before]
        else:
            drift += [gain * per_lag * (chain[k] - chain[k + 2]) for k, gain in enumerate(_gains(order))]
            initial += [sympy.S.Zero, 2 * before] * (order // 2)
        states += rungs
    return replace(
        plain,
        states=(*model.states, *states),
        drift=(*plain.drift, *drift),
        diffusion=(*plain.diffusion, *[(sympy.S.Zero,) * len(model.diffusion[0])] * len(states)),
        initial=(*model.initial, *initial),
        stationary=model.stationary and model.stationary | {*states},
        hidden=len(states),
        delayed=tuple(hidden),
        delayed_inputs={symbol: one for one, symbol in late.items()},
    )


@functools.cache
def _gains(order: int) -> list[float]:
    """The gain of each rung of a ladder, for a lag of one.

    They come from Routh's continued fraction of the even part of Padé's denominator over its odd part.
    """
    terms = [Fraction(math.comb(order, k) * math.factorial(2 * order - k)) for k in range(order, -1, -1)]
    upper, lower, gains = terms[::2], terms[1::2], []
    while lower:
        ratio = upper[0] / lower[0]
        gains.append(float(1 / ratio))
        upper, lower = (
            lower,
            [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], Fraction()], strict=False)],
        )
    return gains
