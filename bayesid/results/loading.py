"""Opening a run's folder, whether or not the run has ended."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath
from bayesid.core.settings import Formula, UnknownSettings
from bayesid.criticism.laplace_fit import Peak
from bayesid.data.store import read_stored
from bayesid.inference.plan import Plan
from bayesid.inference.run.checkpoints import Checkpoints
from bayesid.inference.run.identity import CODE, check_same, identity, stored_identity
from bayesid.inference.run.provenance import stored_records, stored_study
from bayesid.inference.run.state import RunState
from bayesid.inference.search.provisional import Provisional
from bayesid.likelihood.spec import Spec
from bayesid.model.parameters import Parameters
from bayesid.model.stepping import Stepping
from bayesid.results.best_fit import RECORDS
from bayesid.results.result import POSTERIOR_FILE, Result, stored_draws
from bayesid.samplers.chain import Chain
from bayesid.samplers.convergence import describe_draws
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import walker_type
from bayesid.study import Study

ResultSource: TypeAlias = Result | FilePath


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


def load_peak(path: Path) -> Peak:
    """The study and the peak that `fit` has stored in a file."""
    stored = read_stored(path, "fit")
    if not (peak := stored.facts.get("peak")):
        raise InputError(
            f"{path} is of a fit that ran out of time, or of an earlier release; fit again with --overwrite"
        )
    stored.groups = {
        name.removeprefix(RECORDS): group for name, group in stored.groups.items() if name.startswith(RECORDS)
    }
    study = stored_study(stored, path.parent)
    if study.model.fingerprint != stored.facts["python_fingerprint"]:
        raise InputError(f"{CODE} has changed since the fit; restore it, or fit again")
    spec = Spec.from_tree(peak["filter"], peak["stepping"] and Stepping(**peak["stepping"]))
    return Peak(study, spec, Mixture([1], [peak["position"]], [peak["covariance"]]))


def summary(result: ResultSource) -> dict[str, Any]:
    """The posterior's means, sds, R-hats and effective sizes, with any warnings."""
    return as_result(result).summary()


def as_result(source: ResultSource) -> Result:
    """The result itself, or the one that is loaded from a path."""
    return source if isinstance(source, Result) else load(source)


def _in_progress(folder: Path) -> Result:
    """The result of an unfinished run, from its checkpoints, with a `note` on how far it has come."""
    checkpoints = Checkpoints(folder)
    state, journal = checkpoints.load(), checkpoints.load_journal()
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
