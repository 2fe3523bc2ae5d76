"""A first look: the best point, by the search alone."""

from functools import partial

from bayesid.checks.misfit import fits_at, misfit_findings
from bayesid.filters.choice import describe, filter_facts, guide_for, is_noisy
from bayesid.findings import PROBLEM
from bayesid.journal import Journal
from bayesid.parallel.team import Team, collective
from bayesid.planning.measuring import Measuring
from bayesid.planning.notice import Notice
from bayesid.planning.route import Router
from bayesid.planning.step import route_with_steps
from bayesid.posterior import Posterior
from bayesid.results.best_fit import BestFit
from bayesid.search.report import search_findings
from bayesid.search.summit import summit
from bayesid.storage.output import Output
from bayesid.study import FilePath, StudySource, as_study

ROUNDS = 2


@collective
def fit(study: StudySource, out: FilePath | None = None, *, overwrite: bool = False) -> BestFit:
    """Find the best point with approximate error bars, for trying out equations.

    A model with process noise gets the EKF, or the UKF if the study names that. Nothing corrects its error.

    Args:
        out: The folder for `fit.nc` and `fit.png`.
    """
    study = as_study(study)
    study.require_unknowns()
    settings = guide_for(study.model) if is_noisy(settled := study.settled_filter()) else settled
    output = Output(out, "fit", overwrite)
    with Team(study, study.settings.run.workers) as team:
        measuring = Measuring(team, Journal())
        router = Router(measuring, Notice(team, samples=False))
        route, doubts = route_with_steps(router, partial(Router.over, settings=settings, rounds=ROUNDS))
    survey, settings = route.survey, route.sampled.settings
    findings = [*search_findings(study, survey), *doubts]
    top = summit(Posterior(study, settings, as_written=True), survey.pooled.shape, survey.best_of(0))
    best, draws = study.parameters.values(top["position"]), study.parameters.by_name(survey.heaviest)
    rows = {
        name: {"best": float(value), "mean": float(own.mean()), "sd": float(own.std())}
        for value, (name, own) in zip(best, draws.items(), strict=True)
    }
    fits = fits_at(study, settings, best)
    faults = [finding for finding in misfit_findings(study, fits) if finding.level == PROBLEM]
    facts = {
        "log_likelihood": float(top["log_likelihood"]),
        "log_evidence": survey.log_evidence,
        "log_evidence_filter": describe(settings),
        "filter": filter_facts(settings),
        "steps": study.stepping(settings).facts(study.steps(settings)),
    }
    outcome = BestFit(rows, facts, [*findings, *faults], fits[0].time, fits[0].bands(study))
    output.write(outcome)
    return outcome
