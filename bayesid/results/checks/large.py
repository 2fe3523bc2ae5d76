"""The errors of a run of many states, where no particle filter can judge the filter.

Three things are measured. More members show the errors of sampling and of localisation. Simulated records show what is
left with any number of them, since an ensemble Kalman filter takes its forecasts for Gaussian. Halved steps show the
error of the steps.
"""

import math
from typing import Any

import numpy as np

from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.inference.large.axes import ensemble_remedy, error_finding, halving_finding, tuned_at
from bayesid.inference.large.peak import Gaussian, climb
from bayesid.inference.large.policy import ENSEMBLE
from bayesid.inference.large.shifts import Shift, shift_between
from bayesid.inference.refinement.bias import bias_finding
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.likelihood.interface import build
from bayesid.results.checks.policy import CHECK
from bayesid.results.checks.reweighting import Reweighting, log_evidence


def large_findings(reweighting: Reweighting) -> tuple[dict[str, Any], list[Finding]]:
    """The log evidence as facts for the verdict, and the findings on the filter, the steps and any response surface."""
    evaluator, sampled = reweighting.evaluator, reweighting.result.plan.final_filter
    spec, peak = sampled.but(emulator=None), _highest_peak(reweighting)
    likelihood, (evidence, findings) = build(evaluator.study, spec), log_evidence(reweighting)
    if (emulator := sampled.emulator) and emulator.error < ACCURACY.step_shift:  # or the run has said so
        statement = (
            f"The response surface, of degree {emulator.surface.degree}, was within {emulator.error:.2g} of the "
            "log-likelihood at points that it had not seen"
        )
        findings.append(Finding("search", PASSED, statement, figures={"error": emulator.error}))
    if likelihood.has_step_error and (finer := likelihood.finer_steps()):
        findings.append(halving_finding(evaluator, peak, spec, finer)[1])
    elif likelihood.has_step_error:
        findings.append(
            Finding(
                "step",
                PROBLEM,
                "The steps are too many to be halved, and so to be tested",
                likelihood.step_remedy(),
            )
        )
    else:
        findings.append(Finding("step", PASSED, likelihood.why_no_step_error()))
    if not spec.has_members:
        statement = f"There is none: the run used {spec.describe()}, which is exact here"
        return evidence, [*findings, Finding("filter", PASSED, statement)]
    growth = ENSEMBLE.check_growth
    more = tuned_at(evaluator, spec, peak, growth, heeds_study=False)
    shift = shift_between(evaluator, peak, sampled, more.but(frozen_seed=0))
    change, remedy = f"Going from {spec.members} members to {more.members}", ensemble_remedy(evaluator, spec)
    findings.append(
        by_members := error_finding("filter", change, shift, growth / (growth - 1), evaluator, remedy)
    )
    if by_members.level != PROBLEM:
        draws = peak.positions(len(reweighting.positions), evaluator.random("near the peak"))
        findings.append(bias_finding(evaluator, spec, draws, -np.linalg.norm(peak.whitened(draws), axis=1)))
    return _extrapolated(evidence, shift, findings), findings


def _highest_peak(reweighting: Reweighting) -> Gaussian:
    """The draws' moments. Those over the filter itself may have several peaks, so there it is that at the best."""
    plan, positions = reweighting.result.plan, reweighting.positions
    if plan.final_filter.emulator:
        return Gaussian.of_draws("the draws", positions)
    best, mixture = (
        positions[(reweighting.log_priors + reweighting.log_likelihoods).argmax()],
        plan.tuning.mixture,
    )
    start = Gaussian("the best draw", best, mixture.factors[mixture.owners(best[None])[0]])
    return climb(reweighting.evaluator, plan.final_filter, start)


def _extrapolated(evidence: dict[str, Any], shift: Shift, findings: list[Finding]) -> dict[str, Any]:
    """The log evidence of endlessly many members. A caution is added to the findings if that is rough."""
    rest = shift.gain / (ENSEMBLE.check_growth - 1)
    error = math.hypot(evidence["log_evidence_se"], shift.gain_error, rest)
    if not error < CHECK.rough_evidence:
        statement = f"An ensemble gives the log evidence of so many values only to within {error:.2g}"
        findings.append(
            Finding("evidence", CAUTION, statement, "rank models only by larger differences", {"se": error})
        )
    return evidence | {"log_evidence": evidence["log_evidence"] + shift.gain + rest, "log_evidence_se": error}
