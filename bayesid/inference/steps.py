"""The steps of a run: automatic ones are halved until they have converged, and given ones get a first look."""

import math
from collections.abc import Callable
from dataclasses import replace

from bayesid.core.findings import CAUTION, PROBLEM, Finding
from bayesid.core.messages import log
from bayesid.core.settings import FilterSettings
from bayesid.inference.measuring import Evaluator
from bayesid.inference.refinement.filters import Route, Router
from bayesid.inference.refinement.steps import (
    WANTED,
    Converged,
    converge,
    effect_of,
    guide_can_judge,
    steps_matter,
)
from bayesid.inference.search.result import SmcResult
from bayesid.inference.search.searching import carry_over
from bayesid.likelihood.choice import is_noisy
from bayesid.model.delays import senses_a_delayed_jump
from bayesid.samplers.walkers import log_density
from bayesid.study import Study

STEP_SHIFT = 0.3  # in posterior sds: steps that move the answer further are not trusted
MISLEADING = 0.7  # a search over steps that move it this far is made again
NEARBY = 10.0  # unless it found one peak, and that moves no further than this
SEARCHES = 4
POINTS = 2048


def step_remedy(study: Study) -> str:
    stepping = study.model.stepping
    if not stepping.automatic:
        return "remove model.dt and model.scheme, so that they are chosen, or lower model.dt"
    if stepping.scheme:
        return "remove model.scheme, so that it is chosen"
    return "smooth what jumps in the equations, as by tanh in place of sign, or choose fewer data.rows"


def route_with_steps(
    router: Router, choose: Callable[[Router], Route] = Router.choose
) -> tuple[Route, list[Finding]]:
    evaluator, study, doubts = router.evaluator, router.study, []
    for searches in range(1, SEARCHES + 1):
        route = choose(router)
        if not study.model.stepping.automatic:
            return route, given_step_findings(evaluator, route.smc)
        judge = route.sampled.settings
        if route.correction and not guide_can_judge(study, route.correction):
            judge = route.correction
        outcome = converged_at(evaluator, route.smc, judge)
        sampled = route.sampled.settings.stepping_as(outcome.settings)
        if outcome.moved < MISLEADING or outcome.left > STEP_SHIFT:  # no search would mend the latter
            break
        if outcome.moved < NEARBY and (
            smc := carry_over(evaluator.team, evaluator.journal, route.smc, sampled)
        ):
            route = replace(route, smc=smc)
            break
        if searches == SEARCHES:
            statement = (
                f"After {searches} searches, finer steps still moved the posterior by {outcome.moved:.2g} sd, "
                "so the last may have missed its peak"
            )
            doubts.append(Finding("search", PROBLEM, statement, step_remedy(study), {"shift": outcome.moved}))
            break
        log.info("Finer steps move the posterior, so the search begins again with them")
        router = replace(router, halvings=sampled.halvings)
    route = replace(
        route,
        sampled=route.sampled._replace(settings=sampled),
        correction=route.correction and route.correction.stepping_as(sampled),
    )
    return route, [*unconverged_findings(study, outcome), *doubts]


def converged_at(evaluator: Evaluator, smc: SmcResult, settings: FilterSettings) -> Converged:
    if not steps_matter(evaluator.study, settings):
        return Converged(settings, 0.0, 0.0)
    place = smc.pooled.name
    return converge(
        evaluator, place, smc.sample(POINTS, evaluator.random(f"steps at {place}"))["position"], settings
    )


def unconverged_findings(study: Study, outcome: Converged) -> list[Finding]:
    if outcome.left <= WANTED:
        return []
    if senses_a_delayed_jump(study.time_grids(outcome.settings)[0].model):
        statement = "A sensor reads a jump late, and here the delay's approximation rings around it"
        remedy = "in place of delay(), shift the column's times by the lag, as with data.offset"
        return [Finding("step", PROBLEM, statement, remedy)]
    if not outcome.tested:
        statement = "The steps could not be tested: finer ones would be too many, or lost in rounding"
        return [Finding("step", PROBLEM, statement, "choose fewer data.rows")]
    statement = "The steps did not converge: " + (
        "halving them changes where the likelihood fails"
        if outcome.left == math.inf
        else f"finer ones may still move the posterior by {outcome.left:.2g} sd"
    )
    level = PROBLEM if outcome.left > STEP_SHIFT else CAUTION
    return [Finding("step", level, statement, step_remedy(study), {"shift": outcome.left})]


def given_step_findings(evaluator: Evaluator, smc: SmcResult) -> list[Finding]:
    """One halving, which costs little. Only `check` goes on to steps that have converged."""
    study, settings, purpose = evaluator.study, smc.pooled.settings, f"half steps at {smc.pooled.name}"
    if not steps_matter(study, settings):
        return []
    walkers = smc.sample(evaluator.affordable(settings, 0.2, 64, 512), evaluator.random(purpose))
    finer = evaluator.walkers(purpose, settings.but(halvings=1), walkers["position"])
    shift, error = effect_of(
        walkers["position"], log_density(walkers), log_density(finer), noisy=True, evidence=False
    )
    if shift == math.inf:
        return [Finding("step", PROBLEM, "Halving the step makes the likelihood fail", step_remedy(study))]
    if not shift - (3 if is_noisy(settings) else 1) * error > STEP_SHIFT:
        return []
    statement = f"Halving the step moves the posterior by about {shift:.2g} sd"
    return [Finding("step", PROBLEM, statement, step_remedy(study), {"shift": shift})]
