"""Subset simulation against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from bayesid.samplers.subset import subset_simulation

FREEDOM = 20


@dataclass
class Sum:
    """A position that follows Student's t, plus the mean of many normals times `noise`."""

    level: float
    noise: float
    moving_share: float
    thinning: int = 1
    believed: object = stats.t(FREEDOM)
    dimension, movable = 100, 1

    def log_ratios(self, positions, random):
        return self.believed.logpdf(positions[:, 0]) + positions[:, 0] ** 2 / 2

    def outcomes(self, positions, noises):
        return positions + self.noise * noises.sum(axis=1, keepdims=True) / 10 - self.level

    def estimates(self, levels=10, spread=1.0):
        random = np.random.default_rng(1)
        samples = spread * random.standard_t(FREEDOM, (20, 500, 1))
        return [subset_simulation(self, one, self.log_ratios(one, random), random, levels) for one in samples]


def errors_off(estimates, exact):
    found = [one.probability for one in estimates]
    assert stats.sem(found) < 0.3 * np.mean(found)
    return abs(np.mean(found) - exact) / stats.sem(found)


@pytest.mark.parametrize("exact", [0.3, 1e-3, 1e-6])
def test_the_tail_of_the_noise(exact):
    assert errors_off(Sum(stats.norm.isf(exact), 1.0, 0.0).estimates(spread=0.0), exact) < 3


def test_a_heavy_tail_of_the_position_needs_its_density():
    level = stats.t(FREEDOM).isf(1e-6)
    assert errors_off(Sum(level, 0.0, 1.0, 4).estimates(), 1e-6) < 3
    assert errors_off(Sum(level, 0.0, 1.0, 4, stats.t(2 * FREEDOM)).estimates(), 1e-6) > 3


def test_one_level_is_plain_monte_carlo_and_a_plateau_ends_the_search():
    estimates = Sum(stats.t(FREEDOM).isf(0.02), 0.0, 0.0).estimates(levels=1)
    assert errors_off(estimates, 0.02) < 3 and all(one.evaluations == 500 for one in estimates)
    stuck = Sum(1.0, 0.0, 0.0).estimates(spread=0.0)[0]
    assert (stuck.probability, stuck.reached, stuck.evaluations) == (0, 1 / 500, 500)
