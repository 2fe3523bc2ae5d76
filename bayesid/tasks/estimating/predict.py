"""Forecasts and free runs: one simulated path for each of many posterior draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.data.names import MissingColumn
from bayesid.data.record import Record
from bayesid.data.records import labels_of
from bayesid.errors import BayesidError, InputError, nearest
from bayesid.filters.base import new_trace
from bayesid.filters.choice import GAUSSIAN_KINDS, is_noisy, new_filter
from bayesid.filters.course import Course, Timeline
from bayesid.filters.likelihood import new_seeds
from bayesid.filters.paths import Paths
from bayesid.kernels.flow import LARGEST_STATE
from bayesid.model.stepping import Stepping
from bayesid.notation.laws import wrapped
from bayesid.parallel.team import Team, collective
from bayesid.results.loading import ResultSource, as_result
from bayesid.results.prediction import Prediction
from bayesid.results.result import Result
from bayesid.settings import DataSettings, FilterSettings, validate
from bayesid.stepping.simulating import fine_stepping
from bayesid.stepping.timelines import timelines
from bayesid.storage.output import Output
from bayesid.streams import stream
from bayesid.study import FilePath, Study
from bayesid.tasks.simulating.simulate import regular_times

MOST_PATHS, FEWEST_PATHS, MOST_VALUES = 400, 40, 2e7
PATHS_PER_TASK = 10
NEW = "new"
VAGUENESS = 2.0  # a state about to be warmed has this many times the sd that it had over the fitted record


@dataclass
class _Stretch:
    """The rows to run through. The first `warm` are filtered, and those from `scored` on are reported."""

    record: Record
    warm: int
    scored: int
    vague: bool = False  # the study's initial state does not apply


@collective
def predict(
    result: ResultSource,
    out: FilePath | None = None,
    *,
    rows: tuple[int, int] | None = None,
    data: Any = None,
    warm: int = 0,
    ahead: float | None = None,
    record: int = 0,
    specimen: str | None = None,
    set: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Prediction:
    """Run the fitted model over some rows without looking at their measurements, and score it.

    Args:
        out: The folder for `prediction.nc` and `prediction.png`.
        rows: 0-based and half-open, in the data file. By default, the fitted rows or the whole of `data`.
        data: Another file, or a DataFrame or dict of arrays, with the same columns. It is read by the
            keys of the study's `[data]`, but for `rows` and `skip`.
        warm: This many rows at the start set the state, and are not scored.
        ahead: Instead, forecast this far in time beyond the end of the fitted record.
        record: Which of several `[[data]]` tables describes the file, from 0.
        specimen: Or which value of `data.by`. "new" is a further record, whose own unknowns come from the
            population, and from its `warm` rows if there are any.
        set: Other values for those keys, such as `{"data.rename": {"u2": "u"}}`. Without `data` they
            read another record from the study's own file.
    """
    result = as_result(result)
    study, labels = result.study, labels_of(result.study.records)
    specimen = None if specimen is None else str(specimen)
    is_new = specimen == NEW and NEW not in labels
    if specimen is not None and not is_new:
        if specimen not in labels:
            raise InputError(f"there is no specimen '{specimen}'; {nearest(specimen, [NEW, *labels])}")
        record = labels.index(specimen)
    settings = _reading(study, study.record(record), data is not None or bool(set), set or {})
    if set and data is None:
        if not settings.file:
            raise InputError("the study has no data file; give the record with --data")
        data = study.folder / Path(settings.file).expanduser()
    if study.parameters.own and data is not None and specimen is None and not record:
        raise InputError(
            f"say whose record that is: --specimen {NEW}, or a fitted one such as --specimen {labels[0]}"
        )
    if is_new and data is None and (warm or ahead):
        raise InputError(
            "a new specimen has no measurements; give them with --data, or leave out --warm and --ahead"
        )
    if ahead is not None and (rows or data is not None or warm):
        raise InputError("--ahead continues the fitted record; leave out --rows, --data and --warm")
    stretch = (
        _held_out(study, study.record(record), settings, rows, data, warm, is_new)
        if ahead is None
        else _beyond(study.record(record), study, ahead)
    )
    output = Output(out, "prediction", overwrite)
    if is_new and data is None:  # it has a fitted record's times and inputs, and none of its measurements
        blank = {name: np.full(len(stretch.record.time), np.nan) for name in study.model.observations}
        stretch = replace(
            stretch, record=replace(stretch.record, columns=stretch.record.columns | blank), warm=0
        )
    count = int(
        np.clip(
            MOST_VALUES / len(stretch.record.time) / len(study.model.observations), FEWEST_PATHS, MOST_PATHS
        )
    )
    values = result.thinned(count, None if is_new else record)[0]
    values = np.resize(values, (count, values.shape[1]))
    if is_new and study.parameters.own:
        values = np.column_stack([values, _new_own(result, stretch, values)])
    prediction = _predict(result, stretch, study.record(record), values)
    output.write(prediction)
    return prediction


def _reading(study: Study, fitted: Record, is_another: bool, changes: Mapping[str, Any]) -> DataSettings:
    """Another record has other lines, and its logged inputs are in other files."""
    own = study.settings.data[min(fitted.table, len(study.settings.data) - 1)]
    if not is_another:
        return own
    for key in changes:
        if not key.startswith("data."):
            raise InputError(f"--set {key} would change what was fitted; `predict` takes only keys of data")
    settings = validate(study.settings.but(data=[own.but(rows=None, skip=None)]).model_dump(), changes).data[
        0
    ]
    for column, log in settings.inputs.items():
        if not any(
            key in (f"data.inputs.{column}.file", f"data.inputs.{column}", "data.inputs") for key in changes
        ):
            raise InputError(
                f"the input '{column}' of the fitted record is from {log.file}; name the new record's with "
                f"--set data.inputs.{column}.file=FILE, or if it has that column itself, --set 'data.inputs={{}}'"
            )
    return settings


def _new_own(result: Result, stretch: _Stretch, shared: Array) -> Array:
    study, record, warm = result.study, stretch.record, stretch.warm
    random = stream(study.settings.seed, "new specimen")
    if not warm:
        return study.parameters.draw_own(
            shared, random.standard_normal((len(shared), len(study.parameters.own)))
        )
    seen = replace(
        record, time=record.time[:warm], columns={name: x[:warm] for name, x in record.columns.items()}
    )
    batch = Study(study, data=[seen]).specimens(result.plan.final_filter)
    return batch.draw_own(shared, np.ones(len(shared), int), random)[:, 0]


def _rows_of_a_specimen(study: Study, settings: DataSettings, data: Any, label: str, is_new: bool) -> Record:
    """From a long table, or from one that has this record alone."""
    try:
        records = study.read(settings.but(rows=None), data, may_lack=True)
    except MissingColumn as error:
        if error.column != settings.by:
            raise
        return study.read(settings.but(rows=None, by=None), data, may_lack=True)[0]
    fitted = {record.label for record in study.records}
    chosen = [
        one
        for one in records
        if (one.label not in fitted or len(records) == 1 if is_new else one.label == label)
    ]
    if len(chosen) != 1:
        wanted = "exactly one record that was not fitted" if is_new else f"{settings.by} {label}"
        raise InputError(
            f"the data do not have {wanted}; choose another --specimen, or give that record alone"
        )
    return chosen[0]


def _held_out(
    study: Study,
    fitted: Record,
    settings: DataSettings,
    rows: tuple[int, int] | None,
    data: Any,
    warm: int,
    is_new: bool,
) -> _Stretch:
    begin, end = fitted.first_row, fitted.first_row + len(fitted.time)
    if rows and not 0 <= rows[0] < rows[1]:
        raise InputError(
            f"the rows {rows[0]}:{rows[1]} are empty; give FIRST:END, counted from 0 and without END"
        )

    def read(first_and_last: tuple[int, int] | None) -> Record:
        if data is None and first_and_last == (begin, end):
            return fitted
        if not settings.by:
            chosen = settings.but(rows=list(first_and_last)) if first_and_last else settings
            return study.read(chosen, data, may_lack=len(study.records) > 1)[0]
        whole = _rows_of_a_specimen(study, settings, data, fitted.label, is_new)
        first, last = first_and_last or (0, len(whole.time))
        if last > len(whole.time):
            raise InputError(f"{whole.name} has {len(whole.time)} rows; --rows counts within the one record")
        columns = {name: values[first:last] for name, values in whole.columns.items()}
        return replace(whole, time=whole.time[first:last], columns=columns, first_row=first)

    first, last = rows or (begin, end)
    if data is None and not warm and first >= begin:
        # The initial state belongs to the first fitted row. Later rows are forecast from all that was fitted.
        return _Stretch(read((begin, last)), end - begin if first >= end else 0, first - begin)
    record = read(rows if data is not None else (first, last))
    if not 0 <= warm < len(record.time):
        raise InputError(f"--warm {warm} must leave some of the {len(record.time)} rows to score; lower it")
    is_from_the_start = (
        bool(settings.by or study.parameters.own) and not record.first_row
    )  # as every specimen is
    if vague := warm > 0 and (data is not None or first != begin) and not is_from_the_start:
        record = replace(record, start=float(record.time[0]))
    return _Stretch(record, warm, warm, vague)


def _beyond(fitted: Record, study: Study, ahead: float) -> _Stretch:
    if study.model.measured:
        raise InputError(
            "the model has a measured input, which is unknown ahead; give --data or --rows instead"
        )
    gaps = np.diff(np.unique([fitted.start, *fitted.time]))
    every = float(np.median(gaps[-100:] if len(gaps) else 0.0)) or study.model.stepping.dt or ahead
    times = regular_times(fitted.time[-1], every, fitted.time[-1] + ahead)
    columns = {
        name: np.concatenate([values, np.full(len(times), np.nan)]) for name, values in fitted.columns.items()
    }
    record = replace(fitted, time=np.concatenate([fitted.time, times]), columns=columns)
    return _Stretch(record, len(fitted.time), len(fitted.time))


def _predict(result: Result, stretch: _Stretch, fitted: Record, values: Array) -> Prediction:
    study, record, settings = result.study, stretch.record, result.plan.forecasting_filter
    columns, count = list(study.model.observations), len(values)
    points, belief = np.array([study.parameters.alone.vector(own) for own in values]), None
    stepping = fine_stepping(study.model, record, points)
    if stretch.vague:
        belief = _vague_belief(study, timelines(study.model, stepping, [fitted], points)[0], points[0])
        # A particle filter would collapse from so wide a start, and one noiseless path cannot learn at all.
        kind = "enkf" if is_noisy(settings) else settings.kind if settings.kind in GAUSSIAN_KINDS else "ekf"
        settings = FilterSettings(increments="gaussian").but(kind=kind, members=512)
    forecaster = _Forecaster(study, stretch, settings, belief, stepping, points)
    with Team(forecaster, study.settings.run.workers) as team:
        tasks = [(first, values[first : first + PATHS_PER_TASK]) for first in range(0, count, PATHS_PER_TASK)]
        paths = np.concatenate(team.map(_Forecaster.paths, tasks, "simulating"))
    sound = (np.abs(paths) < LARGEST_STATE).all(axis=(1, 2, 3))
    if sound.sum() < count / 2:
        raise BayesidError(
            f"{count - sound.sum()} of {count} paths blew up; remove or lower any model.dt, or change --warm"
        )
    paths = paths if sound.all() else paths[sound]
    measured = {column: record.columns[column][stretch.scored :] for column in columns}
    for index, (column, law) in enumerate(study.model.observations.items()):
        if law.family.circular:
            paths[:, :, index] = _on_the_nearest_turn(paths[:, :, index], measured[column])
    parts = paths[:, 0].mean(axis=0), *np.quantile(paths[:, 1], [0.05, 0.95], axis=0, method="weibull")
    mean, lower, upper = (dict(zip(columns, part, strict=True)) for part in parts)
    warnings = [] if sound.all() else [f"{count - sound.sum()} of {count} paths blew up, and are left out"]
    return Prediction(record.time[stretch.scored :], measured, mean, lower, upper, warnings)


def _on_the_nearest_turn(angles: Array, measured: Array) -> Array:
    """Paths' angles around their circular mean, and that within half a turn of any measurement."""
    centre = np.angle(np.exp(1j * angles[:, 0]).mean(axis=0))
    centre = np.where(np.isnan(measured), centre, measured + wrapped(centre - measured))
    return centre + wrapped(angles - centre)


def _vague_belief(study: Study, fitted: Timeline, parameters: Array) -> tuple[Array, Array]:
    """The state's mean and spread along a path over the fitted record."""
    paths, course = Paths(fitted.model), fitted.course(fitted.record.own_parameters(parameters))
    paths.start(course.parameters, new_seeds(stream(study.settings.seed, "vague")), 1)
    states = paths.follow(course, 0, len(fitted.steps))[..., 0]
    states = states[:, (np.abs(states) < LARGEST_STATE).all(axis=0)]
    return states.mean(axis=1), np.diag(VAGUENESS**2 * states.var(axis=1))


@dataclass
class _Forecaster:
    study: Study
    stretch: _Stretch
    settings: FilterSettings
    belief: tuple[Array, Array] | None
    stepping: Stepping
    points: Array

    def paths(self, task: tuple[int, Array]) -> Array:
        """Paths × (without, with measurement noise) × columns × scored rows. A failed path is NaN."""
        (first, values), model, stretch = task, self._timeline.model, self.stretch
        rows, random = len(stretch.record.time), stream(self.study.settings.seed, "predict", first)
        paths = Paths(model)
        result = np.full((len(values), 2, len(model.observations), rows - stretch.scored), np.nan)
        for own, unknowns in zip(result, values, strict=True):
            course = self._timeline.course(
                stretch.record.own_parameters(self.study.parameters.alone.vector(unknowns))
            )
            paths.start(course.parameters, new_seeds(random), rows)
            if stretch.warm:
                paths.states[:, 0] = self._warmed_state(course, random)
            states = paths.follow(course, stretch.warm, rows)[:, stretch.scored - stretch.warm :]
            for index, column in enumerate(model.observations):
                normals = random.standard_normal(states.shape[1:])
                for noisy in (0, 1):
                    own[noisy, index] = paths.measure(
                        column, course, stretch.scored, states, noisy * normals
                    )[:, 0]
        return result

    @cached_property
    def _timeline(self) -> Timeline:
        return timelines(self.study.model, self.stepping, [self.stretch.record], self.points)[0]

    def _warmed_state(self, course: Course, random: np.random.Generator) -> Array | float:
        model, warm = self._timeline.model, self.stretch.warm
        warming = new_filter(model, self.settings)
        warming.start(course.parameters, new_seeds(random), warm)
        if self.belief:
            warming.place(*self.belief)
        if warming.sweep(course, new_trace(model, warm), 0, warm)[1]:
            return np.nan
        return warming.sample(random, 1)[:, 0]
