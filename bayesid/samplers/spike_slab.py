"""The proposal mixture for spike-and-slab priors, under which some unknowns may be exactly zero.

A term that is left out is one that is held at zero. So one mixture over all the unknowns serves every equation: each
has that mixture given its zeros. Which terms are in follows a chain of logistic regressions, each on the terms before
it (Schäfer and Chopin 2013).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, gammaln

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.weights import log_sum


@dataclass(frozen=True)
class InclusionPolicy:
    """How the proposal's probabilities of including each term are fitted."""

    # The least probability of a term, or of its absence, so that every equation can be proposed.
    least_probability: float = 0.004
    # Scales the ridge penalty of the logistic regressions, which keeps them finite where the draws separate.
    ridge: float = 0.5
    # So many draws from the present fit stand for it in a refit, and share the weight that it is given.
    pseudo_draws: int = 2000


INCLUSION = InclusionPolicy()


class ConditionalMixture:
    """A mixture's components, conditioned for each of some points on that point's absent terms being zero.

    `is_out` is points × terms. The linear algebra is done once for each distinct pattern of zeros.
    """

    def __init__(self, mixture: "TermMixture", is_out: Array) -> None:
        self.mixture, self.is_out, terms = mixture, is_out, mixture.terms
        _, firsts, self._patterns = np.unique(
            np.packbits(is_out, axis=1), axis=0, return_index=True, return_inverse=True
        )
        both = is_out[firsts, :, None] & is_out[firsts, None]
        blocks = np.where(both, mixture.correlations[:, None], np.eye(len(terms)))
        self._inverses = np.linalg.inv(blocks) * both
        self._patterns = self._patterns.ravel()
        held_widths = np.linalg.slogdet(blocks)[1] / 2 + np.log(mixture.scales) @ is_out[firsts].T
        self.log_widths = (mixture.dimension * mixture.log_widths[:, None] - held_widths)[:, self._patterns]
        self.dimension = mixture.dimension - is_out.sum(axis=1)

    def mean_shift(self, components: Array, changes: Array) -> Array:
        """How all the unknowns move on average, as the absent terms move by their entries in `changes`.

        It is the regression Σ[:, o] Σ[o, o]⁻¹ changes[o], where o are the absent terms.
        """
        mixture = self.mixture
        standard = changes[:, mixture.terms] / mixture.scales[components]
        coefficients = (
            np.einsum("pij,pj->pi", self._inverses[components, self._patterns], standard)
            / mixture.scales[components]
        )
        return np.einsum("pij,pj->pi", mixture.covariances[:, :, mixture.terms][components], coefficients)

    def projected(self, components: Array, points: Array) -> Array:
        """Move each point along its component's regression, until its absent terms are zero."""
        points = points - self.mean_shift(components, points)
        points[:, self.mixture.terms] = np.where(self.is_out, 0.0, points[:, self.mixture.terms])
        return points

    def squared_distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances from the conditional means, as components × points."""
        standard = self.mixture.means[:, self.mixture.terms] / self.mixture.scales
        to_the_zeros = np.einsum("ki,kuij,kj->ku", standard, self._inverses, standard)[:, self._patterns]
        return np.maximum(self.mixture.squared_distances(points) - to_the_zeros, 0.0)

    def log_parts(self, squares: Array) -> Array:
        """log(share × Student-t density) over each point's free unknowns, as components × points."""
        freedom, d = self.mixture.freedom, self.dimension
        constants = gammaln((freedom + d) / 2) - gammaln(freedom / 2) - d / 2 * math.log(freedom * math.pi)
        log_constants = np.log(self.mixture.shares)[:, None] - self.log_widths + constants
        return log_constants - (freedom + d) / 2 * np.log1p(squares / freedom)


class TermMixture(Mixture):
    """A proposal over which optional terms are in, and over the unknowns given that. `terms` has their axes.

    `logits` has a row for each of `terms`: the coefficients of those before it, and a constant on the diagonal.
    """

    def __init__(self, weights: Any, means: Any, covariances: Any, terms: Any, logits: Any = None) -> None:
        super().__init__(weights, means, covariances)
        self.terms = np.array(terms, int)
        self.logits = np.zeros((len(terms), len(terms))) if logits is None else np.array(logits, float)
        block = self.covariances[:, self.terms][:, :, self.terms]
        self.scales = np.sqrt(np.einsum("kii->ki", block))
        self.correlations = block / self.scales[:, :, None] / self.scales[:, None] + 1e-12 * np.eye(
            len(terms)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return TermMixture, (self.weights, self.means, self.covariances, self.terms, self.logits)

    def to_tree(self) -> dict[str, Any]:
        return {**super().to_tree(), "terms": self.terms.tolist(), "logits": self.logits.tolist()}

    def conditional(self, points: Array) -> ConditionalMixture:
        """The components, given the zeros that each of these points has."""
        return ConditionalMixture(self, points[:, self.terms] == 0)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Points × dimension, with exact zeros for the terms that are drawn as absent."""
        components, points = self.draw_with_components(random, count)
        return ConditionalMixture(self, ~self._draw_terms(random, count)).projected(components, points)

    def log_density(self, points: Array) -> Array:
        """The log probability of each point's pattern of zeros, plus its log density given that pattern."""
        conditional = self.conditional(points)
        chances = self._chances(~conditional.is_out)
        of_the_terms = np.log(np.where(conditional.is_out, 1 - chances, chances)).sum(axis=1)
        return of_the_terms + log_sum(conditional.log_parts(conditional.squared_distances(points)))

    def refit(self, points: Array, counts: Array, inertia: float) -> "TermMixture":
        """Move the components and the inclusion probabilities towards weighted points. See `Mixture.refit`.

        It is one step of stochastic EM, in which each zero gets a value that its component might give.
        """
        random, conditional = stream(0, "terms", len(points)), self.conditional(points)
        owners = conditional.log_parts(conditional.squared_distances(points)).argmax(axis=0)
        values = self.means[owners] + self.coloured(owners, random.standard_normal(points.shape))
        whole = self._refit(owners, points + conditional.mean_shift(owners, values), counts, inertia)
        pseudo_draws = INCLUSION.pseudo_draws
        is_in = np.concatenate([~conditional.is_out, self._draw_terms(random, pseudo_draws)])
        logits = _logistic_chain(
            is_in, np.concatenate([counts, np.full(pseudo_draws, inertia / pseudo_draws)])
        )
        return TermMixture(whole.weights, whole.means, whole.covariances, self.terms, logits)

    def _chances(self, is_in: Array) -> Array:
        """Each term's probability of being in, given those before it, as points × terms."""
        logits = np.einsum("pj,ij->pi", 2.0 * is_in - 1, np.tril(self.logits, -1)) + self.logits.diagonal()
        return _inclusion_probability(logits)

    def _draw_terms(self, random: np.random.Generator, count: int) -> Array:
        """Draw which terms are in, one after another, as count × terms."""
        signs = np.ones((len(self.terms), count))
        for term, shares in enumerate(random.random(signs.shape)):
            logits = np.einsum("j,jp->p", self.logits[term, : term + 1], signs[: term + 1])
            signs[term] = np.where(shares < _inclusion_probability(logits), 1.0, -1.0)
        return signs.T > 0


def mixture_from_tree(tree: dict[str, Any]) -> Mixture:
    """A stored mixture, of whichever class it was."""
    return TermMixture(**tree) if "terms" in tree else Mixture(**tree)


def _inclusion_probability(logits: Array) -> Array:
    """The logistic function, kept away from zero and one."""
    return INCLUSION.least_probability + (1 - 2 * INCLUSION.least_probability) * expit(logits)


def _logistic_chain(is_in: Array, counts: Array) -> Array:
    """Fit `TermMixture.logits` by a weighted ridge logistic regression of each term on those before it.

    It takes Newton's method. The regressors are centred, so that a term which is always in explains nothing.
    """
    signs, logits = 2.0 * is_in - 1, np.zeros((is_in.shape[1], is_in.shape[1]))
    means = counts @ signs / counts.sum()
    for term in range(len(logits)):
        design = np.column_stack([signs[:, :term] - means[:term], np.ones(len(signs))])
        ridge, found = np.diag([*[4 * INCLUSION.ridge] * term, INCLUSION.ridge / 10]), np.zeros(term + 1)
        for _ in range(10):
            chances = expit(design @ found)
            information = (design.T * (counts * chances * (1 - chances))) @ design + ridge
            found += np.linalg.solve(
                information, design.T @ (counts * (is_in[:, term] - chances)) - ridge @ found
            ).clip(-2, 2)
        logits[term, : term + 1] = [*found[:-1], found[-1] - found[:-1] @ means[:term]]
    return logits
