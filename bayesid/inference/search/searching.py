"""The search as a whole: rounds of independent SMC populations, which are pooled and compared after each round.

A pilot of small populations comes first, and ends the search if all it met was one smooth peak in every
unknown. Otherwise it is discarded. Where any population of a round disagrees with the rest, a round of larger ones
follows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayesid.core.journal import Journal
from bayesid.core.messages import Progress, log
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.inference.posterior import TASK_COST, Posterior
from bayesid.inference.search import effort
from bayesid.inference.search.laplace import (
    catch_up,
    importance_sample,
    laplace_step,
    reweight_or_laplace_step,
)
from bayesid.inference.search.policy import EFFORT, LAPLACE, SMC
from bayesid.inference.search.population import SEARCHING, Population, from_prior, gather, gradient_cost, move
from bayesid.inference.search.provisional import note_provisional
from bayesid.inference.search.result import PILOT_NAME, SmcResult, compare_populations
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.weights import normalised, resampled
from bayesid.study import Study

PIECE = 256  # particles in one task, below which NumPy's overhead outweighs what more ranks gain


def search(
    team: Team,
    journal: Journal,
    spec: Spec,
    rounds: int | None = None,
    known: Sequence[Population] = (),
) -> SmcResult | None:
    """Search the whole prior for the posterior under `spec`. Returns None if the likelihood fails all over the prior.

    Args:
        rounds: The most rounds to run. A later call with more goes on from the journal.
        known: Populations that have reached the posterior by another way, and are pooled with the new ones.
    """
    study: Study = team.context
    pilot = (
        None if study.settings.sampler.particles else pilot_smc(team, journal, spec, known, while_smooth=True)
    )
    if pilot and not pilot.is_pilot:
        return pilot
    size, cost = effort.first_round(study, spec)[0], effort.expected_cost(study, spec)
    populations, smc = list(known), None
    for number, (growth, thoroughness) in enumerate(EFFORT.rounds[:rounds]):
        name = f"search {number} over {spec.key}"
        if smc and (
            smc.unanimous
            or (number > 1 and (smc.has_converged or growth * cost > EFFORT.longest_third_round))
        ):
            break
        if smc and name not in journal.entries:
            log.info("The search's populations disagree, so it goes on with larger ones")
        populations += temper(
            team, journal, name, spec, _new_populations(study, name, spec, growth * size, thoroughness)
        )
        smc = _pooled_result(team, journal, name, populations)
        if (
            smc
            and not smc.unanimous
            and any(later := team.map(catch_up, populations, SEARCHING, shown=False))
        ):
            populations = [new or old for new, old in zip(later, populations, strict=True)]
            smc = _pooled_result(team, journal, f"{name}, caught up", populations)
    return smc


def pilot_smc(
    team: Team, journal: Journal, spec: Spec, known: Sequence[Population] = (), while_smooth: bool = False
) -> SmcResult | None:
    """A pilot search, with populations so small that it costs little even where the likelihood is rugged.

    Returns None if a full search would hardly be larger, or if the likelihood fails all over the prior. With
    `while_smooth` it also gives up as soon as it cannot stand for a full search.
    """
    study, name = team.context, f"{PILOT_NAME} over {spec.key}"
    if not (size := effort.pilot_size(study, spec)):
        return None
    fresh = _new_populations(study, name, spec, size, EFFORT.pilot_thoroughness)
    populations = temper(team, journal, name, spec, fresh, while_smooth)
    if while_smooth and not all(one.is_smooth for one in populations):
        return None
    return _pooled_result(team, journal, name, [*known, *populations])


def carry_over(team: Team, journal: Journal, smc: SmcResult, spec: Spec) -> SmcResult | None:
    """The search's result under a likelihood that differs a little, by a Laplace importance step and no new search.

    Returns None unless `spec` has no noise, and the populations agreed on one peak that is near a Gaussian.
    """
    if spec.is_noisy or not smc.unanimous or smc.labels.any():
        return None
    study, name = team.context, f"{smc.name}, carried over to {spec.key}"

    def stepped() -> Iterator[Population]:
        before = replace(smc.pooled, name=name, spec=spec, stage=0)
        yield laplace_step(study, before, before.mixture) or replace(
            before, log_evidence=-math.inf, final=False
        )

    (pooled,) = temper(team, journal, name, spec, stepped())
    if pooled.extinct:
        return None
    return replace(
        smc,
        pooled=pooled,
        labels=np.zeros(len(pooled.walkers), int),
        log_evidence=pooled.log_evidence,
        evidences=smc.evidences + pooled.log_evidence - smc.log_evidence,
    )


def search_near(
    team: Team, journal: Journal, spec: Spec, mixture: Mixture, is_wide: bool
) -> SmcResult | None:
    """The search's result where a mixture is known to cover the modes, by importance sampling from that.

    A round of the usual search joins in if it `is_wide`, or if the weights are too uneven, as along a bent ridge.
    """
    study, name = team.context, f"importance sampling over {spec.key}"
    size, rows = (
        effort.pooled_size(study, spec, effort.fewest_particles(study), False),
        max(len(one.time) for one in study.records),
    )
    first = replace(from_prior(study, name, spec, size, [rows], 1.0), levels=(0, rows), is_smooth=False)
    drawn = [
        importance_sample(Posterior(study, spec), replace(first, name=f"{name}, {n}"), mixture)
        for n in range(2)
    ]
    populations = [population for population, _ in drawn]
    if is_wide or min(efficiency for _, efficiency in drawn) < LAPLACE.least_efficiency:
        return search(team, journal, spec, 1, populations)
    return _pooled_result(team, journal, name, populations)


def _new_populations(
    study: Study, name: str, spec: Spec, size: int, thoroughness: float
) -> Iterator[Population]:
    """A round's populations at the prior. It is lazy, so that none is drawn if the journal has them."""
    for index, levels in enumerate(effort.first_round(study, spec)[1]):
        yield from_prior(study, f"{name}, {index}", spec, size, levels, thoroughness)


def _pooled_result(
    team: Team, journal: Journal, name: str, populations: Sequence[Population]
) -> SmcResult | None:
    """Pool the populations, mix the pool, and compare them with it. Returns None if all are extinct."""
    if not (alive := [population for population in populations if not population.extinct]):
        return None
    (pooled,) = temper(
        team,
        journal,
        f"{name}, pooled",
        alive[0].spec,
        _pooled_population(team.context, alive, f"{name}, pooled"),
    )
    return compare_populations(team, journal, pooled, populations)


def _pooled_population(study: Study, populations: Sequence[Population], name: str) -> Iterator[Population]:
    """One population resampled from all, yielded lazily for `temper`.

    Each counts by the square root of its evidence times its size, since an estimate of the evidence is rough.
    Independence moves then give the modes their right weights.
    """
    best, random = max(populations, key=lambda one: one.log_evidence), stream(study.settings.seed, name)
    shares = normalised(np.array([one.log_evidence / 2 + math.log(one.size) / 2 for one in populations]))
    weights = np.concatenate(
        [
            np.full(len(one.walkers), share / len(one.walkers))
            for one, share in zip(populations, shares, strict=True)
        ]
    )
    size = max(one.size for one in populations)
    shrinkage = best.walkers["position"].std(axis=0) / study.parameters.centres_and_widths[1]
    is_smooth = all(one.is_smooth for one in populations) and bool(shrinkage.max() < EFFORT.informed)
    if is_smooth:  # a pilot's pool may then serve the chains
        best = replace(
            best, schedule=replace(best.schedule, thoroughness=max(best.schedule.thoroughness, 1.0))
        )
    size = 2 * size if best.is_hasty else effort.pooled_size(study, best.spec, size, is_smooth)
    walkers = np.concatenate([one.walkers for one in populations])[
        resampled(weights, 2 * SMC.kept_states * size, random)
    ]
    yield replace(best, name=name, size=size, walkers=walkers, stage=0, final=True, is_smooth=is_smooth)


def temper(
    team: Team,
    journal: Journal,
    name: str,
    spec: Spec,
    fresh: Iterator[Population],
    while_smooth: bool = False,
) -> list[Population]:
    """Take populations through their stages until all are done, and note them in the journal after each stage.

    They are the journal's under `name`, or else `fresh`. All go in step, so that the ranks always have pieces to
    share. With `while_smooth` it ends early if any is not smooth.
    """
    study: Study = team.context
    populations = [Population.from_tree(tree, spec) for tree in journal.entries.get(name, ())] or list(fresh)
    build(study, spec).compile()
    with Progress(SEARCHING, 1000, _thousandths(populations), is_steady=False) as progress:
        while active := [index for index, population in enumerate(populations) if not population.done]:
            if while_smooth and not all(one.is_smooth for one in populations):
                break
            reweighted = team.map(reweight_or_laplace_step, [populations[index] for index in active])
            note_provisional(journal, reweighted)
            shares = [[] if population.extinct else _pieces(study, population) for population in reweighted]
            pieces = iter(
                team.map(move, [task for share in shares for task in share], SEARCHING, shown=False)
            )
            for index, population, share in zip(active, reweighted, shares, strict=True):
                populations[index] = (
                    gather(study, population, [next(pieces) for _ in share]) if share else population
                )
            journal.note(name, [population.to_tree() for population in populations])
            progress.update(_thousandths(populations))
    return populations


def _thousandths(populations: Sequence[Population]) -> int:
    """The populations' mean progress through the record, for the progress bar."""
    return int(1000 * np.mean([population.rows_in / population.levels[-1] for population in populations]))


def _pieces(study: Study, population: Population) -> list[tuple[Population, int]]:
    """A population's particles cut into tasks for `move`, each a whole number of batches but for the last.

    The cut depends on counted costs and not on the ranks, since each piece has its own random stream.
    """
    spec, walkers = population.spec, population.walkers
    moves = population.schedule.cost(gradient_cost(study, spec)) * len(walkers)
    cost = build(study, spec).cost(population.levels[1] or population.levels[2])
    width = build(study, spec).batch.width
    smallest = min(PIECE, width * math.ceil(TASK_COST / 10 / cost / width))
    count = 2 * math.ceil(min(moves * cost / TASK_COST / 4, len(walkers) / smallest) / 2)
    size = width * math.ceil(len(walkers) / count / width)
    return [
        (replace(population, walkers=walkers[first : first + size]), number)
        for number, first in enumerate(range(0, len(walkers), size))
    ]
