"""Whether a cheap filter's posterior can stand in for a better one's.

Weights at the cheap posterior's own draws cannot show mass where it has none. So half of the points
come from a widened mixture and from the prior, and all are weighted as one sample from the three.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesid.planning.measuring import Measuring
from bayesid.samplers.mixture import log_sum
from bayesid.samplers.walkers import log_density
from bayesid.search.population import prior_mixture
from bayesid.search.survey import Survey
from bayesid.settings import FilterSettings
from bayesid.weighting import effective_size, log_mean, normalised

SHARES = np.array([0.5, 0.42, 0.08])  # of the posterior, the widened mixture and the prior
LARGEST_RATIO = 20.0  # of the better posterior's density to the cheap one's, that draws can still make good
MOST_LOST, MOST_LOST_TO_TRACK = 0.01, 0.15
LEAST_EFFICIENCY = 0.2  # effective draws for each that is weighed
NEGLIGIBLE_SHIFT = 0.1  # in sds, with two standard errors


@dataclass(frozen=True)
class Trial:
    log_ratio: float  # of the better filter's evidence to the cheap one's
    lost: float  # the better posterior's share beyond the reach of the cheap one's draws
    efficiency: float  # of those draws' weights
    shift: float  # the most that the weights may move a mean or change an sd, in sds

    @property
    def tracks(self) -> bool:
        """Whether the cheap posterior will do for the starts, the proposals and the screening."""
        return self.lost < MOST_LOST_TO_TRACK

    @property
    def correctable(self) -> bool:
        return self.lost < MOST_LOST and self.efficiency > LEAST_EFFICIENCY

    @property
    def needs_correction(self) -> bool:
        return self.shift > NEGLIGIBLE_SHIFT


def try_against(measuring: Measuring, survey: Survey, better: FilterSettings, most_points: int) -> Trial:
    pooled, purpose = survey.pooled, f"trial of {survey.pooled.name}"
    random, wide = (
        measuring.random(purpose),
        pooled.shape.widened(1 + 1.2 / math.sqrt(pooled.shape.dimension)),
    )
    counts = np.ceil(SHARES * measuring.affordable(better, 1.5, 64, most_points)).astype(int)
    prior, inner = prior_mixture(measuring.study), random.choice(pooled.walkers["position"], counts[0])
    points = np.concatenate([inner, wide.draw(random, counts[1]), prior.draw(random, counts[2])])
    cheap, dear = (log_density(measuring.walkers(purpose, one, points)) for one in (pooled.settings, better))
    sources = np.array([cheap - survey.log_evidence, wide.log_density(points), prior.log_density(points)])
    sampled = log_sum(sources + np.log(counts / counts.sum())[:, None])
    if not np.isfinite(dear).any():
        return Trial(-math.inf, 1.0, 0.0, math.inf)
    before, after = normalised(cheap - sampled), normalised(dear - sampled)
    ratios = np.minimum(after / (before + 1e-300), LARGEST_RATIO)
    unevenness = float(after @ ratios)
    error = math.sqrt(max(unevenness - 1, 0) / effective_size(before))
    standard = (points - before @ points) / np.sqrt(before @ (points - before @ points) ** 2 + 1e-300)
    shift = max(np.abs(after @ standard).max(), np.abs(after @ standard**2 - 1).max() / 2)
    lost = float(after[ratios == LARGEST_RATIO].sum())
    return Trial(
        log_mean(dear - sampled) - survey.log_evidence, lost, 1 / unevenness, float(shift + 2 * error)
    )
