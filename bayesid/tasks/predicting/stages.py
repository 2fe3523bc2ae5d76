"""The two stages of a prediction, made ready: the draws with their starts, and the simulator with its steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.integrate.fine_steps import fine_stepping
from bayesid.likelihood.choice import for_a_vague_start
from bayesid.likelihood.spec import Spec
from bayesid.model.delays import has_delays
from bayesid.model.stepping import Stepping
from bayesid.study import Study
from bayesid.tasks.predicting.draws import Draws, Warming
from bayesid.tasks.predicting.simulator import Simulator
from bayesid.tasks.predicting.solver_responses import Responses
from bayesid.tasks.predicting.stretches import Stretch
from bayesid.tasks.predicting.what_if import (
    states_of_the_load,
)


def with_starts(
    simulator: Simulator, warming: Warming | None, values: Array, load: Mapping[str, Any]
) -> tuple[Simulator, Draws]:
    """The draws, each with any state that the filter gives it, and the simulator that knows which states those are."""
    draws = warming.draws(values) if warming else Draws(values, np.empty((len(values), 0)))
    fresh = states_of_the_load(simulator.study, load)
    return replace(simulator, states=["" if name in fresh else name for name in draws.states]), draws


def new_simulator(
    study: Study,
    formulas: list[str],
    stretch: Stretch,
    values: Array,
    responses: Responses,
    tested: Stepping | None,
) -> Simulator:
    """The simulator of the paths, with its steps. `formulas` are columns that the study has and the record lacks."""
    points, blank = study.parameters.alone.vector(values), np.full(len(stretch.record.time), np.nan)
    record = replace(stretch.record, columns=stretch.record.columns | dict.fromkeys(formulas, blank))
    stepping = fine_stepping(study.model, record, points, bool(stretch.warming), tested)
    return Simulator(study, replace(stretch, record=record), formulas, stepping, points, responses, [])


def with_warming(
    simulator: Simulator, study: Study, spec: Spec, stretch: Stretch, values: Array, tested: Stepping | None
) -> tuple[Simulator, Warming | None]:
    """The simulator, and any filter that sets its start. That follows `study`, which has the fitted load."""
    if not stretch.warming:
        return simulator, None
    points, stepping = study.parameters.alone.vector(values), simulator.stepping
    if simulator.study is not study or stretch.warming is not stretch.record:
        stepping = fine_stepping(study.model, stretch.warming, points, True, tested)
    # The halvings set how many states stand in for a delay, and those are handed over.
    if has_delays(study.model):
        stepping = replace(stepping, halvings=max(stepping.halvings, simulator.stepping.halvings))
        simulator = replace(simulator, stepping=replace(simulator.stepping, halvings=stepping.halvings))
    spec, fitted = (for_a_vague_start(spec), stretch.fitted) if stretch.vague else (spec, None)
    return simulator, Warming(
        study, spec, stretch.warming, stretch.warm, stepping, points, simulator.responses, fitted
    )
