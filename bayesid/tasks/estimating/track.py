"""One filtering pass over a whole record."""

import contextlib
import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, Stopped
from bayesid.core.files import FilePath
from bayesid.core.messages import Progress, log
from bayesid.core.parallel import stopping
from bayesid.core.parallel.team import Team, collective
from bayesid.data.record import Record
from bayesid.data.store import DRAWS, Output, Stored
from bayesid.inference.run.checkpoints import CheckpointManager, Checkpoints
from bayesid.inference.run.identity import check_same, identity
from bayesid.inference.run.lock import locked
from bayesid.inference.run.provenance import put_study
from bayesid.likelihood.filters.base import Trace, new_trace
from bayesid.likelihood.tracking import JointFilter, LargeJointFilter, joint_filter
from bayesid.results.tracking import Tracking
from bayesid.study import Study, StudySource, as_study

CHECKPOINTS = "track-checkpoints"  # the folder, beside `track.nc`
SO_FAR = "the rows so far"  # in the journal


def track(
    study: StudySource,
    out: FilePath | None = None,
    *,
    smooth: bool = False,
    record: int | None = None,
    max_time: float | None = None,
    overwrite: bool = False,
) -> Tracking:
    """Filter a record once, with the unknown parameters as further states.

    Args:
        out: The folder for `track.nc` and `track.png`. Without it nothing is written.
        smooth: Also condition each row on the later ones.
        record: Which of several `[[data]]` tables, from 0.
        max_time: Seconds after which the local filter saves and raises `Stopped`, as it does on a signal. Called
            again with the same `out`, it goes on.
    """
    if max_time is not None and not (max_time >= 0 and out):
        raise InputError("max_time must be zero or more seconds, and needs an output folder to resume from")
    deadline = time.monotonic() + (math.inf if max_time is None else max_time)
    study = as_study(study)
    study.require_states("track")
    with stopping.listening() if out and study.model.is_large else contextlib.nullcontext():
        return _track(study, out, smooth, record, deadline, overwrite)


@collective
def _track(
    study: Study, out: FilePath | None, smooth: bool, record: int | None, deadline: float, overwrite: bool
) -> Tracking:
    """The collective part of `track`. It is apart so that every MPI rank first listens for the signals to stop."""
    if record is None and len(study.records) > 1:
        raise InputError(
            f"tracking follows one record, and the study has {len(study.records)}; choose with --record"
        )
    folder, chosen = None if out is None else Path(out), study.record(record or 0)
    joint = joint_filter(study, chosen, smooth)
    can_resume = isinstance(joint, LargeJointFilter) and joint.spec.has_members
    if deadline < math.inf and not can_resume:
        raise InputError("only the local ensemble filter can be stopped and resumed; leave out --max-time")
    output = Output(out, "track", overwrite)
    with (
        Team(study if can_resume else None, study.settings.run.workers) as team,
        contextlib.ExitStack() as held,
    ):
        joint.filter.team, manager = team, None
        if isinstance(joint, LargeJointFilter) and can_resume:
            manager = CheckpointManager()
            if folder:
                held.enter_context(locked(folder))
                manager = _manager(study, folder, record or 0, deadline, overwrite)
            held.enter_context(_saving_if_stopped(manager))
            joint.tune(team, record or 0, manager.journal)
        stored = _filter_and_store(study, joint, chosen, manager)
        put_study(stored, study, folder, [chosen])
        tracking = Tracking(stored)
        output.write(tracking)
        if manager and manager.checkpoints:
            manager.checkpoints.remove()
    return tracking


def _manager(study: Study, folder: Path, record: int, deadline: float, overwrite: bool) -> CheckpointManager:
    """The checkpoints of a pass in this folder. Those of another study are refused."""
    checkpoints = Checkpoints(folder, CHECKPOINTS)
    if overwrite:
        checkpoints.remove()
    manager = CheckpointManager(
        checkpoints, study.settings.run.checkpoint_seconds, deadline, stage="while tuning the filter"
    )
    wanted = {key: x for key, x in identity(study).items() if not key.startswith("sampler.")}
    wanted |= {"track.walk": study.settings.track.walk, "the record": record}
    if checkpoints.identity:
        check_same(checkpoints.identity, wanted, folder)
    checkpoints.identity = wanted
    return manager


@contextlib.contextmanager
def _saving_if_stopped(manager: CheckpointManager) -> Iterator[None]:
    with stopping.until(math.inf):  # the deadline holds from the first piece of progress on
        try:
            yield
        except Stopped:
            manager.save()
            raise


def filter_record(
    joint: JointFilter, record: Record, manager: CheckpointManager | None = None
) -> tuple[Array, Array, Trace]:
    """Filter a record row by row, from wherever any manager's journal has got to.

    Returns the means and the sds (rows × names), and the trace with innovations in place of the predicted means.
    """
    discretised = joint.discretise(record)
    rows, done = len(record.time), 0
    trace = new_trace(joint.model, rows, predictions=True)
    means, sds = np.empty((2, rows, len(joint.names)))
    series = means, sds, *trace[:-1]
    if manager and (so_far := manager.journal.entries.get(SO_FAR)):
        joint.filter.states[:], done = so_far["members"], len(so_far["series"][0])  # type: ignore[attr-defined]
        for own, stored in zip(series, so_far["series"], strict=True):
            own[:done] = stored
        log.info("Resuming at row %d of %d", done, rows)

    def absorb(row: int) -> None:
        means[row], sds[row] = joint.absorb(discretised, trace, row, record)
        if manager and manager.checkpoints:
            members = joint.filter.states.copy()  # type: ignore[attr-defined]
            manager.journal.announce(
                SO_FAR, {"members": members, "series": [one[: row + 1] for one in series]}
            )
            if row + 1 < rows:
                manager.pause(f"at row {row + 1} of {rows}")

    if done < rows:
        absorb(done)  # compiling would spoil the time left
    with Progress("filtering", rows, done + 1) as progress:
        for row in range(done + 1, rows):
            absorb(row)
            progress.update(row + 1)
    return means, sds, trace._replace(predicted_mean=discretised.gaussian_measured - trace.predicted_mean)


def _filter_and_store(
    study: Study, joint: JointFilter, record: Record, manager: CheckpointManager | None
) -> Stored:
    """Filter the record, smooth it if that was asked for, and lay out the groups of `track.nc`."""
    began = time.monotonic()
    means, sds, trace = filter_record(joint, record, manager)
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
