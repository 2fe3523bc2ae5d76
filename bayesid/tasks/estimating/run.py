"""The main job: sampling the posterior, in a folder that lets the run resume.

The sampling itself is in `inference/run/`. This file decides whether a folder's run is finished, to be resumed or to
be extended, and writes the result and its report.
"""

import contextlib
import copy
import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath, write_file
from bayesid.core.findings import PROBLEM
from bayesid.core.messages import log
from bayesid.core.parallel import stopping
from bayesid.core.parallel.team import collective
from bayesid.data.loading import log_records
from bayesid.inference.plan import check_plannable
from bayesid.inference.run.checkpoints import CheckpointManager, Checkpoints
from bayesid.inference.run.identity import (
    check_same,
    dependency_checksums,
    disregard_changes,
    has_other_limits,
    identity,
    is_same,
    stored_identity,
)
from bayesid.inference.run.lock import locked
from bayesid.inference.run.sampling import has_converged, sample
from bayesid.programs.store import RUNS_FOLDER, Store
from bayesid.results.best_fit import BestFit
from bayesid.results.fit_result import FitResult
from bayesid.results.loading import as_fit, fit_file, load
from bayesid.results.page.report import REPORT_FILE, write_report
from bayesid.results.result import CHECK_FILE, POSTERIOR_FILE, Result
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.policy import TASK

PICTURE_FILE = "posterior.png"
EARLIER_FILE = "earlier-posterior.nc"

Show = Callable[[Result], None]


def run(
    study: StudySource | BestFit,
    out: FilePath | None = None,
    *,
    max_time: float | None = None,
    overwrite: bool = False,
) -> Result:
    """Sample the posterior. Called again with the same `out`, it resumes or extends the run.

    Args:
        study: A study, or a fit or its folder. A run does not repeat the search of that fit, or of one in `out`.
        out: The folder for `posterior.nc`, the report and the checkpoints. Without it nothing is written.
        max_time: Seconds after which to save and raise `Stopped`. USR1, TERM and Ctrl-C do the same. With 0, it
            stops after its first piece of progress.
        overwrite: Discard the run that is in `out`, with any runs of a solver.
    """
    return run_and_show(study, {}, out, max_time, overwrite, lambda result: None)


def run_and_show(
    study: StudySource | BestFit,
    changes: Mapping[str, Any],
    out: FilePath | None,
    max_time: float | None,
    overwrite: bool,
    show: Show,
) -> Result:
    """`run` with `changes` to the study's keys, which gives the result to `show` before it draws anything."""
    if max_time is not None and not (max_time >= 0 and out):
        raise InputError("max_time must be zero or more seconds, and needs an output folder to resume from")
    now = time.monotonic()
    deadline = now + (math.inf if max_time is None else max_time)
    # Until an attempt has made some progress it may overrun a short limit, or repeating it would never finish.
    first_deadline = max(deadline, now + TASK.least_attempt) if max_time else math.inf
    with contextlib.nullcontext() if out is None else stopping.listening(), stopping.until(first_deadline):
        return _run(study, changes, out, deadline, overwrite, show)


@collective
def _run(
    study: StudySource | BestFit,
    changes: Mapping[str, Any],
    out: FilePath | None,
    deadline: float,
    overwrite: bool,
    show: Show,
) -> Result:
    """The collective part of `run`. It is apart so that every MPI rank first listens for the signals to stop."""
    fit = None
    if isinstance(study, BestFit) or (isinstance(study, str | os.PathLike) and fit_file(study)):
        fit = as_fit(study)
        study = _study_of(fit, changes)
    else:
        study = Study(study, set=changes) if changes else as_study(study)
    check_plannable(study)
    if out is not None:
        return _run_in_folder(study, fit, Path(out), deadline, overwrite, show)
    log_records(study.records)
    before = dependency_checksums(study)
    _take_over_the_search(fit, study, manager := CheckpointManager())
    sampled = sample(study, manager)
    disregard_changes(study, before)
    return Result.of_run(study, sampled, None)


def _run_in_folder(
    study: Study, fit: FitResult | None, folder: Path, deadline: float, overwrite: bool, show: Show
) -> Result:
    """Start, resume or extend the run in a folder, under its lock, and write the result, its picture and its report.

    A folder that holds another study's run is refused, unless it is to be overwritten.
    """
    wanted = identity(study)
    with locked(folder) as check_still_ours:

        def before_saving() -> None:
            check_still_ours()
            _set_earlier_result_aside(folder)
            disregard_changes(study, checkpoints.identity)
            checkpoints.identity |= dependency_checksums(study)

        checkpoints, runs = Checkpoints(folder), Store(folder / RUNS_FOLDER)
        if overwrite:
            for name in (POSTERIOR_FILE, EARLIER_FILE, CHECK_FILE, REPORT_FILE, PICTURE_FILE):
                (folder / name).unlink(missing_ok=True)
            checkpoints.clear_journal()
            checkpoints.clear_chains()
            runs.clear()
        result = _finished_result(study, folder, wanted)
        if not result:
            manager = CheckpointManager(
                checkpoints, study.settings.run.checkpoint_seconds, deadline, before_saving
            )
            if checkpoints.identity:
                check_same(checkpoints.identity, wanted, folder)
            if (folder / EARLIER_FILE).exists():  # it has labels, which old checkpoints lack
                check_same(stored_identity(load(folder / EARLIER_FILE).stored), wanted, folder)
            log_records(study.records)
            checkpoints.tidy()
            runs.tidy()
            if has_other_limits(checkpoints.identity, wanted):
                log.info(
                    "The limits on the solver's runs have changed, so the run plans again from those it has"
                )
                manager.journal.entries.clear()
                manager.discard_chains()
            if not checkpoints.identity:
                _take_over_the_search(fit or (None if overwrite else _fit_in(folder)), study, manager)
            disregard_changes(study, checkpoints.identity)
            checkpoints.identity = wanted | dependency_checksums(study)
            sampled = sample(study, manager)
            disregard_changes(study, checkpoints.identity)
            stopping.deadline.set(math.inf)  # what is left is short, and cannot be saved in part
            result = Result.of_run(study, sampled, folder)
            check_still_ours()
            result.stored.save(folder / POSTERIOR_FILE)
            checkpoints.clear_journal()
            (folder / EARLIER_FILE).unlink(missing_ok=True)
        elif (folder / REPORT_FILE).exists():
            log.info("%s already holds this run; raise sampler.draws to extend it", folder)
            show(result)
            return result
        show(result)
        stopping.deadline.set(math.inf)  # the run is finished
        write_file(folder / PICTURE_FILE, result.picture)
        verdict = write_report(result, folder / REPORT_FILE)
    for finding in verdict.checks:
        if finding.level == PROBLEM and finding.warning not in result.warnings:
            log.warning("%s", finding.warning)
    return result


def _study_of(fit: FitResult, changes: Mapping[str, Any]) -> Study:
    """A fit's study with some keys changed. Its records are those that the fit has stored, so their keys may not."""
    if not changes:
        return fit.study
    study = Study(fit.study, set=changes)
    if study.reads_other_records_than(fit.study):
        raise InputError(
            "--set would change the records, which the fit has stored; run the study file instead"
        )
    return study


def _fit_in(folder: Path) -> FitResult | None:
    """The fit that is in a run's own folder, if there is one that can be gone on from."""
    with contextlib.suppress(InputError):
        return as_fit(folder) if fit_file(folder) else None
    return None


def _take_over_the_search(fit: FitResult | None, study: Study, manager: CheckpointManager) -> None:
    """Give a new run the journal of a fit of the same study, and any runs of a solver that the fit has made."""
    if not fit:
        return
    if fit.folder and (folder := manager.journal.folder):
        Store(folder / RUNS_FOLDER).copy_from(Store(fit.folder / RUNS_FOLDER))
    if not is_same(fit.stored.facts["identity"], identity(study)):
        log.info("The study is not quite that of the fit, so the run makes its own search")
    else:
        manager.journal.entries |= copy.deepcopy(fit.journal)


def _finished_result(study: Study, folder: Path, wanted: dict[str, Any]) -> Result | None:
    """The result that is in the folder, if it is all that the study asks for."""
    if not (folder / POSTERIOR_FILE).exists():
        return None
    stored, sampler = load(folder).stored, study.settings.sampler
    check_same(stored_identity(stored), wanted, folder)
    if has_other_limits(stored_identity(stored), wanted):
        return None
    result = Result(stored, folder, study)
    enough = result.statistics["lp"].shape[1] == sampler.draws or has_converged(study, result.shared)
    # The checkpoints give the same draws again, for quantities that have been added since.
    return result if enough and stored.facts["study"].get("derived", {}) == study.settings.derived else None


def _set_earlier_result_aside(folder: Path) -> None:
    """Rename a shorter run's result and delete its report, so that `posterior.nc` always means a finished run."""
    if (folder / POSTERIOR_FILE).exists():
        (folder / REPORT_FILE).unlink(missing_ok=True)
        (folder / POSTERIOR_FILE).replace(folder / EARLIER_FILE)
