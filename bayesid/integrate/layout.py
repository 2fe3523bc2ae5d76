"""The layout of the step table, which has a row for each step with all that a scheme must be told about it.

Every filter follows that table. A row has the *marks*, which control the step, such as its length and whether
an event fires. Then come the signals. A scheme of fixed stages gets each signal at its nodes. The others need
a signal at any moment, and get the coefficients of a polynomial over the step.
"""

import functools
from typing import NamedTuple

import sympy

from bayesid.integrate.schemes import SCHEMES
from bayesid.model.equations import TIME, Model
from bayesid.model.linear import linear_system
from bayesid.model.notation.functions import floor
from bayesid.model.switches import CORNERS, JUMPS, has_breaks

# The marks: the step's length, the sd of its kick's ΔW, and whether the sources take their turns backwards.
LENGTH, KICK, BACKWARDS = map(sympy.Symbol, ("the length", "the kick", "the direction"))
TOLERANCE, STIFF = map(sympy.Symbol, ("the tolerance", "the stiffness"))  # as marks, they need no new kernel
BUFFER = sympy.Symbol("the buffer")  # the address of the delayed states' history
HIGHEST_DEGREE = 5
_DEGREES = {"hold": 0, "since": 0, "linear": 1, "cubic": 3}


def event_flag(number: int) -> sympy.Symbol:
    """The mark that is 1 where a timed event happens as the step begins."""
    return sympy.Symbol(f"event {number}")


def just_before(model: Model) -> dict[sympy.Expr, sympy.Symbol]:
    """A mark for each signal in an event's condition, which holds its value as the previous step ended.

    A jump between two steps may make the condition true.
    """
    conditions = sympy.Tuple(*(event.condition for event in model.conditional_events))
    return {
        signal: sympy.Symbol(f"{name} before")
        for signal, name in model.signals.items()
        if conditions.has(signal)
    }


class Layout(NamedTuple):
    """The columns of a model's step table: the marks, and then terms × signals."""

    marks: tuple[sympy.Symbol, ...]  # none where each gap has equal steps
    signals: tuple[sympy.Expr, ...]
    nodes: tuple[float, ...]
    degrees: tuple[int, ...]  # of each signal's polynomial, where there are no nodes

    @property
    def terms(self) -> int:
        """The columns for each signal: its values at the nodes, or its polynomial's coefficients."""
        return len(self.nodes) or 1 + max(self.degrees, default=0)

    @property
    def width(self) -> int:
        return len(self.marks) + self.terms * len(self.signals)


def uses_adaptive_integrator(model: Model) -> bool:
    """Whether the model's steps go through the adaptive integrator, which can stop within one.

    Fixed steps do so too, if they must locate events or keep a delay's history.
    """
    return model.stepping.scheme == "adaptive" or bool(model.conditional_events or model.history_delays)


def is_straight_line(model: Model) -> bool:
    """Whether a step is straight-line code: a fixed sequence of arithmetic, which can be differentiated."""
    return not model.code and not uses_adaptive_integrator(model) and model.stepping.scheme != "exact"


def is_kicked(model: Model) -> bool:
    """Whether the noise comes between the stretches of drift, and not as a force within them.

    A kick would throw a stiff state far from where it stays, and its way back takes many attempts.
    """
    return (
        bool(model.sources)
        and model.stepping.scheme in ("splitting", "adaptive")
        and not model.stepping.stiff
    )


@functools.lru_cache(32)
def layout(model: Model) -> Layout:
    """The columns that this model's scheme needs in its step table."""
    stepping, system = model.stepping, model.stepping.scheme == "exact" and linear_system(model)
    marks = [*[KICK, BACKWARDS] * is_kicked(model), *map(event_flag, range(len(model.timed_events)))]
    if system or uses_adaptive_integrator(model):
        signals = tuple(system.forcings if system else model.signals)
        degrees = tuple(min(degree_in_time(model, signal), HIGHEST_DEGREE) for signal in signals)
        marks += (
            []
            if system
            else [TOLERANCE, STIFF, *[BUFFER] * bool(model.history_delays), *just_before(model).values()]
        )
        return Layout((LENGTH, *marks), signals, (), degrees)
    is_even = not (marks or stepping.automatic or has_breaks(model))
    return Layout(
        () if is_even else (LENGTH, *marks), tuple(model.signals), SCHEMES[str(stepping.scheme)].nodes, ()
    )


@functools.lru_cache(256)
def degree_in_time(model: Model, formula: sympy.Expr) -> int:
    """A formula's degree as a polynomial in time, between two breaks.

    It is above `HIGHEST_DEGREE` for any other function.
    """
    if formula == TIME:
        return 1
    if formula in model.delayed_inputs:
        return degree_in_time(model, model.delayed_inputs[formula].source)
    if formula in model.measured:
        return _DEGREES.get(model.measured[formula].between, HIGHEST_DEGREE + 1)
    if formula.is_Atom or isinstance(formula, (*JUMPS, floor)):
        return 0
    degrees = [degree_in_time(model, part) for part in formula.args]
    if formula.is_Add or isinstance(formula, CORNERS):
        return max(degrees)
    if formula.is_Mul:
        return sum(degrees)
    if formula.is_Pow and formula.exp.is_Integer and formula.exp > 0:
        return degrees[0] * int(formula.exp)
    return HIGHEST_DEGREE + 1 if any(degrees) else 0
