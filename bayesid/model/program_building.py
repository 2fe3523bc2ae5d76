"""From a study to a `Model` over a `Program`.

That model has the study's observations, with the program's outputs as symbols whose values are known at the rows. Its
only states are those of any `coloured` or `drifting` errors, so the usual filters give the likelihood of a response.
"""

import json
from dataclasses import replace
from pathlib import Path

import sympy

from bayesid.core.errors import InputError, nearest
from bayesid.core.settings import MeasuredInput, ModelSettings, Settings, to_tree
from bayesid.model.build import build_model
from bayesid.model.equations import TIME, Model
from bayesid.model.fmu import Fmu
from bayesid.model.fmu_building import as_a_drift, gives_a_drift
from bayesid.model.notation.functions import Process, delay
from bayesid.model.parameters import Parameters
from bayesid.model.program import Command
from bayesid.model.program_kinds import ProgramKinds, standing_by
from bayesid.model.scope import names_behind

IDLE_STATE = "_idle"  # a filter needs one state at least
_DYNAMICS = ("drift", "next", "structure", "python", "diffusion", "events", "bounds", "indices")
# For each key that makes a model a program, those of [model] that cannot stand beside it.
_EXCLUDED = {
    "model.program": (*_DYNAMICS, "fmu", "initial", "dt", "scheme"),
    "model.fmu": _DYNAMICS,
    "sampler.budget": ("indices",),
}


def model_over_a_program(settings: Settings, parameters: Parameters, folder: Path) -> Model:
    """The model of a study that has [model.program], [model.fmu] or `sampler.budget`."""
    given = settings.model
    if given.fmu and not given.program and gives_a_drift(given):
        if settings.sampler.budget:
            raise InputError(
                "sampler.budget is for a model without process noise or a random start; remove it"
            )
        return build_model(as_a_drift(settings, parameters, folder), parameters, folder)
    table = "model.program" if given.program else "model.fmu" if given.fmu else "sampler.budget"
    _refuse_what_cannot_be(given, parameters, table)
    model, outputs = _observing(settings, parameters, folder, table)
    program = ProgramKinds(settings, parameters, folder, model, outputs).program()
    formulas = sympy.Tuple(*program.arguments.values(), *program.inputs.values())
    if formulas.has(Process, delay, *model.states, *map(sympy.Symbol, outputs)):
        raise InputError(f"{table}: a solver cannot be given a random process, a delay or its own output")
    used = {*formulas.free_symbols, *program.parameters}
    program = replace(
        program,
        table=table,
        outputs=tuple(map(sympy.Symbol, outputs)),
        parameters=tuple(symbol for symbol in parameters.symbols if symbol in used),
        text=repr((_text(settings), outputs)),
    )
    _refuse_unused(settings, model := replace(model, program=program), parameters)
    return model


def _observing(
    settings: Settings, parameters: Parameters, folder: Path, table: str
) -> tuple[Model, list[str]]:
    """The model of the observations alone, and the names that they leave for the program to give."""
    given = settings.model
    known, observed = {*parameters.names, *given.inputs, *given.define, TIME.name}, given.observe.values()
    if not (outputs := sorted(names_behind(observed, given) - known)):
        raise InputError(f"model.observe uses nothing of the response under {table}; name one of its columns")
    # A definition that uses other states is the solver's own.
    define = {
        name: text for name, text in given.define.items() if names_behind([text], given) <= {*known, *outputs}
    }
    idle = {IDLE_STATE: 0.0}
    tables = ModelSettings(observe=given.observe, inputs=given.inputs, start=given.start)
    model = build_model(tables.but(drift=idle, initial=idle, define=define), parameters, folder, outputs)
    if sympy.Tuple(*model.formulas).has(delay):
        raise InputError(f"delay() cannot be used in model.observe under {table}; let the solver apply it")
    return model, outputs


def _refuse_what_cannot_be(given: ModelSettings, parameters: Parameters, table: str) -> None:
    if given.program and bool(given.program.command) == bool(given.program.function):
        raise InputError(
            '[model.program] needs one of command and function, as in command = ["solver", "{k}"]'
        )
    for key in (key for key in _EXCLUDED[table] if getattr(given, key)):
        raise InputError(f"model.{key} cannot stand beside {table}, which takes whole responses; remove one")
    if any(isinstance(source, MeasuredInput) and source.noise for source in given.inputs.values()):
        raise InputError(f"a noisy input is process noise, which {table} cannot take; remove its noise")
    for name in (*parameters.own, *parameters.optional):
        raise InputError(
            f"{table} cannot take parameters.{name} as it is; for a value in each record use data.parameters, and "
            "for a term that may be absent, rank two runs"
        )


def _text(settings: Settings) -> str:
    """The keys that shape a response. Those of the observations do not, and files count by their contents."""
    tree = to_tree(settings, defaults=False)["model"]
    for own in (tree.get("program", {}), tree.get("fmu", {})):
        for key in own.keys() & {"timeout", "folder", "file"}:
            del own[key]
    return json.dumps({key: value for key, value in tree.items() if key != "observe"}, sort_keys=True)


def _refuse_unused(settings: Settings, model: Model, parameters: Parameters) -> None:
    """Refuse an unknown that nothing uses, as after a slip in a template. It would only keep its prior."""
    used = {*map(str, model.used_parameters), *standing_by(settings, parameters)}
    used |= names_behind(settings.derived.values(), settings.model)
    solver, remedy = model.program and model.program.solver, "remove it"
    for name in (name for name in parameters.unknown if name not in used):
        if isinstance(solver, Command):
            remedy = f"write {{{name}}} in the command or a template, or remove it"
        elif isinstance(solver, Fmu):
            hint = nearest(name, filter(solver.can_set, solver.variables))
            remedy = f"give it the FMU's own name ({hint}), or use it in model.fmu.set"
        raise InputError(
            f"parameters.{name} is unknown, but neither the solver nor model.observe uses it; {remedy}"
        )
