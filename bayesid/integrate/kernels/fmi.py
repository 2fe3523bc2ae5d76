"""The compiled loop that takes an ensemble's members through an FMU, which itself takes one state at a time."""

import math
from typing import Any, NamedTuple

from bayesid.compiler.calling import call_for_status
from bayesid.compiler.functions import compiled, inlined
from bayesid.core.arrays import Array

WARNING = 1  # the worst status of an FMI function whose results can be used


class Calls(NamedTuple):
    """The addresses of an FMU's instance, and of the functions that model exchange needs at every step."""

    instance: int
    set_time: int
    set_states: int
    set_values: int
    get_derivatives: int
    get_values: int
    is_version_3: int


@inlined
def _exchange(calls: Calls, function: int, references: Array, values: Any) -> Any:
    """Set or get some variables. FMI 3 also wants the number of values."""
    count, status = len(references), 0
    if count > 0 and calls.is_version_3 > 0:
        status = call_for_status(function, (calls.instance, references, count, values, count))
    elif count > 0:
        status = call_for_status(function, (calls.instance, references, count, values))
    return status


@compiled
def evaluate_members(
    calls: Calls, time: float, table: Array, inputs: Array, outputs: Array, found: Array, wants_outputs: int
) -> None:
    """Fill each row of `found` with the derivatives, or else the outputs, at that row of states and then inputs.

    A member gets NaN if the FMU reports a failure, or if it is lost already.
    """
    size = table.shape[1] - len(inputs)
    at_time = call_for_status(calls.set_time, (calls.instance, time))
    for member in range(table.shape[0]):
        status = WARNING + 1
        if abs(table[member, 0]) < math.inf:
            status = max(at_time, _exchange(calls, calls.set_values, inputs, table[member, size:]))
            status = max(status, call_for_status(calls.set_states, (calls.instance, table[member], size)))
            if wants_outputs > 0:
                status = max(status, _exchange(calls, calls.get_values, outputs, found[member]))
            else:
                status = max(
                    status, call_for_status(calls.get_derivatives, (calls.instance, found[member], size))
                )
        if status > WARNING:
            for place in range(found.shape[1]):
                found[member, place] = math.nan
