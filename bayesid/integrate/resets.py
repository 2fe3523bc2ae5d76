"""State resets: what happens to the state in no time at all, at timed events, kicks of noise and bounds.

A *reset* is a formula for every state's new value, with each signal as its symbol.

A kick solves dx = G dW alone. Where G depends on the state, it takes one source at a time, by Platen's scheme
of weak order two (Kloeden and Platen 1992, §15.1). Sources that act on each other take their turns forwards
in one kick and backwards in the next, which keeps that order.
"""

import sympy

from bayesid.integrate.layout import BACKWARDS, KICK, event_flag, is_kicked
from bayesid.model.equations import Formulas, Model
from bayesid.model.events import clipped
from bayesid.model.notation.functions import either, fabs


def normal(source: int) -> sympy.Symbol:
    """The symbol for a noise source's standard normal in this step."""
    return sympy.Symbol(f"normal {source}")


def opening_resets(model: Model, linear: bool = False) -> list[Formulas]:
    """The resets as a step begins, in order: timed events, clipping to the bounds, and any kick with its reflection.

    With `linear`, a kick is G ΔW: what a filter needs that sets the noise to zero for its mean.
    """
    resets = [
        event_reset(model, event.changes, event_flag(number))
        for number, event in enumerate(model.timed_events)
    ]
    resets += closing_resets(model)  # also for a filter's analysis, which knows no bounds
    if is_kicked(model):
        resets += [*_kicks(model, linear), *_reflections(model)]
    return resets


def closing_resets(model: Model) -> list[Formulas]:
    """The reset as a step ends, which clips the states to their bounds. A model without bounds has none."""
    return [tuple(clipped(x, model.bounds.get(x)) for x in model.states)] * bool(model.bounds)


def event_reset(model: Model, changes: dict[sympy.Symbol, sympy.Expr], flag: sympy.Symbol) -> Formulas:
    """The reset that makes an event's changes where `flag` is above zero, and none elsewhere."""
    return tuple(
        either(flag, changes[x].xreplace(model.signals), x) if x in changes else x for x in model.states
    )


def _kicks(model: Model, linear: bool) -> list[Formulas]:
    """The resets of one kick: x + G ΔW if `linear` or the noise is additive, or else Platen's for each source."""
    rows = [[entry.xreplace(model.signals) for entry in row] for row in model.diffusion]
    if linear or model.additive_noise:
        return [
            tuple(
                x + sum(KICK * entry * normal(source) for source, entry in enumerate(row))
                for x, row in zip(model.states, rows, strict=True)
            )
        ]
    columns = list(zip(*rows, strict=True))
    driven = [[x for x, entry in zip(model.states, column, strict=True) if entry != 0] for column in columns]
    interact = any(
        entry.has(*states)
        for source, column in enumerate(columns)
        for entry in column
        for states in (*driven[:source], *driven[source + 1 :])
    )
    turns = [(source, KICK) for source in range(len(columns))]
    if interact:
        early = [(source, KICK * (1 - BACKWARDS)) for source, _ in turns[:-1]]
        turns = [*early, turns[-1], *((source, KICK * BACKWARDS) for source, _ in reversed(early))]
    return [_platen(model.states, columns[source], sd, normal(source)) for source, sd in turns]


def _platen(states: Formulas, strengths: Formulas, sd: sympy.Expr, z: sympy.Symbol) -> Formulas:
    """Platen's derivative-free step of dx = g(x) dW for one source, where ΔW = sd × z.

    x + sd / 4 × ((g₊ + g₋ + 2 g) z + (g₊ − g₋) (z² − 1)),   where g± = g(x ± sd g).
    """

    def beside(side: int) -> list[sympy.Expr]:
        there = {x: x + side * sd * strength for x, strength in zip(states, strengths, strict=True)}
        return [strength.xreplace(there) for strength in strengths]

    return tuple(
        x + sd / 4 * ((above + below + 2 * here) * z + (above - below) * (z**2 - 1))
        for x, here, above, below in zip(states, strengths, beside(1), beside(-1), strict=True)
    )


def _reflections(model: Model) -> list[Formulas]:
    """The reset that mirrors a kicked state at its bounds, unless its noise depends on that state itself.

    A diffusion that stops at a bound is in the limit a reflected one, and a mirror gets there sooner.
    """

    def mirrored(x: sympy.Symbol, strengths: Formulas) -> sympy.Expr:
        if x not in model.bounds or not any(strengths) or any(entry.has(x) for entry in strengths):
            return x
        low, high = model.bounds[x]
        value = x if low == -sympy.oo else low + fabs(x - low)
        return value if high == sympy.oo else high - fabs(high - value)

    pairs = zip(model.states, model.diffusion, strict=True)
    return [tuple(clipped(mirrored(x, row), model.bounds.get(x)) for x, row in pairs)] * bool(model.bounds)
