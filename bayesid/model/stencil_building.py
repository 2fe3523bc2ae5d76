"""From a study's indexed tables to a `StencilModel`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located
from bayesid.core.settings import MeasuredInput
from bayesid.model.build import code_of, observation_law, scope_of, stepping_of
from bayesid.model.events import with_guarded_roots
from bayesid.model.indexed_tables import IndexedTables, refuse_twice
from bayesid.model.indices import Field, Line, lines_of
from bayesid.model.initial import STATIONARY
from bayesid.model.notation.formula import LIMITS, element, parse_formula
from bayesid.model.notation.functions import Process, delay, floor
from bayesid.model.notation.laws import Law, parse_law_or_formula
from bayesid.model.notation.printing import numeric
from bayesid.model.stencils import Stencil, StencilModel

DEEPEST = 12  # definitions within definitions
MOST_STENCILS = 300  # each is compiled by itself


class NeedsFewStates(InputError):
    """The study uses notation that only a model with a line for each state can have."""


def build_stencil_model(tables: IndexedTables, folder: Path) -> StencilModel:
    """The model that indexed tables describe. A fault is an `InputError` that names its key."""
    settings, builder = tables.settings, _Builder(tables)
    _refuse_other_notation(tables)
    assert not isinstance(settings.initial, str)
    refuse_twice(
        "model",
        [*(name for field in tables.states.values() for name in field.names), *tables.parameters.names],
    )
    starts = lines_of("model.initial", settings.initial, tables.states)
    for field in tables.states.values():
        if sum(len(line.cells) for line in starts if line.field is field) < field.size:
            raise InputError(
                f'model.initial."{field}" is missing; give a number, a formula or a distribution'
            )
    cells = sorted(
        (list(tables.columns).index(line.field.name), cell, line.field.names[cell])
        for line in tables.sensor_lines
        for cell in line.cells
    )
    columns = {name: number for number, (_, _, name) in enumerate(cells)}
    plain = {name: x for name, x in builder.scope.items() if not x.has(sympy.IndexedBase, *builder.varying)}
    code = code_of(settings, [], plain, folder)
    positions, periods = _positions(tables, code.positions if code else None)
    model = StencilModel(
        (),
        tables.parameters.symbols,
        {sympy.Symbol(name): x for name, x in settings.inputs.items() if isinstance(x, MeasuredInput)},
        (),
        ((),),
        {},
        (),
        {},
        stepping_of(settings),
        code and replace(code, states=tables.size),
        scope=plain,
    ).with_stencils(
        fields=tables.fields,
        state_fields=tuple(tables.states.values()),
        rates=tuple(
            one
            for line in lines_of("model.drift", settings.drift, tables.states)
            for one in builder.rate(line)
        ),
        noises=tuple(builder.noises(lines_of("model.diffusion", settings.diffusion, tables.states))),
        starts=tuple(one for line in starts for one in builder.start(line)),
        sensors=tuple(one for line in tables.sensor_lines for one in builder.sensor(line, columns)),
        columns=tuple(columns),
        positions=positions,
        periods=periods,
    )
    if any(formula.has(delay, Process) for formula in model.formulas):
        raise NeedsFewStates("delay(), coloured(), drifting() or a noisy input")
    return model


def _refuse_other_notation(tables: IndexedTables) -> None:
    settings = tables.settings
    for key in ("structure", "next", "events", "bounds"):
        if getattr(settings, key):
            raise NeedsFewStates(f"model.{key}")
    if isinstance(settings.initial, str) or STATIONARY in settings.initial.values():
        raise NeedsFewStates("a stationary start")
    if settings.scheme == "splitting":
        raise NeedsFewStates("the splitting scheme")
    if bool(settings.drift) == bool(settings.code):
        raise InputError("the model needs one of [model.drift] and [model.python]")


def _positions(tables: IndexedTables, given: Array | None) -> tuple[Array, tuple[float, ...]]:
    """Where each state lies, as states × axes, and each axis's period. The axes are the indices, or those `given`."""
    fields = list(tables.states.values())
    if given is None:
        blocks = [
            [
                field.places(np.arange(field.size)).get(name, np.full(field.size, np.nan))
                for name in tables.indices
            ]
            for field in fields
        ]
        periods = tuple(float(index.size * index.ring) for index in tables.indices.values())
        return np.vstack(
            [np.reshape(one, (-1, x.size)).T for one, x in zip(blocks, fields, strict=True)]
        ), periods
    if len(given) != tables.size:
        if any(field.indices and field.size != len(given) for field in fields) or not tables.indices:
            raise InputError(
                f"model.python.positions has {len(given)} rows; give one for each of the {tables.size} states, "
                "or one for each cell of fields that have the same size"
            )
        given = np.vstack([given if field.indices else np.full_like(given[:1], np.nan) for field in fields])
    return given, (0.0,) * given.shape[1]


class _Builder:
    """Turns lines into stencils. A line becomes several where the definitions that it uses have special cells."""

    def __init__(self, tables: IndexedTables) -> None:
        self.tables, self.count = tables, 0
        self.fields = tables.states | tables.definitions
        bases = {name: sympy.IndexedBase(name) for name, field in self.fields.items() if field.indices}
        single = [name for name in tables.states if name not in bases]
        self.scope = scope_of(tables.plain, single, tables.parameters, bases)
        self.varying = element, *map(sympy.Symbol, single)
        sizes = [field.size for field in tables.states.values()]
        self.first = dict(zip(tables.states, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.definitions: dict[str, list[tuple[Line, sympy.Expr]]] = {}
        for line in tables.definition_lines:
            with located(line.place):
                formula = parse_formula(line.value, self._scope(line.field))
            self.definitions.setdefault(line.field.name, []).append((line, formula))

    def rate(self, line: Line, is_noise: bool = False) -> list[Stencil]:
        with located(line.place):
            found = self._stencils(line, parse_formula(line.value, self._scope(line.field)))
        return [
            replace(one, meaning=with_guarded_roots(one.meaning, one.reads, is_noise))
            for one in found
            if one.meaning != 0
        ]

    def noises(self, lines: list[Line]) -> Iterator[Stencil]:
        """A bare formula gives each cell a Wiener process of its own, and a named one is shared by all that name it."""
        named = list(
            dict.fromkeys(name for line in lines if isinstance(line.value, dict) for name in line.value)
        )
        count = len(named)
        for line in lines:
            for name, text in line.value.items() if isinstance(line.value, dict) else [(None, line.value)]:
                for one in self.rate(line._replace(value=text), is_noise=True):
                    own = count + np.arange(len(one.targets))
                    count += len(own) * (name is None)
                    yield replace(one, sources=own if name is None else np.full(len(own), named.index(name)))

    def start(self, line: Line) -> list[Stencil]:
        with located(line.place):
            meaning = parse_law_or_formula(line.value, self._scope(line.field))
            if isinstance(meaning, Law) and meaning.name == "normal" and meaning.arguments[1] == 0:
                meaning = meaning.arguments[0]
            if isinstance(meaning, Law):
                self.tables.parameters.check(meaning)
            found = self._stencils(line, meaning)
            for one in found:
                used = sympy.Tuple(*one.formulas)
                if used.has(delay, Process) or used.free_symbols - {
                    *one.places,
                    *self.tables.parameters.symbols,
                }:
                    raise InputError("an initial value may use only parameters and indices")
        return found

    def sensor(self, line: Line, columns: dict[str, int]) -> list[Stencil]:
        key = line.place.removeprefix("model.observe.")
        law = observation_law(key, line.value, self._scope(line.field), self.tables.parameters)
        if not law.gaussian:
            raise NeedsFewStates("an observation that is neither normal nor lognormal")
        with located(line.place):
            return self._stencils(
                line, law, np.array([columns[line.field.names[cell]] for cell in line.cells])
            )

    def _scope(self, field: Field) -> dict[str, sympy.Expr]:
        return {**self.scope, **{index.name: sympy.Symbol(index.name) for index in field.indices}}

    def _stencils(self, line: Line, meaning: sympy.Expr | Law, targets: Array | None = None) -> list[Stencil]:
        targets = self.first[line.field.name] + line.cells if targets is None else targets
        places = {sympy.Symbol(name): own for name, own in line.field.places(line.cells).items()}
        return [self._with_reads(one) for one in self._resolved(Stencil(meaning, targets, {}, places), 0)]

    def _resolved(self, stencil: Stencil, depth: int) -> Iterator[Stencil]:
        """The stencil with its indexed definitions written out, in parts where different lines of those apply."""
        used = [one for one in _elements(stencil) if one.args[0].name in self.definitions]
        if not used:
            self.count += 1
            if self.count > MOST_STENCILS:
                raise InputError(
                    f"the model has over {MOST_STENCILS} different equations; use indices for more of them"
                )
            yield stencil
            return
        if depth > DEEPEST or sympy.count_ops(stencil.formulas) > LIMITS.operations:
            raise InputError(
                f"{used[0].args[0]} depends on itself, or on too many other definitions; simplify it"
            )
        owners = np.zeros((len(stencil.targets), len(used)), int)
        for column, one in enumerate(used):
            cells = self._cells(one, stencil)
            for number, (line, _) in enumerate(self.definitions[one.args[0].name]):
                owners[np.isin(cells, line.cells), column] = number
        for choice in np.unique(owners, axis=0):
            chosen = (owners == choice).all(axis=1)
            meanings = {one: self._definition(one, number) for one, number in zip(used, choice, strict=True)}
            places = {symbol: own[chosen] for symbol, own in stencil.places.items()}
            part = Stencil(stencil.meaning, stencil.targets[chosen], {}, places)
            yield from self._resolved(part.map(lambda x, new=meanings: x.xreplace(new), {}), depth + 1)  # type: ignore[misc]

    def _definition(self, use: sympy.Expr, number: int) -> sympy.Expr:
        """One line of a definition, at the subscripts of a use."""
        line, formula = self.definitions[use.args[0].name][number]
        places = {}
        for index, place in zip(line.field.indices, use.args[1:], strict=True):
            is_within = not index.ring or place == sympy.Symbol(index.name)
            places[sympy.Symbol(index.name)] = (
                place if is_within else place - index.size * floor((place - 0.5) / index.size)
            )
        return formula.xreplace(places)

    def _cells(self, use: sympy.Expr, stencil: Stencil) -> Array:
        """The cell of a field that a use such as x[i+1] names, in each of a stencil's cells."""
        known, subscripts = self.tables.parameters.known, use.args[1:]
        if others := sorted(map(str, sympy.Tuple(*subscripts).free_symbols - {*stencil.places, *known})):
            raise InputError(f"a subscript uses '{others[0]}'; it may use only indices and known parameters")
        found = numeric(subscripts, list(stencil.places), list(known))(
            [*stencil.places.values()], [*known.values()]
        )
        return self.fields[use.args[0].name].cells([own + np.zeros(len(stencil.targets)) for own in found])

    def _with_reads(self, stencil: Stencil) -> Stencil:
        """The stencil with a symbol in place of each different state that it reads."""
        states = {one: self.first[one.args[0].name] + self._cells(one, stencil) for one in _elements(stencil)}
        for symbol in sorted(sympy.Tuple(*stencil.formulas).free_symbols & {*self.varying[1:]}, key=str):
            states[symbol] = np.full(len(stencil.targets), self.first[symbol.name])
        distinct = {own.tobytes(): own for own in states.values()}
        symbols = {key: sympy.Symbol(f"state {number}") for number, key in enumerate(distinct)}
        named = {use: symbols[own.tobytes()] for use, own in states.items()}
        reads = {symbols[key]: own for key, own in distinct.items()}
        return replace(stencil.map(lambda formula: formula.xreplace(named), {}), reads=reads)


def _elements(stencil: Stencil) -> list[sympy.Expr]:
    return sorted(sympy.Tuple(*stencil.formulas).atoms(element), key=sympy.default_sort_key)
