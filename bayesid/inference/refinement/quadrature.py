"""The care that goes into integrating over each record's own unknowns. It rises until more would change nothing."""

from collections.abc import Callable
from dataclasses import replace

from bayesid.core.findings import PROBLEM, Finding
from bayesid.core.messages import log
from bayesid.inference.refinement.filters import Route, Router
from bayesid.inference.refinement.steps import WANTED, effect_of
from bayesid.inference.steps import STEP_SHIFT, route_with_steps
from bayesid.likelihood.choice import guide_for, is_noisy

MOST_CARE = 1
BUDGET, FEWEST_POINTS, MOST_POINTS = 0.5, 24, 256


def route_with_care(
    router: Router, choose: Callable[[Router], Route] = Router.choose
) -> tuple[Route, list[Finding]]:
    while True:
        route, findings = route_with_steps(router, choose)
        if not router.study.parameters.own or (shift := _effect_of_more_care(router, route)) < WANTED:
            return route, findings
        if router.care == MOST_CARE:
            break
        log.info(
            "Some records' own values are hard to integrate over, so the search begins again with more care"
        )
        router = replace(router, care=router.care + 1)
    own = " and ".join(router.study.parameters.own)
    statement = (
        f"The integrals over each record's {own} did not converge: "
        f"more care moves the posterior by {shift:.2g} sd"
    )
    remedy = "narrow the priors, or give each record a [[data]] table with parameters of its own"
    doubt = Finding("specimens", PROBLEM, statement, remedy, {"shift": shift})
    return route, [*findings, doubt] if shift > STEP_SHIFT else findings


def _effect_of_more_care(router: Router, route: Route) -> float:
    """That brings new sketches, starts from all over the prior, and finer rules."""
    evaluator, settings, purpose = (
        router.evaluator,
        route.sampled.settings,
        f"care at {route.smc.pooled.name}",
    )
    settings = guide_for(router.study.model).stepping_as(settings) if is_noisy(settings) else settings
    careful = settings.but(care=settings.care + 1)
    count = evaluator.affordable(careful, BUDGET, FEWEST_POINTS, MOST_POINTS)
    positions = route.smc.sample(count, evaluator.random(purpose))["position"]
    before, after = (
        evaluator.walkers(purpose, one, positions)["log_likelihood"] for one in (settings, careful)
    )
    return effect_of(positions, before, after, noisy=False).size
