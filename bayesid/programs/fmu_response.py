"""An FMU's whole response to a record: by co-simulation if it has that, and otherwise by FMPy's CVode."""

import math
from collections.abc import Callable

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.fmu import REALS, Fmu
from bayesid.model.program import Program
from bayesid.model.stepping import Stepping
from bayesid.programs.request import Request, Response

MOST_STEPS_PER_ROW = 8  # before any halving, on average, however close two rows may be
KEPT_HALVINGS = 2  # beyond these, not every step's outputs are kept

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
    return _integrated(fmu, times, every, arguments, inputs, Stepping(halvings=request.halvings).tolerance)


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


def _integrated(
    fmu: Fmu, times: Array, every: int, arguments: dict[str, float], inputs: Inputs, tolerance: float
) -> Response:
    """FMPy locates the events, and joins the inputs' values at `times` by straight lines."""
    from fmpy import simulate_fmu

    columns = {"time": times, **inputs(times)}
    found = simulate_fmu(
        fmu.unpacked(),
        validate=False,
        model_description=fmu.description,
        fmi_type="ModelExchange",
        start_time=times[0],
        stop_time=times[-1],
        output_interval=float(times[every] - times[0]),
        relative_tolerance=tolerance,
        start_values={
            name: x if fmu.variables[name].type in REALS else round(x) for name, x in arguments.items()
        },
        input=np.rec.fromarrays(list(columns.values()), [(name, float) for name in columns])
        if len(columns) > 1
        else None,
        output=fmu.wanted,
    )
    return Response(
        np.array(found["time"]), np.column_stack([found[name] for name in fmu.wanted]).astype(float)
    )


def _row(columns: dict[str, Array], number: int) -> dict[str, float]:
    return {name: values[number] for name, values in columns.items()}
