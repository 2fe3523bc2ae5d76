"""Posterior prediction, as forecasts and free runs: one simulated path for each of many posterior draws."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError, nearest
from bayesid.core.files import FilePath
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team, collective
from bayesid.core.streams import new_seeds, stream
from bayesid.data.loading import labels_of
from bayesid.data.record import Record, rows_without_inputs
from bayesid.data.store import Output
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.fine_steps import fine_stepping
from bayesid.integrate.grid.discretised import DiscretisedRecord, TimeGrid
from bayesid.integrate.stencils.paths import new_paths
from bayesid.integrate.time_grids import time_grids
from bayesid.likelihood.choice import for_a_vague_start
from bayesid.likelihood.filters.base import new_trace
from bayesid.likelihood.interface import build
from bayesid.likelihood.sequential import new_filter
from bayesid.likelihood.spec import Spec
from bayesid.model.notation.laws import wrapped
from bayesid.model.stepping import Stepping
from bayesid.results.loading import RunOrFit, as_run_or_fit
from bayesid.results.prediction import Prediction
from bayesid.results.result import Result
from bayesid.study import Study
from bayesid.tasks.estimating.solver_responses import solver_responses
from bayesid.tasks.estimating.stretches import Stretch, beyond_the_end, held_out, reading_settings
from bayesid.tasks.estimating.what_if import changed_study, draws_for
from bayesid.tasks.policy import PREDICTION

PATHS_PER_TASK = 10
NEW = "new"  # as `specimen`, a record that was not fitted


@collective
def predict(
    result: RunOrFit,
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
        set: Changes to the study. Keys of `data`, such as `{"data.rename": {"u2": "u"}}`, say how to read the
            record; without `data` they read another from the study's own file. Keys of `model` and `parameters`
            ask what would happen otherwise, with the same draws.
    """
    result = as_run_or_fit(result)
    of_data = {key: value for key, value in (set or {}).items() if key.startswith("data.")}
    study, filtering, cautions = changed_study(
        result, {key: value for key, value in (set or {}).items() if key not in of_data}
    )
    labels = labels_of(study.records)
    specimen = None if specimen is None else str(specimen)
    is_new = specimen == NEW and NEW not in labels
    if specimen is not None and not is_new:
        if specimen not in labels:
            raise InputError(f"there is no specimen '{specimen}'; {nearest(specimen, [NEW, *labels])}")
        record = labels.index(specimen)
    reading_keys = reading_settings(study, study.record(record), data is not None or bool(of_data), of_data)
    if of_data and data is None:
        if not reading_keys.file:
            raise InputError("the study has no data file; give the record with --data")
        data = study.folder / Path(reading_keys.file).expanduser()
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
        held_out(study, study.record(record), reading_keys, rows, data, warm, is_new)
        if ahead is None
        else beyond_the_end(study.record(record), study, ahead)
    )
    output = Output(out, "prediction", overwrite)
    if is_new and data is None:  # it has a fitted record's times and inputs, and none of its measurements
        blank = {name: np.full(len(stretch.record.time), np.nan) for name in study.model.observations}
        stretch = replace(
            stretch, record=replace(stretch.record, columns=stretch.record.columns | blank), warm=0
        )
    affordable = PREDICTION.most_values / len(stretch.record.time) / len(study.model.observations)
    count = int(np.clip(affordable, PREDICTION.fewest_paths, PREDICTION.most_paths))
    values = draws_for(study, result, count, None if is_new else record)
    responses: dict[bytes, Array] = {}
    if study.model.program:
        values, responses, failures = solver_responses(study, result, stretch)
        cautions += failures
    values = np.resize(values, (count, values.shape[1]))
    if is_new and study.parameters.own:
        values = np.column_stack([values, _new_specimen_draws(study, result, stretch, values)])
    prediction = _predict(study, filtering, stretch, study.record(record), values, responses)
    prediction.warnings += [*cautions, *result.doubts]
    output.write(prediction)
    return prediction


def _new_specimen_draws(study: Study, result: Result, stretch: Stretch, shared: Array) -> Array:
    """A new specimen's own unknowns, one set for each draw of the `shared` ones.

    They come from the population, conditioned on the specimen's warming rows if it has any.
    """
    record, warm = stretch.record, stretch.warm
    random = stream(study.settings.seed, "new specimen")
    if not warm:
        return study.parameters.draw_own(
            shared, random.standard_normal((len(shared), len(study.parameters.own)))
        )
    seen = replace(
        record, time=record.time[:warm], columns={name: x[:warm] for name, x in record.columns.items()}
    )
    alone = Study(study, data=[seen])
    if study is result.study:
        result.check_code(alone)
    likelihood = build(alone, result.plan.final_filter.but(stepping=None))  # steps that suit this record
    return likelihood.draw_own(shared, np.ones(len(shared), int), random)[:, 0]


def _predict(
    study: Study, spec: Spec, stretch: Stretch, fitted: Record, values: Array, responses: dict[bytes, Array]
) -> Prediction:
    """Simulate a path for each of `values` (draws × unknowns), and reduce the paths to a mean and a 90% band.

    The mean is of paths without measurement noise, and the band of paths with it. `spec` filters the warming rows.
    A program's `responses` go by the bytes of their parameters.
    """
    record = stretch.record
    columns, count = list(study.model.observations), len(values)
    points, diffuse_start = np.array([study.parameters.alone.vector(own) for own in values]), None
    stepping = fine_stepping(study.model, record, points, markov=stretch.vague)
    if stretch.vague:
        diffuse_start = _diffuse_start(
            study, time_grids(study.model, stepping, [fitted], points)[0], points[0]
        )
        spec = for_a_vague_start(spec)
    forecaster = _Forecaster(study, stretch, spec, diffuse_start, stepping, points, responses)
    with Team(forecaster, study.settings.run.workers) as team:
        tasks = [(first, values[first : first + PATHS_PER_TASK]) for first in range(0, count, PATHS_PER_TASK)]
        paths = np.concatenate(team.map(_Forecaster.paths, tasks, "simulating"))
    finite = (np.abs(paths) < LARGEST_STATE).all(axis=(1, 2, 3))
    if finite.sum() < PREDICTION.fewest_finite * count:
        raise BayesidError(
            f"{count - finite.sum()} of {count} paths blew up; lower any step with --set model.dt=…, or change --warm"
        )
    paths = paths if finite.all() else paths[finite]
    measured = {column: record.columns[column][stretch.scored :] for column in columns}
    for index, (column, law) in enumerate(study.model.observations.items()):
        if law.family.circular:
            paths[:, :, index] = _on_the_nearest_turn(paths[:, :, index], measured[column])
    parts = paths[:, 0].mean(axis=0), *np.quantile(paths[:, 1], [0.05, 0.95], axis=0, method="weibull")
    if not stretch.scored and _starts_vague(forecaster, values[0], parts[2] - parts[1]):
        log.info(
            "The band starts wide, as model.initial is vague; --warm N sets the state from the first N rows"
        )
    mean, lower, upper = (dict(zip(columns, part, strict=True)) for part in parts)
    for column, part in itertools.product(study.model.columns_of_outputs, (mean, lower, upper)):
        part[column][record.time[stretch.scored :] == record.start] = np.nan
    warnings = [] if finite.all() else [f"{count - finite.sum()} of {count} paths blew up, and are left out"]
    warnings += [
        f"{gaps[stretch.scored :].sum()} rows lack an input of '{column}', so its last value stands in there"
        for column, gaps in rows_without_inputs(record, study.model).items()
        if gaps[stretch.scored :].any()
    ]
    return Prediction(
        record.time[stretch.scored :], measured, mean, lower, upper, warnings, study.model.fields
    )


def _starts_vague(forecaster: "_Forecaster", unknowns: Array, widths: Array) -> bool:
    """Whether a band starts wide, and would do so even if the parameters were known. `widths` is columns × rows."""
    is_wide = widths[:, 0] > PREDICTION.wide_start * widths[:, -1]
    if not (forecaster.study.model.draws and is_wide.any()):
        return False
    firsts = forecaster.paths((0, np.tile(unknowns, (PREDICTION.fewest_paths, 1))))[:, 0, :, 0]
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(firsts, [0.05, 0.95], axis=0, method="weibull")
        return bool((is_wide & (high - low > PREDICTION.initial_share * widths[:, 0])).any())


def _on_the_nearest_turn(angles: Array, measured: Array) -> Array:
    """The paths' angles, unwrapped around their circular mean, which is put within half a turn of any measurement."""
    centre = np.angle(np.exp(1j * angles[:, 0]).mean(axis=0))
    centre = np.where(np.isnan(measured), centre, measured + wrapped(centre - measured))
    return centre + wrapped(angles - centre)


def _diffuse_start(study: Study, fitted: TimeGrid, parameters: Array) -> tuple[Array, Array]:
    """The mean and covariance of a wide Gaussian, from which to filter where the initial state does not apply.

    They are those of a path simulated over the fitted record, with each sd widened and no correlations.
    """
    paths, discretised = new_paths(fitted.model), fitted.discretise(fitted.record.own_parameters(parameters))
    paths.start(discretised.parameters, new_seeds(stream(study.settings.seed, "vague")), 1)
    states = paths.follow(discretised, 0, len(fitted.steps))[..., 0]
    states = states[:, (np.abs(states) < LARGEST_STATE).all(axis=0)]
    return states.mean(axis=1), np.diag(PREDICTION.diffuse_width**2 * states.var(axis=1))


@dataclass
class _Forecaster:
    """The job that each process is given: what it needs to simulate paths over one stretch."""

    study: Study
    stretch: Stretch
    spec: Spec
    diffuse_start: tuple[Array, Array] | None
    stepping: Stepping
    points: Array
    responses: dict[bytes, Array]

    def paths(self, task: tuple[int, Array]) -> Array:
        """Simulate a batch of draws, given with the number of its first, which names its random stream.

        The result is paths × (without, with measurement noise) × columns × scored rows. A failed path is NaN.
        """
        (first, values), model, stretch = task, self._grid.model, self.stretch
        rows, random = len(stretch.record.time), stream(self.study.settings.seed, "predict", first)
        paths = new_paths(model)
        result = np.full((len(values), 2, len(model.observations), rows - stretch.scored), np.nan)
        for own, unknowns in zip(result, values, strict=True):
            discretised = self._grid.discretise(
                stretch.record.own_parameters(self.study.parameters.alone.vector(unknowns))
            )
            paths.start(discretised.parameters, new_seeds(random), rows)
            if stretch.warm:
                paths.states[:, 0] = self._warmed_state(discretised, random)
            states = paths.follow(discretised, stretch.warm, rows)[:, stretch.scored - stretch.warm :]
            for index, column in enumerate(model.observations):
                normals = random.standard_normal(states.shape[1:])
                for noisy in (0, 1):
                    own[noisy, index] = paths.measure(
                        column, discretised, stretch.scored, states, noisy * normals
                    )[:, 0]
        return result

    @cached_property
    def _grid(self) -> TimeGrid:
        grid = time_grids(self.study.model, self.stepping, [self.stretch.record], self.points)[0]
        grid.respond = lambda parameters: self.responses[parameters.tobytes()]
        return grid

    def _warmed_state(self, discretised: DiscretisedRecord, random: np.random.Generator) -> Array | float:
        """A draw of the state after filtering the warming rows, or NaN if the filter fails."""
        model, warm = self._grid.model, self.stretch.warm
        warming = new_filter(model, self.spec)
        warming.start(discretised.parameters, new_seeds(random), warm)
        if self.diffuse_start:
            warming.place(*self.diffuse_start)
        if warming.sweep(discretised, new_trace(model, warm), 0, warm)[1]:
            return np.nan
        return warming.sample(random, 1)[:, 0]
