"""A run from its start or its checkpoint to its last draw: plan, sample, correct."""

from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import Stopped
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.inference.plan import Plan
from bayesid.inference.planner import make_plan
from bayesid.inference.posterior import TASK_COST, Evaluator
from bayesid.inference.run.checkpoints import CheckpointManager
from bayesid.inference.run.correction import Corrected, correct
from bayesid.inference.run.rounds import Rounds
from bayesid.inference.run.state import RunState
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.advance import grouped_by_particle
from bayesid.samplers.convergence import CONVERGENCE
from bayesid.samplers.diagnostics import effective_draws, r_hat
from bayesid.study import Study

FAILED = "failed corrections"  # the journal's entry that counts them


@dataclass
class Sampled:
    """The outcome of a run: its last state, and the draws after the warm-up and any correction."""

    state: RunState
    draws: Array  # chains × draws
    correction: Corrected | None = None
    own: Array | None = None  # chains × draws × records × their own unknowns


def sample(study: Study, manager: CheckpointManager) -> Sampled:
    """Plan, sample and correct, from wherever the manager's state and journal have got to.

    If the correction's weights fail their test, the chains are discarded and the run plans again. It may save and
    raise `Stopped` at any stage.
    """
    with Team(study, study.settings.run.workers) as team:
        if manager.state:
            sampler = study.settings.sampler
            total = sampler.warmup + sampler.draws
            log.info("Resuming at iteration %d of %d", min(manager.state.reached, total), total)
        elif manager.journal.entries:
            log.info("Resuming the search")
        try:
            while (sampled := _by_one_plan(team, manager)).correction and not sampled.correction.passed:
                log.info(
                    "The weights of the correction are too uneven, so the run takes a more expensive route"
                )
                manager.journal.entries[FAILED] = sampled.state.plan.failed_corrections + 1
                manager.discard_chains()
            if study.parameters.own:
                values = study.parameters.values(sampled.draws["position"])
                sampled.own = draw_own(team, sampled.state.plan.final_filter, values)
        except Stopped:
            manager.save()
            raise
    sampled.state.seconds = manager.seconds
    return sampled


def _by_one_plan(team: Team, manager: CheckpointManager) -> Sampled:
    """Make a plan unless the manager has one, sample by it, and correct the draws if it says so."""
    study: Study = team.context
    if not manager.state:
        manager.state = RunState(*make_plan(team, manager.journal, manager.journal.entries.get(FAILED, 0)))
        manager.save()
    state, sampler = manager.state, study.settings.sampler
    build(study, state.plan.filter).compile()
    _announce(state.plan, team.size)

    def uncorrected(count: int) -> Sampled:
        draws = state.history()[:, sampler.warmup : sampler.warmup + count]
        return Sampled(state, grouped_by_particle(draws, state.plan.tuning.kind, sampler.warmup))

    def finished(count: int) -> Sampled:
        sampled, plan = uncorrected(count), state.plan
        if not plan.correction:
            return sampled
        corrected = correct(
            Evaluator(team, manager.journal), plan.correction, sampled.draws, plan.failed_corrections
        )
        return Sampled(state, corrected.draws, corrected)

    def converged(count: int) -> bool:
        stages = (
            study.parameters.values(stage(count).draws["position"]) for stage in (uncorrected, finished)
        )
        return all(has_converged(study, values) for values in stages)

    return finished(Rounds(team, state, manager, converged).run())


def _announce(plan: Plan, processes: int) -> None:
    """Tell the user how the run will sample, and the plan's findings."""
    noise = f" (log-likelihood sd {plan.noise:.2g})" if plan.noise else ""
    helped = f", with {' and '.join(plan.tuning.accelerations)}" if plan.tuning.accelerations else ""
    corrected = f", to be corrected by {plan.correction.describe()}" if plan.correction else ""
    if plan.tuning.kind == "importance":
        log.info("Importance sampling over %s%s; processes: %d", plan.filter.describe(), noise, processes)
    else:
        log.info(
            "Sampling over %s%s%s%s; processes: %d",
            plan.filter.describe(),
            noise,
            helped,
            corrected,
            processes,
        )
    if plan.stepping and plan.stepping.automatic and not plan.filter.response_emulator:
        log.info("Integrating by %s", plan.describe_steps())
    for finding in plan.findings:
        log.warning("%s", finding.warning)


def has_converged(study: Study, values: Array) -> bool:
    """Whether every unknown has the study's `target_ess` and a small R-hat. It is false without a target.

    `values` is chains × draws × shared unknowns. Rare terms are left out.
    """
    wanted = study.settings.sampler.target_ess
    columns = np.moveaxis(study.parameters.without_rare_terms(values), 2, 0)
    return wanted is not None and all(
        effective_draws(one) >= wanted and r_hat(one) < CONVERGENCE.r_hat_limit
        for one in columns
        if one.any()
    )


def draw_own(team: Team, spec: Spec, values: Array) -> Array:
    """Draw each record's own unknowns, given each draw of the shared ones.

    `values` is … × shared unknowns, and the result is … × records × own ones. Copies that stand side by side share
    their work.
    """
    study: Study = team.context
    flat = values.reshape(-1, values.shape[-1])
    firsts = np.flatnonzero(np.diff(flat, axis=0, prepend=np.nan).any(axis=1))
    copies, width = np.diff(firsts, append=len(flat)), build(study, spec).batch.width
    size = width * int(np.ceil(10 * TASK_COST / build(study, spec).cost() / width))
    tasks = [(spec, flat[firsts[n : n + size]], copies[n : n + size], n) for n in range(0, len(firsts), size)]
    own = np.concatenate(team.map(_draw, tasks, "drawing each record's values"))
    return own.reshape(*values.shape[:-1], *own.shape[1:])


def _draw(study: Study, task: tuple[Spec, Array, Array, int]) -> Array:
    spec, values, copies, number = task
    return build(study, spec).draw_own(values, copies, stream(study.settings.seed, "own values", number))
