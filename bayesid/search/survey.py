"""The search as a whole: independent populations, what they find together, and whether that is all.

A mode that only one population found suggests others that none did. So the search has *settled*
only when every mode that matters was found twice, and two populations bear out the evidence. Where
any population disagrees, more and larger ones follow.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.filters.choice import describe
from bayesid.journal import Journal
from bayesid.messages import Progress, log
from bayesid.parallel.team import Team
from bayesid.posterior import TASK_COST, evaluate
from bayesid.samplers.walkers import log_density
from bayesid.search import effort
from bayesid.search.modes import modes_of_components
from bayesid.search.population import (
    KEPT,
    UNCOVERED,
    Population,
    cool,
    from_prior,
    gathered,
    gradient_cost,
    move,
)
from bayesid.settings import FilterSettings
from bayesid.streams import stream
from bayesid.study import Study
from bayesid.weighting import bridged_evidence, normalised, resampled

LABEL = "searching"
ROUNDS = (
    (1, 1.0),
    (2, 1.5),
    (6, 2.0),
)  # of each: the size, and the thoroughness of the moves, against the first's
LONGEST_THIRD_ROUND = 120.0  # counted seconds
NOTABLE_WEIGHT = 0.005  # of a mode
EVIDENCE_GAP, GAP_PER_UNKNOWN = 1.5, 0.15
PIECE = 256  # particles, below which NumPy's overhead outweighs what more ranks gain
MOST_POINTS = 4000  # of a population, for any one measurement


@dataclass(frozen=True)
class Survey:
    """What the search found."""

    pooled: Population  # at the posterior
    labels: Array  # the mode of each of its walkers; mode 0 is the heaviest
    log_evidence: float
    evidences: Array  # each population's own
    found: Array  # populations × modes
    particles: int  # in the largest populations

    @property
    def weights(self) -> Array:
        return np.bincount(self.labels) / len(self.labels)

    @property
    def notable(self) -> int:
        """How many modes are."""
        return int((self.weights >= NOTABLE_WEIGHT).sum())

    @property
    def settled(self) -> bool:
        lonely = self.weights[self.found.sum(axis=0) < 2].sum()
        return bool(
            lonely < 2 * NOTABLE_WEIGHT and self.evidences.max() < self.log_evidence + 2 * self._evidence_gap
        )

    @property
    def unanimous(self) -> bool:
        return bool(self.settled and self.found[:, self.weights > 0.05].all())

    @property
    def _evidence_gap(self) -> float:
        return EVIDENCE_GAP + GAP_PER_UNKNOWN * self.pooled.shape.dimension

    @property
    def heaviest(self) -> Array:
        """The positions in mode 0."""
        return self.pooled.walkers["position"][self.labels == 0]

    def best_of(self, mode: int) -> Array:
        walkers = self.pooled.walkers[self.labels == mode]
        return walkers["position"][log_density(walkers).argmax()]

    def sample(self, count: int, random: np.random.Generator) -> Array:
        return self.pooled.walkers[np.resize(random.permutation(len(self.labels)), count)]

    def starts(self, count: int, random: np.random.Generator) -> Array:
        """Positions for chains, so that R-hat shows if they cannot pass between the places that matter.

        Each notable mode gets one, and so does any notable mass that the mixture leaves uncovered.
        """
        places = [self.labels == mode for mode in range(self.notable)]
        if (uncovered := self.pooled.exposure > UNCOVERED).mean() > NOTABLE_WEIGHT:
            places.insert(1, uncovered)
        chosen = self.pooled.walkers[[random.choice(np.flatnonzero(place)) for place in places]]
        return np.concatenate([chosen, self.sample(count, random)])["position"][:count]


def search(
    team: Team,
    journal: Journal,
    settings: FilterSettings,
    rounds: int | None = None,
    known: Sequence[Population] = (),
) -> Survey | None:
    """There is none if the likelihood fails all over the prior. With fewer `rounds`, a later call goes on.

    Populations that are `known` have reached the posterior by another way.
    """
    study: Study = team.context
    size, cost = effort.first_round(study, settings)[0], effort.expected_cost(study, settings)
    populations, survey = list(known), None
    for number, (growth, thoroughness) in enumerate(ROUNDS[:rounds]):
        name = f"search {number} over {describe(settings)}"
        if survey and (
            survey.unanimous or (number > 1 and (survey.settled or growth * cost > LONGEST_THIRD_ROUND))
        ):
            break
        if survey and name not in journal.entries:
            log.info("The search's populations disagree, so it goes on with larger ones")
        populations += _temper(
            team, journal, name, _fresh(study, name, settings, growth * size, thoroughness)
        )
        survey = _survey(team, journal, name, populations)
    return survey


def scout(team: Team, journal: Journal, settings: FilterSettings) -> Survey | None:
    """A search with populations so small that it costs little even where the likelihood is rugged. Or else none."""
    name, size = f"scout over {describe(settings)}", effort.scout_size(team.context, settings)
    if not size:
        return None
    return _survey(
        team, journal, name, _temper(team, journal, name, _fresh(team.context, name, settings, size, 0.5))
    )


def _fresh(
    study: Study, name: str, settings: FilterSettings, size: int, thoroughness: float
) -> Iterator[Population]:
    for index, levels in enumerate(effort.first_round(study, settings)[1]):
        yield from_prior(study, f"{name}, {index}", settings, size, levels, thoroughness)


def _survey(team: Team, journal: Journal, name: str, populations: Sequence[Population]) -> Survey | None:
    if not (alive := [population for population in populations if not population.extinct]):
        return None
    (pooled,) = _temper(team, journal, f"{name}, pooled", _pooled(team.context, alive, f"{name}, pooled"))
    return _compare(team, journal, pooled, populations)


def _temper(team: Team, journal: Journal, name: str, fresh: Iterator[Population]) -> list[Population]:
    """All go through their stages together, so that the ranks always have pieces to share."""
    study: Study = team.context
    populations = list(map(Population.from_tree, journal.entries[name]) if name in journal.entries else fresh)
    study.batch(populations[0].settings)  # compiled here, the helpers find it in the cache
    with Progress(LABEL, 1000, _thousandths(populations)) as progress:
        while active := [index for index, population in enumerate(populations) if not population.done]:
            cooled = team.map(cool, [populations[index] for index in active])
            shares = [[] if population.extinct else _pieces(study, population) for population in cooled]
            pieces = iter(team.map(move, [task for share in shares for task in share], LABEL, shown=False))
            for index, population, share in zip(active, cooled, shares, strict=True):
                populations[index] = (
                    gathered(study, population, [next(pieces) for _ in share]) if share else population
                )
            journal.note(name, [population.to_tree() for population in populations])
            progress.update(_thousandths(populations))
    return populations


def _thousandths(populations: Sequence[Population]) -> int:
    return int(1000 * np.mean([population.rows_in / population.levels[-1] for population in populations]))


def _pieces(study: Study, population: Population) -> list[tuple[Population, int]]:
    settings, walkers = population.settings, population.walkers
    moves = population.recipe.cost(gradient_cost(study, settings)) * len(walkers)
    cost = study.cost(settings, population.levels[1] or population.levels[2])
    width = study.batch(settings).width
    smallest = min(PIECE, width * math.ceil(TASK_COST / 10 / cost / width))
    count = 2 * math.ceil(min(moves * cost / TASK_COST / 4, len(walkers) / smallest) / 2)
    size = width * math.ceil(len(walkers) / count / width)
    return [
        (replace(population, walkers=walkers[first : first + size]), number)
        for number, first in enumerate(range(0, len(walkers), size))
    ]


def _pooled(study: Study, populations: Sequence[Population], name: str) -> Iterator[Population]:
    """Each counts by the root of its evidence, which is rough. Jumps then even the modes out."""
    best, random = max(populations, key=lambda one: one.log_evidence), stream(study.settings.seed, name)
    shares = normalised(np.array([one.log_evidence / 2 + math.log(one.size) / 2 for one in populations]))
    weights = np.concatenate(
        [
            np.full(len(one.walkers), share / len(one.walkers))
            for one, share in zip(populations, shares, strict=True)
        ]
    )
    size = max(one.size for one in populations)
    size = 2 * size if best.is_scout else effort.pooled_size(study, best.settings, size)
    walkers = np.concatenate([one.walkers for one in populations])[
        resampled(weights, 2 * KEPT * size, random)
    ]
    yield replace(best, name=name, size=size, walkers=walkers, stage=0, final=True)


def _compare(team: Team, journal: Journal, pooled: Population, populations: Sequence[Population]) -> Survey:
    measured = journal.recall(f"{pooled.name}, measured", lambda: _evidence_and_modes(team, pooled))
    shape, positions, modes = pooled.shape, pooled.walkers["position"], measured["modes"]
    labels, usual = modes[shape.owners(positions)], shape.log_density(positions)
    # A population has found a mode if some particle lies no further out than most of that mode's own.
    edges = np.full(modes.max() + 1, math.inf)
    edges[: labels.max() + 1] = [np.quantile(usual[labels == mode], 0.1) for mode in range(labels.max() + 1)]
    found = np.zeros((len(populations), len(edges)), bool)
    for row, population in zip(found, populations, strict=True):
        positions = population.walkers["position"][:: -(-len(population.walkers) // MOST_POINTS)]
        own = modes[shape.owners(positions)]
        row[own[shape.log_density(positions) >= edges[own]]] = not population.extinct
    evidences = np.array([population.log_evidence for population in populations])
    return Survey(
        pooled,
        labels,
        measured["log_evidence"],
        evidences,
        found[:, : labels.max() + 1],
        populations[-1].size,
    )


def _evidence_and_modes(team: Team, pooled: Population) -> dict[str, Any]:
    """The mode of each component is numbered by its weight."""
    shape, walkers, random = pooled.shape, pooled.walkers, stream(team.context.settings.seed, pooled.name)

    def heights(positions: Array) -> Array:
        return log_density(evaluate(team, pooled.settings, positions, random, LABEL, shown=False))

    count = min(2 * pooled.size, MOST_POINTS)
    draws, points = random.choice(walkers, count, replace=False), shape.draw(random, count)
    at_draws = log_density(draws) - shape.log_density(draws["position"])
    log_evidence = bridged_evidence(at_draws, heights(points) - shape.log_density(points))[0]
    modes = modes_of_components(shape, walkers["position"], log_density(walkers), heights)
    weights = np.bincount(modes[shape.owners(walkers["position"])], minlength=modes.max() + 1)
    return {"log_evidence": log_evidence, "modes": np.argsort(np.argsort(-weights, kind="stable"))[modes]}
