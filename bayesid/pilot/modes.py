"""Finding the posterior's modes from several starts.

A long record makes a narrow peak among many false ones. So the climbs begin on the first few
rows, where the peak is broad, and follow it as more rows are let in. Further starts join half way
up, since a short stretch leads every start to the same place.
"""

import math
from collections.abc import Sequence

import numpy as np

from bayesid.arrays import Array
from bayesid.parallel.team import Team
from bayesid.pilot.climb import Landscape, Mode
from bayesid.study import Study

LABEL = "looking for the mode"
GROWTH = 4  # of the rows, from stage to stage
FEWEST_ROWS, FRESH_START_ROWS = 8, 2000
EARLY_STARTS, FRESH_STARTS, CANDIDATES = 4, 8, 64
MOST_MODES = 4


def find_modes(team: Team, random: np.random.Generator) -> list[Mode]:
    """The heaviest first. There are none if the guide fails everywhere."""
    study: Study = team.context
    stages = [max(len(record.time) for record in study.records)]
    while stages[0] // GROWTH >= FEWEST_ROWS:
        stages.insert(0, stages[0] // GROWTH)
    fresh_stage = max(rows for rows in stages if rows <= FRESH_START_ROWS)
    modes: list[Mode] = []
    for rows in stages:
        starts = [mode.position for mode in modes]
        if rows == fresh_stage or not starts:
            starts += _starts(team, random, rows, FRESH_STARTS if rows == fresh_stage else EARLY_STARTS)
        landscape = Landscape(study, rows)
        modes = _distinct(landscape, team.map(_climb, [(rows, start) for start in starts], LABEL))
    return modes


def _starts(team: Team, random: np.random.Generator, rows: int, count: int) -> list[Array]:
    """Draws from the prior at which the guide works: half are the best of many, half are any."""
    parameters = team.context.parameters
    normal = random.standard_normal((CANDIDATES, len(parameters.unknown)))
    normal[0] = 0
    candidates = parameters.positions(parameters.draw(normal))
    Landscape(team.context, rows)  # compiled here, the helpers find it in the cache
    heights = np.array(team.map(_height, [(rows, candidate) for candidate in candidates], LABEL))
    usable = np.flatnonzero(np.isfinite(heights))
    best = usable[np.argsort(-heights[usable], kind="stable")[: count // 2]]
    return [candidates[index] for index in dict.fromkeys([*best, *usable])][:count]


def _height(study: Study, task: tuple[int, Array]) -> float:
    return Landscape(study, task[0]).height(task[1])


def _climb(study: Study, task: tuple[int, Array]) -> Mode:
    return Landscape(study, task[0]).climb(task[1])


def _distinct(landscape: Landscape, found: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(
        (mode for mode in found if math.isfinite(mode.log_density)), key=lambda m: -m.log_density
    ):
        if len(kept) < MOST_MODES and all(_valley_between(landscape, higher, mode) for higher in kept):
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.log_mass)


def _valley_between(landscape: Landscape, higher: Mode, lower: Mode) -> bool:
    way = (higher.position + share * (lower.position - higher.position) for share in (0.5, 0.8, 0.2, 0.95))
    return any(landscape.height(position) < lower.log_density - 2 for position in way)
