"""Random processes within formulas, rewritten as further states, so that every filter and command has them.

    coloured(size, tau)    de = −e / tau dt + size √(2 / tau) dW,   e(0) ~ normal(0, size)    (Ornstein–Uhlenbeck)
    drifting(wander)       de = wander dW,                          e(0) = 0                  (a random walk)

Each state is named after its process and the place where that is first used, as `drifting_y` is for a column `y`.
"""

from dataclasses import replace

import sympy

from bayesid.core.errors import InputError
from bayesid.model.equations import Model
from bayesid.model.maps import with_rules
from bayesid.model.notation.formula import NAME
from bayesid.model.notation.functions import Process, sqrt
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters

ZERO = sympy.S.Zero


def with_processes(model: Model, parameters: Parameters) -> Model:
    """The equivalent model with a state in place of each `Process`."""
    states = _states_for(model)
    if not states:
        return model
    scope = {name: meaning.xreplace(states) for name, meaning in model.scope.items()}
    model = model.map(lambda formula: formula.xreplace(states), scope=scope)
    for process, state in states.items():
        _check(process, parameters)
        model = _with_state(model, process, state)
    return model


def _states_for(model: Model) -> dict[Process, sympy.Symbol]:
    """A new symbol for each process that the equations use, in the order in which they were written."""
    places = [
        *model.scope.items(),
        *((column, sympy.Tuple(*law.arguments)) for column, law in model.observations.items()),
        *zip(map(str, model.states), model.drift, strict=True),
    ]
    used = sympy.Tuple(*model.formulas).atoms(Process)
    states: dict[Process, sympy.Symbol] = {}
    for process in sorted(used, key=lambda one: one.dummy_index):
        owners = (name for name, formula in places if NAME.fullmatch(name) and formula.has(process))
        name = stem = "_".join(filter(None, [process.name, next(owners, "")]))
        number = 1
        while name in model.scope or sympy.Symbol(name) in states.values():
            name = f"{stem}_{(number := number + 1)}"
        states[process] = sympy.Symbol(name)
    return states


def _check(process: Process, parameters: Parameters) -> None:
    """Refuse arguments that change in time, and known ones that are impossible."""
    for name, argument in zip(Process.ARGUMENTS[process.name], process.arguments, strict=True):
        if others := sorted(map(str, argument.free_symbols - {*parameters.symbols})):
            raise InputError(
                f"the {name} of {process} uses '{others[0]}', but may use only parameters; "
                f"for a size that varies, multiply the whole of {process.name}(…)"
            )
        if argument.free_symbols <= parameters.known.keys():
            value = value_of(argument, parameters.known)
            if not (value > 0 or (value == 0 and name != "tau")):
                raise InputError(f"the {name} of {process} is {value:g}; give one above zero")


def _with_state(model: Model, process: Process, state: sympy.Symbol) -> Model:
    """The model with one process's equation added. In a map, that is its exact transition over a step."""
    dt, draw = model.stepping.longest, sympy.Symbol(f"initial {state}")
    if process.name == "coloured":
        size, tau = process.arguments
        rate, strength, initial = -state / tau, size * sqrt(2 / tau), size * draw
        kept = sympy.exp(-dt / tau) if model.next else ZERO
        transition = kept * state, size * sqrt(1 - kept**2)
        model = replace(model, draws={**model.draws, draw: Law("normal", (ZERO, sympy.S.One))})
        model = replace(model, stationary=model.stationary and model.stationary | {state})
    else:
        rate, (strength,), initial = ZERO, process.arguments, ZERO
        transition = state, strength * dt**0.5 if model.next else ZERO
    columns = len(model.diffusion[0])
    model = replace(
        model,
        states=(*model.states, state),
        drift=(*model.drift, rate),
        diffusion=(*((*row, ZERO) for row in model.diffusion), (*[ZERO] * columns, strength)),
        initial=(*model.initial, initial),
    )
    return with_rules(model, {**model.next, state: Law("normal", transition)}) if model.next else model
