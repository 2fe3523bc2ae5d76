"""The members axis: an ensemble grows until its log-likelihood is quiet enough. The noise falls as 1 / √N."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesid.compiler.lanes import padded
from bayesid.core.arrays import Array
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import Axis, FixedDraws, Measurement, Route, refine
from bayesid.inference.refinement.policy import COST, NOISE
from bayesid.likelihood.choice import FILTER, guided
from bayesid.likelihood.interface import Likelihood, build
from bayesid.likelihood.spec import Spec


class Sized(NamedTuple):
    """A noisy filter with its members chosen."""

    spec: Spec
    noise: float  # the sd of its log-likelihood
    log_likelihood: float  # the median, over the points where that was measured


@dataclass
class MembersAxis(Axis):
    """Sizes the route's filter. `pairs` gives two rows of fresh estimates by a spec, at the same points."""

    finer = "more members"
    likelihood: Likelihood
    pairs: Callable[[Spec], Array]
    wanted: float
    fewest: int
    most: int

    def measure(self, route: Route, draws: None, earlier: Measurement | None) -> Measurement:
        spec, (first, second) = route.sampled, self.pairs(route.sampled)
        members, noise = spec.members, noise_between(first, second)
        needed = members * (noise / self.wanted) ** 2
        # While the particles lose track the noise is vast, and then it falls far faster than 1 / √N.
        is_hopeless = (
            NOISE.hopeless * self.most < needed < math.inf
            and self.likelihood.rebuilt(spec).cost() > NOISE.cheap
        )
        final = noise <= NOISE.tolerance * self.wanted or members >= self.most or is_hopeless
        if not final:
            members = min(padded(int(min(needed, NOISE.most_growth * members))), self.most)
        elif needed < members and members > self.fewest:  # the last growth went too far
            members = padded(int(max(needed, members / 2)))
        noise *= math.sqrt(spec.members / members)
        return Measurement(
            replace(route, sampled=spec.but(members=members), noise=noise), final, values=first
        )


def choose_members(
    likelihood: Likelihood, pairs: Callable[[Spec], Array], wanted: float = NOISE.for_chains, most: int = 0
) -> Sized:
    """The fewest members, up to `most`, that bring the noise down to `wanted`. A number that is given is kept."""
    spec = likelihood.spec
    fewest, affordable = (spec.members, spec.members) if spec.members else likelihood.member_range
    axis = MembersAxis(likelihood, pairs, wanted, fewest, spec.members or most or affordable)
    (measured,) = refine(Route(spec.but(members=fewest)), [axis]).measurements
    assert measured.values is not None
    return Sized(measured.route.sampled, measured.route.noise, float(np.median(measured.values)))


def sized_at(evaluator: Evaluator, points: FixedDraws, spec: Spec, wanted: float, most: int = 0) -> Sized:
    """Choose a filter's members by its noise at some points."""

    def pairs_at(purpose: str, trial: Spec, positions: Array) -> Array:
        return evaluator.log_likelihoods(purpose, trial, np.tile(positions, (2, 1))).reshape(2, -1)

    def pairs(trial: Spec) -> Array:
        some = points.given[: evaluator.affordable(trial, *COST.noise)]
        first = pairs_at(f"first noise at {points.name}", trial, some[: NOISE.first_pairs])
        if NOISE.far_too_noisy * wanted < noise_between(*first) < math.inf and not spec.members:
            return first
        return np.hstack([first, pairs_at(f"more noise at {points.name}", trial, some[NOISE.first_pairs :])])

    return choose_members(build(evaluator.study, spec), pairs, wanted, most)


def unbiased_filter(
    evaluator: Evaluator, points: FixedDraws, particles: Spec, costliest_guided: float = math.inf
) -> Sized | None:
    """The cheapest particle filter that is quiet enough to give importance weights, if any is.

    The guided filter's twisting function follows one path, and misses the mass of any other. So the bootstrap filter,
    `particles`, comes first. And the guided one is refused if the bootstrap's estimates, whose logarithms err
    downwards, lie above its own.
    """
    study = evaluator.study
    twisted = guided(study, particles)
    smallest = twisted and build(study, twisted.but(members=build(study, twisted).member_range[0]))
    if twisted and smallest and smallest.cost() < costliest_guided:
        fewest, affordable = build(study, particles).member_range
        ratio = smallest.cost() / build(study, particles.but(members=FILTER.fewest_members)).cost()
        as_costly = padded(int(NOISE.bootstrap_preference * ratio * FILTER.fewest_members))
        plain = sized_at(
            evaluator, points, particles, NOISE.for_weights, int(np.clip(as_costly, fewest, affordable))
        )
        if plain.noise <= NOISE.tolerance * NOISE.for_weights:
            return plain
        steered = sized_at(evaluator, points, twisted, NOISE.for_weights)
        has_all_mass = steered.log_likelihood > plain.log_likelihood - NOISE.guided_deficit
        if steered.noise < NOISE.usable and has_all_mass:
            return steered
    plain = sized_at(evaluator, points, particles, NOISE.for_weights)
    return plain if plain.noise < NOISE.usable else None


def noise_between(first: Array, second: Array) -> float:
    """The sd of one estimate, from pairs of them. Pairs that failed are left out, unless most did."""
    usable = np.isfinite(first) & np.isfinite(second)
    if 2 * usable.sum() < len(usable):
        return math.inf
    return float(np.sqrt(np.mean((first[usable] - second[usable]) ** 2) / 2))
