"""The choice of the chains' moves, of how they share batches of likelihoods, and of their thinning.

The outcome is the first `Tuning`, which the warm-up then adapts. A likelihood may evaluate several positions at once,
one in each *lane*. Independence moves can fill spare lanes, since their proposals do not depend on where the chain
is.
"""

import math
from dataclasses import replace

import numpy as np

from bayesid.core.findings import CAUTION, Finding
from bayesid.inference.policy import PLAN
from bayesid.inference.posterior import TASK_COST, Evaluator
from bayesid.inference.refinement.loop import Route
from bayesid.inference.refinement.members import noise_between
from bayesid.inference.refinement.policy import COST
from bayesid.inference.search.policy import SMC
from bayesid.inference.search.result import SmcResult
from bayesid.inference.search.ridges import ridge_coordinates_of
from bayesid.likelihood.choice import surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import Move
from bayesid.samplers.spike_slab import TermMixture
from bayesid.samplers.tuning import WARM_UP, Tuning
from bayesid.samplers.walkers import fresh_seeds
from bayesid.study import Study

ROUND_COST = 4e-4  # counted seconds of NumPy's overhead, whatever the batch


def tuning_for(
    evaluator: Evaluator, route: Route, smc: SmcResult, mixture: Mixture
) -> tuple[Tuning, list[Finding]]:
    """The chains' first tuning, and a caution if an acceleration that the study asks for cannot be used.

    Metropolis chains get the study's `sampler.accelerations`. Automatic ones are independence and local moves, with
    delayed acceptance, correlated pseudo-marginal moves and HMC where they pay.
    """
    study, pooled = evaluator.study, smc.pooled
    sampler, spec, noise = study.settings.sampler, route.sampled, route.noise
    if route.mixture:
        return Tuning(route.mixture, "importance", ()), []
    if sampler.kind != "metropolis":
        return Tuning(
            pooled.mixture, sampler.kind, pooled.schedule.moves if sampler.kind == "smc" else ()
        ), []
    wanted: set[str] = set() if sampler.accelerations == "auto" else set(sampler.accelerations)
    if sampler.has_automatic_moves:
        wanted = {
            "jumps",
            "local",
            *["screening"] * (route.surrogate_tracks and _surrogate_is_cheap(study, spec)),
        }
        # Beside a solver's runs HMC costs nothing, and it frees a chain from a long tail that the mixture lacks.
        if (
            spec.response_emulator
            and study.model.deterministic
            and mixture.dimension >= SMC.hmc_from_unknowns
        ):
            wanted.add("gradient")
    findings = []
    if "screening" in wanted and not route.surrogate_tracks:  # it would reject the good proposals
        statement = "Screening is off, since the EKF does not track this record"
        findings.append(Finding("screening", CAUTION, statement, "remove it from sampler.accelerations"))
    stretches = min(PLAN.stretches, *(len(record.time) for record in study.records)) if spec.is_noisy else 1
    if stretches > 1 and (
        "correlation" in wanted or (sampler.has_automatic_moves and noise > PLAN.correlation_from_noise)
    ):
        remaining = _correlated_noise(evaluator, route, smc, stretches)
        if "correlation" in wanted or remaining < PLAN.correlation_remaining_noise * noise:
            wanted, noise = wanted | {"correlation"}, remaining
    has_terms = bool(study.parameters.optional)
    ridge_coordinates = (
        ridge_coordinates_of(study.parameters, smc.heaviest) if "local" in wanted and not has_terms else None
    )
    local = [Move.PCN, *[Move.RIDGE_WALK] * 3 * bool(ridge_coordinates)] * ("local" in wanted)
    first = (
        [Move.BIRTH_OR_DEATH] * 2
        if has_terms
        else [Move.UNIFORM_WALK if sampler.proposal == "uniform" else Move.RANDOM_WALK]
    )
    tuning = Tuning(
        mixture,
        moves=(*first, *local),
        ridge_coordinates=ridge_coordinates,
        attainable=max(math.erfc(noise / 2), 0.05),
        independence_share=WARM_UP.first_independence_share * ("jumps" in wanted),
        screening="screening" in wanted and route.surrogate_tracks and spec.is_noisy,
        stretches=stretches if "correlation" in wanted else 1,
        # A mixture from another filter's posterior must give way to the chains' own draws.
        ess=SMC.kept_states * SMC.ess_per_state * pooled.size if spec.has_filter_of(pooled.spec) else 0.0,
    )
    if has_terms and tuning.stretches == 1 and not tuning.screening:
        tuning = _batched_for_terms(study, spec, tuning)
    elif build(study, spec).batch.width > 1:
        tuning = _batched_for_lanes(study, route, smc, tuning)
    elif build(study, spec).cost() < TASK_COST and not tuning.screening and tuning.stretches == 1:
        tuning = replace(tuning, later_extra_moves=PLAN.later_extra_moves)
    return tuning.with_hmc() if "gradient" in wanted and not spec.is_noisy else tuning, findings


def _surrogate_is_cheap(study: Study, spec: Spec) -> bool:
    """Whether a noisy likelihood costs so much more than its surrogate that delayed acceptance pays.

    That screens one proposal at a time, and so pays for all of the surrogate's lanes.
    """
    cheap = surrogate(study, spec)
    return (
        spec.is_noisy
        and build(study, spec).cost()
        > PLAN.screening_gain * build(study, cheap).cost() * build(study, cheap).batch.width
    )


def _batched_for_terms(study: Study, spec: Spec, tuning: Tuning) -> Tuning:
    """The tuning with its batches and thinning set for a model with optional terms.

    They follow from costs alone, since the search has not tried independence moves between equations. Such a move
    also has more overhead than others.
    """
    cost = build(study, spec).cost() + _proposal_cost(tuning)
    width = build(study, spec).batch.width
    overhead = 8 * ROUND_COST
    group = min(PLAN.group // 2, study.settings.sampler.chains) if cost < overhead or width > 1 else 1
    per_round = max(
        _power_of_two(np.clip(overhead / cost / group, 1, PLAN.most_per_round)),
        _power_of_two(width / group),
        2,
    )
    most = max(_power_of_two(max(PLAN.most_draw_cost, PLAN.most_draw_likelihoods * cost) / cost), per_round)
    thin = min(max(_power_of_two(2 * PLAN.cheap_draw / cost), 2), per_round)
    return replace(
        tuning,
        group=group,
        independence_share=0.0,
        extra_moves=per_round - 1,
        thin=thin,
        least_thin=thin,
        most_thin=most,
    )


def _batched_for_lanes(study: Study, route: Route, smc: SmcResult, tuning: Tuning) -> Tuning:
    """The tuning with its batches and thinning set for a likelihood with several lanes.

    Chains share a batch, and independence moves fill the rest of it. A cheap likelihood gets as many of those as cost
    no more than the round's overhead. With an expensive one whose independence moves work, each chain fills the lanes
    alone, and so can have a rank to itself.
    """
    sampler, spec, schedule = study.settings.sampler, route.sampled, smc.pooled.schedule
    cost, batch = build(study, spec).cost() + _proposal_cost(tuning), build(study, spec).batch
    if not tuning.independence_share:
        return replace(tuning, group=PLAN.group)
    is_expensive = cost * batch.width > 2 * ROUND_COST
    group = (
        1
        if is_expensive and schedule.acceptance[Move.INDEPENDENCE] > PLAN.good_independence_acceptance
        else min(PLAN.group, sampler.chains)
    )
    per_round = _power_of_two(np.clip(max(ROUND_COST / cost, batch.width) / group, 2, PLAN.most_per_round))
    tuning = replace(tuning, group=group, independence_share=0.0, extra_moves=per_round - 1)
    if not sampler.has_automatic_moves:
        return tuning
    each = move_cost(study, route, smc, tuning)
    most = _power_of_two(max(PLAN.most_draw_cost, PLAN.most_draw_likelihoods * cost) / each)
    thin = _power_of_two(
        min(
            PLAN.accepted_per_draw / max(schedule.acceptance[Move.INDEPENDENCE], 1e-3), PLAN.cheap_draw / each
        )
    )
    if tuning.mixture.dimension < SMC.hmc_from_unknowns:
        # A short warm-up may never visit the places where a chain would stick.
        holding_time = math.exp(min(np.quantile(smc.pooled.excess_log_weights, 1 - PLAN.sticky_share), 10))
        thin = max(thin, min(_power_of_two(holding_time), _power_of_two(most / 3)))
    thin = thin if is_expensive else max(thin, per_round // 8)
    if smc.pooled.is_smooth and schedule.acceptance[Move.INDEPENDENCE] > PLAN.high_independence_acceptance:
        thin = 1
    tuning = replace(tuning, thin=thin, least_thin=thin, most_thin=max(most, per_round))
    if tuning.mixture.dimension < SMC.hmc_from_unknowns:
        return tuning
    with_hmc = tuning.with_hmc()
    return replace(
        tuning, hmc_from=_power_of_two(with_hmc.thin * move_cost(study, route, smc, with_hmc) / each)
    )


def move_cost(study: Study, route: Route, smc: SmcResult, tuning: Tuning) -> float:
    """The mean counted seconds of one move of one chain, with its share of the round's overhead and of HMC."""
    spec, hmc_share = route.sampled, tuning.moves.count(Move.HMC) / max(len(tuning.moves), 1)
    cost = build(study, spec).cost() + _proposal_cost(tuning)
    gradient_cost = build(study, spec).batch.gradient_cost
    overhead = ROUND_COST / min(tuning.group, study.settings.sampler.chains)
    hmc = smc.pooled.schedule.hmc_cost(gradient_cost) * (cost + overhead / 3 / gradient_cost)
    return cost + (overhead + hmc_share * hmc) / (1 + tuning.extra_moves)


def _proposal_cost(tuning: Tuning) -> float:
    """The counted seconds to draw a point from the mixture, and to find its densities."""
    d = tuning.mixture.dimension
    if isinstance(tuning.mixture, TermMixture):
        return 2e-6 + len(tuning.mixture.weights) * (1e-6 + 2e-8 * len(tuning.mixture.terms) ** 2)
    return 5e-7 + 1.5e-7 * d + len(tuning.mixture.weights) * (1.5e-8 + 3e-10 * d * d)


def _power_of_two(value: float) -> int:
    """The largest power of two that is no more than `value`, and at least one."""
    return 2 ** max(math.floor(math.log2(value)), 0)


def _correlated_noise(evaluator: Evaluator, route: Route, smc: SmcResult, stretches: int) -> float:
    """The log-likelihood's effective sd under correlated pseudo-marginal moves.

    It is measured from pairs of estimates at one position, whose seeds differ in one stretch of the record.
    """
    purpose, spec = f"correlation at {smc.name}", route.sampled
    random, count = evaluator.random(purpose), COST.noise.most
    points = smc.positions(2 * count, random).reshape(2, 1, count, -1).repeat(2, axis=1)
    seeds = np.tile(fresh_seeds(random, 2 * count, stretches), (2, 1, 1))
    seeds[1, np.arange(2 * count), np.arange(2 * count) % stretches] = fresh_seeds(random, 2 * count)[:, 0]
    found = evaluator.walkers(purpose, spec, points.reshape(4 * count, -1), seeds.reshape(-1, stretches))[
        "log_likelihood"
    ]
    before, after = found.reshape(2, 2, count)
    with np.errstate(invalid="ignore"):
        return noise_between(*(after - before)) / math.sqrt(2)
