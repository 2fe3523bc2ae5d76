"""Twin experiments: simulate a truth, hide it behind measurements, and see which filter finds it."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.files import FilePath
from bayesid.core.parallel.team import Team, collective
from bayesid.core.streams import stream
from bayesid.data.record import Record
from bayesid.data.store import Output
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.likelihood.choice import name_and_options
from bayesid.likelihood.tracking import FilterFailed, JointFilter
from bayesid.results.twins import Twins
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.estimating.track import filter_record
from bayesid.tasks.simulating.simulate import empty_record, empty_record_at, simulated, true_parameters

SCORED_PER_GAP = 4  # the most times in each gap, its end included, at which the estimate is scored


@collective
def twin(
    study: StudySource,
    at: Mapping[str, float] | None = None,
    out: FilePath | None = None,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    repetitions: int = 20,
    window: float | None = None,
    truth: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Twins:
    """Track many simulated records with each of a grid of settings. All settings see the same records.

    Args:
        out: The folder for `twin.nc` and `twin.png`.
        vary: The values of some dotted keys, as `{"filter.kind": ["ekf", "pf"]}`. Every combination runs.
        window: The time over which the moving error is taken; by default a fifth of the record.
        truth: Changes to the study for the simulation alone, such as the true initial state.
    """
    study = as_study(study)
    study.require_few_states("twin")
    if repetitions < 2 or not (window is None or window > 0):
        raise InputError("give 2 or more repetitions, and a window above zero")
    true_study = Study(study, set=truth)
    if true_study.model.states != study.model.states or list(true_study.model.observations) != list(
        study.model.observations
    ):
        raise InputError("--truth must keep the model's states and columns; change only numbers and formulas")
    frame, is_measured = _scoring_frame(true_study)
    job = _Job(true_study, true_parameters(true_study, at), frame, is_measured, _variants(study, vary or {}))
    output = Output(out, "twin", overwrite)
    with Team(job, study.settings.run.workers) as team:
        outcomes = team.map(_Job.repeat, range(repetitions), "tracking simulated records")
    truths, means, sds = (np.array(part) for part in list(zip(*outcomes, strict=True))[:3])
    names = next(iter(job.filters.values())).names
    span = window or (frame.time[-1] - frame.start) / 5
    twins = Twins(
        frame.time,
        names,
        list(job.variants),
        truths,
        means,
        sds,
        outcomes[0][3],
        span,
        len(study.model.states),
    )
    output.write(twins)
    return twins


def _scoring_frame(true_study: Study) -> tuple[Record, Array]:
    """An empty record of the times at which to score, and a mask of those that are measured.

    Further times lie between the measured ones where the model allows, so that forecasts are scored too.
    """
    frame = empty_record(true_study)
    if true_study.model.measured or any(event.times is None for event in true_study.model.timed_events):
        return frame, np.ones(len(frame.time), bool)
    ends = np.unique([frame.start, *frame.time])
    # Only as many as divide each gap's steps evenly, so that the model is stepped as it would be without them.
    steps: Any = (
        []
        if true_study.model.stepping.automatic
        else TimeGrid(true_study.model, frame, true_study.parameters.typical).steps
    )
    parts = int(np.gcd.reduce([SCORED_PER_GAP, *steps]))
    between = ends[:-1, None] + np.diff(ends)[:, None] * np.arange(1, parts) / parts
    times = np.unique([*frame.time, *between.ravel()])
    return replace(empty_record_at(true_study, times), start=frame.start), np.isin(times, frame.time)


def _variants(study: Study, vary: Mapping[str, Sequence[Any]]) -> dict[str, Study]:
    """A study for each combination of the values in `vary`, by its label.

    An EKF has no members, so it appears once however many sizes are listed.
    """
    if any(
        isinstance(values, str) or not isinstance(values, Sequence) or not values for values in vary.values()
    ):
        raise InputError("each key to vary needs a list of values, as filter.members=10,50")
    variants = {}
    for values in itertools.product(*vary.values()):
        changes = dict(zip(vary, values, strict=True))
        variant = Study(study, set=changes)
        if variant.parameters.unknown != study.parameters.unknown:
            raise InputError("the settings to vary must leave the same parameters unknown")
        kind, has_options = name_and_options(variant.settings.filter)
        changes.pop("filter.kind", None)
        changes = {key: x for key, x in changes.items() if has_options or not key.startswith("filter.")}
        variants[" ".join([kind, *(f"{key.rpartition('.')[2]}={x}" for key, x in changes.items())])] = variant
    return variants


@dataclass
class _Job:
    """What each process needs for a repetition: the study that makes the truth, and the variants that track it."""

    true_study: Study
    parameters: Array
    frame: Record
    is_measured: Array
    variants: dict[str, Study]

    @cached_property
    def filters(self) -> dict[str, JointFilter]:
        return {label: JointFilter(s, self.frame) for label, s in self.variants.items()}

    def repeat(self, number: int) -> tuple[Array, Array, Array, dict[str, Array]]:
        """Simulate one record, and track it with every variant.

        Returns the truth (rows × names), each variant's means and sds, and the measurements. A failed pass is NaN.
        """
        seed = self.true_study.settings.seed
        record, states = simulated(self.true_study, self.frame, self.parameters, stream(seed, "twin", number))
        measured = {
            name: np.where(self.is_measured, record.columns[name], np.nan)
            for name in self.true_study.model.observations
        }
        record = replace(record, columns={**record.columns, **measured})
        unknown = next(iter(self.variants.values())).parameters.alone.unknown
        values = [self.parameters[self.true_study.parameters.names.index(name)] for name in unknown]
        truth = np.column_stack([*states, *(np.full(len(record.time), value) for value in values)])
        means, sds = np.full((2, len(self.filters), *truth.shape), np.nan)
        for index, joint in enumerate(self.filters.values()):
            joint.restart(stream(seed, "twin filter", number))
            with contextlib.suppress(FilterFailed):
                means[index], sds[index], _ = filter_record(joint, record)
        return truth, means, sds, measured
