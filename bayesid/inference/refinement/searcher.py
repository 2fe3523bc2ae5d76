"""The refinement loop as `run` and `fit` use it, with draws from the tempered search."""

from dataclasses import dataclass

from bayesid.core.errors import InputError
from bayesid.core.findings import Finding
from bayesid.core.streams import new_seeds
from bayesid.inference.notice import Notice
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.filters import FilterAxis
from bayesid.inference.refinement.loop import PILOT, Route, refine
from bayesid.inference.refinement.quadrature import QuadratureAxis
from bayesid.inference.refinement.steps import GivenStepsAxis, StepsAxis
from bayesid.inference.search.effort import least_cost
from bayesid.inference.search.result import SmcResult
from bayesid.inference.search.searching import carry_over, pilot_smc, search
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec


def choose_route(
    evaluator: Evaluator, notice: Notice, route: Route, filters: FilterAxis | None = None
) -> tuple[Route, SmcResult, list[Finding]]:
    """Search, and refine the likelihood. Returns the route, the last search, and doubts about the errors left.

    `filters` puts its own first candidate in place of the route's filter. Without it, the route's filter stands.
    """
    study = evaluator.study
    notice.before_steps(route.sampled)
    route = route.with_steps_of(build(study, route.sampled).with_steps_chosen())
    steps = StepsAxis(evaluator) if study.model.stepping.automatic else GivenStepsAxis(evaluator)
    axes = [*([filters] if filters else []), steps, QuadratureAxis(evaluator)]
    refined = refine(route, axes, search=Searcher(evaluator, notice))
    return refined.route, refined.draws, refined.findings


@dataclass
class Searcher:
    """Finds posterior draws for the refinement loop, by the SMC samplers of `inference/search`."""

    evaluator: Evaluator
    notice: Notice

    def find(self, route: Route) -> SmcResult | None:
        """Search the prior. Only a surrogate on trial may come to nothing; for any other that is an error."""
        team, journal, spec = self.evaluator.team, self.evaluator.journal, route.sampled
        if not (route.on_trial and route.rounds != PILOT):  # a trial's notice comes before its pilot
            self.notice.before_search(spec, least_cost(self.evaluator.study, spec))
        if route.rounds == PILOT:
            return pilot_smc(team, journal, spec)
        if (smc := search(team, journal, spec, route.rounds, route.known)) or route.on_trial:
            return smc
        raise InputError(self._why_it_fails(spec))

    def follow(self, route: Route, draws: SmcResult) -> SmcResult | None:
        """Carry a search that found one peak over to the route's likelihood."""
        return carry_over(self.evaluator.team, self.evaluator.journal, draws, route.sampled)

    def _why_it_fails(self, spec: Spec) -> str:
        parameters, passes = self.evaluator.study.parameters, build(self.evaluator.study, spec).passes()
        failure = passes(parameters.typical, new_seeds(self.evaluator.random("failure")))
        if not failure.cause:
            return (
                "the likelihood fails nearly everywhere in the prior; "
                "remove or lower any model.dt, or narrow the priors"
            )
        place = parameters.describe(parameters.centres_and_widths[0])
        return f"the likelihood fails all over the prior: at {place}, {passes.explain(failure)}"
