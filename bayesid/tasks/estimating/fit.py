"""A first look: the MAP estimate, with sds from the SMC search and no MCMC."""

import contextlib
import math
import time
from pathlib import Path

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, Stopped
from bayesid.core.files import FilePath
from bayesid.core.findings import CAUTION, PROBLEM, Finding
from bayesid.core.journal import Journal
from bayesid.core.parallel import stopping
from bayesid.core.parallel.team import Team, collective
from bayesid.core.streams import stream
from bayesid.criticism.forecasts import forecasts_at
from bayesid.criticism.laplace_fit import seen_by_records
from bayesid.criticism.residuals import misfit_findings
from bayesid.data.store import Output
from bayesid.inference.notice import Notice
from bayesid.inference.planner import find_route
from bayesid.inference.posterior import Evaluator, Posterior
from bayesid.inference.refinement.loop import Route
from bayesid.inference.search.laplace import map_estimate
from bayesid.inference.search.provisional import MOST_POINTS, Provisional
from bayesid.inference.search.result import search_findings
from bayesid.likelihood.choice import first_spec, surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.best_fit import CAUSES_FILE, BestFit
from bayesid.results.fit_result import FitResult
from bayesid.results.quantities import quantities
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.policy import TASK


@collective
def fit(
    study: StudySource, out: FilePath | None = None, *, max_time: float | None = None, overwrite: bool = False
) -> BestFit:
    """Find the best point with approximate error bars, for trying out equations.

    A model with process noise gets the EKF, or the UKF if the study names that. Nothing corrects its error.
    `predict`, `rank` and `suggest` take the outcome as they take a run, and `run` can go on from it.

    Args:
        out: The folder for `fit.nc`, `fit.png` and, without `max_time`, `causes.png`.
        max_time: Seconds after which to give the best so far, with a warning.
    """
    if max_time is not None and not max_time >= 0:
        raise InputError(f"max_time must be zero or more seconds, not {max_time}")
    allowed = math.inf if max_time is None else max_time
    end = min(time.monotonic() + allowed, stopping.deadline.get())
    study = as_study(study)
    study.require_unknowns()
    spec = surrogate(study, own) if (own := first_spec(study)).is_noisy else own
    output, journal = Output(out, "fit", overwrite), Journal(folder=None if out is None else Path(out))
    try:
        with stopping.until(end - min(TASK.fit_ending * allowed, TASK.longest_fit_ending)):
            outcome = _whole_fit(study, spec, journal)
    except Stopped:
        if max_time is None or stopping.requested():
            raise
        with stopping.until(end):
            outcome = _best_so_far(study, spec, Provisional.of(journal.entries))
    outcome.folder, outcome.fields = output.path and output.path.parent, study.model.fields
    if outcome.folder and outcome.result:
        outcome.result.save_journal(outcome.folder)
    output.write(outcome)
    if outcome.folder and max_time is None and (picture := outcome.plot_causes()):
        picture.save(outcome.folder / CAUSES_FILE)
    return outcome


def _whole_fit(study: Study, spec: Spec, journal: Journal) -> BestFit:
    with Team(study, study.settings.run.workers) as team:
        evaluator = Evaluator(team, journal)
        first_route = Route(spec, rounds=TASK.fit_rounds)
        route, smc, doubts = find_route(evaluator, Notice(evaluator, samples=False), first_route)
    spec = route.sampled
    findings = [*_gaussian_approximation_findings(study), *search_findings(study, smc), *doubts]
    mode = map_estimate(Posterior(study, spec, flat_priors=True), smc.pooled.mixture, smc.best_of(0))
    best, draws = (study.parameters.values(place) for place in (mode["position"], smc.heaviest))
    if study.parameters.optional:
        findings.append(
            Finding("prior", CAUTION, "This fit has every optional term in", "`bayesid run` weighs them")
        )
    fits = forecasts_at(study, spec, seen_by_records(study, spec, best))
    faults = [finding for finding in misfit_findings(study, fits) if finding.level == PROBLEM]
    facts = {
        "log_likelihood": float(mode["log_likelihood"]),
        "log_evidence": smc.log_evidence,
        "log_evidence_filter": spec.describe(),
        "provisional": False,
        **build(study, spec).facts(),
    }
    findings += faults
    result = FitResult.of_search(study, spec, smc, mode["position"], findings, journal)
    return BestFit(_rows(study, best, draws), facts, findings, fits[0].time, fits[0].bands(study), result)


def _best_so_far(study: Study, spec: Spec, estimate: Provisional | None) -> BestFit:
    """The outcome of a fit whose time ran out. It has forecasts if there is time for those."""
    parameters, record = study.parameters, study.records[0]
    if estimate:
        draws, basis = parameters.values(estimate.positions), estimate.basis
        best = draws[0]
    else:
        draws = parameters.values(
            parameters.random_positions(stream(study.settings.seed, "fit"), MOST_POINTS)
        )
        best, basis = parameters.typical[parameters.unknown_indices], "the priors alone"
    statement = f"The time ran out, so this estimate is provisional, from {basis}, and may be off by many sds"
    doubt = Finding("search", PROBLEM, statement, "allow more time, or choose fewer data.rows")
    blank = np.full(len(record.time), np.nan)
    columns = {name: (record.columns[name], blank, blank, blank) for name in study.model.observations}
    if estimate and not (parameters.own or study.model.program):
        with contextlib.suppress(Stopped):
            stopping.check()
            columns = forecasts_at(study, spec, best[None])[0].bands(study)
    facts = {"log_likelihood": math.nan, "log_evidence": math.nan, "log_evidence_filter": spec.describe()}
    return BestFit(_rows(study, best, draws), facts | {"provisional": True}, [doubt], record.time, columns)


def _rows(study: Study, best: Array, draws: Array) -> dict[str, dict[str, float]]:
    """Each unknown and derived quantity at the best point, with its mean and sd over some draws."""
    spreads = quantities(study, draws, None)
    return {
        name: {"best": float(value[0]), "mean": float(spreads[name].mean()), "sd": float(spreads[name].std())}
        for name, value in quantities(study, best[None], None).items()
    }


def _gaussian_approximation_findings(study: Study) -> list[Finding]:
    """A caution for each column whose observation law `fit` replaces by a Gaussian.

    A model without process noise keeps the laws as they are written. Any other gets a Gaussian filter.
    """
    findings = []
    for column, law in study.model.observations.items():
        if law.gaussian or study.model.deterministic:
            continue
        statement = f"Under noise, `fit` takes {law.name} in '{column}' for the nearest Gaussian"
        if law.censored:
            statement = f"Under noise, `fit` leaves out the censored values of '{column}'"
        elif law.family.has_heavy_tails:
            statement += ", so outliers count in full, and may make the noise far too large"
        findings.append(
            Finding("filter", CAUTION, statement, "`bayesid run` takes it as written", {"column": column})
        )
    return findings
