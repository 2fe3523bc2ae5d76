"""Synthetic records."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.files import FilePath, claim
from bayesid.core.parallel.team import collective
from bayesid.core.streams import stream
from bayesid.data.limits import MAX_ROWS
from bayesid.data.record import Record, replacements, rows_without_inputs
from bayesid.data.writing import to_file_columns, write_csv
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import INVALID_LAW, cause_of_loss, explain
from bayesid.integrate.fine_steps import fine_time_grid
from bayesid.integrate.stencils.paths import new_paths
from bayesid.programs.runs import Runs
from bayesid.study import Study, StudySource, as_study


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
    With `data.by` there is a path for each record, with its own unknowns drawn from their prior.
    The columns have the names and units of the data file, so that the study reads them back.

    Args:
        at: Parameter values, beside those of `simulate.at`.
        out: A CSV file to write.
        states: Add the true states, as columns named `true_NAME`.
    """
    import pandas as pd

    study = as_study(study)
    shared = study.parameters.vector_at({**study.settings.simulate.at, **(at or {})})
    frames = empty_records(study)
    if out is not None:
        claim(Path(out), overwrite)
    random, data, parts = stream(study.settings.seed, "simulate"), study.settings.data[0], []
    for frame in frames:
        parameters = with_own(study, shared, random.standard_normal(len(study.parameters.own)))
        record, truth = simulated(study, frame, parameters, random)
        columns = {
            **({data.by: frame.label} if data.by else {}),
            data.time or "t": record.time,
            **record.columns,
        }
        if states:
            columns |= {f"true_{name}": values for name, values in zip(study.state_names, truth, strict=True)}
            columns |= {
                f"true_{name}": parameters[study.parameters.names.index(name)]
                for name in study.parameters.own
            }
        parts.append(pd.DataFrame(to_file_columns(columns, data)))
    table = pd.concat(parts, ignore_index=True)
    if out is not None:
        write_csv(Path(out), table)
    return table


def true_parameters(study: Study, at: Mapping[str, float] | None) -> Array:
    """All parameters of a simulation, from `simulate.at` and `at`.

    A record's own unknowns are at their medians, unless they are given.
    """
    shared = study.parameters.vector_at({**study.settings.simulate.at, **(at or {})})
    return with_own(study, shared, np.zeros(len(study.parameters.own)))


def with_own(study: Study, shared: Array, normals: Array) -> Array:
    """All parameters, with a prior draw for each of a record's own that is NaN in `shared`.

    `normals` are the standard normal values that are mapped to those draws.
    """
    values = shared[study.parameters.unknown_indices]
    drawn = study.parameters.alone.vector(
        np.concatenate([values, study.parameters.draw_own(values, normals)])
    )
    return np.where(np.isnan(shared), drawn, shared)


def start_of(study: Study) -> float:
    """The time at which a simulation starts: `data.start`, or else `model.start`, or else zero."""
    return next((s for s in (study.settings.data[0].start, study.settings.model.start) if s is not None), 0.0)


def empty_record_at(study: Study, times: Array) -> Record:
    """A record at these times, with nothing measured yet. A model that needs columns of a data file is refused."""
    if study.model.given_columns:
        cause = "a measured input" if study.model.measured else "events in a column"
        raise InputError(f"the model has {cause}, so it runs only at the times of its data file")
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
    """Evenly spaced times, from one interval after the start. They are rounded so that 3 × 0.1 is 0.3."""
    count = math.floor((until - start) / every + 1e-9) if every > 0 and math.isfinite(until) else 0
    if not 0 < count <= MAX_ROWS:
        raise InputError(
            f"a row every {every:g} from {start:g} until {until:g} makes {count:,} rows; choose 1 to {MAX_ROWS:,}"
        )
    return np.array([float(f"{time:.14g}") for time in start + every * np.arange(1, count + 1)])


def empty_record(study: Study) -> Record:
    """The first of `empty_records`."""
    return empty_records(study)[0]


def empty_records(study: Study) -> list[Record]:
    """The times and inputs at which the study simulates: one record's, or those of each value of `data.by`."""
    frames, count = _frames(study), study.settings.simulate.specimens
    if count and not study.settings.data[0].by:
        raise InputError('simulate.specimens needs a column to tell them apart; set data.by = "specimen"')
    if count or not frames[0].label:
        return [replace(frames[number % len(frames)], label=str(number + 1)) for number in range(count or 1)]
    return frames


def _frames(study: Study) -> list[Record]:
    """The records that give a simulation its times and inputs: from `[simulate]`, or else from the data."""
    every, until, data = study.settings.simulate.every, study.settings.simulate.until, study.settings.data[0]
    if every and until is not None:
        return [empty_record_at(study, regular_times(start_of(study), every, until))]
    if every or until is not None or not (study.given or (data.file and (study.folder / data.file).exists())):
        raise InputError(
            "a simulation needs its times: set simulate.every and simulate.until, or give a data file"
        )
    if not (data.time or study.model.given_columns) or (study.given and isinstance(study.given[0], Record)):
        return study.records if data.by else study.records[:1]
    return study.read(data, study.given[0] if study.given else None, measured=False)


def simulated(
    study: Study, frame: Record, parameters: Array, random: np.random.Generator
) -> tuple[Record, Array]:
    """`frame` with each observed column simulated wherever it has its inputs, and the true states × rows."""
    grid = fine_time_grid(study.model, frame, parameters[None])
    if study.model.program:
        grid.respond = partial(Runs(study.model).response, frame)
    states, columns = new_paths(grid.model).simulate(
        grid.discretise(frame.own_parameters(parameters)), random
    )
    gaps = rows_without_inputs(frame, study.model)
    for column in study.model.columns_of_outputs:
        gaps[column] |= frame.time == frame.start
    drawn = [np.where(gaps[name], 0.0, values) for name, values in columns.items()]
    for cause, values in ((cause_of_loss(states), states), (INVALID_LAW, drawn)):
        if not (finite := (np.abs(values) < LARGEST_STATE).all(axis=0)).all():
            raise BayesidError(f"the simulation failed: {explain(cause, frame.place(int(finite.argmin())))}")
    columns = {name: np.where(gaps[name], np.nan, values) for name, values in columns.items()}
    truth = states[: grid.model.shown]
    if study.model.program:  # its outputs take the place of the idle state
        truth = np.vstack([grid.respond(frame.own_parameters(parameters)).T, truth[1:]])
    return replace(frame, columns={**frame.columns, **columns}), truth
