"""One filtering pass over a whole record."""

import time
from pathlib import Path

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.files import FilePath
from bayesid.core.messages import Progress
from bayesid.core.parallel.team import Team, collective
from bayesid.data.record import Record
from bayesid.data.store import DRAWS, Output, Stored
from bayesid.inference.run.provenance import put_study
from bayesid.likelihood.filters.base import Trace, new_trace
from bayesid.likelihood.tracking import JointFilter
from bayesid.results.tracking import Tracking
from bayesid.study import Study, StudySource, as_study


@collective
def track(
    study: StudySource,
    out: FilePath | None = None,
    *,
    smooth: bool = False,
    record: int | None = None,
    overwrite: bool = False,
) -> Tracking:
    """Filter a record once, with the unknown parameters as further states.

    Args:
        out: The folder for `track.nc` and `track.png`. Without it nothing is written.
        smooth: Also condition each row on the later ones.
        record: Which of several `[[data]]` tables, from 0.
    """
    study, folder = as_study(study), None if out is None else Path(out)
    if record is None and len(study.records) > 1:
        raise InputError(
            f"tracking follows one record, and the study has {len(study.records)}; choose with --record"
        )
    chosen = study.record(record or 0)
    joint = JointFilter(study, chosen, smooth)
    output = Output(out, "track", overwrite)
    with Team(workers=study.settings.run.workers) as team:
        joint.filter.team = team
        stored = _filter_and_store(study, joint, chosen)
    put_study(stored, study, folder, [chosen])
    tracking = Tracking(stored)
    output.write(tracking)
    return tracking


def filter_record(joint: JointFilter, record: Record) -> tuple[Array, Array, Trace]:
    """Filter a record row by row.

    Returns the means and the sds (rows × names), and the trace with innovations in place of the predicted means.
    """
    discretised = joint.discretise(record)
    rows = len(record.time)
    trace = new_trace(joint.model, rows, predictions=True)
    means, sds = np.empty((2, rows, len(joint.names)))
    means[0], sds[0] = joint.absorb(discretised, trace, 0, record)  # compiling would spoil the time left
    with Progress("filtering", rows, 1) as progress:
        for row in range(1, rows):
            means[row], sds[row] = joint.absorb(discretised, trace, row, record)
            progress.update(row + 1)
    return means, sds, trace._replace(predicted_mean=discretised.gaussian_measured - trace.predicted_mean)


def _filter_and_store(study: Study, joint: JointFilter, record: Record) -> Stored:
    """Filter the record, smooth it if that was asked for, and lay out the groups of `track.nc`."""
    began = time.monotonic()
    means, sds, trace = filter_record(joint, record)
    facts = {
        "seconds": time.monotonic() - began,
        "filter": joint.spec.facts(),
        "method": joint.spec.describe(),
        "unknown": list(joint.parameters.unknown),
    }
    stored = Stored("track", facts)
    series = {"filtered_mean": means, "filtered_sd": sds}
    if joint.smoother:
        series["smoothed_mean"], series["smoothed_sd"] = joint.in_values(
            *joint.smoother.smooth(*joint.filter.moments())
        )
    for group, values in series.items():
        stored.add(group, ("row",), dict(zip(joint.names, values.T, strict=True)))
    for group, values in {
        "innovation": trace.predicted_mean,
        "innovation_sd": np.sqrt(trace.predicted_variance),
    }.items():
        stored.add(group, ("row",), dict(zip(study.model.observations, values.T, strict=True)))
    stored.add(
        "steps", ("row",), {key: getattr(trace, key) for key in ("log_likelihood", "effective_size", "lost")}
    )
    points, weights = joint.ensemble()
    stored.add("ensemble", ("member",), dict(zip(joint.names, points, strict=True)))
    stored.add("ensemble_weights", ("member",), {"weight": weights})
    stored.add("posterior", DRAWS, dict(zip(joint.names, joint.sample(len(weights))[:, None], strict=True)))
    return stored
