"""An FMU's whole response to a record: by co-simulation if it has that, and otherwise by integrating it."""

import math
from collections.abc import Callable

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.fmu import Fmu
from bayesid.model.program import Program
from bayesid.model.stepping import Stepping
from bayesid.programs.request import Request, Response

MOST_STEPS_PER_ROW = 8  # before any halving, on average, however close two rows may be
KEPT_HALVINGS = 2  # beyond these, not every step's outputs are kept
KNOTS_PER_STEP, TIGHTEST = (
    8,
    1e-10,
)  # under model exchange: an input's values in a step, and the least tolerance

Inputs = Callable[[Array], dict[str, Array]]  # their values at some times


def fmu_response(program: Program, request: Request, arguments: dict[str, float], inputs: Inputs) -> Response:
    """The FMU's wanted variables, at even steps from the record's start to its last row."""
    fmu = program.solver
    assert isinstance(fmu, Fmu)
    record, every = request.record, 2 ** max(request.halvings - KEPT_HALVINGS, 0)
    gaps = np.diff(np.unique([record.start, *record.time]))
    span = float(gaps.sum())
    # A whole number of steps, so that rows which are evenly spaced lie on them although their times are rounded.
    count = min(round(span / np.median(gaps)), MOST_STEPS_PER_ROW * len(gaps)) if span else 1
    step = program.dt or span / count or 1.0
    count = max(math.ceil(span / step - 1e-9), 1) * 2**request.halvings
    times = record.start + step / 2**request.halvings * np.arange(count + 1)
    if fmu.description.coSimulation:
        return _co_simulated(fmu, times, every, arguments, inputs)
    from bayesid.programs.model_exchange import ModelExchange

    # The knots lie between the times, so that an input's jump at a row is spread evenly about it.
    shares = (
        np.concatenate([[0], np.arange(KNOTS_PER_STEP * count) + 0.5, [KNOTS_PER_STEP * count]])
        / KNOTS_PER_STEP
    )
    knots, at_times = record.start + (times[1] - times[0]) * shares, inputs(times[::every])
    tolerance = max(Stepping(halvings=request.halvings).tolerance, TIGHTEST)
    return ModelExchange(fmu, knots, inputs(knots)).response(
        times[::every], arguments | _row(at_times, 0), at_times, tolerance
    )


def _co_simulated(
    fmu: Fmu, times: Array, every: int, arguments: dict[str, float], inputs: Inputs
) -> Response:
    """An input is constant over a step, so it gets its value at the middle, which makes the error of second order."""
    at_ends, at_middles, step = (
        inputs(times),
        inputs((times[:-1] + times[1:]) / 2),
        float(times[1] - times[0]),
    )
    instance = fmu.instance("CoSimulation")
    fmu.initialise(instance, arguments | _row(at_ends, 0), float(times[0]))
    found = [fmu.get(instance, fmu.wanted)]
    for number, time in enumerate(times[:-1].tolist()):
        fmu.set(instance, _row(at_middles, number))
        outcome = instance.doStep(time, step)
        if fmu.is_version_3 and outcome[1]:  # it asks to terminate, so the response is short
            break
        if (number + 1) % every == 0:
            fmu.set(instance, _row(at_ends, number + 1))  # for an output that follows an input at once
            found.append(fmu.get(instance, fmu.wanted))
    instance.terminate()
    return Response(times[::every][: len(found)], np.array(found, float))


def _row(columns: dict[str, Array], number: int) -> dict[str, float]:
    return {name: values[number] for name, values in columns.items()}
