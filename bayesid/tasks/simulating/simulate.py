"""Synthetic records."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.data.record import Record, replacements
from bayesid.data.table import MAX_ROWS
from bayesid.errors import BayesidError, InputError
from bayesid.files import claim, write_file
from bayesid.filters.base import INVALID_LAW, cause_of_loss, explain
from bayesid.filters.likelihood import new_seeds
from bayesid.filters.paths import Paths
from bayesid.kernels.flow import LARGEST_STATE
from bayesid.notation.laws import wrapped
from bayesid.parallel.team import collective
from bayesid.stepping.simulating import fine_timeline
from bayesid.streams import stream
from bayesid.study import FilePath, Study, StudySource, as_study


@collective
def simulate(
    study: StudySource,
    at: Mapping[str, float] | None = None,
    out: FilePath | None = None,
    *,
    states: bool = False,
    overwrite: bool = False,
) -> Any:
    """One noisy path of the model, as it would be measured. Returns a DataFrame.

    The times are those of `[simulate]`, or else of the study's first record, which also gives the inputs.

    Args:
        at: Parameter values, beside those of `simulate.at`.
        out: A CSV file to write.
        states: Add the true states, as columns named `true_NAME`.
    """
    import pandas as pd

    study = as_study(study)
    parameters, frame = true_parameters(study, at), empty_record(study)
    if out is not None:
        claim(Path(out), overwrite)
    record, truth = simulated(study, frame, parameters, stream(study.settings.seed, "simulate"))
    columns = {study.settings.data[0].time or "t": record.time, **record.columns}
    if states:
        columns |= {f"true_{state}": values for state, values in zip(study.model.states, truth, strict=True)}
    table = pd.DataFrame(columns)
    if out is not None:
        write_file(Path(out), table.to_csv(index=False, float_format="%.15g"))
    return table


def true_parameters(study: Study, at: Mapping[str, float] | None) -> Array:
    return study.parameters.vector_at({**study.settings.simulate.at, **(at or {})})


def start_of(study: Study) -> float:
    return next((s for s in (study.settings.data[0].start, study.settings.model.start) if s is not None), 0.0)


def record_at(study: Study, times: Array) -> Record:
    """A record with nothing measured yet."""
    if study.model.measured:
        raise InputError("the model has a measured input, so it runs only at the times of its data file")
    columns = {column: np.full(len(times), np.nan) for column in study.model.observations}
    start = start_of(study)
    if study.settings.model.start is None and study.settings.data[0].start is None:
        start = float(times[0])
    return Record(
        times,
        columns,
        start,
        "the simulation",
        0,
        replacements(study.settings.data[0].parameters, study.model),
    )


def regular_times(start: float, every: float, until: float) -> Array:
    """From one interval after the start."""
    count = math.floor((until - start) / every + 1e-9) if every > 0 and math.isfinite(until) else 0
    if not 0 < count <= MAX_ROWS:
        raise InputError(
            f"a row every {every:g} from {start:g} until {until:g} makes {count:,} rows; choose 1 to {MAX_ROWS:,}"
        )
    return np.array([float(f"{time:.14g}") for time in start + every * np.arange(1, count + 1)])


def empty_record(study: Study) -> Record:
    """The times and inputs at which the study simulates."""
    every, until, data = study.settings.simulate.every, study.settings.simulate.until, study.settings.data[0]
    if every and until is not None:
        return record_at(study, regular_times(start_of(study), every, until))
    if every or until is not None or not (study.given or (data.file and (study.folder / data.file).exists())):
        raise InputError(
            "a simulation needs its times: set simulate.every and simulate.until, or give a data file"
        )
    if not (data.time or study.model.measured):
        return study.records[0]
    return study.read(data, study.given[0] if study.given else None, measured=False)


def simulated(
    study: Study, frame: Record, parameters: Array, random: np.random.Generator
) -> tuple[Record, Array]:
    """`frame` with every observed column simulated, and the true states × rows."""
    timeline, rows = fine_timeline(study.model, frame, parameters[None]), len(frame.time)
    paths, course = Paths(timeline.model), timeline.course(frame.own_parameters(parameters))
    paths.start(course.parameters, new_seeds(random), rows)
    states = paths.follow(course, 0, rows)
    columns = {
        column: paths.measure(column, course, 0, states, random.standard_normal((rows, 1)))[:, 0]
        for column in study.model.observations
    }
    for column, law in study.model.observations.items():
        if law.family.circular:
            columns[column] = wrapped(columns[column])
    for cause, values in ((cause_of_loss(states), states[..., 0]), (INVALID_LAW, list(columns.values()))):
        if not (sound := (np.abs(values) < LARGEST_STATE).all(axis=0)).all():
            raise BayesidError(f"the simulation failed: {explain(cause, frame.place(int(sound.argmin())))}")
    return replace(frame, columns={**frame.columns, **columns}), states[: timeline.model.shown, :, 0]
