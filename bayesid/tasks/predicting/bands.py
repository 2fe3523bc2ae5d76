"""From many simulated paths to a `Prediction`: the measured columns' means and 90% bands, and the formulas' paths."""

import itertools

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team
from bayesid.data.record import rows_without_inputs
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.model.notation.laws import wrapped
from bayesid.results.prediction import QUANTITIES, Prediction, band_of
from bayesid.study import Study
from bayesid.tasks.predicting.coverage import Band, explained
from bayesid.tasks.predicting.draws import DRAWS_PER_TASK, Draws
from bayesid.tasks.predicting.policy import PREDICTION
from bayesid.tasks.predicting.simulator import Sample, Simulator


def predicted(simulator: Simulator, draws: Draws, names: list[str], fitted: Study) -> Prediction:
    """Simulate a path for each draw, and reduce the measured columns to a mean and a 90% band.

    The mean is of paths without measurement noise, and the band of paths with it. `names` are the formulas'.
    """
    model, stretch, columns = simulator.study.model, simulator.stretch, simulator.columns
    sample, warnings = _sampled(simulator, draws)
    record, paths = stretch.record, sample.measured
    time, measured = (
        record.time[stretch.scored :],
        {one: record.columns[one][stretch.scored :] for one in columns},
    )
    for index, column in enumerate(columns):
        if model.observations[column].family.circular:
            paths[:, :, index] = _on_the_nearest_turn(paths[:, :, index], measured[column])
    parts = paths[:, 0].mean(axis=0), *band_of(paths[:, 1])
    if not stretch.scored and _starts_vague(simulator, draws, parts[2] - parts[1]):
        log.info(
            "The band starts wide, as model.initial is vague; --warm N sets the state from the first N rows"
        )
    mean, lower, upper = (dict(zip(columns, part, strict=True)) for part in parts)
    for column, part in itertools.product({*model.columns_of_outputs} & {*columns}, (mean, lower, upper)):
        part[column][time == record.start] = np.nan
    warnings += [
        f"{gaps[stretch.scored :].sum()} rows lack an input of '{column}', so its last value stands in there"
        for column, gaps in rows_without_inputs(record, model).items()
        if gaps[stretch.scored :].any() and column in columns
    ]
    notes: list[str] = []
    for index, column in enumerate(() if model.is_indexed else columns):
        seen = ~np.isnan(measured[column] + mean[column])
        rows = slice(None) if seen.all() else seen  # which spares a copy of all the paths
        values, centre, low, high = (part[column][rows] for part in (measured, mean, lower, upper))
        band = Band(values, centre, low, high, paths[:, 1, index][:, rows])
        text, is_chance = explained(
            column, band, np.concatenate([one.columns[column] for one in fitted.records])
        )
        (notes if is_chance else warnings).extend([text] * bool(text))
    return Prediction(
        time,
        measured,
        mean,
        lower,
        upper,
        warnings,
        model.fields,
        stretch.start,
        dict(zip(names, np.moveaxis(sample.formulas, 1, 0), strict=True)),
        {
            name: dict(zip(QUANTITIES, own, strict=True))
            for name, own in zip(names, np.moveaxis(sample.quantities, 0, -1), strict=True)
        },
        notes,
    )


def _sampled(simulator: Simulator, draws: Draws) -> tuple[Sample, list[str]]:
    """The paths that did not blow up, and a warning of any that did."""
    count = len(draws.values)
    tasks = [
        (first, draws.take(slice(first, first + DRAWS_PER_TASK))) for first in range(0, count, DRAWS_PER_TASK)
    ]
    with Team(simulator, simulator.study.settings.run.workers) as team:
        sample = Sample(
            *map(np.concatenate, zip(*team.map(Simulator.sample, tasks, "simulating"), strict=True))
        )
    flat = (part.reshape(count, -1) for part in (sample.measured, sample.quantities) if part.size)
    finite = np.all(
        [np.maximum(part.max(axis=1), -part.min(axis=1)) < LARGEST_STATE for part in flat], axis=0
    )
    if finite.sum() < PREDICTION.fewest_finite * count:
        raise BayesidError(
            f"{count - finite.sum()} of {count} paths blew up, or gave a formula no value; lower the load, or any step "
            "with --set model.dt=…, or change --start or --warm"
        )
    if finite.all():
        return sample, []
    return Sample(*(part[finite] for part in sample)), [
        f"{count - finite.sum()} of {count} paths blew up, and are left out"
    ]


def _starts_vague(simulator: Simulator, draws: Draws, widths: Array) -> bool:
    """Whether a band starts wide, and would do so even if the parameters were known. `widths` is columns × rows."""
    is_wide = widths[:, 0] > PREDICTION.wide_start * widths[:, -1]
    if draws.states or not (simulator.study.model.draws and is_wide.any()):
        return False
    firsts = simulator.sample((0, draws.take(np.zeros(PREDICTION.fewest_paths, int)))).measured[:, 0, :, :1]
    low, high = (end[:, 0] for end in band_of(firsts))
    return bool((is_wide & (high - low > PREDICTION.initial_share * widths[:, 0])).any())


def _on_the_nearest_turn(angles: Array, measured: Array) -> Array:
    """The paths' angles, unwrapped around their circular mean, which is put within half a turn of any measurement."""
    centre = np.angle(np.exp(1j * angles[:, 0]).mean(axis=0))
    centre = np.where(np.isnan(measured), centre, measured + wrapped(centre - measured))
    return centre + wrapped(angles - centre)
