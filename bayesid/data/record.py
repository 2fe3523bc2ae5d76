"""A record: times, and the columns that a model reads, checked against that model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from bayesid.arrays import Array
from bayesid.data.interpolation import check_even_spacing
from bayesid.data.table import Table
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


def build_records(table: Table, settings: DataSettings, model: Model, start: float | None) -> list[Record]:
    """An observed column that the table lacks comes out as missing."""
    first, last = settings.rows or (0, len(table))
    if not first < last <= len(table):
        raise InputError(
            f"data.rows = [{first}, {last}] does not fit {table.name}, which has {len(table)} rows; "
            f"give [first, one past the last] within [0, {len(table)}]"
        )
    table = table.rows(first, last)
    if not settings.by:
        return [_record(table, settings, model, start, first)]
    if settings.by in (settings.time, *model.observations):
        raise InputError(
            f"data.by is '{settings.by}', which is measured; name the column that tells records apart"
        )
    parts = table.split(settings.by)
    return [replace(_record(part, settings, model, start, 0), label=label) for label, part in parts.items()]


def _record(table: Table, settings: DataSettings, model: Model, start: float | None, first: int) -> Record:
    time = _time(table, settings, first)
    start = start if settings.start is None else settings.start
    start = float(time[0]) if start is None else start
    if start > time[0]:
        raise InputError(
            f"the start, {start:g}, is after the first row of {table.name} (t = {time[0]:g}); lower it"
        )
    columns = {}
    for column, law in model.observations.items():
        columns[column] = (
            _observed(table, column, law) if column in table.cells else np.full(len(time), np.nan)
        )
    for name, source in model.measured.items():
        with located(f"model.inputs.{name}"):
            columns[source.column] = values = table.numbers(source.column)
            table.refuse(
                np.isnan(values), f"the input '{source.column}' has a gap; fill it, or cut data.rows"
            )
            table.refuse(
                (np.diff(time, prepend=np.nan) == 0) & (np.diff(values, prepend=np.nan) != 0),
                "the time repeats with another input; merge the rows, or give data.rate if the times were rounded",
            )
            if start < time[0]:
                raise InputError(
                    f"it is not measured between the start, {start:g}, and the first row; remove start"
                )
            if source.between == "bandlimited":
                check_even_spacing(np.unique(time))
    return Record(time, columns, start, table.name, first, replacements(settings.parameters, model))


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


def _time(table: Table, settings: DataSettings, first_row: int) -> Array:
    if settings.rate and not settings.time:
        return (first_row + np.arange(len(table))) / settings.rate
    if settings.rate or not settings.time:
        raise InputError('[data] needs either time = "COLUMN" or rate = ROWS_PER_UNIT_TIME, and not both')
    with located("data.time"):
        time = table.times(settings.time, settings.time_format)
    table.refuse(np.isnan(time), "the time is missing; fill it in, or delete the row")
    gaps = np.diff(time, prepend=-np.inf)
    table.refuse(
        gaps < 0,
        "time goes backwards; sort the rows, choose a stretch with data.rows, or split them by data.by",
    )
    return time


def _observed(table: Table, column: str, law: Law) -> Array:
    with located(f"model.observe.{column}"):
        values = table.numbers(column)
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
