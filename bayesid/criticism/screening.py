"""Score tests of many terms at once, in one model that has them all at zero.

Near the fit the log-likelihood is quadratic in the terms' coefficients, with the slope and the curvature that their
scores give. That yields each term's estimate and its gain in evidence with no further fit, with the study's own
unknowns adjusting to it.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesid.core.arrays import Array
from bayesid.criticism.candidates import Candidate, amended, changes_for
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.policy import SELECTION
from bayesid.likelihood.interface import Likelihood, build_near
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture

FIRST_STEP = 1e-5  # of a term's prior sd, for its difference


class Estimate(NamedTuple):
    """What the scores say of some terms together. The arrays are of the fit's axes, and then of the terms' priors."""

    gain: float  # in log evidence
    step: Array
    covariance: Array


@dataclass(frozen=True)
class Screen:
    """The total score and the information of a fit's unknowns and of some `terms`.

    They are along the axes of the fit's Gaussian, and then in the sds of the terms' priors.
    """

    fit: LaplaceFit
    terms: Sequence[Candidate]
    likelihood: Likelihood  # of the model with all of them
    score: Array
    information: Array

    @classmethod
    def of(cls, fit: LaplaceFit, terms: Sequence[Candidate], steps: Mapping[Hashable, Spec]) -> "Screen":
        """The model with all the terms takes any `steps` that suit it, as `build_near` does."""
        study, d, count = amended(fit.study, changes_for(fit.study, terms)), len(fit.position), len(terms)
        values = np.insert(fit.values, [d] * count, 0.0, axis=1)
        moves = np.zeros((count, *values.shape))
        moves[:, :, d : d + count] = np.diag([FIRST_STEP * term.size for term in terms])[:, None]
        likelihood = build_near(study, values[0], steps, SELECTION.step_error)
        share = SELECTION.screening_seconds / ((d + count) * likelihood.cost_of_a_pass())
        scores = fit.scores_with(likelihood, values, moves, share)
        scores = scores.along(np.diag([1.0] * d + [1 / FIRST_STEP] * count))
        return cls(fit, terms, likelihood, scores.terms.sum(axis=0), scores.information())

    @cached_property
    def precision(self) -> Array:
        """The information with that of the priors."""
        return self.information + block_diag(self.fit.prior_precision, np.eye(len(self.terms)))

    def estimate(self, chosen: Sequence[int]) -> Estimate:
        """The Newton step, and the gain over the fit, if the terms with these numbers come in."""
        d = len(self.fit.position)

        def solved(places: list[int]) -> Estimate:
            information = self.precision[np.ix_(places, places)]
            scales = np.sqrt(information.diagonal())
            values, axes = np.linalg.eigh(information / np.outer(scales, scales))
            root = axes / np.sqrt(values := np.maximum(values, 1e-13)) / scales[:, None]
            step = root @ (whitened := self.score[places] @ root)
            return Estimate(
                (whitened @ whitened - np.log(values).sum()) / 2 - np.log(scales).sum(), step, root @ root.T
            )

        # Against a step without the terms, or a term that repeats an unknown would gain by that unknown's score.
        found, without = solved([*range(d), *(d + number for number in chosen)]), solved([*range(d)])
        step = found.step - np.append(without.step, np.zeros(len(chosen)))
        return Estimate(found.gain - without.gain, step, found.covariance)

    def narrowed(self) -> "Screen":
        """With each term's prior narrowed to some times its estimate, at odds that pay for that choice.

        A prior as wide as the equation's largest term would hide a small one, such as a little friction.
        """
        d, terms, shares = len(self.fit.position), [], [1.0] * len(self.fit.position)
        for number, term in enumerate(self.terms):
            _, step, covariance = self.estimate([number])
            share = SELECTION.room * max(abs(step[d]), covariance[d, d] ** 0.5)
            is_narrowed = share * SELECTION.narrowing_odds < 1
            terms.append(term.resized(share * term.size, SELECTION.narrowing_odds) if is_narrowed else term)
            shares.append(terms[-1].size / term.size)
        information = self.information * np.outer(shares, shares)
        return replace(self, terms=terms, score=self.score * shares, information=information)

    def gain(self, chosen: Sequence[int]) -> float:
        """The gain in log evidence if these terms come in, less the odds against them."""
        if self._is_aliased(chosen):
            return -math.inf
        found, terms = self.estimate(chosen), [self.terms[number] for number in chosen]
        if any(term.is_positive and x < 0 for term, x in zip(terms, found.step[-len(terms) :], strict=True)):
            return -math.inf
        return found.gain - sum(math.log(term.odds) for term in terms)

    def _is_aliased(self, chosen: Sequence[int]) -> bool:
        """Whether the unknowns and the other terms can do all that the last one does. Its score is then only error."""
        *others, last = *range(d := len(self.fit.position)), *(d + number for number in chosen)
        shared, own = self.information[others, last], self.information[last, last]
        scales = np.sqrt(self.information.diagonal()[others]) + 1e-150
        inverse = np.linalg.pinv(
            self.information[np.ix_(others, others)] / np.outer(scales, scales), hermitian=True
        )
        return not own - (shared / scales) @ inverse @ (shared / scales) > SELECTION.aliased * own

    def promising(self, least: float, most: int) -> list[list[int]]:
        """The sets of terms that are worth a fit: the best few alone, and the `most` that forward selection takes."""
        gains = np.array([self.gain([number]) for number in range(len(self.terms))])
        best_few = np.argsort(-gains, kind="stable")[: SELECTION.singles]
        sets = [[int(number)] for number in best_few if gains[number] > least / 2]
        chosen, gain = sets[0][:] if sets else [], gains.max()
        while chosen and len(chosen) < min(most, len(self.terms)):
            others = (number for number in range(len(self.terms)) if number not in chosen)
            more, best = max((self.gain([*chosen, number]), number) for number in others)
            if not more > gain + least:
                break
            chosen, gain = [*chosen, best], more
        return [*sets, chosen] if len(chosen) > 1 else sets

    def start(self, chosen: Sequence[int]) -> Mixture:
        """The Gaussian that the scores predict for the positions of the fit's unknowns and of these terms."""
        axes = block_diag(
            self.fit.gaussian.factors[0], np.diag([self.terms[number].size for number in chosen])
        )
        found, position = self.estimate(chosen), np.append(self.fit.position, np.zeros(len(chosen)))
        return Mixture([1], [position + axes @ found.step], [axes @ found.covariance @ axes.T])
