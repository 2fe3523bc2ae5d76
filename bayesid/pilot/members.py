"""Choosing an ensemble's size from the measured noise of its log-likelihood, which falls as 1 / √N."""

import math
from collections.abc import Callable

import numpy as np

from bayesid.arrays import Array
from bayesid.kernels.lanes import padded
from bayesid.settings import FilterSettings
from bayesid.study import Study

WANTED_NOISE, TOLERATED_NOISE = 0.5, 0.65  # sd of the log-likelihood
TOO_NOISY = 2.0  # beyond this a chain sticks
FEWEST, FEWEST_PER_STATE = 128, 16  # a smaller EnKF is biased, however quiet
MOST, MOST_IN_PYTHON = 50_000, 4096
BUDGET = 3e8  # members × steps × states in one likelihood: about a tenth of a second


def fewest_members(study: Study) -> int:
    return padded(max(FEWEST, FEWEST_PER_STATE * len(study.model.states)))


def affordable_members(study: Study) -> int:
    work = len(study.model.states) * sum(
        int(line.steps.sum()) + 20 * len(line.steps) for line in study.timelines
    )
    return max(
        fewest_members(study), padded(min(int(BUDGET / work), MOST_IN_PYTHON if study.model.python else MOST))
    )


def noise_between(first: Array, second: Array) -> float:
    """The sd of one estimate, from pairs of them. Pairs that failed are left out, unless most did."""
    usable = np.isfinite(first) & np.isfinite(second)
    if 2 * usable.sum() < len(usable):
        return math.inf
    return float(np.sqrt(np.mean((first[usable] - second[usable]) ** 2) / 2))


def choose_members(
    study: Study, settings: FilterSettings, estimates: Callable[[FilterSettings], Array]
) -> tuple[FilterSettings, float]:
    """The settings with a number of members, and their noise. `estimates` gives fresh ones at fixed points."""
    members = fewest_members(study) if settings.members == "auto" else settings.members
    most = affordable_members(study) if settings.members == "auto" else members
    while True:
        chosen = settings.but(members=members)
        noise = noise_between(estimates(chosen), estimates(chosen))
        if noise <= TOLERATED_NOISE or members >= most:
            return chosen, noise
        members = min(padded(int(members * min((noise / WANTED_NOISE) ** 2, 8))), most)
