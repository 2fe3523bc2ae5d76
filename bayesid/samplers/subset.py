"""Subset simulation: the probability that a score exceeds zero, however small that is (Au and Beck 2001).

It is a product of conditional probabilities. The tenth of a sample with the highest scores sets a threshold, and starts
Markov chains that stay above it. Their states are the next sample, and so on until the threshold reaches zero.

A point has two parts. Its *noise* is any number of standard normals. Its *position* has a density of its own, such as a
posterior, and is scaled so that this is near a standard normal too. Both move by pCN steps, whose acceptance does not
fall with the dimension, and whose size adapts (Papaioannou, Betz, Zwirglmaier and Straub 2015). A position's steps are
those that suit Student's t, since a posterior's tails are often heavy. They are not fitted to a level's own points,
which would bias the estimate far downwards.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel import stopping


@dataclass(frozen=True)
class SubsetPolicy:
    """The usual settings of the method."""

    chain_length: int = 10  # so a tenth of each sample starts the next
    most_levels: int = 9  # which reach about 1e-10
    acceptance: float = 0.4  # that the steps are adapted to
    first_step: float = 0.6
    position_acceptance: float = (
        0.25  # by its density alone; low, since a noisy one rejects even the shortest steps
    )
    freedom: float = 8.0  # of the t distribution


SUBSET = SubsetPolicy()


class Points(NamedTuple):
    """A batch of points, one in each row."""

    position: Array
    log_ratio: Array  # of the position's density to a standard normal's, up to a constant. It may be noisy
    noise: Array
    outcome: Array  # the score, and then whatever else is to be known of the points that exceed zero

    def take(self, chosen: Array) -> "Points":
        return Points(*(part[chosen] for part in self))


class Problem(Protocol):
    """A score, and the distribution of what it depends on."""

    @property
    def dimension(self) -> int:
        """The number of normals in a point's noise."""

    @property
    def moving_share(self) -> float:
        """The share of the steps that move the position too, since its density may be expensive, or unknown."""

    @property
    def movable(self) -> int:
        """How many of a position's coordinates move, from the first on. The density is that of those alone."""

    @property
    def thinning(self) -> int:
        """The steps for each point of a sample."""

    def log_ratios(self, positions: Array, random: np.random.Generator) -> Array:
        """See `Points.log_ratio`."""

    def outcomes(self, positions: Array, noises: Array) -> Array:
        """See `Points.outcome`."""


class Estimate(NamedTuple):
    """The outcome of one subset simulation."""

    probability: float
    reached: float  # the probability that one point of the last sample stands for
    levels: int  # that it took
    outcomes: Array  # of that sample's points above zero
    evaluations: int


def subset_simulation(
    problem: Problem, positions: Array, log_ratios: Array, random: np.random.Generator, most_levels: int
) -> Estimate:
    """One estimate, from samples of the size of `positions`. Those are draws from their own density.

    With one level it is plain Monte Carlo. Its error is best found from several independent estimates.
    """
    chains, sample = max(len(positions) // SUBSET.chain_length, 1), _Sample()
    for first in range(0, len(positions), chains):
        own = positions[first : first + chains]
        noises = random.standard_normal((len(own), problem.dimension), np.float32)
        outcomes = problem.outcomes(own, noises)
        sample.add(Points(own, log_ratios[first : first + chains], noises, outcomes), chains)
    mover, probability, evaluations = _Mover(problem, random), 1.0, sample.size
    levels = 1
    while levels < most_levels:
        # The threshold is the best score that is left out. With ties at it, fewer points go on.
        threshold = sample.best.outcome[-1, 0]
        points = sample.best.take(sample.best.outcome[:, 0] > threshold)
        if threshold >= 0 or not len(points.outcome):
            break
        probability, levels = probability * len(points.outcome) / sample.size, levels + 1
        sample = _Sample()
        sample.add(points, chains)
        while sample.size < len(positions):
            for _ in range(problem.thinning):
                points = mover.step(points, threshold)
            sample.add(points, chains)
            evaluations += problem.thinning * len(points.outcome)
    above = np.concatenate(sample.above)
    return Estimate(
        probability * len(above) / sample.size, probability / sample.size, levels, above, evaluations
    )


class _Sample:
    """A level's sample. Only its best points are kept whole, since their noise may be long."""

    best: Points

    def __init__(self) -> None:
        self.size, self.above = 0, list[Array]()

    def add(self, points: Points, chains: int) -> None:
        stopping.check()
        self.above.append(points.outcome[points.outcome[:, 0] > 0])
        joined = Points(*map(np.concatenate, zip(self.best, points, strict=True))) if self.size else points
        self.best = joined.take(np.argsort(-joined.outcome[:, 0], kind="stable")[: chains + 1])
        self.size += len(points.outcome)


class _Mover:
    """Metropolis–Hastings steps of many chains, whose scores must stay above a threshold."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.problem, self.random = problem, random
        self.size = SUBSET.first_step
        self.position_share = 1.0  # of that size, where a position's density rejects longer steps

    def step(self, points: Points, threshold: float) -> Points:
        problem, random, positions, log_ratios = self.problem, self.random, points.position, points.log_ratio
        is_taken = np.ones(len(positions), bool)
        if random.random() < problem.moving_share:
            free, proposed = positions[:, : problem.movable], positions.copy()
            variances = (SUBSET.freedom + (free**2).sum(axis=1)) / random.chisquare(
                SUBSET.freedom + free.shape[1], len(free)
            )
            scales = np.sqrt(variances)[:, None]
            proposed[:, : problem.movable] = nearby = scales * self._nearby(
                free / scales, self.size * self.position_share
            )
            ratios = problem.log_ratios(proposed, random)
            gain = ratios + _normal_over_t(nearby) - log_ratios - _normal_over_t(free)
            is_taken = gain > -random.exponential(size=len(gain))
            positions = np.where(is_taken[:, None], proposed, positions)
            log_ratios = np.where(is_taken, ratios, log_ratios)
            self.position_share = _adapted(self.position_share, is_taken, SUBSET.position_acceptance)
        noises = self._nearby(points.noise, self.size)
        moved = Points(positions, log_ratios, noises, problem.outcomes(positions, noises))
        is_above = moved.outcome[:, 0] > threshold
        self.size = _adapted(self.size, is_above[is_taken], SUBSET.acceptance)
        for new, old in zip(moved, points, strict=True):
            new[~is_above] = old[~is_above]
        return moved

    def _nearby(self, normals: Array, size: float) -> Array:
        """A pCN proposal, which leaves a standard normal distribution as it is."""
        return math.sqrt(1 - size**2) * normals + size * self.random.standard_normal(
            normals.shape, np.float32
        )


def _normal_over_t(positions: Array) -> Array:
    """The log ratio of a standard normal's density to that of the t distribution, up to a constant."""
    squares = (positions**2).sum(axis=1)
    return ((SUBSET.freedom + positions.shape[1]) * np.log(SUBSET.freedom + squares) - squares) / 2


def _adapted(size: float, is_accepted: Array, wanted: float) -> float:
    """A step's size, moved towards the wanted acceptance. A few chains say little, and move it less."""
    gain = min(math.sqrt(len(is_accepted)) / 10, 0.5)
    return min(size * math.exp(gain * (is_accepted.sum() / max(len(is_accepted), 1) - wanted)), 1.0)
