"""A fitted model's motion, from which candidates take their variables and their sizes."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.settings import Formula, MeasuredInput
from bayesid.criticism.candidates import LOCATIONS, Edit, Key, on_argument, renaming
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.policy import SCORES
from bayesid.data.inputs import without_gaps
from bayesid.model import matrices
from bayesid.model.equations import TIME
from bayesid.model.notation.formula import names_in, parse_formula
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import numeric
from bayesid.model.structure import names_of
from bayesid.study import Study


class Equation(NamedTuple):
    """A state's equation that a force could be missing from."""

    state: str
    key: Key
    rate: sympy.Expr  # in the units of that key
    size: float  # of its largest term


def _is_noise(study: Study, name: str) -> bool:
    """Whether a state is a coloured or drifting error that the study has written out: noise alone moves it."""
    if name not in study.settings.model.drift:
        return False
    model, state, index = study.model, sympy.Symbol(name), study.model.state_index(name)
    rate, others = model.drift[index], {*model.states, *model.clock} - {state}
    is_alone = (
        rate.free_symbols.isdisjoint(others) and model.is_linear([rate]) and rate.xreplace({state: 0}) == 0
    )
    return is_alone and any(model.diffusion[index]) and state not in model.drift


class Motion:
    """The filtered states of a fit at some of its rows, and the parts of the `study` that candidates may edit.

    The fit may be of that study with some candidates in it already. Their states are never edited or used.
    """

    def __init__(self, study: Study, fit: LaplaceFit) -> None:
        self.study, self.fit, self.model, self.settings = study, fit, fit.study.model, study.settings.model
        written = {*self.settings.drift, *self.settings.next, *self.settings.initial, *self._moving}
        self.states = [state.name for state in study.model.states if state.name in written]
        self.states = [state for state in self.states if not _is_noise(study, state)] or self.states
        records, self._taken = fit.study.records, {*self.model.scope, *map(str, self.model.states)}
        gaps = np.concatenate([np.diff(np.unique(record.time)) for record in records])
        self.gap = float(np.median(gaps)) if len(gaps) else 1.0
        self.duration = max(float(record.time[-1] - record.start) for record in records) or 1.0
        self.shortest = max(self.gap / 2, self.settings.dt or 0.0)  # time constant that the steps can follow
        self._parameters, self._sources, self._states = self._sampled()

    def _sampled(self) -> tuple[Array, Array, Array]:
        """The parameters, the time, inputs and any outputs, and the states, each with a column for each sampled row."""
        fit, model, parts = self.fit, self.model, []
        records, random = fit.study.records, np.random.default_rng(0)
        for number in range(0, len(records), -(-len(records) // 30)):
            record, vector = records[number], fit.study.parameters.alone.vector(fit.values[number])
            count = min(SCORES.path_rows // min(len(records), 30), len(record.time))
            rows = np.sort(random.choice(len(record.time), count, replace=False))  # even ones could alias
            inputs = [
                without_gaps(record.columns[source.column])[rows] * (type(source) is MeasuredInput)
                for source in model.measured.values()
            ]
            passes = fit.likelihood.passes(predictions=True)
            states = passes.states(vector, number, rows)[: len(model.states)]
            if model.program:
                inputs += [*passes.time_grids[number].respond(record.own_parameters(vector))[rows].T]
            parts.append(
                (np.tile(record.own_parameters(vector)[:, None], count), [record.time[rows], *inputs], states)
            )
        parameters, sources, states = map(np.hstack, zip(*parts, strict=True))
        return parameters, sources, states

    def of(self, formula: str | sympy.Expr) -> Array:
        """A formula's values at the sampled rows."""
        formula = parse_formula(formula, self.model.scope) if isinstance(formula, str) else formula
        function = numeric(
            [formula],
            self.model.parameters,
            [TIME, *self.model.measured, *self.model.outputs],
            self.model.states,
        )
        values = function(self._parameters, self._sources, self._states)[0]
        return np.nan_to_num(np.broadcast_to(values, self._sources[0].shape), posinf=0.0, neginf=0.0)

    def size(self, formula: str | sympy.Expr) -> float:
        """Its root mean square."""
        return float(np.sqrt(np.mean(self.of(formula) ** 2)))

    def name(self, *parts: str) -> str:
        """A new name, made of these parts."""
        name = stem = re.sub(r"^(?=\d)", "y", re.sub(r"\W+", "_", "_".join(parts)).strip("_"))
        number = 1
        while name in self._taken:
            name = f"{stem}_{(number := number + 1)}"
        self._taken.add(name)
        return name

    @cached_property
    def _moving(self) -> list[str]:
        size = self.study.model.structure.size if self.study.model.structure else 0
        return [*names_of("q", size), *names_of("v", size)]

    @cached_property
    def velocities(self) -> dict[str, str]:
        """For each state whose rate is just another state, that other."""
        model = self.study.model
        pairs = zip(map(str, model.states), map(str, model.drift), strict=True)
        return {state: rate for state, rate in pairs if rate in self.states and rate != state}

    @cached_property
    def equations(self) -> list[Equation]:
        """The equations that are formulas and have a centre to add to, but for those that only define a velocity."""
        found, model = [], self.model
        key: Key
        for state in (state for state in self.states if state not in self.velocities):
            rate, key = model.drift[model.state_index(state)], ("drift", state)
            if state in self._moving and model.structure:
                masses = matrices.entries(model.structure.mass, model.structure.size)
                rate, key = (
                    rate * masses[int(state[1:]) - 1][int(state[1:]) - 1],
                    ("structure", "forces", state[1:]),
                )
            elif state in self.settings.next:
                rule, key = model.next[sympy.Symbol(state)], ("next", state)
                if isinstance(rule, Law) and not on_argument(self.settings.next[state], LOCATIONS, str):
                    continue
                rate = rule.family.centre_and_spread(*rule.arguments)[0] if isinstance(rule, Law) else rule
            elif state not in self.settings.drift:
                continue
            factor, rest = rate.as_independent(*model.states, *model.clock, as_Add=False)
            size = max(self.size(factor * part) for part in (rest, *sympy.Add.make_args(rest)))
            change = float(self.of(state).std()) / (1.0 if self.settings.next else self.duration)
            found.append(Equation(state, key, rate, max(size, change)))
        return found

    @cached_property
    def sensors(self) -> dict[str, sympy.Expr]:
        """The centre of each observed column whose law has one to add to."""
        laws = self.model.observations
        return {
            column: laws[column].family.centre_and_spread(*laws[column].arguments)[0]
            for column, text in self.settings.observe.items()
            if on_argument(text, LOCATIONS, str)
        }

    def error(self, column: str) -> float:
        """The RMS of a column's forecast errors."""
        index = list(self.model.observations).index(column)
        errors = np.concatenate([(one.innovations * one.sd)[:, index] for one in self.fit.forecasts])
        return float(np.sqrt(np.nanmean(np.append(errors, 0.0) ** 2)))

    def inputs_in(self, formula: sympy.Expr) -> list[str]:
        """The study's inputs that a formula depends on."""
        scope = self.model.scope
        parts = {
            name: scope[name].as_independent(*self.model.clock, as_Add=False)[1]
            for name in self.settings.inputs
        }
        return [name for name, part in parts.items() if part != 1 and formula.has(part, sympy.Symbol(name))]

    def states_in(self, formula: sympy.Expr) -> list[str]:
        return [state for state in self.states if formula.has(sympy.Symbol(state))]

    def renamed(self, old: str, new: str) -> list[tuple[Key, Edit]]:
        """The edits that put a new name in the place of an old one, wherever the motion uses it."""
        structure = self.settings.structure
        texts: dict[Key, Formula] = {
            (table, name): text
            for table in ("drift", "next", "define")
            for name, text in getattr(self.settings, table).items()
        }
        if structure:
            texts |= {("structure", "forces", name): text for name, text in structure.forces.items()}
            texts |= {("structure", "ground"): structure.ground or 0.0}
        return [(key, renaming(old, new)) for key, text in texts.items() if old in names_in(text)]
