"""Choosing an ensemble's size from the measured noise of its log-likelihood, which falls as 1 / √N."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesid.compiler.lanes import PACK, padded
from bayesid.core.arrays import Array
from bayesid.core.settings import FilterSettings
from bayesid.inference.measuring import Evaluator
from bayesid.integrate.layout import is_located
from bayesid.likelihood.filters.twisting import twisting_bytes
from bayesid.study import Study

# Each is an sd of the log-likelihood.
CHAIN_NOISE, WEIGHT_NOISE = 0.5, 0.9  # wanted; weights bear more than chains do
TOLERANCE = 1.25
USABLE_NOISE = 1.2  # for weights, where no better can be had
TOO_NOISY = 2.0  # beyond this a chain sticks
HOPELESS = 1000  # times the members that can be afforded
CHEAP = 2e-3  # counted seconds for a likelihood, below which nothing is taken for hopeless

FEWEST, FEWEST_PER_STATE = 128, 16  # a smaller EnKF is biased, however quiet
MOST, MOST_IN_PYTHON, MOST_GUIDED = 50_000, 4096, 512
BUDGET = 3e8  # members × steps × states in one likelihood: about a tenth of a second
ADAPTIVE_STEP = 8  # counts as so many
MOST_TWISTING_BYTES = 500e6
PREFERENCE = 1.5  # the bootstrap filter may cost this many times the guided one
POINTS = 32  # at which the noise is measured


class Sized(NamedTuple):
    settings: FilterSettings
    noise: float
    level: float = -math.inf  # the median log-likelihood, over the points


def fewest_members(study: Study) -> int:
    return padded(max(FEWEST, FEWEST_PER_STATE * len(study.model.states)))


def affordable_members(study: Study, settings: FilterSettings) -> int:
    grids = study.time_grids(settings)
    model, rows = grids[0].model, sum(len(grid.steps) for grid in grids)
    work = len(model.states) * (
        study.steps(settings) * (ADAPTIVE_STEP if is_located(model) else 1) + 20 * rows
    )
    return max(
        fewest_members(study), padded(min(int(BUDGET / work), MOST_IN_PYTHON if study.model.code else MOST))
    )


def noise_between(first: Array, second: Array) -> float:
    """The sd of one estimate, from pairs of them. Pairs that failed are left out, unless most did."""
    usable = np.isfinite(first) & np.isfinite(second)
    if 2 * usable.sum() < len(usable):
        return math.inf
    return float(np.sqrt(np.mean((first[usable] - second[usable]) ** 2) / 2))


def choose_members(
    study: Study,
    settings: FilterSettings,
    pairs: Callable[[FilterSettings], Array],
    wanted: float = CHAIN_NOISE,
    most: int | None = None,
) -> Sized:
    """`pairs` gives two rows of fresh estimates at fixed points. A number of members that is given is kept."""
    members, most = fewest_members(study), most or affordable_members(study, settings)
    if settings.kind == "guided":
        members, most = PACK, MOST_GUIDED
    if settings.members != "auto":
        members = most = settings.members
    fewest = members
    while True:
        first, second = pairs(settings.but(members=members))
        noise, level = noise_between(first, second), float(np.median(first))
        needed = members * (noise / wanted) ** 2
        if needed < members and members > fewest:  # the last step went too far
            fewer = padded(int(max(needed, members / 2)))
            return Sized(settings.but(members=fewer), noise * math.sqrt(members / fewer), level)
        # While the particles lose track the noise is vast, and then it falls far faster than 1 / √N.
        is_hopeless = (
            HOPELESS * most < needed < math.inf and study.cost(settings.but(members=members)) > CHEAP
        )
        if noise <= TOLERANCE * wanted or members >= most or is_hopeless:
            return Sized(settings.but(members=members), noise, level)
        members = min(padded(int(min(needed, 4 * members))), most)


def sized_at(
    evaluator: Evaluator,
    place: str,
    points: Array,
    settings: FilterSettings,
    wanted: float,
    most: int | None = None,
) -> Sized:
    def pairs(trial: FilterSettings) -> Array:
        some = points[: evaluator.affordable(trial, 0.7, 8, POINTS)]
        walkers = evaluator.walkers(f"noise at {place}", trial, np.tile(some, (2, 1)))
        return walkers["log_likelihood"].reshape(2, -1)

    return choose_members(evaluator.study, settings, pairs, wanted, most)


def unbiased_filter(
    evaluator: Evaluator, place: str, points: Array, settings: FilterSettings
) -> Sized | None:
    """The cheapest particle filter that is quiet enough to give weights, if any is.

    A guide follows one path, and misses the mass of any other. So the bootstrap filter comes first, and
    the guided one is refused if the bootstrap's estimates, whose logarithms err downwards, lie above its own.
    """
    study = evaluator.study
    guided = settings.but(kind="guided", increments="gaussian", sampling="random")
    bytes_needed = max(
        twisting_bytes(grid.model, int(grid.steps.sum()), len(grid.steps))
        for grid in study.time_grids(settings)
    )
    if bytes_needed < MOST_TWISTING_BYTES:
        dearer = study.cost(guided.but(members=PACK)) / study.cost(settings.but(members=FEWEST))
        as_dear = padded(int(PREFERENCE * dearer * FEWEST))
        most = int(np.clip(as_dear, fewest_members(study), affordable_members(study, settings)))
        plain = sized_at(evaluator, place, points, settings, WEIGHT_NOISE, most)
        if plain.noise <= TOLERANCE * WEIGHT_NOISE:
            return plain
        steered = sized_at(evaluator, place, points, guided, WEIGHT_NOISE)
        if steered.noise < USABLE_NOISE and steered.level > plain.level - 1:
            return steered
    plain = sized_at(evaluator, place, points, settings, WEIGHT_NOISE)
    return plain if plain.noise < USABLE_NOISE else None
