"""The tables of [model], read by their indices, and written out with a line for each cell where there are few."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from bayesid.core.errors import InputError, located
from bayesid.core.settings import MeasuredInput, ModelSettings
from bayesid.model.indices import MOST_CELLS, Field, Line, fields_in, indices_of, lines_of, split_key
from bayesid.model.notation.formula import NAME, constant, names_in, parse_formula
from bayesid.model.parameters import Parameters
from bayesid.model.scope import check_names

MOST_WRITTEN_DEFINITIONS = 2000

_INNERMOST = re.compile(rf"(?<![\w.])({NAME.pattern})\s*\[([^\[\]]*)\]")
_WORD = re.compile(rf"(?<![\w.]){NAME.pattern}")

# Those of some fields' cells that the data have as columns, by name.
Measured = Callable[[Sequence[Field]], Collection[str]]


class IndexedTables:
    """The fields of a study's [model]: its `states`, its `definitions`, and its observed `columns`."""

    def __init__(self, settings: ModelSettings, parameters: Parameters, measured: Measured) -> None:
        self.settings, self.indices, self.parameters = settings, indices_of(settings), parameters
        name = "initial" if settings.code else "next" if settings.next else "drift"
        table = getattr(settings, name)
        self.states = fields_in(f"model.{name}", {} if isinstance(table, str) else table, self.indices)
        self.size = sum(field.size for field in self.states.values())
        if self.size > MOST_CELLS:
            raise InputError(
                f"the model has {self.size:,} states and the limit is {MOST_CELLS:,}; lower model.indices"
            )
        self.definitions: dict[str, Field] = {}
        self.definition_lines: list[Line] = []
        self.plain = settings.but(define=self._plain("define"), inputs=self._plain("inputs"))
        check_names(
            {
                "model.indices": list(self.indices),
                f"model.{name}": list(self.states),
                "parameters": [name for name in parameters.names if NAME.fullmatch(name)],
                "model.inputs": list(self.plain.inputs),
                "model.define": [*self.plain.define, *self.definitions],
            }
        )
        self.columns, self.sensor_lines = self._sensors(measured)

    def _plain(self, name: str) -> dict[str, Any]:
        """The lines of [model.define] or [model.inputs] that have no index. The others become `definitions`."""
        table, place = getattr(self.settings, name), f"model.{name}"
        indexed = {key: value for key, value in table.items() if split_key(key)[1]}
        for key, value in table.items():
            if isinstance(value, MeasuredInput) and key in indexed:
                raise InputError(
                    f"{place}.{key}: a measured input has one column; give each a name of its own"
                )
            if not (key in indexed or isinstance(value, MeasuredInput)):
                for index in names_in(value) & self.indices.keys():
                    raise InputError(
                        f'{place}.{key} uses the index {index}; write its key as "{key}[{index}]"'
                    )
        self.definitions |= (fields := fields_in(place, indexed, self.indices))
        self.definition_lines += lines_of(place, indexed, fields)
        return {key: value for key, value in table.items() if key not in indexed}

    def _sensors(self, measured: Measured) -> tuple[dict[str, Field], list[Line]]:
        """The fields of [model.observe], and its lines for those of their cells that the data have."""
        split = {key: split_key(key) for key in self.settings.observe}
        general = {name for name, parts in split.values() if not any(map(str.isdecimal, parts))}
        table = {  # "y[3]" with no line for all of y is a single column
            name + "_".join(parts) if name not in general and all(map(str.isdecimal, parts)) else key: text
            for (key, (name, parts)), text in zip(split.items(), self.settings.observe.values(), strict=True)
        }
        fields = fields_in("model.observe", table, self.indices)
        there = {*measured([field for field in fields.values() if field.indices])}
        lines = [
            line._replace(
                cells=np.array(
                    [c for c in line.cells if not line.field.indices or line.field.names[c] in there]
                )
            )
            for line in lines_of("model.observe", table, fields)
        ]
        lines = [line for line in lines if len(line.cells)]
        refuse_twice("model.observe", [line.field.names[cell] for line in lines for cell in line.cells])
        return fields, lines

    @property
    def fields(self) -> tuple[Field, ...]:
        """The states and the columns that have indices."""
        return tuple(field for field in (self.columns | self.states).values() if field.indices)

    def written_out(self) -> ModelSettings:
        """The same model without indices: each cell has a line of its own, under a name such as x7."""
        settings, writer = self.settings, _Writer(self)
        tables: dict[str, Any] = {
            name: writer.table(lines_of(f"model.{name}", table, self.states), self.states)
            for name in ("drift", "next", "diffusion", "initial", "bounds")
            if not isinstance(table := getattr(settings, name), str)
        }
        tables["observe"] = writer.table(self.sensor_lines, self.columns)
        tables["events"] = [
            event.but(
                when=event.when and writer.text(event.when, {}),
                set=writer.table(lines_of(f"model.events.{number}.set", event.set, self.states), self.states),
            )
            for number, event in enumerate(settings.events)
        ]
        inputs, define = (writer.text(table, {}) for table in (self.plain.inputs, self.plain.define))
        refuse_twice("model.define", [*define, *(used := writer.used_definitions())])
        return settings.but(indices={}, inputs=inputs, define=define | used, **tables)


def refuse_twice(place: str, names: Sequence[str]) -> None:
    """Refuse a name that stands twice, as k1 does for a parameter beside a field k."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"{place}: two lines give the name {name}, as a field does for its cell; rename one"
            )


class _Writer:
    """Rewrites formulas for one cell, and notes the cells of definitions that they use."""

    def __init__(self, tables: IndexedTables) -> None:
        self.tables, self.fields = tables, tables.states | tables.definitions
        self.known = {symbol.name: constant(value) for symbol, value in tables.parameters.known.items()}
        self.wanted: list[tuple[str, int]] = []

    def table(self, lines: Sequence[Line], fields: Mapping[str, Field]) -> dict[str, Any]:
        """A line for each cell, in the order of the fields and their cells."""
        cells = [
            (list(fields).index(line.field.name), int(cell), line) for line in lines for cell in line.cells
        ]
        refuse_twice("model", [line.field.names[cell] for _, cell, line in cells])
        return {line.field.names[cell]: self._at(line, cell) for _, cell, line in sorted(cells)}

    def used_definitions(self) -> dict[str, Any]:
        """A line for each cell of a definition that has been used, and for those that these use in turn."""
        found: dict[str, Any] = {}
        while self.wanted:
            name, cell = self.wanted.pop()
            if (own := self.fields[name].names[cell]) not in found:
                lines = self.tables.definition_lines
                found[own] = self._at(
                    next(x for x in lines if x.field.name == name and cell in x.cells), cell
                )
            if len(found) > MOST_WRITTEN_DEFINITIONS:
                raise InputError(f"model.define: written out, {name} has too many lines; simplify it")
        return found

    def _at(self, line: Line, cell: int) -> Any:
        with located(line.place):
            return self.text(line.value, line.field.places(np.array(cell)))

    def text(self, value: Any, places: Mapping[str, Any]) -> Any:
        """A formula, or a table or a list of them, with numbers for the indices and names for the cells."""
        if isinstance(value, dict):
            return {key: self.text(part, places) for key, part in value.items()}
        if isinstance(value, list):
            return [self.text(part, places) for part in value]
        if not isinstance(value, str):
            return value
        numbered = _WORD.sub(lambda word: f"{places[word[0]]:.0f}" if word[0] in places else word[0], value)
        return _INNERMOST.sub(self._cell_name, numbered)

    def _cell_name(self, match: re.Match[str]) -> str:
        if not (field := self.fields.get(match[1])):
            return match[0]
        places = [sympy.S(parse_formula(part, self.known)) for part in match[2].split(",")]
        cell = int(field.cells([np.array(float(place)) for place in places]))
        if field.name in self.tables.definitions:
            self.wanted.append((field.name, cell))
        return field.names[cell]
