"""What each kind of solver is given: a command, a Python function, an FMU, or a model that bayesid integrates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import sympy

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import FmuSettings, ProgramSettings, Settings
from bayesid.model.build import build_model
from bayesid.model.code import ModelFunction
from bayesid.model.equations import TIME, Model
from bayesid.model.fmu import Fmu
from bayesid.model.fmu_building import assignments
from bayesid.model.notation.formula import Scope, parse_formula
from bayesid.model.notation.functions import Process
from bayesid.model.parameters import Parameters
from bayesid.model.program import OF_THE_RECORD, PLACEHOLDER, Command, Program, filled_in
from bayesid.model.python import function_of
from bayesid.model.scope import names_behind


class Simulation(ModelFunction):
    """A model without noise in the part of a solver: bayesid integrates it, and its states are the outputs."""

    def __init__(self, model: Model) -> None:
        self.model, self.fingerprint = model, model.fingerprint or ""

    def checksums(self) -> dict[str, str]:
        return self.model.checksums()

    def disregard_changes(self, before: Mapping[str, str]) -> None:
        self.model.disregard_changes(before)


@dataclass(frozen=True)
class ProgramKinds:
    """Makes a study's `Program`, as far as that depends on its kind. `model` has the observations of the `outputs`."""

    settings: Settings
    parameters: Parameters
    folder: Path
    model: Model
    outputs: list[str]

    def program(self) -> Program:
        given = self.settings.model
        if table := given.program:
            make = self._command if table.command else self._function
            return replace(make(table, self.folder / Path(table.folder).expanduser()), timeout=table.timeout)
        if given.fmu:
            with located("model.fmu"):
                return self._fmu(given.fmu)
        return self._simulation()

    def _command(self, table: ProgramSettings, folder: Path) -> Program:
        command, scope = Command(table, folder), self.model.scope
        names = [name for name in scope if self._is_constant(scope[name])]
        for word in command.words:
            if (found := PLACEHOLDER.fullmatch(word)) and found[1] not in (*names, *OF_THE_RECORD):
                hint = nearest(found[1], [*names, *OF_THE_RECORD])
                raise InputError(f"model.program.command: {word} is no parameter or constant; {hint}")
        for name, form in command.placeholders:
            try:
                filled_in(f"{{{name}:{form}}}", dict.fromkeys((*names, *OF_THE_RECORD), 1.0))
            except ValueError:
                raise InputError(
                    f"model.program: {{{name}:{form}}} has no valid format; try {{{name}:.9e}}"
                ) from None
        arguments = {name: scope[name] for name, _ in command.placeholders if name in names}
        return Program(command, arguments, {name: scope[name] for name in self.settings.model.inputs})

    def _function(self, table: ProgramSettings, folder: Path) -> Program:
        if table.files or table.templates or table.output:
            raise InputError("model.program: files, templates and output are for a command; remove them")
        with located("model.program.function"):
            return self._given(function_of(table.function or "", folder), self._offered(self.model.scope))

    def _fmu(self, table: FmuSettings) -> Program:
        given = self.settings.model
        fmu = Fmu(
            self.folder / Path(table.file).expanduser(), [table.get.get(name, name) for name in self.outputs]
        )
        texts = assignments(self.settings, self.parameters, fmu)
        program = self._given(
            fmu, {name: parse_formula(text, self.model.scope) for name, text in texts.items()}
        )
        for name in (name for name in program.inputs if fmu.variables[name].causality != "input"):
            raise InputError(
                f"'{name}' is no input of the FMU, so it cannot vary in time; give it a constant"
            )
        return replace(
            program,
            timeout=table.timeout,
            driving=tuple(filter(sympy.Tuple(*program.inputs.values()).has, self.model.measured)),
            dt=given.dt or fmu.own_step,
            has_steps=not (fmu.own_step or given.steps_are_model),
        )

    def _simulation(self) -> Program:
        given = self.settings.model
        # Its sensors are never used. They keep only their inputs, which may then have gaps as before.
        sensors = {
            column: f"normal({' + '.join(['0', *sorted(names_behind([text], given) & given.inputs.keys())])}, 1)"
            for column, text in given.observe.items()
        }
        inner = build_model(given.but(observe=sensors), self.parameters, self.folder)
        if not inner.deterministic:
            raise InputError(
                "sampler.budget is for a model that has neither process noise nor a random start; remove the "
                "budget, or remove the noise and make the start an unknown"
            )
        for name in (name for name in self.outputs if name not in inner.state_names):
            raise InputError(f"model.observe: '{name}' is not a state; {nearest(name, inner.state_names)}")
        if code := inner.code:
            kept = self._offered(inner.scope)
            arguments = {
                name: x for name, x in code.arguments.items() if name in kept or x.has(*inner.states)
            }
            inner = replace(inner, code=replace(code, arguments=arguments))
        is_a_map = inner.stepping.are_model or bool(code and code.takes_step and given.dt)
        driving = tuple(filter(sympy.Tuple(*replace(inner, code=None).dynamics).has, self.model.measured))
        program = Program(Simulation(inner), {}, {}, inner.used_parameters, driving, given.dt, not is_a_map)
        return replace(program, event_columns=tuple(inner.event_columns))

    def _given(self, solver: ModelFunction, formulas: Mapping[str, sympy.Expr]) -> Program:
        """A program with these formulas as its arguments if they are constant, and otherwise as its inputs."""
        arguments = {name: one for name, one in formulas.items() if self._is_constant(one)}
        return Program(
            solver, arguments, {name: one for name, one in formulas.items() if name not in arguments}
        )

    def _is_constant(self, formula: sympy.Expr) -> bool:
        return formula.free_symbols <= {*self.parameters.symbols}

    def _offered(self, scope: Scope) -> dict[str, sympy.Expr]:
        """The names that code is given: all but those that vary with an unknown of the observations alone.

        Code does not show what it reads. So an unknown is the solver's if some name for it is not observed.
        """
        given, parameters = self.settings.model, self.parameters
        symbols = {*parameters.symbols, TIME, *self.model.measured}
        names = (name for name in (*parameters.names, *given.define, *given.inputs) if name in scope)
        plain = {
            name: scope[name]
            for name in names
            if scope[name].free_symbols <= symbols and not scope[name].has(Process)
        }
        others = (names_behind(given.observe.values(), given) - given.inputs.keys()) | standing_by(
            self.settings, parameters
        )
        own = sympy.Tuple(*(meaning for name, meaning in plain.items() if name not in others))
        withheld = {*map(sympy.Symbol, parameters.unknown)} - own.free_symbols
        return {name: meaning for name, meaning in plain.items() if not meaning.free_symbols & withheld}


def standing_by(settings: Settings, parameters: Parameters) -> set[str]:
    """The parameters that have a part without being in the model: in another's prior, or in its place in a record."""
    stand_ins = {name for data in settings.data for name in data.parameters.values() if isinstance(name, str)}
    return stand_ins.union(*(prior.parents for prior in parameters.priors.values()))
