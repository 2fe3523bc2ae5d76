"""A record: times, and the columns that a model reads, checked against that model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import DataSettings, Formula
from bayesid.data.contents import CAUTION, NOTE
from bayesid.data.inputs import input_values, is_known_throughout, logged_input
from bayesid.data.interpolation import CAUSAL, Samples
from bayesid.data.table import Table
from bayesid.data.times import Times, times_of
from bayesid.model.equations import Model
from bayesid.model.notation.laws import Law

MOST_SIMULTANEOUS_EVENTS = 8  # events of one column at one time, each of which is compiled into every step


@dataclass(frozen=True)
class Record:
    """One experiment's measurements and inputs, row by row, as the filters use them.

    The values are in the study's units and have been checked against the model. Times never go backwards, but
    may repeat.
    """

    time: Array
    columns: dict[str, Array]  # with NaN for each empty cell
    start: float  # the time of the initial state
    name: str = "the data"
    first_row: int = 0  # within its file
    replacements: dict[int, float | int] = field(default_factory=dict)  # a number, or another's index
    # Where it goes on from earlier rows: the time and the inputs at their start.
    origin: tuple[float, ...] = ()
    table: int = 0  # which [[data]] describes it
    label: str = ""  # its value of `data.by`
    logged: dict[str, Samples] = field(default_factory=dict)  # inputs that have times of their own
    notes: Sequence[str] = ()  # on how its file was read. Of a file's records, the first has them
    cautions: Sequence[str] = ()  # likewise

    def own_parameters(self, shared: Array) -> Array:
        """The parameters as this record sees them, after the replacements of `data.parameters`."""
        if not self.replacements:
            return shared
        own = shared.copy()
        for index, replacement in self.replacements.items():
            own[index] = shared[replacement] if isinstance(replacement, int) else replacement
        return own

    def place(self, row: int) -> str:
        """A row in words, for a message."""
        return f"observation {self.first_row + row} (t = {self.time[row]:g}) of {self.name}"


def build_record(
    table: Table, settings: DataSettings, model: Model, start: float | None, logs: Mapping[str, Table]
) -> Record:
    """The record in a table: its times, observations, inputs and events, each checked against the model.

    An observed column that the table lacks comes out as missing. `logs` has the inputs from other files.
    """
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
    for column in model.columns_of_outputs if time[0] == start else ():
        columns[column] = np.where(time == start, np.nan, columns[column])
        table.remark(NOTE, f"'{column}' is left out at the start, where the model has no output yet")
    for symbol, source in model.measured.items():
        users = {user: ~np.isnan(columns[user]) for user in model.observers(symbol)}
        with located(f"model.inputs.{symbol}"):
            if (column := source.column) in logs:
                needed = _times_in_need(model, symbol, times, start, users)
                logged[column], columns[column] = logged_input(
                    logs[column], source, table, times, start, needed
                )
            else:
                columns[column] = _own_input(table, model, symbol, time, start)
            fault = "has a gap; fill it" if column in (*table.cells, *logs) else "has no column; add it"
            for user, is_measured in users.items():
                table.refuse(
                    is_measured & np.isnan(columns[column]),
                    f"'{user}' is measured, and its input '{column}' {fault}, or leave '{user}' empty too",
                )
    for column in model.event_columns:
        columns[column] = table.measurements(column)
        table.refuse(event_order(time, columns[column]) >= MOST_SIMULTANEOUS_EVENTS, too_many_events(column))
    if table.first_row and start < time[0]:
        _warn_of_unread_rows(table, model, start, logs)
    own = replacements(settings.parameters, model)
    return Record(time, columns, start, table.name, table.first_row, own, logged=logged)


def _times_in_need(
    model: Model, symbol: sympy.Symbol, times: Times, start: float, users: Mapping[str, Array]
) -> Array:
    """The times that an input's log must reach. `users` has the measured rows of each column whose law uses it."""
    if symbol in model.row_inputs:
        return np.concatenate([[], *(times.values[is_measured] for is_measured in users.values())])
    return times.values if symbol in model.held_since else np.append(start, times.values)


def _own_input(table: Table, model: Model, symbol: sympy.Symbol, time: Array, start: float) -> Array:
    """An input's values from the record's own table. One that only the observations use may have gaps."""
    source = model.measured[symbol]
    if symbol in model.row_inputs:
        is_there = source.column in table.cells
        values = table.measurements(source.column) if is_there else np.full(len(time), np.nan)
        if not (is_there and model.code and is_known_throughout(source, values, time, start)):
            return values
    values = input_values(table, source, time, start)
    if start < time[0] and source.between != "since":
        raise InputError(f"it is not measured between the start, {start:g}, and the first row; remove start")
    return values


def _warn_of_unread_rows(table: Table, model: Model, start: float, logs: Mapping[str, Table]) -> None:
    """Caution that the motion begins among rows that are not read, and that may have driven it."""
    held = [model.measured[symbol].column for symbol in model.held_since if symbol not in model.row_inputs]
    for column in (*model.event_columns, *(column for column in held if column not in logs)):
        table.remark(
            CAUTION,
            f"the model starts at {start:g}, but does not see '{column}' in the rows of {table.name} before "
            "data.rows; if those matter, begin data.rows at 0, and leave their measurements empty",
        )


def event_order(time: Array, values: Array) -> Array:
    """For each row with a number, how many earlier rows at its time have one. The other rows get −1."""
    rows, turns = np.flatnonzero(~np.isnan(values)), np.full(len(time), -1)
    turns[rows] = np.arange(len(rows)) - np.searchsorted(time[rows], time[rows])
    return turns


def too_many_events(column: str) -> str:
    """The complaint about a column with more events at one time than a step has room for."""
    return f"'{column}' has over {MOST_SIMULTANEOUS_EVENTS} events at one time; merge them, or give each its own time"


def is_needed_in_every_row(model: Model, symbol: sympy.Symbol) -> bool:
    """Whether the motion may depend on a measured input of live data. Code does not show what it reads."""
    return symbol not in model.row_inputs or bool(model.code and model.measured[symbol].between in CAUSAL)


def rows_without_inputs(record: Record, model: Model) -> dict[str, Array]:
    """For each observed column, the rows that lack an input of its law."""
    lacking = {column: np.zeros(len(record.time), bool) for column in model.observations}
    for symbol, source in model.measured.items():
        for column in model.observers(symbol):
            lacking[column] |= np.isnan(record.columns[source.column])
    return lacking


def replacements(table: Mapping[str, Formula], model: Model) -> dict[int, float | int]:
    """`data.parameters` by each parameter's index: a float fixes it, and an int is the index of one to use instead."""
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
    """An observed column's values. Those that its distribution cannot give are refused."""
    with located(f"model.observe.{column}"):
        values = table.measurements(column)
        if (impossible := impossible_under(law, values)).any():
            table.refuse(impossible, _why_impossible(law, values[impossible][0]))
    return values


def impossible_under(law: Law, values: Array) -> Array:
    """Which values no state could explain: outside the law's support or censoring limits, or fractions of a count."""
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
    """The complaint about a value that a law cannot give, with its remedy."""
    if law.censored and not law.censored[0] <= value <= law.censored[1]:
        return f"{value:g} lies beyond the limits of censored(); write the limit in its place, or mend the limits"
    if value == 0 and law.family.is_open:
        return (
            f"{law.name} cannot give 0; if it means too little to detect, write the detection limit in its place "
            f"and observe censored({law.name}(…), LIMIT, inf), and if it is a count, use poisson or negative_binomial"
        )
    return f"{law.name} cannot give this value, {value:g}; mend it or leave it empty"
