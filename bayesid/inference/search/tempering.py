"""Taking populations through their stages, over a team."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayesid.core.journal import Journal
from bayesid.core.messages import Progress
from bayesid.core.parallel.team import Team
from bayesid.inference.posterior import TASK_COST
from bayesid.inference.search.laplace_step import reweight_or_laplace_step
from bayesid.inference.search.population import (
    Population,
    gathered,
    gradient_cost,
    move,
)
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.study import Study

LABEL = "searching"
PIECE = 256  # particles, below which NumPy's overhead outweighs what more ranks gain


def temper(
    team: Team, journal: Journal, name: str, spec: Spec, fresh: Iterator[Population]
) -> list[Population]:
    """All go through their stages together, so that the ranks always have pieces to share."""
    study: Study = team.context
    populations = [Population.from_tree(tree, spec) for tree in journal.entries.get(name, ())] or list(fresh)
    build(study, spec).compile()
    with Progress(LABEL, 1000, _thousandths(populations)) as progress:
        while active := [index for index, population in enumerate(populations) if not population.done]:
            reweighted = team.map(reweight_or_laplace_step, [populations[index] for index in active])
            shares = [[] if population.extinct else _pieces(study, population) for population in reweighted]
            pieces = iter(team.map(move, [task for share in shares for task in share], LABEL, shown=False))
            for index, population, share in zip(active, reweighted, shares, strict=True):
                populations[index] = (
                    gathered(study, population, [next(pieces) for _ in share]) if share else population
                )
            journal.note(name, [population.to_tree() for population in populations])
            progress.update(_thousandths(populations))
    return populations


def _thousandths(populations: Sequence[Population]) -> int:
    return int(1000 * np.mean([population.rows_in / population.levels[-1] for population in populations]))


def _pieces(study: Study, population: Population) -> list[tuple[Population, int]]:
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
