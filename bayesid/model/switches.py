"""Where the equations jump or have a corner. Each such place is a zero of a switching function, its *switch*."""

import functools
import math
from collections.abc import Iterable

import sympy

from bayesid.model.equations import Model
from bayesid.model.notation.functions import fabs, floor, maximum, minimum, sign, step

JUMPS, CORNERS = (sign, step), (fabs, minimum, maximum)
BREAKS = (*JUMPS, floor, *CORNERS)
ROUGH = (*JUMPS, floor, minimum, maximum)  # `abs` alone is too mild to count


def switch_of(call: sympy.Expr) -> tuple[sympy.Expr, int]:
    """The switch of a call that is not smooth, and the sign that turns it into the call's own argument.

    So x and −x are one switch.
    """
    if isinstance(call, floor):  # it jumps at every whole number
        return sympy.sin(math.pi * call.args[0]), 1
    argument = call.args[0] - call.args[1] if isinstance(call, minimum | maximum) else call.args[0]
    return (-argument, -1) if argument.could_extract_minus_sign() else (argument, 1)


def switches(formulas: Iterable[sympy.Expr], kinds: tuple[type, ...] = BREAKS) -> list[sympy.Expr]:
    """The distinct switches of all calls of these `kinds` in the formulas. The inner ones come first."""
    parts = (part for formula in formulas for part in sympy.postorder_traversal(formula))
    return list(dict.fromkeys(switch_of(part)[0] for part in parts if isinstance(part, kinds)))


def peaks(formulas: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Formulas at whose zeros a smooth pulse or front would lie. A step that ends there cannot pass it by."""
    found = []
    for call in (part for formula in formulas for part in sympy.postorder_traversal(formula)):
        if isinstance(call, sympy.tanh | sympy.atan | sympy.cosh):
            found.append(call.args[0])
        elif isinstance(call, sympy.exp) or (call.is_Pow and call.exp.is_negative):
            found += sorted(
                (p.base for p in call.args[0].atoms(sympy.Pow) if p.exp.is_even and p.exp > 0), key=str
            )
    return list(dict.fromkeys(found))


def in_time(model: Model, formulas: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Those of the formulas that depend on the time, and on no state."""
    return [formula for formula in formulas if formula.has(*model.clock) and not formula.has(*model.states)]


@functools.lru_cache(32)
def breaks(model: Model) -> list[sympy.Expr]:
    """The switches at whose zeros the time grid ends a step, as far as their parameters are known."""
    if model.stepping.are_model:
        return []
    return in_time(
        model, [*switches(model.dynamics), *(peaks(model.dynamics) if model.stepping.automatic else [])]
    )


def has_breaks(model: Model) -> bool:
    """Whether the time grid may have to end steps between the rows, at a switch or at an input's samples.

    A delayed input has a break at each of its samples, and so has an input with times of its own.
    """
    return bool(
        breaks(model)
        or model.has_inputs_between_rows
        or (model.delayed_inputs and not model.stepping.are_model)
    )


def is_rough(model: Model) -> bool:
    """Whether the drift has a jump, a strong corner or a pulse at moments that cannot be known beforehand."""
    return bool(_unscheduled(model, ROUGH))


def _unscheduled(model: Model, kinds: tuple[type, ...]) -> list[sympy.Expr]:
    """The drift's switches and pulses that come at moments which no time grid can hold."""
    found = [*switches(model.drift, kinds), *in_time(model, peaks(model.drift))]
    return [s for s in found if s.has(*model.states) or (s.has(*model.varying) and s.has(*model.clock))]


def on_side(jump: sympy.Expr, side: sympy.Expr) -> sympy.Expr:
    """The value of a `sign` or a `step` where its switch has the sign `side`."""
    own = switch_of(jump)[1] * side
    return own if isinstance(jump, sign) else (1 + own) / 2


def blurring_rates(model: Model) -> list[sympy.Expr]:
    """For each unscheduled switch, the rate above which steps resolve its jump: (half the jump)² / noise intensity.

    Noise blurs a jump, so that fixed steps can follow it, over times in which it moves the switch further than the
    jump does. These are the reciprocals of those times, and infinite where no noise acts on a switch.
    """
    jumps, rates = _unscheduled(model, JUMPS), []
    for switch in _unscheduled(model, ROUGH):
        gradient = sympy.Matrix([[switch.diff(x) for x in model.states]])
        intensity = (
            sum(entry**2 for entry in gradient * sympy.Matrix(model.diffusion)) if model.sources else 0
        )
        if model.sources and switch.has(*model.states) and switch not in jumps:
            continue  # a corner costs no more than the kicks' own error
        rate = gradient.dot(model.drift)
        calls = [call for call in rate.atoms(*JUMPS) if switch_of(call)[0] == switch]
        above, below = (
            rate.xreplace({call: on_side(call, sympy.S(side)) for call in calls}) for side in (1, -1)
        )
        rates.append(((above - below) / 2) ** 2 / intensity if intensity != 0 else sympy.oo)
    return rates
