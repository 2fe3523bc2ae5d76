"""A record: times, and the columns that a model reads, checked against that model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from bayesid.arrays import Array
from bayesid.data.inputs import input_values, logged_input
from bayesid.data.interpolation import Samples, at_times
from bayesid.data.table import Table
from bayesid.data.times import times_of
from bayesid.errors import InputError, located, nearest
from bayesid.model.equations import Model
from bayesid.notation.laws import Law
from bayesid.settings import DataSettings, Formula


@dataclass(frozen=True)
class Record:
    time: Array
    columns: dict[str, Array]  # observed ones have NaN for missing values
    start: float  # the time of the initial state
    name: str = "the data"
    first_row: int = 0  # within its file
    replacements: dict[int, float | int] = field(default_factory=dict)  # a number, or another's index
    origin: tuple[
        float, ...
    ] = ()  # where it goes on from earlier rows: the time and the inputs at their start
    table: int = 0  # which [[data]] describes it
    label: str = ""  # its value of `data.by`
    logged: dict[str, Samples] = field(default_factory=dict)  # inputs that have times of their own
    notes: Sequence[str] = ()  # on how its file was read. Of a file's records, the first has them
    cautions: Sequence[str] = ()  # likewise

    def own_parameters(self, shared: Array) -> Array:
        """The parameters as this record sees them."""
        if not self.replacements:
            return shared
        own = shared.copy()
        for index, replacement in self.replacements.items():
            own[index] = shared[replacement] if isinstance(replacement, int) else replacement
        return own

    def place(self, row: int) -> str:
        return f"observation {self.first_row + row} (t = {self.time[row]:g}) of {self.name}"


def build_record(
    table: Table, settings: DataSettings, model: Model, start: float | None, logs: Mapping[str, Table]
) -> Record:
    """An observed column that the table lacks comes out as missing. `logs` has the inputs from other files."""
    times = times_of(table)
    time, start = times.values, start if settings.start is None else settings.start
    start = float(time[0]) if start is None else start
    if start > time[0]:
        raise InputError(
            f"the start, {start:g}, is after the first row of {table.name} (t = {time[0]:g}); lower it"
        )
    columns, logged = {}, {}
    for column, law in model.observations.items():
        columns[column] = (
            _observed(table, column, law) if column in table.cells else np.full(len(time), np.nan)
        )
    for name, source in model.measured.items():
        with located(f"model.inputs.{name}"):
            if (column := source.column) in logs:
                logged[column] = samples = logged_input(logs[column], source, table, times, start)
                columns[column] = at_times(source.between, samples, time)
                continue
            columns[column] = input_values(table, source, time)
            if start < time[0]:
                raise InputError(
                    f"it is not measured between the start, {start:g}, and the first row; remove start"
                )
    own = replacements(settings.parameters, model)
    return Record(time, columns, start, table.name, table.first_row, own, logged=logged)


def replacements(table: Mapping[str, Formula], model: Model) -> dict[int, float | int]:
    names = [parameter.name for parameter in model.parameters]
    for name, replacement in table.items():
        for word in (name, replacement):
            if isinstance(word, str) and word not in names:
                raise InputError(
                    f"data.parameters.{name}: '{word}' is not a parameter; {nearest(word, names)}"
                )
    return {
        names.index(name): names.index(replacement) if isinstance(replacement, str) else float(replacement)
        for name, replacement in table.items()
    }


def _observed(table: Table, column: str, law: Law) -> Array:
    with located(f"model.observe.{column}"):
        values = table.measurements(column)
        if (impossible := impossible_under(law, values)).any():
            table.refuse(impossible, _why_impossible(law, values[impossible][0]))
    return values


def impossible_under(law: Law, values: Array) -> Array:
    """Values that no state could explain."""
    lowest, highest = (
        float(bound) if sympy.S(bound).is_number else np.nan for bound in law.family.support(*law.arguments)
    )
    impossible = (values < lowest) | (values > highest)
    if law.family.is_open:
        impossible |= (values == lowest) | (values == highest)
    if law.censored:
        (low, high), (inner_low, inner_high) = law.censored, law.edges
        impossible |= (values < 2 * low - inner_low) | (values > 2 * high - inner_high)
    return impossible | (law.family.discrete & (values % 1 > 0))


def _why_impossible(law: Law, value: float) -> str:
    if law.censored and not law.censored[0] <= value <= law.censored[1]:
        return f"{value:g} lies beyond the limits of censored(); write the limit in its place, or mend the limits"
    if value == 0 and law.family.is_open:
        return (
            f"{law.name} cannot give 0; if it means too little to detect, write the detection limit in its place "
            f"and observe censored({law.name}(…), LIMIT, inf), and if it is a count, use poisson or negative_binomial"
        )
    return f"{law.name} cannot give this value, {value:g}; mend it or leave it empty"
