"""From a study's [model] tables to a `Model`, with every formula checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import sympy

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.registry import registered_model_kind
from bayesid.core.settings import Formula, MeasuredInput, ModelSettings
from bayesid.model.code import Code
from bayesid.model.delays import check_delays
from bayesid.model.equations import TIME, Model
from bayesid.model.events import build_bounds, build_events, confined
from bayesid.model.initial import STATIONARY, ready_to_run_in
from bayesid.model.maps import as_a_map
from bayesid.model.noisy_inputs import gap_parameters, true_inputs, weighted_inputs
from bayesid.model.notation.formula import Scope, names_in, parse_formula
from bayesid.model.notation.functions import Process
from bayesid.model.notation.laws import Law, parse_law_or_formula
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters
from bayesid.model.processes import with_processes
from bayesid.model.scope import check_names, written_out
from bayesid.model.stepping import Stepping
from bayesid.model.structure import Structure, freedoms, names_of


@dataclass(frozen=True)
class StateLimits:
    """The most states of a model that has a line for each."""

    # Where the dynamics are code. A filter's covariance still grows as the square of the states.
    with_code: int = 500
    # Formulas are also differentiated and compiled, so they are allowed fewer.
    with_formulas: int = 100


STATE_LIMITS = StateLimits()


def build_model(
    settings: ModelSettings, parameters: Parameters, folder: Path, outputs: Sequence[str] = ()
) -> Model:
    """The `Model` that a study's [model] tables describe. A fault is an `InputError` that names its key.

    `folder` is the study's, from which a model's code is loaded. Delays are checked, but stay in the formulas. The
    formulas may also use the `outputs` of a program.
    """
    size = freedoms(settings.structure) if settings.structure else 0
    moving, accelerations = [*names_of("q", size), *names_of("v", size)], names_of("a", size)
    given, stationary = _initial_table(settings, moving, parameters.names)
    names = _state_names(settings, given, moving)
    check_names(
        {
            "model.structure": [*moving, *accelerations],
            "model.initial" if settings.code else "model.next" if settings.next else "model.drift": names[
                2 * size :
            ],
            "parameters": [name for name in parameters.names if name not in gap_parameters(settings)],
            "model.inputs": list(settings.inputs),
            "model.define": list(settings.define),
        }
    )
    states = tuple(sympy.Symbol(name) for name in names)
    settings = settings.but(inputs=settings.inputs | weighted_inputs(settings))
    scope, structure = scope_of(settings, [*names, *accelerations, *outputs], parameters), None
    rates: dict[str, sympy.Expr] = {}
    strengths: dict[tuple[str, str], sympy.Expr] = {}
    if settings.structure:
        structure = Structure.build(settings.structure, scope, parameters)
        rates, absolute = structure.motion(settings.structure, scope)
        scope = {
            name: meaning.xreplace({sympy.Symbol(a): absolute[a] for a in absolute})
            for name, meaning in scope.items()
        }
        strengths = structure.noise(settings.structure, scope)
    for name in settings.inputs:
        if scope[name].has(*states):
            raise InputError(
                f"model.inputs.{name}: an input cannot depend on a state; move it to [model.define]"
            )
    draws, initial = _initial(given, states, scope, parameters)
    rates |= {name: _parse(f"model.drift.{name}", text, scope) for name, text in settings.drift.items()}
    model = Model(
        states=states,
        parameters=parameters.symbols,
        measured={
            sympy.Symbol(name): source
            for name, source in settings.inputs.items()
            if isinstance(source, MeasuredInput)
        },
        drift=tuple(rates.get(name, sympy.S.Zero) for name in names),
        diffusion=_diffusion(settings, names, scope, strengths),
        draws=draws,
        initial=initial,
        observations={
            column: observation_law(column, text, scope, parameters)
            for column, text in settings.observe.items()
        },
        stepping=stepping_of(settings),
        code=code_of(settings, names, scope, folder),
        events=tuple(build_events(settings, names, scope, parameters)),
        bounds=build_bounds(settings, names, scope, parameters),
        scope=scope,
        structure=structure,
        stationary=frozenset(map(sympy.Symbol, stationary)),
    )
    model = as_a_map(model, settings, scope, parameters) if settings.next else model
    model = with_processes(model, parameters)
    check_delays(model, parameters)
    return confined(ready_to_run_in(model))


def stepping_of(settings: ModelSettings) -> Stepping:
    """What the study says of the integration, which may leave the scheme and the step open."""
    if settings.steps_are_model and settings.dt is None:
        raise InputError("model.steps_are_model needs the steps; give model.dt, or remove it")
    return Stepping(settings.scheme, settings.dt, settings.dt is None, settings.steps_are_model)


def _parse(place: str, text: Formula, scope: Scope) -> sympy.Expr:
    with located(place):
        return parse_formula(text, scope)


def _initial_table(
    settings: ModelSettings, moving: list[str], parameter_names: tuple[str, ...]
) -> tuple[dict[str, Formula], list[str]]:
    """Each state's initial value, and the states that start stationary, whose value is then zero."""
    if not isinstance(settings.initial, str):
        table = {**dict.fromkeys(moving, 0.0), **settings.initial}
        is_free = STATIONARY not in {*settings.define, *parameter_names}
    elif settings.code:
        raise InputError(
            f'code takes its states from [model.initial]; write NAME = "{STATIONARY}" there for each'
        )
    else:
        table, is_free = dict.fromkeys([*moving, *settings.drift, *settings.next], STATIONARY), True
    stationary = [name for name, text in table.items() if text == STATIONARY and is_free]
    return table | dict.fromkeys(stationary, 0.0), stationary


def _state_names(settings: ModelSettings, initial: dict[str, Formula], moving: list[str]) -> list[str]:
    """The states' names in order, once their number and their tables are checked. `moving` are a structure's."""
    if sum(map(bool, (settings.drift or moving, settings.next, *settings.code))) != 1:
        raise InputError(
            "the model needs one of [model.drift], with a line for each state, [model.next] and [model.python]; "
            "[model.structure] may stand for the first, or beside it, and [model.program] or [model.fmu] for them all"
        )
    names = list(initial) if settings.code else [*moving, *settings.drift, *settings.next]
    if not 0 < len(names) <= (STATE_LIMITS.with_code if settings.code else STATE_LIMITS.with_formulas):
        raise InputError(
            f"the model has {len(names)} states; the limits are {STATE_LIMITS.with_formulas} as formulas and "
            f"{STATE_LIMITS.with_code} with [model.python], so write more as fields, with [model.indices]"
        )
    for table, keys in (("initial", initial), ("diffusion", settings.diffusion)):
        for name in keys:
            if name not in names:
                raise InputError(f"model.{table}.{name}: '{name}' is not a state; {nearest(name, names)}")
    for name in names:
        if name not in initial:
            raise InputError(f"model.initial.{name} is missing; give a number, a formula or a distribution")
    return names


def scope_of(
    settings: ModelSettings, plain: list[str], parameters: Parameters, fields: Scope | None = None
) -> Scope:
    """Every name's meaning, with definitions and formula inputs written out.

    The `plain` ones stand for themselves, and the `fields` take subscripts.
    """
    measured = [name for name, source in settings.inputs.items() if isinstance(source, MeasuredInput)]
    formulas = {name: (f"model.define.{name}", text) for name, text in settings.define.items()}
    for name, source in settings.inputs.items():
        if not isinstance(source, MeasuredInput):
            formulas[name] = (f"model.inputs.{name}", source)
    symbols = {name: sympy.Symbol(name) for name in (*plain, *parameters.names, TIME.name, *measured)}
    return written_out(formulas, {**symbols, **(fields or {}), **true_inputs(settings, parameters)})


def _diffusion(
    settings: ModelSettings, names: list[str], scope: Scope, strengths: dict[tuple[str, str], sympy.Expr]
) -> tuple[tuple[sympy.Expr, ...], ...]:
    """The diffusion matrix, with a row for each state and a column for each noise source.

    `strengths` has any entries that there are already, by state and source.
    """
    for name, entry in settings.diffusion.items():
        # A bare formula has a source of its own, under a name that no study can share.
        for source, text in entry.items() if isinstance(entry, dict) else [(f"\0{name}", entry)]:
            if (strength := _parse(f"model.diffusion.{name}", text, scope)) != 0:
                strengths[name, source] = strength
    sources = dict.fromkeys(source for _, source in strengths)
    return tuple(tuple(strengths.get((name, source), sympy.S.Zero) for source in sources) for name in names)


def _initial(
    texts: dict[str, Formula], states: tuple[sympy.Symbol, ...], scope: Scope, parameters: Parameters
) -> tuple[dict[sympy.Symbol, Law], tuple[sympy.Expr, ...]]:
    """The random draws that the initial state uses, each with its law, and each state's initial formula."""
    fixed = {
        name: meaning for name, meaning in scope.items() if meaning.free_symbols <= {*parameters.symbols}
    }
    draws, initial = {}, []
    for state in states:
        with located(f"model.initial.{state}"):
            text = texts[state.name]
            if varying := sorted(names_in(text) & (scope.keys() - fixed.keys())):
                raise InputError(f"it uses '{varying[0]}', but an initial value may use only parameters")
            if random := sorted(names_in(text) & Process.ARGUMENTS.keys() - scope.keys()):
                raise InputError(
                    f'{random[0]}() is a process in time; write a distribution, such as "normal(0, 1)"'
                )
            value = parse_law_or_formula(text, fixed)
            if isinstance(value, Law) and value.name == "normal" and value.arguments[1] == 0:
                value = value.arguments[0]
            if isinstance(value, Law):
                parameters.check(value)
                draw = sympy.Symbol(f"initial {state}")
                draws[draw], value = value, draw
            initial.append(value)
    return draws, tuple(initial)


def observation_law(column: str, text: str, scope: Scope, parameters: Parameters) -> Law:
    """The law of one observed column, with any limits of censoring as numbers."""
    with located(f"model.observe.{column}"):
        law = parse_law_or_formula(text, scope)
        if not isinstance(law, Law):
            raise InputError(f'it must be a distribution, such as "normal({text}, 0.1)"')
        if law.truncated:
            raise InputError("lower= and upper= are for priors and initial states; remove them")
        parameters.check(replace(law, censored=None))
        return replace(law, censored=law.censored and _limits(law.censored, parameters))


def _limits(formulas: tuple[sympy.Expr, sympy.Expr], parameters: Parameters) -> tuple[float, float]:
    """The two limits of a censored law, as numbers."""
    if not all(limit.free_symbols <= parameters.known.keys() for limit in formulas):
        raise InputError("the limits of censored() must be numbers, or known parameters")
    low, high = (value_of(limit, parameters.known) for limit in formulas)
    if not low < high:
        raise InputError(f"the lower limit of censored() ({low:g}) must be below its upper ({high:g})")
    return low, high


def code_of(settings: ModelSettings, names: list[str], scope: Scope, folder: Path) -> Code | None:
    """The dynamics, if they are code."""
    for kind, table in settings.code.items():
        arguments = {name: meaning for name, meaning in scope.items() if name not in (*names, TIME.name)}
        code: Code = registered_model_kind(kind)(table, folder)
        return replace(code, table=f"model.{kind}", states=len(names), arguments=arguments)
    return None
