"""The log evidence, log p(data | model), by importance sampling from a Student-t fitted to the draws."""

import math
from typing import Any

import numpy as np

from bayesid.checks.reweighting import PARETO_LIMIT, Reweighting
from bayesid.diagnostics import smoothed_weights
from bayesid.filters.choice import describe
from bayesid.findings import CAUTION, Finding
from bayesid.posterior import log_priors
from bayesid.settings import FilterSettings

ROUGH = 0.3  # standard error


def log_evidence(reweighting: Reweighting, settings: FilterSettings) -> tuple[dict[str, Any], list[Finding]]:
    """With an unbiased likelihood, the estimate of the evidence itself is unbiased."""
    positions, count = reweighting.positions, len(reweighting.positions)
    shape = reweighting.result.plan.tuning.shape.refit(positions, np.ones(count))
    count = max(count, 200)
    points = shape.draw(reweighting.random, count)
    log_weights = (
        reweighting.estimates(settings, points)
        + log_priors(reweighting.study, points)
        - shape.log_density(points)
    )
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max())
    error = float(weights.std(ddof=1) / weights.mean() / math.sqrt(count))
    facts = {
        "log_evidence": float(log_weights.max() + np.log(weights.mean())),
        "log_evidence_se": error,
        "log_evidence_filter": describe(settings),
    }
    if error < ROUGH / 6 or (error < ROUGH and smoothed_weights(log_weights)[1] < PARETO_LIMIT):
        return facts, []
    text = "The log evidence rests on a few draws, and is likely too low; raise --draws"
    return facts, [Finding("evidence", CAUTION, text)]
