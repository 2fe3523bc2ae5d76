"""Metropolis–Hastings proposals.

Each takes the walkers' positions, a step size `scale` and a `MoveContext`. It gives a proposed point for every
walker, with log q(current | proposed) − log q(proposed | current). `MOVES` lists them.

The local ones, pCN and HMC, first draw the mixture's component that a walker belongs to, and take that one's
covariance as their metric. So they follow a ridge round its bends, and fit each mode's own width.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.notation.families import LOG_ROOT_TWO_PI
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.spike_slab import ConditionalMixture, TermMixture
from bayesid.samplers.walkers import Target
from bayesid.samplers.weights import log_sum

OPTIMAL_WALK = 2.38  # over √d, the random walk's best step for a Gaussian target, in its sds
SHORT_PCN = 0.5  # a scale below which the mixture fits badly
DIFFERENCE_STEP = 1e-3  # of the differences for a gradient, in sds


@dataclass(frozen=True)
class LeapfrogPolicy:
    """How long an HMC trajectory is."""

    # Its longest integration time, in the metric's sds. It is over a quarter turn of a Gaussian's orbit, π / 2,
    # which would give an independent draw.
    length: float = 2.5
    # Each leapfrog step costs a gradient, so this bounds a move's cost where the step size is tuned very small.
    most_steps: int = 48


LEAPFROG = LeapfrogPolicy()


@dataclass(frozen=True)
class BirthDeathPolicy:
    """How a birth or death chooses its terms and their values."""

    # The share of moves that change two terms, so that one can take the place of another.
    paired_share: float = 0.3
    # Added to each pair's squared correlation, so that any pair can be chosen.
    least_similarity: float = 0.01
    # The share of new values that come from their prior, which covers the places that the mixture misses.
    slab_share: float = 0.3


BIRTH_DEATH = BirthDeathPolicy()


class Move(StrEnum):
    """The kinds of Metropolis–Hastings move. Each value is the string that stored files have for it."""

    RANDOM_WALK = "walk"
    UNIFORM_WALK = "cube"
    INDEPENDENCE = "jump"
    PCN = "glide"
    RIDGE_WALK = "slide"
    BIRTH_OR_DEATH = "toggle"
    HMC = "flow"


class MoveContext(NamedTuple):
    """What a proposal may use, besides the walkers' positions and its step size."""

    target: Target
    mixture: Mixture
    random: np.random.Generator
    ridge_coordinates: dict[str, Any] | None = None  # the coordinates for `ridge_walk`


Proposal = tuple[Array, Array | float]


def random_walk(current: Array, scale: float, context: MoveContext) -> Proposal:
    """The Gaussian random walk, x′ = x + scale × 2.38 / √d × L z, with the heaviest component's Cholesky factor L.

    A scale of one is the best for a Gaussian target.
    """
    mixture, random = context.mixture, context.random
    steps = random.standard_normal(current.shape) @ mixture.factors[mixture.heaviest].T
    return current + scale * OPTIMAL_WALK / math.sqrt(mixture.dimension) * steps, 0.0


def uniform_walk(current: Array, scale: float, context: MoveContext) -> Proposal:
    """The random walk of Khalil et al. 2015, uniform in a cube."""
    mixture, random = context.mixture, context.random
    least_sd = mixture.factors[mixture.heaviest].diagonal().min()
    side = scale * OPTIMAL_WALK / math.sqrt(mixture.dimension) * least_sd
    return current + side * random.uniform(-2, 2, current.shape), 0.0


def independence(current: Array, scale: float, context: MoveContext) -> Proposal:
    """The independence proposal: a draw from the mixture, wherever the walker is."""
    proposed = context.mixture.draw(context.random, len(current))
    back, forth = context.mixture.log_density(np.concatenate([current, proposed])).reshape(2, -1)
    return proposed, back - forth


def pcn(current: Array, scale: float, context: MoveContext) -> Proposal:
    """The preconditioned Crank–Nicolson (pCN) proposal, for the Student-t of the walker's component.

        x′ = μ + √(1 − β²) (x − μ) + β s L z

    Here s is the Student-t's latent scale, drawn given x, so the step leaves that Student-t as it is. β is `scale`,
    shrunk at random. Unlike a walk's, the step need not shrink with the dimension, but only as the component fits
    badly.
    """
    mixture, random = context.mixture, context.random
    # Terms that are out stay out.
    conditional = mixture.conditional(current) if isinstance(mixture, TermMixture) else None
    free = conditional or mixture
    own, squares, parts = _choose_components(current, free, random)
    size = min(scale, 1.0) * np.exp(-7 * random.random((len(current), 1)) ** 4)  # a few suit narrow places
    spread = np.sqrt(
        (mixture.freedom + squares) / random.chisquare(mixture.freedom + free.dimension, len(current))
    )
    noise = mixture.coloured(own, random.standard_normal(current.shape) * spread[:, None])
    proposed = mixture.means[own] + np.sqrt(1 - size**2) * (current - mixture.means[own]) + size * noise
    proposed = conditional.projected(own, proposed) if conditional else proposed
    return proposed, log_sum(parts) - log_sum(free.log_parts(free.squared_distances(proposed)))


@np.errstate(all="ignore")
def birth_or_death(current: Array, scale: float, context: MoveContext) -> Proposal:
    """A reversible-jump move that puts an optional term in or takes it out, while the other unknowns make up for it.

    A new value comes from a component's conditional Gaussian, or from the term's prior. The others move along their
    regression on the term, which is a shear and so has a Jacobian of one. Some moves do this for two terms, and those
    are mostly two that could stand in for each other.
    """
    mixture, random = context.mixture, context.random
    assert isinstance(mixture, TermMixture)
    similarity = mixture.correlations[mixture.heaviest].ravel() ** 2 + BIRTH_DEATH.least_similarity
    pair = divmod(random.choice(len(similarity), p=similarity / similarity.sum()), len(mixture.terms))
    terms = pair if random.random() < BIRTH_DEATH.paired_share else [random.integers(len(mixture.terms))]
    own, proposed, log_ratio = mixture.draw_components(random, len(current)), current, np.zeros(len(current))
    slab_share = BIRTH_DEATH.slab_share
    for term in terms:
        axis, is_out = mixture.terms[term], proposed[:, mixture.terms] == 0
        was_out, is_out[:, term] = is_out[:, term].copy(), False
        others = ConditionalMixture(mixture, is_out)
        centre = others.projected(own, mixture.means[own])[:, axis]
        line = others.projected(own, mixture.covariances[own, axis])
        slab, sd = context.target.parameters.slab(int(term)), np.sqrt(np.abs(line[:, axis]))
        normal = random.standard_normal(len(current))
        new = np.where(
            random.random(len(current)) < slab_share, slab.from_normal(normal, {}), centre + sd * normal
        )
        value = np.where(was_out, new, proposed[:, axis])
        near = math.log(1 - slab_share) - ((value - centre) / sd) ** 2 / 2 - np.log(sd) - LOG_ROOT_TWO_PI
        log_ratio += np.where(was_out, -1, 1) * np.logaddexp(
            near, math.log(slab_share) + slab.log_density(value, {})
        )
        proposed = proposed + line / line[:, axis, None] * np.where(was_out, value, -value)[:, None]
    return proposed, log_ratio


@np.errstate(all="ignore")
def ridge_walk(current: Array, scale: float, context: MoveContext) -> Proposal:
    """A random walk in the values, or in their logarithms, whichever makes a ridge straight.

    Positions bend such a ridge near a prior's bounds, where a mixture has too few particles to follow it.
    """
    parameters, ridges = context.target.parameters, context.ridge_coordinates
    assert ridges
    members = ridges["members"]
    logged = ridges["logged"]
    values = parameters.values(current)
    steps = context.random.standard_normal((len(current), len(members))) @ np.transpose(ridges["factor"])
    steps *= scale * OPTIMAL_WALK / math.sqrt(len(members))
    values[:, members] = np.where(logged, values[:, members] * np.exp(steps), values[:, members] + steps)
    proposed = current.copy()
    proposed[:, members] = parameters.positions(values)[:, members]
    log_ratio = parameters.log_jacobian(current) - parameters.log_jacobian(proposed)
    return proposed, log_ratio + steps[:, logged].sum(axis=1)


@np.errstate(all="ignore")
def hmc(current: Array, scale: float, context: MoveContext) -> Proposal:
    """Hamiltonian Monte Carlo: leapfrog steps, with the covariance of the walker's component as the inverse mass.

    The step size and the number of steps are random. The gradient is by differences, and the move is exact with any
    gradient that depends on the position alone. The log ratio has the change in kinetic energy, and in the
    probability of choosing that component.
    """
    target, mixture, random, _ = context
    own, _, parts = _choose_components(current, mixture, random)

    def force(position: Array) -> Array:
        gradient = mixture.coloured(
            own, target.gradient(position, DIFFERENCE_STEP * mixture.least_widths), transposed=True
        )
        return np.where(np.isfinite(gradient), gradient, 0.0)

    size = scale * np.exp(-2 * random.random((len(current), 1)) ** 3)
    first = random.standard_normal(current.shape)
    proposed, momentum, steps = current, first + size / 2 * force(current), leapfrog_steps(scale)
    for step in range(random.integers((steps + 1) // 2, steps + 1), 0, -1):
        proposed = proposed + size * mixture.coloured(own, momentum)
        momentum = momentum + (size if step > 1 else size / 2) * force(proposed)
    after = mixture.log_parts(mixture.squared_distances(proposed))
    log_component_ratio = (after - log_sum(after) - parts + log_sum(parts))[own, np.arange(len(current))]
    return proposed, log_component_ratio + (first**2 - momentum**2).sum(axis=1) / 2


def leapfrog_steps(scale: float) -> int:
    """The most leapfrog steps in one trajectory, at a step size of `scale`."""
    return min(math.ceil(LEAPFROG.length / scale), LEAPFROG.most_steps)


def _choose_components(
    current: Array, mixture: Mixture | ConditionalMixture, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw each walker's component, by its responsibility.

    Gives that component, the walker's squared distance from it, and the walker's log density under each.
    """
    squares = mixture.squared_distances(current)
    parts = mixture.log_parts(squares)
    ends = np.exp(parts - parts.max(axis=0)).cumsum(axis=0)
    own = (ends[:-1] < random.random(len(current)) * ends[-1]).sum(axis=0)
    return own, squares[own, np.arange(len(current))], parts


class Proposer(NamedTuple):
    """A proposal, with the aim and the limit of its step size's adaptation."""

    propose: Callable[[Array, float, MoveContext], Proposal]
    acceptance: float = 0.0  # that its scale is tuned to, where the likelihood has no noise
    largest_scale: float = math.inf


MOVES: dict[str, Proposer] = {
    Move.RANDOM_WALK: Proposer(random_walk, 0.3),
    Move.UNIFORM_WALK: Proposer(uniform_walk, 0.25),
    Move.INDEPENDENCE: Proposer(independence),
    Move.PCN: Proposer(pcn, 0.4, 1.0),
    Move.RIDGE_WALK: Proposer(ridge_walk, 0.3),
    Move.BIRTH_OR_DEATH: Proposer(birth_or_death, largest_scale=1.0),
    Move.HMC: Proposer(hmc, 0.75, 1.0),
}
