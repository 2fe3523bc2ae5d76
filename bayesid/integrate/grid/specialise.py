"""Specialising a model to the records that it runs over.

A column may have several events at one time, and each needs its own place in a step. Python code is offered
every input, except one that the records give only at some rows.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import sympy

from bayesid.core.errors import InputError
from bayesid.core.settings import MeasuredInput
from bayesid.data.inputs import is_known_throughout
from bayesid.data.interpolation import CAUSAL
from bayesid.data.record import MOST_SIMULTANEOUS_EVENTS, Record, event_order
from bayesid.model.code import Code, ModelFunction
from bayesid.model.equations import Model
from bayesid.model.events import in_turns


def specialised_to(model: Model, records: Sequence[Record]) -> Model:
    """The model, with an event for each that can coincide in the records, and with partial inputs kept from its code.

    It is an error if the motion needs such an input. A live model has not seen its records yet, and so allows
    for any.
    """
    if model.is_live:
        counts = [MOST_SIMULTANEOUS_EVENTS] * len(model.event_columns)
        partial = [symbol for symbol in model.row_inputs if model.measured[symbol].between not in CAUSAL]
    else:
        counts = [
            1 + max(int(event_order(one.time, one.columns[column]).max(initial=0)) for one in records)
            for column in model.event_columns
        ]
        partial = [
            symbol
            for symbol, source in model.measured.items()
            if not all(_is_known_throughout(source, one) for one in records)
        ]
    if needed := [symbol for symbol in partial if symbol not in model.row_inputs]:
        raise _known_in_part(needed[0])
    withheld = tuple(partial) if model.code else ()
    return _specialised(model, tuple(counts), withheld) if withheld or max(counts, default=1) > 1 else model


def _is_known_throughout(source: MeasuredInput, record: Record) -> bool:
    start = record.time[0] if source.column in record.logged else record.start
    return is_known_throughout(source, record.columns[source.column], record.time, start)


@functools.lru_cache(32)
def _specialised(model: Model, counts: tuple[int, ...], withheld: tuple[sympy.Symbol, ...]) -> Model:
    """The cached part of `specialised_to`, since kernels are kept by the model's identity."""
    events = in_turns(model.events, dict(zip(model.event_columns, counts, strict=True)))
    return replace(model, events=events, code=model.code and _without(model.code, withheld))


def _without(code: Code, inputs: tuple[sympy.Symbol, ...]) -> Code:
    """A model's Python code, less the arguments that depend on these inputs."""
    withheld = {
        name: next(filter(meaning.has, inputs))
        for name, meaning in code.arguments.items()
        if meaning.has(*inputs)
    }
    kept = {name: meaning for name, meaning in code.arguments.items() if name not in withheld}
    return replace(code, function=_Withholding(code.function, withheld), arguments=kept) if inputs else code


class _Withholding(ModelFunction):
    """A user's function that is not given some names. If it reads one, the error says which input is at fault."""

    def __init__(self, function: ModelFunction, withheld: dict[str, sympy.Symbol]) -> None:
        self._function, self._withheld = function, withheld

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._function(*arguments)
        except (AttributeError, KeyError) as error:
            name = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
            if name in self._withheld:
                raise _known_in_part(self._withheld[name]) from None
            raise


def _known_in_part(symbol: sympy.Symbol) -> InputError:
    """The error for an input that the motion needs, and that the records give only at some times."""
    return InputError(
        f"model.inputs.{symbol}: the motion needs it at every moment from the start on; give it one value at each "
        "time, with no gap and no earlier start, or let only model.observe use it"
    )
