"""A first look: the best point, by the search alone."""

import math

import numpy as np
from scipy import optimize

from bayesid.arrays import Array
from bayesid.checks.misfit import fits_at, misfit_findings
from bayesid.filters.choice import filter_facts, guide_for, is_noisy
from bayesid.findings import PROBLEM
from bayesid.journal import Journal
from bayesid.parallel.team import Team, collective
from bayesid.planning.measuring import Measuring
from bayesid.planning.notice import Notice
from bayesid.planning.route import Router
from bayesid.planning.step import step_findings
from bayesid.posterior import Posterior
from bayesid.results.best_fit import BestFit
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import NUDGE
from bayesid.samplers.walkers import log_density
from bayesid.search.report import search_facts, search_findings
from bayesid.storage.output import Output
from bayesid.study import FilePath, StudySource, as_study

ROUNDS, MOST_ITERATIONS = 2, 40
NO_SEEDS = np.zeros((1, 1), np.uint64)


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
        survey = Router(measuring, Notice(team, samples=False)).required_search(settings, ROUNDS)
        findings = [*search_findings(study, survey), *step_findings(measuring, survey)]
    summit = _summit(Posterior(study, settings), survey.pooled.shape, survey.best_of(0))
    best = study.parameters.values(summit["position"])
    draws = study.parameters.by_name(survey.heaviest)
    rows = {
        name: {"best": float(value), "mean": float(own.mean()), "sd": float(own.std())}
        for value, (name, own) in zip(best, draws.items(), strict=True)
    }
    fits = fits_at(study, settings, best)
    findings += [finding for finding in misfit_findings(study, fits) if finding.level == PROBLEM]
    facts = {
        "log_likelihood": float(summit["log_likelihood"]),
        "filter": filter_facts(settings),
        "search": search_facts(study, survey),
    }
    outcome = BestFit(rows, facts, findings, fits[0].time, fits[0].bands(study))
    output.write(outcome)
    return outcome


def _summit(posterior: Posterior, shape: Mixture, start: Array) -> Array:
    """The walker at the top of the peak that `start` is on. The climb is in the local component's own sds."""
    factor, nudges = shape.factors[shape.owners(start[None])[0]], NUDGE * shape.least_widths

    def walker(point: Array) -> Array:
        return posterior.evaluate((start + factor @ point)[None], NO_SEEDS)[0]

    def depth_and_slope(point: Array) -> tuple[float, Array]:
        depth, position = -float(log_density(walker(point))), (start + factor @ point)[None]
        slope = (
            factor.T @ (posterior.gradient(position, nudges) + posterior.gradient(position, -nudges))[0] / 2
        )
        return (depth, -slope) if math.isfinite(depth + slope.sum()) else (1e300, np.zeros(len(point)))

    options = {"maxiter": MOST_ITERATIONS, "gtol": 0.005}
    return walker(
        optimize.minimize(depth_and_slope, np.zeros(len(start)), jac=True, method="BFGS", options=options).x
    )
