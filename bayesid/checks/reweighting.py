"""The errors of the filter and of the step, by reweighting the draws with a better likelihood.

The weight of a draw is the better likelihood over the very estimate that the chain kept for it.
That is exact importance sampling even where both are noisy.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.diagnostics import smoothed_weights
from bayesid.filters.choice import describe, is_noisy
from bayesid.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.parallel.team import Team
from bayesid.pilot.members import choose_members
from bayesid.pilot.plan import POINTS, STEP_SHIFT, step_matters, step_remedy
from bayesid.posterior import log_likelihoods
from bayesid.results.result import Result
from bayesid.settings import FilterSettings

PARETO_LIMIT = 0.7
FEWEST_EFFECTIVE_SHARE = 0.05
FILTER_SHIFT, NOTABLE_SHIFT = 0.5, 0.3  # in posterior sds
WIDTH_RATIO = 1.4
USABLE_NOISE = 1.2  # sd of a log-likelihood that is to give weights


@dataclass
class Reweighted:
    parameters: dict[str, dict[str, float]]  # mean, sd, and the mean's shift in sds
    pareto_k: float
    effective_draws: float
    reliable: bool

    @property
    def worst(self) -> tuple[str, float]:
        name = max(self.parameters, key=lambda name: abs(self.parameters[name]["shift"]))
        return name, abs(self.parameters[name]["shift"])

    def exceeds(self, shift: float) -> bool:
        """Whether the mean moves, or the sd changes, by more than chance can explain."""
        slack = 2 / np.sqrt(self.effective_draws)
        widths = [abs(np.log(row["sd_ratio"])) for row in self.parameters.values()]
        return bool(self.worst[1] > shift + slack or max(widths) > np.log(WIDTH_RATIO) + slack)

    def __str__(self) -> str:
        corrected = ", ".join(
            f"{name} = {row['mean']:.4g} ± {row['sd']:.2g}" for name, row in self.parameters.items()
        )
        return "moves {} by {:.2f} sd".format(*self.worst) + f" (corrected: {corrected})"


class Reweighting:
    def __init__(self, team: Team, result: Result, draws: int, random: np.random.Generator) -> None:
        self.team, self.result, self.random, self.study = team, result, random, result.study
        self.values, self.log_likelihoods = result.thinned(draws)
        self.positions = self.study.parameters.positions(self.values)
        self.details: dict[str, Any] = {}

    def estimates(self, settings: FilterSettings, positions: Array, halved: bool = False) -> Array:
        return log_likelihoods(
            self.team, settings, positions, self.random, f"running {describe(settings)}", halved
        )

    def unbiased_filter(self) -> FilterSettings | None:
        """An exact likelihood, if one can be afforded."""
        used = self.result.plan.filter
        if used.kind == "pf" or (not is_noisy(used) and self.study.model.linear_gaussian):
            return used
        points = self.positions[:: max(1, len(self.positions) // POINTS)]
        particles = self.study.settled_filter(
            kind="pf", members="auto", threshold=0.5, resampling="systematic"
        )
        settings, noise = choose_members(self.study, particles, lambda trial: self.estimates(trial, points))
        return settings if noise < USABLE_NOISE else None

    def filter_error(self, exact: FilterSettings | None) -> Finding:
        used, topic = describe(self.result.plan.filter), "filter error"
        if exact == self.result.plan.filter:
            return Finding(topic, PASSED, f"There is none: the run used {used}, which is unbiased here")
        if exact is None:
            return Finding(
                topic,
                CAUTION,
                f"The error of {used} could not be measured, because no affordable particle filter is quiet "
                "enough on this record; to test it, check a run on fewer data.rows",
            )
        outcome, remedy = self._reweight("filter_error", exact), 'set filter.kind = "pf"'
        if not outcome.reliable:
            return Finding(
                topic,
                PROBLEM,
                f"The exact particle filter differs so much from {used} that {_uneven(outcome)}; {remedy}",
            )
        return _judged(
            topic, f"Correcting {used} by the exact particle filter {outcome}", outcome, FILTER_SHIFT, remedy
        )

    def step_error(self) -> Finding:
        topic, remedy = "step error", step_remedy(self.study)
        if not step_matters(self.study):
            own = "its own stepper, which only you can refine" if self.study.model.python else "no drift"
            return Finding(topic, PASSED, f"Not tested: the model has {own}")
        outcome = self._reweight("step_error", self.result.plan.filter, halved=True)
        if not outcome.reliable and self.result.plan.noise > USABLE_NOISE:
            return Finding(
                topic, CAUTION, "The likelihood is too noisy to test the step; raise filter.members"
            )
        if not outcome.reliable:
            return Finding(
                topic,
                PROBLEM,
                f"Halving the step changes the likelihood so much that {_uneven(outcome)}; {remedy}",
            )
        return _judged(topic, f"Halving the step {outcome}", outcome, STEP_SHIFT, remedy)

    def _reweight(self, name: str, settings: FilterSettings, halved: bool = False) -> Reweighted:
        weights, shape = smoothed_weights(
            self.estimates(settings, self.positions, halved) - self.log_likelihoods
        )
        before, spread = self.values.mean(axis=0), self.values.std(axis=0) + 1e-300
        after = weights @ self.values
        widths = np.sqrt(weights @ (self.values - after) ** 2) + 1e-300
        rows = {
            name: {
                "mean": float(own["mean"] + after[i] - before[i]),  # the whole run's mean is the more precise
                "sd": float(own["sd"] * widths[i] / spread[i]),
                "shift": float((after[i] - before[i]) / spread[i]),
                "sd_ratio": float(widths[i] / spread[i]),
            }
            for i, (name, own) in enumerate(self.result.parameters.items())
        }
        effective = float(1 / (weights @ weights))
        even = effective > 0.5 * len(weights)  # then a fitted tail describes nothing but rounding
        outcome = Reweighted(
            rows,
            shape,
            effective,
            even or (shape < PARETO_LIMIT and effective > FEWEST_EFFECTIVE_SHARE * len(weights)),
        )
        self.details[name] = {**vars(outcome), "parameters": rows if outcome.reliable else {}}
        return outcome


def _uneven(outcome: Reweighted) -> str:
    return (
        f"the weights are too uneven to tell how far the answer moves (Pareto k {outcome.pareto_k:.2g}, "
        f"{outcome.effective_draws:.0f} effective draws)"
    )


def _judged(topic: str, text: str, outcome: Reweighted, limit: float, remedy: str) -> Finding:
    level = PROBLEM if outcome.exceeds(limit) else CAUTION if outcome.exceeds(NOTABLE_SHIFT) else PASSED
    return Finding(topic, level, text if level == PASSED else f"{text}; {remedy}")
