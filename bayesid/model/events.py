"""Events (state resets) and bounds on the states, built from a study's tables and imposed on its equations."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import sympy

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import EventColumn, EventSettings, Formula, MeasuredInput, ModelSettings
from bayesid.model.equations import TIME, Cell, Event, Formulas, Model, until_now
from bayesid.model.notation.formula import NAME, Scope, names_in, parse_condition, parse_formula
from bayesid.model.notation.functions import delay, either, maximum, minimum, power, root, step
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters

_OPEN = {"inf": sympy.oo, "+inf": sympy.oo, "-inf": -sympy.oo}


def build_events(
    settings: ModelSettings, states: list[str], scope: Scope, parameters: Parameters
) -> list[Event]:
    """The events of [[model.events]], in their order. One table may give several."""
    events = []
    for number, table in enumerate(settings.events):
        place = f"model.events.{number}"
        if (table.at is None) == (table.when is None):
            raise InputError(
                f'{place} needs one of at = [TIMES], at = "rows", at = {{ column = "NAME" }} and when = "CONDITION"'
            )
        with located(f"{place}.at"):
            changes, names = {}, {**scope, **_name_of_the_column(table, settings, scope)}
        for name, text in table.set.items():
            with located(f"{place}.set.{name}"):
                changes[_state(name, states)] = parse_formula(text, names)
        with located(f"{place}.{'at' if table.when is None else 'when'}"):
            own = _with_triggers(table, changes, scope, parameters)
            if settings.code and any(event.condition is not None for event in own):
                raise InputError(
                    "the moment of such an event can be found only from formulas; write [model.drift], or "
                    "handle the event in your own model.python.step"
                )
        events += [event if event.condition is not None else _before_jumps(event, settings) for event in own]
    return events


def _name_of_the_column(table: EventSettings, settings: ModelSettings, scope: Scope) -> Scope:
    """What an event at the rows of a column adds to the names that its `set` may use."""
    if not isinstance(table.at, EventColumn):
        return {}
    column, remedy = table.at.column, "give the column another name with data.rename"
    if column in settings.observe:
        raise InputError(f"'{column}' is measured; give the events a column of their own")
    source, texts = settings.inputs.get(column), [str(text) for text in table.set.values()]
    is_the_same = isinstance(source, MeasuredInput) and source.column == column
    if column in scope and not is_the_same and any(column in names_in(text) for text in texts):
        raise InputError(f"'{column}' is both the column and a name in the model; {remedy}")
    if not NAME.fullmatch(column) and any(column in text for text in texts):
        raise InputError(f"{column!r} cannot stand in a formula; {remedy}, in letters, digits and _")
    return {column: Cell(column).symbol}


def _before_jumps(event: Event, settings: ModelSettings) -> Event:
    """The event, with each input that is held "since" the row before taken at its value up to that moment.

    An event at a row's time sees that row's value of an input, though the next one's holds from then on.
    """
    earlier = {
        sympy.Symbol(name): until_now(sympy.Symbol(name))
        for name, source in settings.inputs.items()
        if isinstance(source, MeasuredInput) and source.between == "since"
    }
    return event.map(lambda value: value.xreplace(earlier | {call: call for call in value.atoms(delay)}))


def in_turns(events: tuple[Event, ...], counts: Mapping[str, int]) -> tuple[Event, ...]:
    """The events, with each that reads a column repeated for each number that the column may have at one time.

    `counts` has the most such numbers, by column.
    """
    repeated = []
    for event in events:
        if not event.cell:
            repeated.append(event)
        elif not event.cell.turn:
            for cell in (Cell(event.cell.column, turn) for turn in range(counts[event.cell.column])):
                changes = {
                    x: new.xreplace({event.cell.symbol: cell.symbol}) for x, new in event.changes.items()
                }
                repeated.append(Event(changes, cell=cell))
    return tuple(repeated)


def _with_triggers(
    table: EventSettings, changes: dict[sympy.Symbol, sympy.Expr], scope: Scope, parameters: Parameters
) -> list[Event]:
    """The events that make one table's `changes`, each with its condition, its times or its column."""
    if table.when is not None:
        condition = parse_condition(table.when, scope)
        if condition.free_symbols <= {*parameters.symbols}:
            raise InputError("it can never become true; compare a state, an input or t")
        return [Event(changes, condition)]
    if table.at == "rows":
        return [Event(changes)]
    if isinstance(table.at, EventColumn):
        return [Event(changes, cell=Cell(table.at.column))]
    times = [
        _fixed(text, scope, parameters) for text in (table.at if isinstance(table.at, list) else [table.at])
    ]
    if len(set(times)) < len(times):
        raise InputError("a time stands twice; give it once, or write a second event")
    # No time grid can hold a time that depends on a parameter, so that is found like any condition's.
    listed = tuple(sorted(float(time) for time in times if time.is_number))
    found = [Event(changes, TIME - time) for time in times if not time.is_number]
    return [Event(changes, times=listed), *found] if listed else found


def build_bounds(
    settings: ModelSettings, states: list[str], scope: Scope, parameters: Parameters
) -> dict[sympy.Symbol, Formulas]:
    """The lower and upper bound of each state in [model.bounds], as formulas in the parameters."""
    bounds = {}
    for name, texts in settings.bounds.items():
        with located(f"model.bounds.{name}"):
            low, high = (_OPEN.get(str(text).strip()) or _fixed(text, scope, parameters) for text in texts)
            is_decided = (high - low).free_symbols <= parameters.known.keys()
            if (
                low == sympy.oo
                or high == -sympy.oo
                or (is_decided and not value_of(high - low, parameters.known) > 0)
            ):
                raise InputError(
                    "the lower bound must be below the upper; write [LOW, HIGH], with inf for none"
                )
            bounds[_state(name, states)] = (low, high)
    return bounds


def _state(name: str, states: list[str]) -> sympy.Symbol:
    if name not in states:
        raise InputError(f"'{name}' is not a state; {nearest(name, states)}")
    return sympy.Symbol(name)


def _fixed(text: Formula | None, scope: Scope, parameters: Parameters) -> sympy.Expr:
    """Parse a formula that may use only numbers and parameters."""
    formula = parse_formula(math.nan if text is None else text, scope)
    if others := sorted(map(str, formula.free_symbols - {*parameters.symbols})):
        raise InputError(f"it uses '{others[0]}', but may use only numbers and parameters")
    return formula


def clipped(value: sympy.Expr, ends: Formulas | None) -> sympy.Expr:
    """A formula for `value` clipped to its bounds. It is NaN for parameters that make the bounds cross."""
    low, high = ends or (-sympy.oo, sympy.oo)
    value = value if low == -sympy.oo else maximum(value, low)
    value = value if high == sympy.oo else minimum(value, high)
    may_cross = (high - low).free_symbols and not (high - low).has(sympy.oo, -sympy.oo)
    return either(high - low, value, sympy.nan) if may_cross else value


def confined(model: Model) -> Model:
    """The model, kept within its domain: the initial state is clipped to its bounds, and the rates are guarded.

    No drift leads out through a bound, and no root fails because a step has gone just below zero.
    """

    def stopped(state: sympy.Symbol, rate: sympy.Expr) -> sympy.Expr:
        """The rate, made zero where the state is at a bound and would move outwards."""
        (low, high), free = model.bounds.get(state, (-sympy.oo, sympy.oo)), rate
        if high != sympy.oo and free != 0:
            rate = either(step(state - high), either(free, 0, free), rate)
        if low != -sympy.oo and free != 0:
            rate = either(step(low - state), either(free, free, 0), rate)
        return rate

    return replace(
        model,
        drift=tuple(
            stopped(state, with_guarded_roots(rate, model.states))
            for state, rate in zip(model.states, model.drift, strict=True)
        ),
        diffusion=tuple(
            tuple(with_guarded_roots(entry, model.states, any_power=True) for entry in row)
            for row in model.diffusion
        ),
        initial=tuple(
            clipped(value, model.bounds.get(x)) for x, value in zip(model.states, model.initial, strict=True)
        ),
    )


def with_guarded_roots(
    formula: sympy.Expr, states: Collection[sympy.Symbol], any_power: bool = False
) -> sympy.Expr:
    """The formula, with a negative base of any fractional power of the states taken as zero.

    With `any_power`, an exponent that is no number counts as fractional.
    """

    def is_root(part: sympy.Expr) -> bool:
        if not (part.is_Pow or isinstance(part, power)) or not part.args[0].has(*states):
            return False
        exponent = part.args[1]
        return bool(exponent > 0 and float(exponent) % 1) if exponent.is_number else any_power

    return formula.replace(is_root, lambda part: root(part.args[0], _half_exactly(part.args[1])))


def _half_exactly(exponent: sympy.Expr) -> sympy.Expr:
    """The exponent, with 0.5 as the exact half, which is printed as a square root."""
    return sympy.S.Half if exponent.is_number and float(exponent) == 0.5 else exponent
