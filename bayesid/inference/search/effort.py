"""The size of the search's populations, and the levels of rows by which they take the record in.

Both follow from the likelihood's counted cost, and never from a clock.
"""

from collections.abc import Sequence

import numpy as np

from bayesid.inference.search.policy import EFFORT, SMC
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.tempering import LEVEL_GROWTH, row_levels
from bayesid.study import Study

MOVES_IN_A_STAGE = 7  # a guess, for the expected cost


def move_cost(study: Study, spec: Spec, rows: int | None) -> float:
    """The counted seconds of one particle's move at a level of `rows`.

    They include the likelihood of the level before, the mixture and the prior.
    """
    return (
        build(study, spec).cost(rows) * (1 + 1 / LEVEL_GROWTH) + 1e-6 + 1e-7 * len(study.parameters.unknown)
    )


def first_round(study: Study, spec: Spec) -> tuple[int, list[list[int]]]:
    """The size of the first round's populations, and the levels of rows of each.

    Two begin on a few rows, and so find a peak that is too narrow to hit by chance. Two begin on all rows, or as many
    as can be afforded, and so are not misled by an untypical start. An expensive likelihood gets one of each kind.
    """
    levels = row_levels(max(len(record.time) for record in study.records))
    budget = max(EFFORT.budget, EFFORT.budget_in_likelihoods * build(study, spec).cost())
    fewest = fewest_particles(study)
    gradual = particle_cost(study, spec, levels)
    allowed = max(budget / (2 * 4 * fewest), 1.25 * gradual)
    starts = [first for first in range(len(levels)) if particle_cost(study, spec, levels[first:]) <= allowed]
    abrupt = levels[starts[-1] :]
    size = budget / 2 / (gradual + particle_cost(study, spec, abrupt))
    size = study.settings.sampler.particles or int(
        np.clip(
            size // EFFORT.fewest_particles * EFFORT.fewest_particles,
            fewest,
            max(EFFORT.most_particles, fewest),
        )
    )
    return size, [levels, abrupt] if 4 * fewest * gradual > EFFORT.expensive else [
        levels,
        levels,
        abrupt,
        abrupt,
    ]


def pilot_size(study: Study, spec: Spec) -> int:
    """The size of a pilot SMC's populations. It is zero, for no pilot, where the first round is hardly larger."""
    full = first_round(study, spec)[0]
    usual = max(min(EFFORT.pilot_particles, full // 4), full // EFFORT.pilot_divisor)
    size = max(fewest_particles(study), usual)
    return size if full >= 2 * size else 0


def pooled_size(study: Study, spec: Spec, size: int, is_smooth: bool) -> int:
    """The size of the population that pools those of `size` particles.

    It is at least twice theirs, since the chains' mixture is fitted to it and needs particles in the tails too.
    One smooth peak needs few.
    """
    if study.settings.sampler.particles:
        return 2 * size
    affordable = EFFORT.pooled_budget / (MOVES_IN_A_STAGE * 2 * move_cost(study, spec, None))
    return int(max(2 * size, min(affordable, EFFORT.most_particles, (4 if is_smooth else 8) * size)))


def fewest_particles(study: Study) -> int:
    """The smallest population that is of use."""
    return max(EFFORT.fewest_particles, EFFORT.particles_per_unknown * len(study.parameters.unknown))


def particle_cost(study: Study, spec: Spec, levels: Sequence[int]) -> float:
    """A guess at the counted seconds that take one particle from the prior to the posterior, by these levels."""
    d = len(study.parameters.unknown)
    stages = [4 + 2 * d, *[1 + d / 2] * (len(levels) - 1)]
    return MOVES_IN_A_STAGE * sum(
        n * move_cost(study, spec, rows) for n, rows in zip(stages, levels, strict=True)
    )


def least_cost(study: Study, spec: Spec) -> float:
    """The counted seconds that a search takes at the least: one stage of the fewest moves at each level."""
    size, paths = first_round(study, spec)
    likelihoods = sum(build(study, spec).cost(rows) for levels in paths for rows in levels)
    return (
        2
        * SMC.fewest_pairs
        * max(pilot_size(study, spec) or size, build(study, spec).batch.width)
        * likelihoods
    )


def expected_cost(study: Study, spec: Spec) -> float:
    """A guess at the counted seconds of the search's first round."""
    size, paths = first_round(study, spec)
    return size * sum(particle_cost(study, spec, levels) for levels in paths)
