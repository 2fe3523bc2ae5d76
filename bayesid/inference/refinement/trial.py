"""Whether a cheap filter's posterior can stand in for a better one's.

Weights at the cheap posterior's own draws cannot show mass where it has none. So half of the points
come from a widened mixture and from the prior, and all are weighted as one sample from the three.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.settings import FilterSettings
from bayesid.core.streams import stream
from bayesid.inference.measuring import Evaluator
from bayesid.inference.search.effort import FEWEST
from bayesid.inference.search.population import Population, from_prior, prior_mixture
from bayesid.inference.search.result import SmcResult
from bayesid.samplers.mixture import log_sum
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import effective_size, log_mean, normalised, resampled
from bayesid.study import Study

SHARES = np.array([0.5, 0.42, 0.08])  # of the posterior, the widened mixture and the prior
LARGEST_RATIO = 20.0  # of the better posterior's density to the cheap one's, that draws can still make good
MOST_LOST, MOST_LOST_TO_TRACK = 0.01, 0.15
LEAST_EFFICIENCY = 0.2  # effective draws for each that is weighed
FEWEST_EFFECTIVE = 4
NEGLIGIBLE_SHIFT = 0.1  # in sds, with two standard errors


@dataclass(frozen=True)
class Trial:
    walkers: Array  # under the better filter
    log_weights: Array  # that make them a sample of its posterior, with a mean that is its evidence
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

    def likeliest(self, count: int) -> Array:
        """Positions, from the few that the better filter rates highest."""
        best = np.argsort(-log_density(self.walkers))[:FEWEST_EFFECTIVE]
        return self.walkers["position"][np.resize(best, count)]

    def populations(self, study: Study, settings: FilterSettings) -> list[Population]:
        """For a search over the better filter, which is smaller and must not lose a mode that the cheap one found.

        There are two, since the cheap search's own populations have agreed on it.
        """
        if (
            self.log_ratio == -math.inf
            or effective_size(weights := normalised(self.log_weights)) < FEWEST_EFFECTIVE
        ):
            return []
        rows = max(len(record.time) for record in study.records)
        fresh = from_prior(study, "trial", settings, FEWEST, [rows], 1.0)
        walkers = self.walkers[resampled(weights, len(fresh.walkers), stream(study.settings.seed, "trial"))]
        return [
            replace(fresh, levels=(0, rows), walkers=walkers, log_evidence=log_mean(self.log_weights))
        ] * 2


def try_against(evaluator: Evaluator, smc: SmcResult, better: FilterSettings, most_points: int) -> Trial:
    pooled, purpose = smc.pooled, f"trial of {smc.pooled.name}"
    random, wide = (
        evaluator.random(purpose),
        pooled.mixture.widened(1 + 1.2 / math.sqrt(pooled.mixture.dimension)),
    )
    counts = np.ceil(SHARES * evaluator.affordable(better, 1.5, 64, most_points)).astype(int)
    prior, inner = prior_mixture(evaluator.study), random.choice(pooled.walkers["position"], counts[0])
    points = np.concatenate([inner, wide.draw(random, counts[1]), prior.draw(random, counts[2])])
    walkers = evaluator.walkers(purpose, better, points)
    cheap, dear = log_density(evaluator.walkers(purpose, pooled.settings, points)), log_density(walkers)
    sources = np.array([cheap - smc.log_evidence, wide.log_density(points), prior.log_density(points)])
    sampled = log_sum(sources + np.log(counts / counts.sum())[:, None])
    if not np.isfinite(dear).any():
        return Trial(walkers, dear, -math.inf, 1.0, 0.0, math.inf)
    before, after = normalised(cheap - sampled), normalised(dear - sampled)
    ratios = np.minimum(after / (before + 1e-300), LARGEST_RATIO)
    unevenness = float(after @ ratios)
    error = math.sqrt(max(unevenness - 1, 0) / effective_size(before))
    standard = (points - before @ points) / np.sqrt(before @ (points - before @ points) ** 2 + 1e-300)
    shift = max(np.abs(after @ standard).max(), np.abs(after @ standard**2 - 1).max() / 2)
    lost = float(after[ratios == LARGEST_RATIO].sum())
    log_ratio = log_mean(dear - sampled) - smc.log_evidence
    return Trial(walkers, dear - sampled, log_ratio, lost, 1 / unevenness, float(shift + 2 * error))
