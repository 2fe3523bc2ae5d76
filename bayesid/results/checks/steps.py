"""The discretisation error of a run: how far its time steps have moved the posterior.

The draws are reweighted by a reference likelihood, which has steps that have converged and noise increments that are
truly Gaussian. A step that the study gives is set against the automatic ones, which share no scheme with it.
"""

import math

import numpy as np

from bayesid.core.findings import PASSED, PROBLEM, Finding
from bayesid.inference.refinement.loop import Route, refine
from bayesid.inference.refinement.policy import ACCURACY, NOISE
from bayesid.inference.refinement.steps import StepsAxis, shift_between
from bayesid.inference.search.effort import expected_cost
from bayesid.inference.search.searching import pilot_smc, search
from bayesid.integrate.failures import CAUSES, INTEGRATOR_FAILURES, REMEDIES
from bayesid.likelihood.choice import surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.checks.policy import CHECK, CHECK_COST
from bayesid.results.checks.reweighting import Reweighting, describe_uneven_weights
from bayesid.samplers.walkers import fresh_seeds, log_density
from bayesid.samplers.weights import Reweighted


def step_findings(reweighting: Reweighting) -> list[Finding]:
    """The findings on the steps: the shift that they cause, posterior mass that they hide, and integrator failures."""
    study, plan = reweighting.study, reweighting.result.plan
    used, likelihood = plan.final_filter, build(study, plan.final_filter)
    remedy = likelihood.step_remedy()
    reference = used.but(increments="gaussian") if used.increments == "two-point" else used
    doubts: list[Finding] = []
    if likelihood.has_step_error:
        reference, doubts = _converged_steps(reweighting, reference)
        change = "Going on to steps that have converged"
        remedy += ', and set filter.increments = "gaussian"' * (
            study.settings.filter.increments == "two-point"
        )
    elif reference != used and used.is_unbiased:  # for the EnKF, the filter's error has it
        change, remedy = "Drawing Gaussian increments", 'set filter.increments = "gaussian"'
    else:
        return [Finding("step", PASSED, likelihood.why_no_step_error()), *_integrator_findings(reweighting)]
    outcome = reweighting.reweight("step_error", reference)
    if not outcome.reliable and reference.is_unbiased and reference.is_noisy:
        # The reference's own noise may be what made the weights uneven.
        quieter = reference.but(members=CHECK_COST.more_members * reference.members)
        outcome = reweighting.reweight("step_error", quieter)
    found = _step_shift_finding(reweighting, outcome, reference, change, remedy)
    if found.level != PROBLEM and reference.automatic_steps:
        doubts += _hidden_mass_findings(reweighting, reference, outcome)
    return [found, *doubts, *_integrator_findings(reweighting)]


def _converged_steps(reweighting: Reweighting, spec: Spec) -> tuple[Spec, list[Finding]]:
    """`spec` with steps that have converged, and any findings on the way there.

    They come from the run's own refinement loop, started from finer steps than the run's, or from automatic ones.
    """
    study, result = reweighting.study, reweighting.result
    is_automatic = study.model.stepping.automatic
    finer = spec.but(halvings=spec.halvings + 1) if is_automatic else build(study, spec).automatic_steps()
    route = Route(result.plan.filter, correction=spec).with_steps_of(finer)
    refined = refine(route, [StepsAxis(reweighting.evaluator)], reweighting.shuffled("steps"))
    doubts = refined.findings
    if is_automatic and refined.measurements[0].values is None:
        # The run went as far as can be, and knows how that ended.
        doubts = [finding for finding in result.findings if finding.kind == "step"]
    return spec.with_steps_of(refined.route.sampled), doubts


def _step_shift_finding(
    reweighting: Reweighting, outcome: Reweighted, reference: Spec, change: str, remedy: str
) -> Finding:
    """The finding on the `outcome` of reweighting by the `reference` steps.

    It is a problem if the weights are unreliable, if the evidence falls far, or if a mean or a tail moves too far.
    """
    plan = reweighting.result.plan
    if not outcome.reliable and plan.noise > NOISE.usable:  # noise alone could make the weights uneven
        before, after = (
            reweighting.evaluator.log_likelihoods("steps", one, reweighting.positions)
            for one in (plan.final_filter, reference)
        )
        effect = shift_between(reweighting.positions, before, after, noisy=True)
        if (most := effect.size + CHECK.noisy_margin * effect.error) <= ACCURACY.step_shift:
            return Finding(
                "step", PASSED, f"{change} moves no mean by over {most:.2f} sd", "", {"shift": most}
            )
        if not effect.is_clear:
            return Finding(
                "step", PROBLEM, "The likelihood is too noisy to test the step", "raise filter.members"
            )
    if not outcome.reliable:
        statement = f"{change} changes the likelihood so much that {describe_uneven_weights(outcome)}"
        return Finding("step", PROBLEM, statement, remedy, {"pareto_k": outcome.pareto_k})
    if outcome.log_ratio < -CHECK.worse_fit:
        reweighting.details["step_error"]["parameters"] = {}  # they would be as false as the run's
        statement = f"{change} lowers the log evidence by {-outcome.log_ratio:.3g}, so the steps made the fit"
        return Finding("step", PROBLEM, statement, remedy, {"log_ratio": outcome.log_ratio})
    # A change of width moves a tail as a shift does: the 2% point by twice its logarithm.
    tails = np.abs(outcome.shifts) + 2 * np.abs(np.log(outcome.sd_ratios))
    is_moved = (
        np.abs(outcome.shifts).max() > max(ACCURACY.step_shift, CHECK.shift_margin * outcome.error)
        or tails.max() > ACCURACY.step_shift + CHECK.tail_margin * outcome.error
    )
    return reweighting.shift_finding("step", PROBLEM if is_moved else PASSED, change, remedy)


def _hidden_mass_findings(reweighting: Reweighting, reference: Spec, outcome: Reweighted) -> list[Finding]:
    """A problem if the posterior over good steps has mass where the run has no draws.

    Weights cannot show such mass, but a new search over the good steps can. It uses the surrogate likelihood, and is
    left out if it is too expensive, or if the run's filter is noisy and the model is not linear and Gaussian.
    """
    study, evaluator, plan = reweighting.study, reweighting.evaluator, reweighting.result.plan
    given = surrogate(study, plan.filter)
    fine = given.with_steps_of(reference)
    if expected_cost(study, fine) > CHECK_COST.costliest_search or (
        plan.filter.is_noisy and not study.model.linear_gaussian
    ):
        return []
    smc = pilot_smc(evaluator.team, evaluator.journal, fine) or search(
        evaluator.team, evaluator.journal, fine, 1
    )
    if (
        not smc
        or smc.log_evidence
        < plan.search.get("log_evidence", -math.inf) + outcome.log_ratio - CHECK.beyond_reach
    ):
        return []
    walkers = smc.sample(CHECK_COST.hidden_mass_draws, evaluator.random("hidden"))
    gains = log_density(walkers) - log_density(evaluator.walkers("hidden", given, walkers["position"]))
    if (share := float(np.mean(gains - outcome.log_ratio > CHECK.beyond_reach))) <= CHECK.most_hidden:
        return []
    place = study.parameters.describe(walkers["position"][gains.argmax()])
    statement = (
        f"The step is too coarse for {share:.0%} of the posterior, which the run has missed, as near {place}"
    )
    return [Finding("step", PROBLEM, statement, build(study, given).step_remedy(), {"share": share})]


def _integrator_findings(reweighting: Reweighting) -> list[Finding]:
    """A problem for each cause by which the adaptive integrator often gives up at the edge of the posterior.

    A motion that could not be followed counts as impossible, and would cut the posterior short if it bordered on it.
    """
    study, spec = reweighting.study, reweighting.result.plan.filter
    if not build(study, spec).may_stall:
        return []
    random = reweighting.evaluator.random("unfollowed")
    positions = random.permutation(reweighting.positions)[
        : reweighting.evaluator.affordable(spec, *CHECK_COST.edge_points)
    ]
    values = study.parameters.values(
        positions + (CHECK.edge - 1) * (positions - reweighting.positions.mean(axis=0))
    )
    causes = build(study, spec).batch(values, fresh_seeds(random, len(values)))[1]
    return [
        Finding(
            "step",
            PROBLEM,
            f"At the edge of the posterior {CAUSES[cause]}",
            REMEDIES[cause],
            {"share": share},
        )
        for cause in INTEGRATOR_FAILURES
        if (share := float(np.mean(causes == cause))) > CHECK.most_integrator_failures
    ]
