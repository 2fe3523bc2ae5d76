"""A trial of whether a cheap filter's posterior can stand in for a better one's, by importance sampling.

Weights at the cheap posterior's own draws cannot show mass where it has none. So the proposal is a defensive mixture:
half of the points come from a widened mixture and from the prior, and all are weighted as one sample from the three.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.policy import ACCURACY, COST, SURROGATE, Budget
from bayesid.inference.search.policy import EFFORT
from bayesid.inference.search.population import Population, from_prior, prior_mixture
from bayesid.inference.search.result import SmcResult
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import effective_size, log_mean, log_sum, normalised, resampled
from bayesid.study import Study


@dataclass(frozen=True)
class Trial:
    """The outcome of a trial: a weighted sample of the better posterior, and how it differs from the cheap one."""

    walkers: Array  # under the better filter
    log_weights: Array  # that make them a sample of its posterior, with a mean that is its evidence
    log_ratio: float  # of the better filter's evidence to the cheap one's
    lost: float  # the better posterior's share beyond the reach of the cheap one's draws
    efficiency: float  # of those draws' weights
    shift: float  # the most that the weights may move a mean or an sd, in sds, with two standard errors

    @property
    def tracks(self) -> bool:
        """Whether the cheap posterior will do for the starts, the proposals and the screening."""
        return self.lost < SURROGATE.most_lost_to_track

    @property
    def correctable(self) -> bool:
        """Whether importance weights can turn the cheap posterior's draws into the better one's."""
        return self.lost < SURROGATE.most_lost and self.efficiency > SURROGATE.least_efficiency

    @property
    def needs_correction(self) -> bool:
        """Whether those weights would change anything that matters."""
        return self.shift > ACCURACY.wanted

    def likeliest(self, count: int) -> Array:
        """Positions, from the few that the better filter rates highest."""
        best = np.argsort(-log_density(self.walkers))[: SURROGATE.fewest_effective]
        return self.walkers["position"][np.resize(best, count)]

    def populations(self, study: Study, spec: Spec) -> list[Population]:
        """The sample as populations for a search over the better filter, if it has enough effective points.

        That search is smaller, and must not lose a mode that the cheap one found. There are two, since the cheap
        search's own populations have agreed on it.
        """
        if (
            self.log_ratio == -math.inf
            or effective_size(weights := normalised(self.log_weights)) < SURROGATE.fewest_effective
        ):
            return []
        rows = max(len(record.time) for record in study.records)
        fresh = from_prior(study, "trial", spec, EFFORT.fewest_particles, [rows], 1.0)
        walkers = self.walkers[resampled(weights, len(fresh.walkers), stream(study.settings.seed, "trial"))]
        return [
            replace(fresh, levels=(0, rows), walkers=walkers, log_evidence=log_mean(self.log_weights))
        ] * 2


def try_against(evaluator: Evaluator, smc: SmcResult, better: Spec, budget: Budget) -> Trial:
    """Set the posterior that a search has found against that of a `better` likelihood."""
    pooled, purpose = smc.pooled, f"trial of {smc.name}"
    random = evaluator.random(purpose)
    wide = pooled.mixture.widened(1 + SURROGATE.widening / math.sqrt(pooled.mixture.dimension))
    counts = np.ceil(np.array(SURROGATE.shares) * evaluator.affordable(better, *budget)).astype(int)
    prior, inner = prior_mixture(evaluator.study), random.choice(pooled.walkers["position"], counts[0])
    points = np.concatenate([inner, wide.draw(random, counts[1]), prior.draw(random, counts[2])])
    walkers = evaluator.walkers(purpose, better, points)
    cheap, costly = log_density(evaluator.walkers(purpose, pooled.spec, points)), log_density(walkers)
    sources = np.array([cheap - smc.log_evidence, wide.log_density(points), prior.log_density(points)])
    sampled = log_sum(sources + np.log(counts / counts.sum())[:, None])
    if not np.isfinite(costly).any():
        return Trial(walkers, costly, -math.inf, 1.0, 0.0, math.inf)
    before, after = normalised(cheap - sampled), normalised(costly - sampled)
    ratios = np.minimum(after / (before + 1e-300), SURROGATE.largest_ratio)
    unevenness = float(after @ ratios)
    error = math.sqrt(max(unevenness - 1, 0) / effective_size(before))
    standard = (points - before @ points) / np.sqrt(before @ (points - before @ points) ** 2 + 1e-300)
    shift = max(np.abs(after @ standard).max(), np.abs(after @ standard**2 - 1).max() / 2)
    lost = float(after[ratios == SURROGATE.largest_ratio].sum())
    log_ratio = log_mean(costly - sampled) - smc.log_evidence
    return Trial(walkers, costly - sampled, log_ratio, lost, 1 / unevenness, float(shift + 2 * error))


def importance_mixture(evaluator: Evaluator, smc: SmcResult, exact: Spec) -> Mixture | None:
    """A proposal from which importance sampling can replace the chains, if its weights by `exact` are even enough.

    It is the search's mixture, fitted again to one batch of weighted draws.
    """
    study, mixture, purpose = evaluator.study, smc.pooled.mixture, f"mixture of {smc.name}"
    if study.parameters.optional or not study.settings.sampler.has_automatic_moves:
        return None
    points = mixture.draw(evaluator.random(purpose), evaluator.affordable(exact, *COST.mixture))
    weights = normalised(log_density(evaluator.walkers(purpose, exact, points)) - mixture.log_density(points))
    if not (ess := effective_size(weights)) > SURROGATE.least_efficiency * len(points):
        return None
    return mixture.refit(points, weights * ess, smc.pooled.size)
