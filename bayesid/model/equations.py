"""A stochastic differential equation with its initial state and its observations.

d(state) = drift dt + diffusion dW        column ~ law(state)
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import sympy

from bayesid.core.errors import InputError, nearest
from bayesid.core.settings import MeasuredInput
from bayesid.model.code import Code, ModelFunction
from bayesid.model.indices import Field
from bayesid.model.notation.formula import Scope
from bayesid.model.notation.functions import delay
from bayesid.model.notation.laws import Law
from bayesid.model.program import Program
from bayesid.model.stepping import Stepping
from bayesid.model.structure import Structure

TIME = sympy.Symbol("t")
STEP_LENGTH = sympy.Symbol("the step")  # which is zero at a row

Formulas = tuple[sympy.Expr, ...]
Change = Callable[[sympy.Expr], sympy.Expr]


def at_start(source: sympy.Symbol) -> sympy.Symbol:
    """The symbol for the value that the time, or a measured input, had when the record began."""
    return sympy.Symbol(f"{source} at the start")


def until_now(source: sympy.Symbol) -> sympy.Symbol:
    """The symbol for the value that a measured input had as a step began, before any jump at that moment."""
    return sympy.Symbol(f"{source} until now")


class Cell(NamedTuple):
    """A number in a column of events. Where rows at one time have several, `turn` counts them from zero."""

    column: str
    turn: int = 0

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(f"number {self.turn} in {self.column}")


@dataclass(frozen=True)
class Event:
    """A state reset: `changes` gives the new value of each state that it sets.

    It happens as its `condition` rises above zero, or at `times`, or wherever a record has its `cell`. With none of
    these it happens after each row.
    """

    changes: dict[sympy.Symbol, sympy.Expr]
    condition: sympy.Expr | None = None
    times: tuple[float, ...] | None = None
    cell: Cell | None = None

    def map(self, change: Change) -> "Event":
        """The event with `change` applied to each of its formulas."""
        changes = {state: change(value) for state, value in self.changes.items()}
        return replace(
            self, changes=changes, condition=None if self.condition is None else change(self.condition)
        )


class Delayed(NamedTuple):
    """A measured input or a state, as it was some time before."""

    source: sympy.Expr
    lag: sympy.Expr


class Past(NamedTuple):
    """The time before the records, over which a stationary start is run in."""

    start: float  # of the records
    gap: float  # between its rows
    has_phase: (
        bool  # the load is a formula in t, and all records start at one time. Otherwise any moment may do
    )
    inputs: tuple[tuple[str, bytes], ...]  # each measured one's column and values
    known: tuple[tuple[sympy.Symbol, float], ...]  # the parameters that never change


@dataclass(frozen=True, eq=False)
class Model:
    """A state-space model: an Itô SDE, its initial state and a law for each observed column, all in SymPy.

    Its formulas use the states, the parameters and the symbols of `clock`. It is immutable and compared by identity,
    so it can be the key of a cache. A transformation makes a new one, by `map` or `dataclasses.replace`.
    """

    states: tuple[sympy.Symbol, ...]
    parameters: tuple[sympy.Symbol, ...]
    measured: dict[sympy.Symbol, MeasuredInput]
    drift: tuple[sympy.Expr, ...]
    diffusion: tuple[tuple[sympy.Expr, ...], ...]  # a row for each state, a column for each noise source
    draws: dict[sympy.Symbol, Law]  # random quantities that `initial` uses; each may use those before it
    initial: tuple[sympy.Expr, ...]
    observations: dict[str, Law]
    stepping: Stepping
    code: Code | None = None
    events: tuple[Event, ...] = ()
    bounds: dict[sympy.Symbol, Formulas] = field(default_factory=dict)  # an open side is infinite
    varying: frozenset[sympy.Symbol] = frozenset()  # parameters that no table of signals may depend on
    hidden: int = 0  # the last so many states stand in for delays, and are never shown
    delayed: tuple[Delayed, ...] = ()  # what they stand for
    delayed_inputs: dict[sympy.Symbol, Delayed] = field(default_factory=dict)
    next: dict[sympy.Symbol, Law | sympy.Expr] = field(default_factory=dict)  # see `maps.py`
    scope: Scope = field(default_factory=dict)  # what the study's names mean
    structure: Structure | None = None  # that the equations came from
    has_inputs_between_rows: bool = False  # some input's samples fall between the rows
    stationary: frozenset[sympy.Symbol] = frozenset()  # for these, `initial` is only where running in begins
    past: Past | None = None
    is_live: bool = False  # its record comes a row at a time, so no earlier input can be looked up
    fields: tuple[Field, ...] = ()  # the states and columns that the study wrote with indices
    program: Program | None = None  # whose outputs the observations use

    is_large: ClassVar[bool] = False  # whether it is a `StencilModel`

    def map(self, change: Change, **others: Any) -> "Model":
        """The model with `change` applied to every formula but those of the initial state. `others` replace fields."""
        code = self.code
        parts = {
            "drift": tuple(map(change, self.drift)),
            "diffusion": tuple(tuple(map(change, row)) for row in self.diffusion),
            "observations": {column: law.map(change) for column, law in self.observations.items()},
            "code": code and replace(code, arguments={k: change(a) for k, a in code.arguments.items()}),
            "next": {
                x: one.map(change) if isinstance(one, Law) else change(one) for x, one in self.next.items()
            },
            "events": tuple(event.map(change) for event in self.events),
            "bounds": {state: tuple(map(change, ends)) for state, ends in self.bounds.items()},
        }
        return replace(self, **{**parts, **others})

    @property
    def fingerprint(self) -> str | None:
        """A checksum of the source of the model's code. Formulas have none, since the study's text holds them."""
        return code.fingerprint if (code := self._users_code) else None

    def checksums(self) -> dict[str, str]:
        """Checksums of all that the model depends on beyond the study's text, by name."""
        return code.checksums() if (code := self._users_code) else {}

    def disregard_changes(self, before: Mapping[str, str]) -> None:
        """Take whatever differs from the checksums `before` for the code's own doing, such as a count of calls."""
        if code := self._users_code:
            code.disregard_changes(before)

    @property
    def _users_code(self) -> ModelFunction | None:
        return self.program.solver if self.program else self.code.function if self.code else None

    @property
    def outputs(self) -> tuple[sympy.Symbol, ...]:
        """The columns of a program's response. They are known at the rows alone."""
        return self.program.outputs if self.program else ()

    @property
    def sources(self) -> int:
        """The number of standard normals that one step takes.

        That is the diffusion's columns, but an exact step's noise reaches every state in its own way.
        """
        named = len(self.diffusion[0])
        return len(self.states) if named and self.stepping.scheme == "exact" else named

    @property
    def is_forced(self) -> bool:
        """Whether the drift changes in time."""
        return any(rate.has(*self.clock) for rate in self.drift)

    @property
    def is_indexed(self) -> bool:
        """Whether its equations are not, one for one, the lines of its study."""
        return self.is_large or bool(self.fields)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def shown(self) -> int:
        """The number of states that the user sees. They come before the hidden ones."""
        return self.size - self.hidden

    @property
    def history_delays(self) -> tuple[Delayed, ...]:
        """The delays that are read from a history. Each is one of the last states."""
        return self.delayed if self.stepping.keeps_history else ()

    @property
    def pade_delays(self) -> tuple[Delayed, ...]:
        """The delays that pass through Padé's approximant instead."""
        return () if self.stepping.keeps_history else self.delayed

    @property
    def timed_events(self) -> list[Event]:
        """The events whose times are known beforehand, from a list or from a record's rows."""
        return [event for event in self.events if event.condition is None]

    @property
    def conditional_events(self) -> list[Event]:
        """The events whose times the integrator must find, as zeros of their conditions."""
        return [event for event in self.events if event.condition is not None]

    @property
    def has_moving_breaks(self) -> bool:
        """Whether an input's lag differs between parameter sets, so that each needs a time grid of its own."""
        return any(late.lag.has(*self.varying) for late in self.delayed_inputs.values())

    @cached_property
    def clock(self) -> tuple[sympy.Symbol, ...]:
        """The symbols whose values a record gives at any moment: the time and step, the inputs, the events' numbers.

        The outputs of any program come last.
        """
        of_events = *map(until_now, self.held_since), *(cell.symbol for cell in self.cells)
        return (
            TIME,
            STEP_LENGTH,
            *self.measured,
            *map(at_start, (TIME, *self.measured)),
            *self.delayed_inputs,
            *of_events,
            *self.outputs,
        )

    @property
    def held_since(self) -> list[sympy.Symbol]:
        """The measured inputs that jump just after a row, and not at it."""
        return [symbol for symbol, source in self.measured.items() if source.between == "since"]

    @property
    def cells(self) -> list[Cell]:
        """The distinct cells that the events read."""
        return list(dict.fromkeys(event.cell for event in self.events if event.cell))

    @property
    def event_columns(self) -> list[str]:
        """The columns whose numbers set off events."""
        own = [cell.column for cell in self.cells if not cell.turn]
        return [*own, *self.program.event_columns] if self.program else own

    @property
    def given_columns(self) -> list[str]:
        """The columns that a record must bring even to a simulation: its inputs and its events."""
        return list(
            dict.fromkeys([*(source.column for source in self.measured.values()), *self.event_columns])
        )

    @property
    def driving_columns(self) -> list[str]:
        """Those of the given columns that the motion depends on."""
        inputs = (source.column for symbol, source in self.measured.items() if symbol not in self.row_inputs)
        return [*inputs, *self.event_columns]

    def observers(self, source: sympy.Symbol) -> list[str]:
        """The observed columns whose laws use a measured input, or a state."""
        return [
            column for column, law in self.observations.items() if sympy.Tuple(*law.arguments).has(source)
        ]

    @property
    def columns_of_outputs(self) -> list[str]:
        """The observed columns that use an output of the code, which has no value until the first step."""
        code = self.code
        outputs = self.states[code.states - code.output_states : code.states] if code else ()
        return list(dict.fromkeys(column for output in outputs for column in self.observers(output)))

    @cached_property
    def row_inputs(self) -> list[sympy.Symbol]:
        """The measured inputs that a law uses and no formula needs between the rows, such as error bars.

        Python code does not show what it reads, so it does not count here.
        """
        delayed = [call for formula in self.formulas for call in formula.atoms(delay)]
        looked_up = [late.source for late in self.delayed_inputs.values()]
        driving = self.program.driving if self.program else ()
        between = sympy.Tuple(*replace(self, code=None).dynamics, *delayed, *looked_up, *driving)
        return [
            symbol
            for symbol in self.measured
            if not between.has(symbol, until_now(symbol)) and self.observers(symbol)
        ]

    def state_index(self, name: str) -> int:
        """A state's place in `states`. An unknown name is an `InputError`."""
        if name not in (names := self.state_names):
            raise InputError(f"'{name}' is not a state; {nearest(name, names)}")
        return names.index(name)

    @property
    def deterministic(self) -> bool:
        """Whether the parameters decide the path: there is no process noise, and no random initial state."""
        return not (self.sources or self.draws or self.stationary)

    @cached_property
    def additive_noise(self) -> bool:
        """Whether the diffusion is free of the states."""
        return not any(entry.has(*self.states) for row in self.diffusion for entry in row)

    @cached_property
    def has_constant_sensors(self) -> bool:
        """Whether the observations are linear, with a Jacobian and a noise that depend on neither state nor time."""
        gaussians = [law.family.centre_and_spread(*law.arguments) for law in self.observations.values()]
        jacobian = [centre.diff(x) for centre, _ in gaussians for x in centre.free_symbols & {*self.states}]
        parts = sympy.Tuple(*jacobian, *(spread for _, spread in gaussians))
        return self.is_linear(centre for centre, _ in gaussians) and not parts.has(*self.states, *self.clock)

    @cached_property
    def random_states(self) -> set[sympy.Symbol]:
        """The states that noise or a random start can reach. The parameters decide the paths of the others."""
        sources = {
            state: sympy.Tuple(rate, start, *(event.changes.get(state, 0) for event in self.events))
            for state, rate, start in zip(self.states, self.drift, self.initial, strict=True)
        }
        noisy = (state for state, row in zip(self.states, self.diffusion, strict=True) if any(row))
        reached = {*noisy, *self.stationary, *self.draws}
        while more := {x for x, used in sources.items() if used.free_symbols & reached} - reached:
            reached |= more
        return reached & {*self.states}

    @cached_property
    def linear_gaussian(self) -> bool:
        """Whether the Kalman filter is exact.

        Only the random states need enter linearly, as a coloured error does beside any motion without noise.
        """
        laws = self.observations.values()
        if self.code or not self.additive_noise or not all(law.gaussian for law in laws):
            return False
        if any(law.name != "normal" or law.truncated for law in self.draws.values()):
            return False
        if any(isinstance(rule, Law) and rule.name != "normal" for rule in self.next.values()):
            return False
        changes = [value for event in self.events for value in event.changes.values()]
        means = [*self.drift, *changes, *(law.arguments[0] for law in laws)]
        steady = not any(law.arguments[1].has(*self.random_states or self.states) for law in laws)
        is_free = not (self.conditional_events or self.bounds)
        return steady and is_free and self.is_linear(means, self.random_states)

    def is_linear(self, formulas: Iterable[sympy.Expr], among: Collection[sympy.Symbol] = ()) -> bool:
        """Whether all these formulas are affine in the states, or in those `among` them. A delay counts as linear."""
        plain = [formula.replace(delay, lambda x, lag: x) for formula in formulas]
        states = set(among or self.states)
        if any(call.free_symbols & states for formula in plain for call in formula.atoms(sympy.Function)):
            return False
        return not any(
            f.diff(state).free_symbols & states for f in plain for state in f.free_symbols & states
        )

    @cached_property
    def signals(self) -> dict[sympy.Expr, sympy.Symbol]:
        """The parts of the equations that vary with time alone, each with a symbol to stand for it.

        They are tabulated before filtering, so that no kernel takes a cosine of the time.
        """
        found: list[sympy.Expr] = []
        for expression in self.formulas:
            walk = sympy.preorder_traversal(expression)
            for part in walk:
                if (part.is_Symbol or part.is_Function) and self.varies_with_time_alone(part):
                    found.append(part)
                    walk.skip()
        return {part: sympy.Symbol(f"signal {index}") for index, part in enumerate(dict.fromkeys(found))}

    @property
    def initial_formulas(self) -> list[sympy.Expr]:
        """The formulas of the initial state, and the arguments of the laws that it draws from."""
        return [*self.initial, *(argument for law in self.draws.values() for argument in law.arguments)]

    @property
    def used_parameters(self) -> tuple[sympy.Symbol, ...]:
        """The parameters that are in some formula. The rest only stand in for these, in one record or another."""
        formulas = (
            *self.formulas,
            *self.initial_formulas,
            *(late.lag for late in (*self.delayed_inputs.values(), *self.delayed)),
        )
        used = {*(self.program.parameters if self.program else ())}
        used = used.union(*(formula.free_symbols for formula in formulas))
        return tuple(parameter for parameter in self.parameters if parameter in used)

    @property
    def dynamics(self) -> list[sympy.Expr]:
        """The formulas that act between the rows."""
        formulas = [*self.drift, *(entry for row in self.diffusion for entry in row)]
        formulas += [
            part for one in self.next.values() for part in (one.arguments if isinstance(one, Law) else [one])
        ]
        formulas += [event.condition for event in self.conditional_events]
        formulas += [value for event in self.events for value in event.changes.values()]
        formulas += [end for ends in self.bounds.values() for end in ends]
        return [*formulas, TIME, *self.code.arguments.values()] if self.code else formulas

    @property
    def formulas(self) -> list[sympy.Expr]:
        """The formulas of the dynamics and of the observations, but not those of the initial state."""
        return [
            *self.dynamics,
            *(argument for law in self.observations.values() for argument in law.arguments),
        ]

    def varies_with_time_alone(self, expression: sympy.Expr) -> bool:
        """Whether an expression uses the `clock`, but no state and no `varying` parameter."""
        symbols = expression.free_symbols
        return not symbols.isdisjoint(self.clock) and symbols.isdisjoint({*self.states, *self.varying})
