"""A run's one-step-ahead forecasts: the filter that makes them, and the draw at which it does."""

import numpy as np

from bayesid.core.arrays import Array
from bayesid.criticism.forecasts import Forecasts, forecasts_at
from bayesid.likelihood.choice import for_forecasts, surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.checks.policy import CHECK, CHECK_COST
from bayesid.results.result import Result


def one_step_forecasts(result: Result) -> list[Forecasts]:
    """Each record's one-step-ahead forecasts, at the run's best draw."""
    return forecasts_at(result.study, forecasting_filter(result), best_values(result))


def forecasting_filter(result: Result) -> Spec:
    """The filter that forecasts each row of a run from the rows before it.

    It is the run's final filter, unless that is a guided particle filter, which has seen the later rows. Then it is
    the EKF if the run has tested that or it forecasts clearly better, and otherwise a bootstrap filter.
    """
    study, final = result.study, result.plan.final_filter
    if final.has_row_terms:
        return final
    ekf = surrogate(study, final)
    if result.plan.filter.has_filter_of(ekf):  # the run has tested it
        return ekf
    members = CHECK_COST.forecast_particles
    particles = for_forecasts(final).but(members=members)
    particles = particles.but(members=min(members, build(study, particles).member_range[1]))
    by_ekf, by_particles = (
        _mean_log_score(forecasts_at(study, one, best_values(result))) for one in (ekf, particles)
    )
    return ekf if by_ekf > by_particles + CHECK.clearly_better else particles


def best_values(result: Result) -> Array:
    """The draw of the highest posterior density, as records × (the shared unknowns, then that record's own)."""
    best, records = result.statistics["lp"].argmax(), range(len(result.study.records))
    return np.array([[draws[best] for draws in result.seen_by(record)] for record in records])


@np.errstate(all="ignore")
def _mean_log_score(fits: list[Forecasts]) -> float:
    """The mean log density of the measurements under Gaussians with the forecasts' moments, less a constant."""
    scores = [
        (-(((fit.measured - fit.mean) / fit.sd) ** 2) / 2 - np.log(fit.sd))[~np.isnan(fit.measured)]
        for fit in fits
    ]
    return float(np.nan_to_num(np.concatenate(scores).mean(), nan=-np.inf))
