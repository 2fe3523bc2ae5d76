"""The filter's error and the log evidence, by reweighting a run's draws with a better likelihood.

The weight of a draw is the better likelihood over the very estimate that the chain kept for it. That is exact
importance sampling even where both are noisy. The weights are Pareto-smoothed (PSIS), and the Pareto k of their tail
says whether they can be believed.
"""

import math
from typing import Any

import numpy as np

from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.bias import bias_finding
from bayesid.inference.refinement.loop import FixedDraws
from bayesid.inference.refinement.members import unbiased_filter
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.likelihood.choice import bootstrap
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.checks.policy import CHECK, CHECK_COST
from bayesid.results.result import Result
from bayesid.samplers.weights import Reweighted, bridged_evidence


class Reweighting:
    """A thinned set of a run's draws, and what reweighting them has shown so far.

    `log_likelihoods` are the estimates that the run's final filter gave the draws. `details` gathers the figures for
    `check.json`. Once an unbiased filter has weighted the draws, `exact` holds that filter, the log ratio of its
    evidence to the run's, and that ratio's standard error.
    """

    def __init__(self, evaluator: Evaluator, result: Result, draws: int) -> None:
        self.evaluator, self.result, self.study = evaluator, result, result.study
        self.values, self.log_likelihoods = result.thinned(draws)
        self.positions = self.study.parameters.positions(self.values)
        self.log_priors = self.study.parameters.values_and_log_priors(self.positions)[1].sum(axis=1)
        self.details: dict[str, Any] = {}
        self.exact: tuple[Spec, float, float] | None = None

    def shuffled(self, purpose: str) -> FixedDraws:
        """The draws in a random order, for the refinement loop."""
        return FixedDraws("the draws", self.evaluator.random(purpose).permutation(self.positions))

    def filter_error(self) -> Finding:
        """The finding on how far the filter's approximation has moved the posterior.

        Nothing is measured if the run was unbiased, or has corrected itself. Otherwise a particle filter, bootstrap
        or guided, reweights the draws. If neither is quiet enough, the bias is measured on simulated records.
        """
        plan = self.result.plan
        used = plan.filter.but(response_emulator=None).describe()
        if plan.correction and plan.correction.is_noisy:
            self.details["filter_error"] = self.result.stored.facts["correction"]
            return Finding("filter", PASSED, f"None is left: {self.result.correction_remark()}")
        if self.study.model.program and self.study.model.deterministic:
            return Finding("filter", PASSED, "There is none: a solver's response needs no filter")
        if not build(self.study, plan.filter).has_filter_error:
            return Finding("filter", PASSED, f"There is none: the run used {used}, which is unbiased here")
        particles = bootstrap(self.study, plan.filter, plain=True)
        if not (exact := unbiased_filter(self.evaluator, self.shuffled("check"), particles)):
            return bias_finding(
                self.evaluator, plan.filter, self.positions, self.log_priors + self.log_likelihoods
            )
        outcome, better = self.reweight("filter_error", exact.spec), exact.spec.describe()
        remedy = (
            'set filter.kind = "pf"' if exact.spec.has_filter_of(particles) else 'set filter.kind = "auto"'
        )
        if not outcome.reliable:
            statement = (
                f"The exact answer, by {better}, differs so much from that of {used} that "
                f"{describe_uneven_weights(outcome)}"
            )
            return Finding("filter", PROBLEM, statement, remedy, {"pareto_k": outcome.pareto_k})
        self.exact = exact.spec, outcome.log_ratio, outcome.error
        return self.shift_finding(
            "filter", _filter_error_level(outcome), f"Correcting {used} by {better}", remedy
        )

    def reweight(self, name: str, spec: Spec) -> Reweighted:
        """Reweight the draws by the likelihood `spec`, and keep the figures as `details[name]`.

        Where the likelihood is expensive, a few draws come first, and are enough if their weights are nearly even.
        """
        total, is_rare = len(self.values), self.study.parameters.rare_terms(self.values)
        first_look = self.evaluator.affordable(
            spec, CHECK_COST.first_look_seconds, CHECK_COST.fewest_first_look, total
        )
        for count in (first_look, total):
            some = np.linspace(0, total - 1, min(count, total)).astype(int)
            found = self.evaluator.log_likelihoods(f"{name} of {len(some)}", spec, self.positions[some])
            outcome = Reweighted.of(self.values[some], found - self.log_likelihoods[some], is_rare)
            if outcome.error < CHECK.precise_shift:
                break
        rows = {
            name: {"mean": own["mean"] + row["shift"] * own["sd"], "sd": own["sd"] * row["sd_ratio"], **row}
            for (name, own), row in zip(self.result.parameters.items(), outcome.rows(), strict=False)
        }
        self.details[name] = {**outcome.facts(), "parameters": rows if outcome.reliable else {}}
        return outcome

    def shift_finding(self, kind: str, level: str, change: str, remedy: str) -> Finding:
        """A finding that names the parameter which `change` moves most, and lists the corrected means and sds.

        `kind` is "filter" or "step", and `reweight` must have left reliable figures under `<kind>_error`.
        """
        rows = self.details[f"{kind}_error"]["parameters"]
        name = max(rows, key=lambda name: abs(rows[name]["shift"]))
        widened = max(rows, key=lambda name: abs(math.log(rows[name]["sd_ratio"])))
        shift, ratio = abs(rows[name]["shift"]), rows[widened]["sd_ratio"]
        width = f" and makes the sd of {widened} {ratio:.2f} times as large" * (
            abs(math.log(ratio)) > CHECK.notable_widening
        )
        corrected = ", ".join(f"{name} = {row['mean']:.4g} ± {row['sd']:.2g}" for name, row in rows.items())
        statement = f"{change} moves {name} by {shift:.2f} sd{width} (corrected: {corrected})"
        return Finding(kind, level, statement, remedy, {"parameter": name, "shift": shift})


def _filter_error_level(outcome: Reweighted) -> str:
    """The level of a filter's error, from the largest shift and change of width, allowing for Monte Carlo error."""
    shift, slack = np.abs(outcome.shifts).max(), CHECK.filter_margin / math.sqrt(outcome.effective_draws)
    widened = np.abs(np.log(outcome.sd_ratios)).max() > math.log(ACCURACY.width_ratio) + slack
    if widened or shift > ACCURACY.filter_shift + slack:
        return PROBLEM
    return CAUTION if shift > ACCURACY.notable_filter_shift + slack else PASSED


def describe_uneven_weights(outcome: Reweighted) -> str:
    """The clause of a finding that says the weights failed the PSIS test."""
    return (
        f"the weights are too uneven to tell how far the answer moves (Pareto k {outcome.pareto_k:.2g}, "
        f"{outcome.effective_draws:.0f} effective draws)"
    )


def log_evidence(reweighting: Reweighting) -> tuple[dict[str, Any], list[Finding]]:
    """The log evidence, log p(data | model), as facts for the verdict, with a caution if it is imprecise.

    It comes from bridge sampling (Meng and Wong 1996) between the draws and the search's mixture, for the filter
    whose posterior the draws have. Any weights from an unbiased filter then correct it, so `filter_error` must come
    first.
    """
    evaluator, plan, positions = reweighting.evaluator, reweighting.result.plan, reweighting.positions
    mixture = plan.tuning.mixture
    spec = plan.final_filter
    at_draws = reweighting.log_priors + reweighting.log_likelihoods
    fewest = CHECK_COST.fewest_evidence_points
    count = evaluator.affordable(spec, CHECK_COST.evidence_seconds, fewest, max(len(positions), fewest))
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
    return facts, [] if error < CHECK.rough_evidence else [doubt]
