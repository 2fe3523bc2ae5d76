"""An FMU's whole response to a record: by co-simulation if it has that, and otherwise by integrating it.

Its steps are those that bayesid would take for the same inputs: they end at the rows and at every break of an input,
and are short enough to see its pulses. Only a step that the study or the FMU fixes is even.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.integrate.grid.pieces import Clock, Pieces
from bayesid.integrate.grid.steps import plan_steps
from bayesid.model.equations import Model
from bayesid.model.fmu import Fmu
from bayesid.model.stepping import Stepping
from bayesid.programs.request import Request, Response

KNOTS = (np.arange(8) + 0.5) / 8  # the shares of a step at which the inputs are sampled
TIGHTEST = 1e-10  # tolerance, under model exchange


def fmu_response(model: Model, request: Request, arguments: dict[str, float]) -> Response:
    """The FMU's wanted variables at the start and at each row, or after each even step."""
    program, record = model.program, request.record
    assert program and isinstance(program.solver, Fmu)
    fmu, names, formulas = program.solver, list(program.inputs), list(program.inputs.values())
    clock, pieces = _planned(model, request, formulas)
    ends = np.append(record.start, clock.begins[pieces.row] + pieces.high * clock.gaps[pieces.row])
    inputs = np.empty((0, len(pieces.row), len(KNOTS)))  # inputs × steps × knots
    if formulas:
        inputs = clock.signals(formulas, request.parameters)(pieces.row, pieces.at(KNOTS))
    is_kept = np.append(True, pieces.high > 1 - 1e-9)
    ends[1:][is_kept[1:]] = record.time[pieces.row[is_kept[1:]]]
    if program.dt and fmu.description.coSimulation:
        ends, inputs = _evenly(ends, inputs.mean(axis=2), program.dt, request.halvings)
        is_kept = np.arange(len(ends)) % 2**request.halvings == 0
    at_ends = clock.at_times(formulas, request.parameters, ends)
    if fmu.description.coSimulation:
        found = _co_simulated(fmu, arguments, names, ends, is_kept, inputs.mean(axis=2), at_ends)
    else:
        from bayesid.programs.model_exchange import ModelExchange

        tolerance = max(Stepping(halvings=request.halvings).tolerance, TIGHTEST)
        integration, found = ModelExchange(fmu, names, arguments, ends[0], at_ends[:, 0], tolerance), []
        found.append(integration.outputs(at_ends[:, 0]))
        for step, (begin, end) in enumerate(itertools.pairwise(ends)):
            integration.advance(end, begin + KNOTS * (end - begin), inputs[:, step])
            found += [integration.outputs(at_ends[:, step + 1])] if is_kept[step + 1] else []
    return Response(ends[is_kept][: len(found)], np.array(found, float))


def _planned(model: Model, request: Request, formulas: list[sympy.Expr]) -> tuple[Clock, Pieces]:
    """The steps of a model whose only rates are these inputs."""
    states = tuple(sympy.Dummy() for _ in formulas)
    driven = replace(
        model,
        states=states,
        drift=tuple(formulas),
        diffusion=((),) * max(len(states), 1),
        observations={},
        stepping=Stepping("rk4", halvings=request.halvings),
        has_inputs_between_rows=bool(request.record.logged),
    )
    clock = Clock(driven, request.record)
    return clock, plan_steps(clock, request.parameters).pieces


def _evenly(ends: Array, means: Array, step: float, halvings: int) -> tuple[Array, Array]:
    """The ends of even steps that reach the last of these, and each input's mean over them, which keeps its impulse."""
    count = max(math.ceil((ends[-1] - ends[0]) / step - 1e-9), 1) * 2**halvings
    even = ends[0] + step / 2**halvings * np.arange(count + 1)
    impulses = np.cumsum(np.pad(means * np.diff(ends), ((0, 0), (1, 0))), axis=1)
    lengths = np.maximum(np.diff(np.minimum(even, ends[-1])), 1e-300)
    found = [np.diff(np.interp(even, ends, own)) / lengths for own in impulses]
    return even, np.reshape(found, (len(means), count, 1))


def _co_simulated(
    fmu: Fmu,
    arguments: dict[str, float],
    names: list[str],
    ends: Array,
    is_kept: Array,
    means: Array,
    at_ends: Array,
) -> list[list[float]]:
    """An input is constant over a step, so it gets its mean there, which makes the error of second order."""
    instance, times = fmu.instance("CoSimulation"), ends.tolist()
    fmu.initialise(instance, arguments | dict(zip(names, at_ends[:, 0], strict=True)), times[0])
    found = [fmu.get(instance, fmu.wanted)]
    for step, time in enumerate(times[:-1]):
        fmu.set(instance, dict(zip(names, means[:, step], strict=True)))
        outcome = instance.doStep(time, times[step + 1] - time)
        if fmu.is_version_3 and outcome[1]:  # it asks to terminate, so the response is short
            break
        if is_kept[step + 1]:  # an output may follow an input at once
            fmu.set(instance, dict(zip(names, at_ends[:, step + 1], strict=True)))
            found.append(fmu.get(instance, fmu.wanted))
    instance.terminate()
    return found
