"""A chain's whole state as one plain value, and what a chain samples."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from bayesid.arrays import Array
from bayesid.errors import BayesidError
from bayesid.samplers.mixture import Mixture

DISPERSION = 2.0  # starts are spread this much wider than the posterior is thought to be
START_TRIES = 200


class Target(Protocol):
    def log_prior(self, position: Array) -> float: ...

    def log_likelihood(self, position: Array, seeds: Array) -> tuple[float, str]:
        """An estimate that the seeds decide, or −inf with the cause."""

    def log_guide(self, position: Array) -> float:
        """A cheap approximation of the log-likelihood, free of noise."""


@dataclass
class Walker:
    """A position with the likelihood estimate that it keeps until it moves."""

    position: Array
    log_prior: float
    log_likelihood: float
    seeds: Array
    log_guide: float = 0.0

    @property
    def log_density(self) -> float:
        return self.log_prior + self.log_likelihood


@dataclass
class Chain:
    """The first walker's positions are the draws. Only an emcee chain has others."""

    number: int
    random: np.random.Generator
    walkers: list[Walker] = field(default_factory=list)
    iteration: int = 0
    log_scale: float = 0.0  # of the random walk's steps
    walks: int = 0  # taken since the warm-up's latest pooling
    evaluations: int = 0
    failures: dict[str, int] = field(default_factory=dict)

    def new_seeds(self, count: int) -> Array:
        return self.random.bit_generator.random_raw(count)

    def evaluate(self, target: Target, position: Array, log_prior: float, seeds: Array) -> Walker:
        """A failure gives −inf, which any sampler rejects, and is counted."""
        if log_prior == -math.inf:
            return Walker(position, log_prior, -math.inf, seeds)
        value, cause = target.log_likelihood(position, seeds)
        self.evaluations += 1
        if cause:
            self.failures[cause] = self.failures.get(cause, 0) + 1
        return Walker(position, log_prior, value, seeds)

    def dispersed_start(self, target: Target, shape: Mixture, seeds: int) -> Walker:
        for attempt in range(START_TRIES):
            position = shape.draw(self.random, 1, DISPERSION * 0.97**attempt, tails=False)[0]
            walker = self.evaluate(target, position, target.log_prior(position), self.new_seeds(seeds))
            if math.isfinite(walker.log_density):
                return walker
        raise BayesidError(
            f"chain {self.number} found no start in {START_TRIES} tries ({', '.join(self.failures)}); "
            "narrow the priors, lower model.dt or raise filter.members"
        )

    def to_tree(self) -> dict[str, Any]:
        walkers = [
            {**vars(walker), "position": walker.position.tolist(), "seeds": walker.seeds.tolist()}
            for walker in self.walkers
        ]
        return {**vars(self), "random": self.random.bit_generator.state, "walkers": walkers}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Chain":
        random = np.random.Generator(np.random.PCG64(0))
        random.bit_generator.state = tree["random"]
        walkers = [
            Walker(
                **{**one, "position": np.array(one["position"]), "seeds": np.array(one["seeds"], np.uint64)}
            )
            for one in tree["walkers"]
        ]
        return cls(**{**tree, "random": random, "walkers": walkers})


def draw_type(dimension: int) -> np.dtype[Any]:
    """What is kept of one iteration."""
    floats = [("position", "<f8", (dimension,)), ("log_prior", "<f8"), ("log_likelihood", "<f8")]
    return np.dtype([*floats, ("accepted", "?"), ("jumped", "?")])
