"""Whether sixteen digits are enough for a record. The bounds take every step to round the same way."""

import math

import numpy as np

from bayesid.checks.misfit import Fit, best_values
from bayesid.filters.likelihood import NO_SEEDS
from bayesid.filters.pf import ParticleFilter
from bayesid.findings import PROBLEM, Finding
from bayesid.kernels.attempts import GOLDEN, LAST_DIGITS
from bayesid.planning.step import STEP_SHIFT
from bayesid.results.result import Result

ROUNDING = 2.0**-53  # of a value, in one step
NUDGE = 1e-13  # of each state
# A forecast's sd over one of the next, at which the factors of a covariance lose 10⁻⁴ in log-likelihood.
VAGUEST = 1e15


@np.errstate(all="ignore")
def rounding_findings(result: Result, fits: list[Fit]) -> list[Finding]:
    model, findings = result.study.model, []
    innovations, values, sds = (
        np.concatenate([getattr(fit, name) for fit in fits]) for name in ("innovations", "measured", "sd")
    )
    known, steps = np.isfinite(innovations), result.study.steps(result.plan.final_filter)
    # Without noise the rounding adds up over a record. With it, each row sets the state right again.
    lasting = max(steps / (len(fits) if model.deterministic else len(values)), 1)
    shift = lasting * ROUNDING * math.sqrt(np.sum((values / sds)[known] ** 2))
    if model.deterministic:  # a large state need not be one that is measured
        shift = max(
            shift, lasting * LAST_DIGITS / NUDGE * min(_response(result, fits, side) for side in (1, -1))
        )
    if shift > STEP_SHIFT:
        statement = (
            f"A state is so large beside its motion that rounding may move the posterior by {shift:.2g} sd"
        )
        remedy = "write the model for its deviation from a nominal value, and subtract that by data.offset"
        findings.append(Finding("rounding", PROBLEM, statement, remedy, {"shift": shift}))
    for column, own, rows in zip(model.observations, sds.T, known.T, strict=True):
        lags = range(1, min(len(model.states) + 1, rows.sum()))
        if (
            fall := max((float((own[rows][:-lag] / own[rows][lag:]).max()) for lag in lags), default=1.0)
        ) > VAGUEST:
            statement = f"The forecast of '{column}' narrows {fall:.0e}-fold at once, which rounding spoils"
            remedy = (
                "narrow the distributions in model.initial; a thousand times the state's size is vague enough"
            )
            findings.append(
                Finding("rounding", PROBLEM, statement, remedy, {"column": column, "narrowing": fall})
            )
    return findings


def _response(result: Result, fits: list[Fit], side: int) -> float:
    """How far the one path's forecasts move when its initial states are nudged, in sds and over all rows."""
    study, total = result.study, 0.0
    likelihood = study.likelihood(result.plan.final_filter, predictions=True)
    path = likelihood.filter
    assert isinstance(path, ParticleFilter)
    for line, trace, fit, own in zip(
        likelihood.timelines, likelihood.traces, fits, best_values(result), strict=True
    ):
        point = line.record.own_parameters(study.parameters.alone.vector(own))
        path.start(point, NO_SEEDS, len(line.steps))
        path.states[:, 0] *= 1 + side * NUDGE * (0.5 + GOLDEN * np.arange(len(path.states)) % 1)
        path.sweep(line.course(point), trace, 0, len(line.steps))
        total += np.nansum(((trace.predicted_mean - fit.mean) / fit.sd)[~np.isnan(fit.measured)] ** 2)
    return math.sqrt(total)
