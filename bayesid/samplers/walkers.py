"""The target of a sampler, and the walkers that it moves over that target."""

import functools
from typing import Any, Protocol

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.parameters import Parameters


class Target(Protocol):
    """A posterior's log density, evaluated for a batch. Positions are points × dimension."""

    @property
    def parameters(self) -> Parameters: ...

    def evaluate(self, positions: Array, seeds: Array) -> Array:
        """Walkers, each with the likelihood estimate that its row of seeds decides. A failure gives −inf."""

    def log_prior(self, positions: Array) -> Array: ...

    def log_surrogate(self, positions: Array) -> Array:
        """A cheap approximation of the log-likelihood, free of noise."""

    def gradient(self, positions: Array, difference_steps: Array) -> Array:
        """The gradient of a log density without noise, by differences of the given sizes."""


@functools.cache
def walker_type(dimension: int, stretches: int) -> np.dtype[Any]:
    """The structured dtype of a walker: a position, with the likelihood estimate that it keeps until it moves.

    Its seeds, one for each stretch of the record, are those of the filter's random numbers in that estimate.
    """
    # "log_guide" is the surrogate log-likelihood, under the name that stored files have for it.
    floats = [(name, "<f8") for name in ("log_prior", "log_likelihood", "log_guide")]
    return np.dtype([("position", "<f8", (dimension,)), *floats, ("seeds", "<u8", (stretches,))])


def new_walkers(
    positions: Array, seeds: Array, log_prior: Any = np.nan, log_likelihood: Any = np.nan
) -> Array:
    """Walkers at these positions. Densities that are not given are NaN."""
    walkers = np.zeros(len(positions), walker_type(positions.shape[1], seeds.shape[1]))
    walkers["position"], walkers["seeds"] = positions, seeds
    walkers["log_prior"], walkers["log_likelihood"] = log_prior, log_likelihood
    return walkers


def log_density(walkers: Array) -> Array:
    """Each walker's unnormalised log posterior."""
    return walkers["log_prior"] + walkers["log_likelihood"]


def fresh_seeds(random: np.random.Generator, count: int, stretches: int = 1) -> Array:
    """Seeds for the likelihood's random numbers, as count × stretches."""
    return random.bit_generator.random_raw((count, stretches))
