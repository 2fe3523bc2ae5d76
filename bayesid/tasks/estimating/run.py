"""The main job."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesid.diagnostics import effective_draws, r_hat
from bayesid.errors import InputError
from bayesid.filters.choice import describe
from bayesid.messages import log
from bayesid.parallel import stopping
from bayesid.parallel.team import Team, collective
from bayesid.pilot.plan import check_plannable, make_plan
from bayesid.results.loading import load
from bayesid.results.result import CHECK_FILE, POSTERIOR_FILE, Result, values_by_name
from bayesid.running.checkpoints import Checkpoints, locked
from bayesid.running.identity import check_same, identity
from bayesid.running.rounds import Rounds
from bayesid.running.state import RunState
from bayesid.samplers.chain import Chain
from bayesid.samplers.convergence import R_HAT_LIMIT
from bayesid.streams import stream
from bayesid.study import FilePath, Study, StudySource, as_study
from bayesid.tasks.judging.check import REPORT_FILE, write_report

PICTURE_FILE = "posterior.png"
EARLIER_FILE = "earlier-posterior.nc"


def run(
    study: StudySource, out: FilePath | None = None, *, max_time: float | None = None, overwrite: bool = False
) -> Result:
    """Sample the posterior. Called again with the same `out`, it resumes or extends the run.

    Args:
        out: The folder for `posterior.nc`, the report and the checkpoints. Without it nothing is written.
        max_time: Seconds after which to save and raise `Stopped`. USR1, TERM and Ctrl-C do the same.
        overwrite: Discard the run that is in `out`.
    """
    if max_time is not None and not (max_time >= 0 and out):
        raise InputError("max_time must be zero or more seconds, and needs an output folder to resume from")
    deadline = time.monotonic() + (math.inf if max_time is None else max_time)
    if out is None:
        return _in_memory(study)
    with stopping.listening():
        return _in_folder(study, Path(out), deadline, overwrite)


@collective
def _in_memory(source: StudySource) -> Result:
    study = as_study(source)
    check_plannable(study)
    return Result.of_run(study, _sample(study, None, lambda state: None, math.inf), None)


@collective
def _in_folder(source: StudySource, folder: Path, deadline: float, overwrite: bool) -> Result:
    study = as_study(source)
    check_plannable(study)
    wanted = identity(study)
    with locked(folder):
        checkpoints = Checkpoints(folder)
        if overwrite:
            for name in (POSTERIOR_FILE, EARLIER_FILE, CHECK_FILE, REPORT_FILE, PICTURE_FILE):
                (folder / name).unlink(missing_ok=True)
            checkpoints.clear()
        result = _finished(study, folder, wanted)
        if not result:
            if state := checkpoints.load():
                check_same(checkpoints.identity, wanted, folder)
            checkpoints.tidy()
            checkpoints.identity = wanted
            state = _sample(study, state, _saver(checkpoints, folder), deadline)
            result = Result.of_run(study, state, folder)
            result.stored.save(folder / POSTERIOR_FILE)
            (folder / EARLIER_FILE).unlink(missing_ok=True)
        elif (folder / REPORT_FILE).exists():
            log.info("%s already holds this run; raise sampler.draws to extend it", folder)
            return result
        result.plot().save(folder / PICTURE_FILE)
        write_report(result, folder / REPORT_FILE)
    return result


def _finished(study: Study, folder: Path, wanted: dict[str, Any]) -> Result | None:
    """The result that is in the folder, if it is all that the study asks for."""
    if not (folder / POSTERIOR_FILE).exists():
        return None
    stored, sampler = load(folder).stored, study.settings.sampler
    check_same(stored.facts["identity"], wanted, folder)
    result = Result(stored, folder, study)
    enough = result.statistics["lp"].shape[1] == sampler.draws or _converged(result.draws, sampler.target_ess)
    return result if enough else None


def _saver(checkpoints: Checkpoints, folder: Path) -> Callable[[RunState], None]:
    def save(state: RunState) -> None:
        # A shorter run's result steps aside, so that `posterior.nc` always means a finished run.
        if (folder / POSTERIOR_FILE).exists():
            (folder / REPORT_FILE).unlink(missing_ok=True)
            (folder / POSTERIOR_FILE).replace(folder / EARLIER_FILE)
        checkpoints.save(state)

    return save


def _sample(
    study: Study, state: RunState | None, save: Callable[[RunState], None], deadline: float
) -> RunState:
    settings, sampler = study.settings, study.settings.sampler

    def converged(state: RunState) -> bool:
        positions = state.history()["position"][:, sampler.warmup :]
        return _converged(values_by_name(study.parameters, positions), sampler.target_ess)

    with Team(study, settings.run.workers) as team:
        if state:
            log.info("Resuming at iteration %d of %d", state.reached, sampler.warmup + sampler.draws)
            study.likelihood(state.plan.filter)
        else:
            began = time.monotonic()
            chains = [
                Chain(number, stream(settings.seed, "chain", number)) for number in range(sampler.chains)
            ]
            state = RunState(make_plan(team), chains)
            state.seconds = time.monotonic() - began
            save(state)
        plan = state.plan
        noise = f" (log-likelihood sd {plan.noise:.2g})" if plan.noise else ""
        helped = f", with {' and '.join(plan.tuning.accelerations)}" if plan.tuning.accelerations else ""
        log.info("Sampling over %s%s%s; processes: %d", describe(plan.filter), noise, helped, team.size)
        for warning in plan.warnings:
            log.warning("%s", warning)
        Rounds(team, state, save, converged, deadline).run()
    return state


def _converged(draws: dict[str, Any], target_ess: float | None) -> bool:
    return target_ess is not None and all(
        effective_draws(values) >= target_ess and r_hat(values) < R_HAT_LIMIT for values in draws.values()
    )
