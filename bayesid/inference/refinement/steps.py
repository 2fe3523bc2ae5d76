"""Halving the steps until that no longer moves the posterior.

Where a change of the steps adds a *gain* to the log-likelihood, a mean moves by its covariance with the
gain. So the gain's sd over the posterior bounds every shift, in sds. A noisy filter hides that
sd, and there the covariances themselves are estimated.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.settings import FilterSettings
from bayesid.inference.measuring import Evaluator
from bayesid.integrate.time_grids import can_halve, is_approximate
from bayesid.likelihood.choice import is_noisy
from bayesid.model.switches import is_rough
from bayesid.study import Study

WANTED = 0.1  # sds, that the steps may move a posterior
NEGLIGIBLE = 0.03  # for one halving; all later ones add up to less than WANTED, even at order one half
EVIDENCE_SHARE = 0.2  # of a change in the log evidence, that counts as a shift
DEAREST = 2.0  # counted seconds for a likelihood
BUDGET, NOISY_BUDGET = 0.3, 4.0  # counted seconds for one level
RATIOS = 0.25, 0.9  # the range of one halving's effect over the one before, from which the rest are summed
FEW_FAILURES = 0.005
CLEAR = 2.8  # standard errors


class Effect(NamedTuple):
    size: float  # in sds
    error: float

    @property
    def is_clear(self) -> bool:
        return self.size > max(NEGLIGIBLE, CLEAR * self.error)


class Converged(NamedTuple):
    settings: FilterSettings
    moved: float  # the most that one halving moved the posterior
    left: float  # what further halvings might still move it
    tested: bool = True


def steps_matter(study: Study, settings: FilterSettings) -> bool:
    return is_approximate(study.time_grids(settings)[0].model)


@np.errstate(invalid="ignore")
def effect_of(positions: Array, before: Array, after: Array, noisy: bool, evidence: bool = True) -> Effect:
    """Of going from one log-likelihood to another, at draws from the posterior."""
    usable = np.isfinite(before) & np.isfinite(after)
    if not usable.any() or np.mean(np.isfinite(before) != np.isfinite(after)) > (
        0.2 if noisy else FEW_FAILURES
    ):
        return Effect(math.inf, 0.0)
    positions, gains = positions[usable], (after - before)[usable]
    if not noisy:
        return Effect(max(float(gains.std()), EVIDENCE_SHARE * abs(float(gains.mean()))), 0.0)
    standard = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    terms = np.column_stack([standard * (gains - gains.mean())[:, None], evidence * EVIDENCE_SHARE * gains])
    sizes, errors = np.abs(terms.mean(axis=0)), terms.std(axis=0) / math.sqrt(len(terms))
    clearest = (
        int((sizes - CLEAR * errors).argmax()) if (sizes > CLEAR * errors).any() else int(sizes.argmax())
    )
    return Effect(float(sizes[clearest]), float(errors[clearest]))


def converge(evaluator: Evaluator, place: str, positions: Array, settings: FilterSettings) -> Converged:
    """From the steps of `settings` on. `positions` are posterior draws in a random order."""
    study, moved, left = evaluator.study, 0.0, math.inf
    # A Gaussian filter's value jitters too, where its points lie either side of an event.
    noisy = is_noisy(settings) or bool(study.model.conditional_events and not study.model.deterministic)
    coarse, ratio = np.empty(0), 0.5  # each level's values serve two comparisons
    while _can_halve(study, settings):
        finer = settings.but(halvings=settings.halvings + 1)
        count = evaluator.affordable(finer, *((NOISY_BUDGET, 96, 2048) if noisy else (BUDGET, 32, 512)))
        some = np.resize(positions, (count, positions.shape[1]))
        purpose = f"steps at {count} of {place}"
        if len(coarse) < count:
            coarse = evaluator.walkers(purpose, settings, some)["log_likelihood"]
        fine = evaluator.walkers(purpose, finer, some)["log_likelihood"]
        effect = effect_of(some, coarse[:count], fine, noisy)
        if effect.size == math.inf and np.isfinite(fine).sum() < np.isfinite(coarse[:count]).sum():
            return Converged(settings, moved, math.inf)
        if not effect.is_clear:
            # What the noise may hide is halved away unseen, as a scheme of order one would have it.
            left = min(left, 2 * (effect.size + effect.error))
            for _ in range(2):
                if left > WANTED and _can_halve(study, settings):
                    settings, left = settings.but(halvings=settings.halvings + 1), left / 2
            return Converged(settings, moved, left)
        ratio = float(np.clip(effect.size / left, *RATIOS)) if left < math.inf else 0.5
        settings, coarse, moved, left = finer, fine, max(moved, effect.size), effect.size
        if noisy and left < WANTED / 2:  # the next effect would be lost in the noise
            return Converged(settings, moved, left)
    return Converged(settings, moved, left * ratio / (1 - ratio), tested=moved > 0)


def _can_halve(study: Study, settings: FilterSettings) -> bool:
    return can_halve(study.time_grids(settings)) and (study.cost(settings) < DEAREST or not settings.halvings)


def guide_can_judge(study: Study, settings: FilterSettings) -> bool:
    """Whether steps that have converged for the EKF will do for particles too."""
    model = study.time_grids(settings)[0].model
    return model.additive_noise and not (
        model.stepping.stiff or is_rough(model) or model.conditional_events or model.bounds
    )
