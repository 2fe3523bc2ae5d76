"""The planner, which takes a study to a plan and to chains that are ready to start."""

import math
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, Finding
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.inference.frugal.route import frugal_route
from bayesid.inference.large.route import large_route
from bayesid.inference.moves import tuning_for
from bayesid.inference.notice import NOTICE, SCREENED_SHARE, Notice, Work
from bayesid.inference.optional_terms import adapt_to_terms
from bayesid.inference.plan import Plan
from bayesid.inference.policy import PLAN
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.filters import FilterAxis
from bayesid.inference.refinement.loop import Route
from bayesid.inference.refinement.policy import NOISE
from bayesid.inference.refinement.searcher import choose_route
from bayesid.inference.refinement.trial import importance_mixture
from bayesid.inference.search.result import SmcResult, search_facts, search_findings
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build
from bayesid.samplers.advance import KINDS
from bayesid.samplers.chain import Chain
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import fresh_seeds, new_walkers
from bayesid.study import Study


def make_plan(team: Team, journal: Journal, failed_corrections: int = 0) -> tuple[Plan, list[Chain]]:
    """Search for the posterior, choose the likelihood and the moves, and start the chains.

    `failed_corrections` counts this run's earlier plans whose weights were too uneven, so that it takes another
    route.
    """
    evaluator = Evaluator(team, journal)
    study, notice, filters = evaluator.study, Notice(evaluator), FilterAxis(evaluator, failed_corrections)
    # Only the steps of this first route last: the filter's axis begins from the surrogate.
    route, smc, doubts = find_route(evaluator, notice, Route(first_spec(study)), filters)
    if not failed_corrections:
        route = _importance_if_expensive(evaluator, route, smc)
    mixture, starts = (
        adapt_to_terms(evaluator, route.sampled, smc)
        if study.parameters.optional
        else (smc.pooled.mixture, None)
    )
    tuning, findings = tuning_for(evaluator, route, smc, mixture)
    findings = [*search_findings(study, smc), *doubts, *findings]
    spec, noise = route.sampled, route.noise
    if noise > NOISE.too_noisy:
        statement = (
            f"The log-likelihood is noisy (sd {noise:.2g} with {spec.members} members), so chains may stick"
        )
        remedy = 'raise filter.members, or try filter.kind = "ekf"'
        findings.append(Finding("noise", CAUTION, statement, remedy, {"sd": noise}))
    notice.before(_work(team, route, tuning), smc.best_of(0), _is_foreseeable(study, route, tuning))
    facts = search_facts(study, smc)
    plan = Plan(spec, tuning, noise, tuple(findings), route.correction, failed_corrections, facts)
    plan = replace(
        plan, stepping=build(study, plan.final_filter).stepping, steps=build(study, plan.final_filter).steps
    )
    return plan, _chains(study, route, smc, tuning, starts)


def find_route(
    evaluator: Evaluator, notice: Notice, route: Route, filters: FilterAxis | None = None
) -> tuple[Route, SmcResult, list[Finding]]:
    """The route, the last search and any doubts, in the way that suits the model's size and cost."""
    if evaluator.study.model.program:
        return frugal_route(evaluator, notice, route)
    if evaluator.study.model.is_large:
        return large_route(evaluator, notice, route)
    return choose_route(evaluator, notice, route, filters)


def _importance_if_expensive(evaluator: Evaluator, route: Route, smc: SmcResult) -> Route:
    """The route with importance sampling in place of chains, where those are expensive and the mixture fits well.

    Chains take at least one likelihood for every draw, while weights need only enough for the wanted ESS. This is for
    a likelihood without noise, in a route that has no correction yet.
    """
    study, spec = evaluator.study, route.sampled
    sampler = study.settings.sampler
    cost = sampler.chains * (sampler.warmup + sampler.draws) * build(study, spec).cost()
    is_expensive = (
        cost > (PLAN.expensive_chains_with_specimens if study.parameters.own else PLAN.expensive_chains)
        and sampler.chains * sampler.draws >= PLAN.many_draws
    )
    if not is_expensive or spec.is_noisy or route.correction:
        return route
    mixture = importance_mixture(evaluator, smc, spec)
    return replace(route, correction=spec, mixture=mixture) if mixture else route


def _work(team: Team, route: Route, tuning: Tuning) -> list[Work]:
    """The least work of the chains and of the correction, for the notice."""
    study: Study = team.context
    sampler, work = study.settings.sampler, []
    if not route.mixture:
        walkers = KINDS[tuning.kind].walkers(tuning.mixture.dimension)
        moves, at_once = {  # for a draw; in a batch
            "metropolis": (tuning.thin, min(tuning.group, sampler.chains) * (1 + tuning.extra_moves)),
            "emcee": (walkers, walkers // 2),
            "smc": (len(tuning.moves), walkers),
        }[tuning.kind]
        likelihood, draws = (
            build(study, route.sampled),
            sampler.warmup + sampler.draws * (not sampler.target_ess),
        )
        lanes = math.ceil(at_once / likelihood.batch.width) * likelihood.batch.width  # idle ones take as long
        each = likelihood.cost() * lanes / at_once * (SCREENED_SHARE if tuning.screening else 1)
        groups = math.ceil(sampler.chains / tuning.group)
        work.append(Work(route.sampled, sampler.chains * draws * moves * each, groups))
    if route.correction:
        fewest = min(sampler.chains * sampler.draws, NOTICE.fewest_likelihoods)
        work.append(Work(route.correction, fewest * build(study, route.correction).cost(), team.size))
    return work


def _is_foreseeable(study: Study, route: Route, tuning: Tuning) -> bool:
    """Whether that least work is also about the most: nothing is left that the draws themselves decide."""
    may_adapt = tuning.most_thin > tuning.thin or tuning.screening or "gradient" in tuning.accelerations
    return not (may_adapt or route.correction or study.settings.sampler.target_ess)


def _chains(study: Study, route: Route, smc: SmcResult, tuning: Tuning, starts: Array | None) -> list[Chain]:
    """The new chains. They start at the search's particles, and so at every mode that matters, or else at `starts`."""
    seed, count = study.settings.seed, study.settings.sampler.chains
    random, each = stream(seed, "starts"), KINDS[tuning.kind].walkers(tuning.mixture.dimension)
    positions = smc.starts(count * each, random)
    if starts is not None:
        positions = np.resize(starts, positions.shape)
    if tuning.kind == "emcee":  # its moves stay within the span of the walkers, which must all differ
        positions = positions + 1e-3 * tuning.mixture.least_widths * random.standard_normal(positions.shape)
    walkers = new_walkers(positions, fresh_seeds(random, len(positions), tuning.stretches))
    scales = {**dict.fromkeys(tuning.moves, 0.0), **smc.pooled.schedule.log_scales}
    return [
        Chain(number, stream(seed, "chain", number), walkers[number::count].copy(), log_scales=dict(scales))
        for number in range(count)
    ]
