"""From a study's [model] tables to a `Model`, with every formula checked."""

from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import sympy

from bayesid.errors import InputError, located, nearest
from bayesid.model.delays import check_delays
from bayesid.model.equations import TIME, Model, PythonDynamics
from bayesid.model.events import build_bounds, build_events, confined
from bayesid.model.maps import as_a_map
from bayesid.model.parameters import Parameters
from bayesid.model.stepping import Stepping
from bayesid.model.user_code import load_function
from bayesid.notation.formula import NAME, Scope, names_in, parse_formula
from bayesid.notation.laws import Law, parse_law_or_formula
from bayesid.notation.printing import value_of
from bayesid.settings import Formula, MeasuredInput, ModelSettings

MAX_STATES = 500
MAX_FORMULA_STATES = 100


def build_model(settings: ModelSettings, parameters: Parameters, folder: Path) -> Model:
    names = _state_names(settings)
    _check_names(
        {
            "model.initial" if settings.python else "model.next" if settings.next else "model.drift": names,
            "parameters": list(parameters.names),
            "model.inputs": list(settings.inputs),
            "model.define": list(settings.define),
        }
    )
    states = tuple(sympy.Symbol(name) for name in names)
    scope = _scope(settings, states, parameters)
    draws, initial = _initial(settings, states, scope, parameters)
    drift = [_parse(f"model.drift.{name}", settings.drift.get(name, 0.0), scope) for name in names]
    model = Model(
        states=states,
        parameters=parameters.symbols,
        measured={
            sympy.Symbol(name): source
            for name, source in settings.inputs.items()
            if isinstance(source, MeasuredInput)
        },
        drift=tuple(drift),
        diffusion=_diffusion(settings, names, scope),
        draws=draws,
        initial=initial,
        observations={
            column: _observation(column, text, scope, parameters) for column, text in settings.observe.items()
        },
        stepping=_stepping(settings),
        python=_python(settings, names, scope, folder),
        events=tuple(build_events(settings, names, scope, parameters)),
        bounds=build_bounds(settings, names, scope, parameters),
    )
    model = as_a_map(model, settings, scope, parameters) if settings.next else model
    check_delays(model, parameters)
    return confined(model)


def _stepping(settings: ModelSettings) -> Stepping:
    if settings.steps_are_model and settings.dt is None:
        raise InputError("model.steps_are_model needs the steps; give model.dt, or remove it")
    return Stepping(settings.scheme, settings.dt, settings.dt is None, settings.steps_are_model)


def _parse(place: str, text: Formula, scope: Scope) -> sympy.Expr:
    with located(place):
        return parse_formula(text, scope)


def _state_names(settings: ModelSettings) -> list[str]:
    if sum(map(bool, (settings.drift, settings.next, settings.python))) != 1:
        raise InputError(
            "the model needs one of [model.drift], with a line for each state, [model.next] and [model.python]"
        )
    names = list(settings.initial if settings.python else settings.drift or settings.next)
    if not 0 < len(names) <= (MAX_STATES if settings.python else MAX_FORMULA_STATES):
        raise InputError(
            f"the model has {len(names)} states; the limits are {MAX_FORMULA_STATES} as formulas and "
            f"{MAX_STATES} with [model.python]"
        )
    for table in ("initial", "diffusion"):
        for name in getattr(settings, table):
            if name not in names:
                raise InputError(f"model.{table}.{name}: '{name}' is not a state; {nearest(name, names)}")
    for name in names:
        if name not in settings.initial:
            raise InputError(f"model.initial.{name} is missing; give a number, a formula or a distribution")
    return names


def _check_names(tables: Mapping[str, list[str]]) -> None:
    owner = {"t": "the time", "chain": "an axis of the results", "draw": "an axis of the results"}
    for table, names in tables.items():
        for name in names:
            if not NAME.fullmatch(name):
                raise InputError(f"{table}: {name!r} cannot be a symbol; use letters, digits and _")
            if name in owner:
                raise InputError(f"{table}.{name}: the name is already taken by {owner[name]}; rename it")
            owner[name] = f"{table}.{name}"


def _scope(settings: ModelSettings, states: tuple[sympy.Symbol, ...], parameters: Parameters) -> Scope:
    """Every name's meaning, with definitions and formula inputs written out."""
    scope = {symbol.name: symbol for symbol in (*states, *parameters.symbols, TIME)}
    formulas = {name: (f"model.define.{name}", text) for name, text in settings.define.items()}
    for name, source in settings.inputs.items():
        if isinstance(source, MeasuredInput):
            scope[name] = sympy.Symbol(name)
        else:
            formulas[name] = (f"model.inputs.{name}", source)
    uses = {}
    for name, (place, text) in formulas.items():
        with located(place):
            uses[name] = sorted(names_in(text) & formulas.keys())
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1]
        raise InputError(f"{formulas[circle[0]][0]} depends on itself ({' → '.join(circle)})") from None
    for name in order:
        place, text = formulas[name]
        scope[name] = _parse(place, text, scope)
        if name in settings.inputs and scope[name].has(*states):
            raise InputError(f"{place}: an input cannot depend on a state; move it to [model.define]")
    return scope


def _diffusion(settings: ModelSettings, names: list[str], scope: Scope) -> tuple[tuple[sympy.Expr, ...], ...]:
    strengths: dict[tuple[str, str], sympy.Expr] = {}
    for name, entry in settings.diffusion.items():
        # A bare formula has a source of its own, under a name that no study can share.
        for source, text in entry.items() if isinstance(entry, dict) else [(f"\0{name}", entry)]:
            if (strength := _parse(f"model.diffusion.{name}", text, scope)) != 0:
                strengths[name, source] = strength
    sources = dict.fromkeys(source for _, source in strengths)
    return tuple(tuple(strengths.get((name, source), sympy.S.Zero) for source in sources) for name in names)


def _initial(
    settings: ModelSettings, states: tuple[sympy.Symbol, ...], scope: Scope, parameters: Parameters
) -> tuple[dict[sympy.Symbol, Law], tuple[sympy.Expr, ...]]:
    fixed = {
        name: meaning for name, meaning in scope.items() if meaning.free_symbols <= {*parameters.symbols}
    }
    draws, initial = {}, []
    for state in states:
        with located(f"model.initial.{state}"):
            text = settings.initial[state.name]
            if varying := sorted(names_in(text) & (scope.keys() - fixed.keys())):
                raise InputError(f"it uses '{varying[0]}', but an initial value may use only parameters")
            value = parse_law_or_formula(text, fixed)
            if isinstance(value, Law) and value.name == "normal" and value.arguments[1] == 0:
                value = value.arguments[0]
            if isinstance(value, Law):
                parameters.check(value)
                draw = sympy.Symbol(f"initial {state}")
                draws[draw], value = value, draw
            initial.append(value)
    return draws, tuple(initial)


def _observation(column: str, text: str, scope: Scope, parameters: Parameters) -> Law:
    with located(f"model.observe.{column}"):
        law = parse_law_or_formula(text, scope)
        if not isinstance(law, Law):
            raise InputError(f'it must be a distribution, such as "normal({text}, 0.1)"')
        if law.truncated:
            raise InputError("lower= and upper= are for priors and initial states; remove them")
        parameters.check(replace(law, censored=None))
        return replace(law, censored=law.censored and _limits(law.censored, parameters))


def _limits(formulas: tuple[sympy.Expr, sympy.Expr], parameters: Parameters) -> tuple[float, float]:
    if not all(limit.free_symbols <= parameters.known.keys() for limit in formulas):
        raise InputError("the limits of censored() must be numbers, or known parameters")
    low, high = (value_of(limit, parameters.known) for limit in formulas)
    if not low < high:
        raise InputError(f"the lower limit of censored() ({low:g}) must be below its upper ({high:g})")
    return low, high


def _python(settings: ModelSettings, names: list[str], scope: Scope, folder: Path) -> PythonDynamics | None:
    if not settings.python:
        return None
    drift, step = settings.python.drift, settings.python.step
    source = drift or step
    if source is None or (drift and step):
        raise InputError('[model.python] needs one of drift and step, as in drift = "model.py:drift"')
    with located(f"model.python.{'step' if step else 'drift'}"):
        function, fingerprint = load_function(source, folder)
    arguments = {name: meaning for name, meaning in scope.items() if name not in (*names, TIME.name)}
    return PythonDynamics(function, bool(step), len(names), arguments, fingerprint)
