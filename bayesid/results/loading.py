"""Opening a run's folder, whether or not the run has ended."""

from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath
from bayesid.core.settings import Formula, UnknownSettings
from bayesid.data.store import read_stored
from bayesid.inference.plan import Plan
from bayesid.inference.run.checkpoints import Checkpoints
from bayesid.inference.run.identity import check_same, identity, stored_identity
from bayesid.inference.run.provenance import stored_records
from bayesid.inference.run.state import RunState
from bayesid.inference.search.provisional import Provisional
from bayesid.likelihood.spec import Spec
from bayesid.model.parameters import Parameters
from bayesid.results.best_fit import FIT_FILE, OF_DRAWS, RECORDS, BestFit
from bayesid.results.fit_result import FitResult
from bayesid.results.result import POSTERIOR_FILE, Result, stored_draws
from bayesid.samplers.chain import Chain
from bayesid.samplers.convergence import describe_draws
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import walker_type
from bayesid.study import Study

ResultSource: TypeAlias = Result | FilePath
RunOrFit: TypeAlias = Result | BestFit | FilePath

RUN_FROM_A_FIT = "`bayesid run FIT --out DIR` goes on from it"


def load(folder: FilePath, *, study: Study | None = None) -> Result:
    """Open the result of `run`. For a run in progress, these are the draws saved so far.

    Before there are any, its summary has the provisional estimate of the search.

    Args:
        folder: The run's folder, or its `posterior.nc`.
        study: Needed only if the model's function was passed from Python, since no file can hold that.
    """
    path = Path(folder) if Path(folder).is_file() else Path(folder) / POSTERIOR_FILE
    if not path.is_file():
        return _in_progress(path.parent)
    stored = read_stored(path, "posterior")
    if study:
        study = Study(study, data=stored_records(stored), set={"sampler": stored.facts["study"]["sampler"]})
        check_same(stored_identity(stored), identity(study), path.parent)
    return Result(stored, path.parent, study)


def _load_fit(path: Path) -> FitResult:
    """The draws and the study that `fit` has stored in a file."""
    stored = read_stored(path, "fit")
    if "posterior" not in stored.groups:
        raise InputError(
            f"{path} is of a fit that ran out of time, or of an earlier release; fit again with --overwrite"
        )
    stored.groups = {
        name.removeprefix(RECORDS): group
        for name, group in stored.groups.items()
        if name.startswith(RECORDS) or name in OF_DRAWS
    }
    return FitResult(stored, path.parent)


def fit_file(path: FilePath) -> Path | None:
    """The file of the fit that a path names, by itself or by its folder, if there is one."""
    file = Path(path) / FIT_FILE if Path(path).is_dir() else Path(path)
    return file if file.name == FIT_FILE and file.is_file() else None


def as_fit(source: BestFit | FilePath) -> FitResult:
    """The result of a fit, from its outcome, its folder or its file."""
    if not isinstance(source, BestFit):
        return _load_fit(fit_file(source) or Path(source))
    if not source.result:
        raise InputError("this fit ran out of time before it found the peak; fit again with more")
    return source.result


def as_run_or_fit(source: RunOrFit) -> Result:
    """The result of a run or of a fit. A folder that has both stands for the finished run."""
    if isinstance(source, Result):
        return source
    is_a_fit = isinstance(source, BestFit) or (
        fit_file(source) and not (Path(source) / POSTERIOR_FILE).exists()
    )
    return as_fit(source) if is_a_fit else load(cast(FilePath, source))


def summary(result: ResultSource) -> dict[str, Any]:
    """The posterior's means, sds, R-hats and effective sizes, with any warnings."""
    return as_result(result).summary()


def as_result(source: ResultSource) -> Result:
    """The result itself, or the one that is loaded from a path."""
    if isinstance(source, BestFit):
        raise InputError(f"that is a fit, and this needs a run; {RUN_FROM_A_FIT}")
    return source if isinstance(source, Result) else load(source)


def _in_progress(folder: Path) -> Result:
    """The result of an unfinished run, from its checkpoints, with a `note` on how far it has come."""
    checkpoints = Checkpoints(folder)
    state, journal = checkpoints.load(), checkpoints.load_journal()
    if not (state or journal) and fit_file(folder):
        raise InputError(f"{folder} holds a fit, and this needs a run; {RUN_FROM_A_FIT}")
    if not (state or journal):
        raise InputError(
            f"{folder} has no {POSTERIOR_FILE} and no checkpoint yet; name the --out folder of a `bayesid run`"
        )
    fields = checkpoints.identity
    parameters = Parameters(
        {name: _entry(fields, f"parameters.{name}") for name in fields["the order of the parameters"]}
    )
    warmup, wanted = fields["sampler.warmup"], fields["sampler.draws"]
    if not state:
        state = _before_the_plan(len(parameters.unknown), fields["sampler.chains"])
        stage = "is warming up, with its search"
    elif state.reached < warmup + wanted:
        stage = (
            f"has {state.reached - warmup} of its {wanted} draws"
            if state.reached > warmup
            else "is warming up"
        )
    else:
        stage = "has its draws"
    stage += ", and is yet to correct them" * bool(state.plan.correction and state.reached > warmup)
    stored = stored_draws(parameters, state, state.history()[:, warmup : warmup + wanted])
    estimate = None if state.reached > warmup else Provisional.of(journal)
    basis = (
        f", so its estimate is provisional, from {estimate.basis}, and may be off by many sds"
        if estimate
        else ""
    )
    note = f"the run is not finished: it {stage}{basis}; wait, or run it again to go on"
    result = Result(stored, folder, note=note)
    if estimate:
        undiagnosed = dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.nan)
        result.parameters = {
            name: row | describe_draws(values[None]) | undiagnosed
            for (name, row), values in zip(
                result.parameters.items(), parameters.values(estimate.positions).T, strict=True
            )
        }
    return result


def _entry(fields: dict[str, Any], key: str) -> Formula | UnknownSettings:
    """A parameter's entry in the study, rebuilt from the flat `fields` of a checkpoint's identity."""
    return (
        fields[key]
        if key in fields
        else UnknownSettings(each=fields[f"{key}.each"], optional=fields[f"{key}.optional"])
    )


def _before_the_plan(dimension: int, chains: int) -> RunState:
    """A stand-in for the state of a run that is still searching: chains without draws, and the filter "auto"."""
    plan = Plan(Spec("auto"), Tuning(Mixture([1], np.zeros((1, dimension)), [np.eye(dimension)])))
    nowhere = np.empty(0, walker_type(dimension, 1))
    return RunState(plan, [Chain(number, np.random.default_rng(0), nowhere) for number in range(chains)])
