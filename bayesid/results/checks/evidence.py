"""The log evidence, log p(data | model), by a bridge between the draws and the search's mixture."""

import math
from typing import Any

from bayesid.core.findings import CAUTION, Finding
from bayesid.results.checks.reweighting import Reweighting
from bayesid.samplers.weights import bridged_evidence

ROUGH = 0.3  # standard error
BUDGET, FEWEST_POINTS = 5.0, 200  # counted seconds, and draws from the mixture


def log_evidence(reweighting: Reweighting) -> tuple[dict[str, Any], list[Finding]]:
    """It is found for the filter whose posterior the draws have. Any weights from an unbiased one then correct it."""
    evaluator, plan, positions = reweighting.evaluator, reweighting.result.plan, reweighting.positions
    mixture, spec, at_draws = (
        plan.tuning.mixture,
        plan.final_filter,
        reweighting.log_priors + reweighting.log_likelihoods,
    )
    count = evaluator.affordable(spec, BUDGET, FEWEST_POINTS, max(len(positions), FEWEST_POINTS))
    points = mixture.draw(evaluator.random("evidence"), count)
    at_points = evaluator.log_likelihoods("evidence", spec, points)
    at_points = at_points + evaluator.study.parameters.values_and_log_priors(points)[1].sum(axis=1)
    value, error = bridged_evidence(
        at_draws - mixture.log_density(positions), at_points - mixture.log_density(points)
    )
    if reweighting.exact:
        spec, log_ratio, ratio_error = reweighting.exact
        value, error = value + log_ratio, math.hypot(error, ratio_error)
    facts = {"log_evidence": value, "log_evidence_se": error, "log_evidence_filter": spec.describe()}
    doubt = Finding(
        "evidence", CAUTION, "The log evidence rests on a few draws", "raise --draws", {"se": error}
    )
    return facts, [] if error < ROUGH else [doubt]
