"""Taking a level in at one go, where tempering would have to chase the peak.

Over a record that the model does not quite fit, each level moves the peak by many sds. Tempering
then needs a stage for each of those, and a small population falls behind. But a peak that is narrow
and alone can be climbed to, and importance sampling from the Gaussian there is as exact as tempering.
A population that has fallen behind all the same can catch up in that way at the end.
"""

import math
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.inference.posterior import Posterior
from bayesid.inference.search.laplace import laplace_approximation, map_estimate
from bayesid.inference.search.population import KEPT, Population, reweight
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import Move
from bayesid.samplers.walkers import fresh_seeds, log_density
from bayesid.samplers.weights import effective_size, log_mean, normalised, resampled
from bayesid.study import Study

NARROW = 0.05  # the population's sd over the prior's, as a geometric mean
MOST_COMPONENTS, GOOD_JUMPS = 2, 0.1  # of a mixture that has one peak
# The rise of the power in a level's first stage, below which it leaps: on a long record, and on any.
SLOW_RISE, LONG_RECORD, CRAWLING_RISE = 0.25, 500, 0.01
LEAST_EFFICIENCY = 0.1
CLIMBS, FAR_BELOW = 4, 5.0  # the latter in the log-density, beyond one for each unknown


def reweight_or_laplace_step(study: Study, population: Population) -> Population:
    reweighted = reweight(study, population)
    limit = SLOW_RISE if population.levels[0] >= LONG_RECORD else CRAWLING_RISE
    is_slow = (
        population.inverse_temperature == 0
        and reweighted.inverse_temperature < limit
        and not reweighted.extinct
    )
    if not (is_slow and _has_one_narrow_peak(study, population)):
        return reweighted
    earlier, rows, *_ = reweighted.levels
    return (
        laplace_step(study, reweighted, reweighted.mixture.widened(math.sqrt(earlier / rows))) or reweighted
    )


def _has_one_narrow_peak(study: Study, population: Population) -> bool:
    if population.spec.is_noisy or not population.levels[0]:
        return False
    widths = population.walkers["position"].std(axis=0) / study.parameters.prior_shape[1]
    is_simple = (
        len(population.mixture.weights) <= MOST_COMPONENTS
        and population.schedule.acceptance[Move.INDEPENDENCE] > GOOD_JUMPS
    )
    return is_simple and bool(np.log(widths + 1e-300).mean() < math.log(NARROW))


def laplace_step(study: Study, population: Population, mixture: Mixture) -> Population | None:
    """`mixture` has about the peak's width. There is none if the weights are uneven."""
    whole = Posterior(study, population.spec, rows=population.levels[1])
    top = map_estimate(whole, mixture, _best(population)["position"])["position"]
    landed, efficiency = _land(whole, population, laplace_approximation(whole, mixture, top))
    return landed if efficiency >= LEAST_EFFICIENCY else None


def catch_up(study: Study, population: Population) -> Population | None:
    """There is none unless a population that has ended lies far below its peak, and there is more mass up there."""
    if population.extinct or population.spec.is_noisy:
        return None
    whole, mixture = Posterior(study, population.spec), population.mixture
    top = start = _best(population)
    for _ in range(CLIMBS):  # each in the sds that the one before has found
        before, top = top, map_estimate(whole, mixture, top["position"])
        mixture = laplace_approximation(whole, mixture, top["position"])
        if not log_density(top) - log_density(before) > 1:
            break
    if not log_density(top) - log_density(start) > FAR_BELOW + mixture.dimension:
        return None
    landed = _land(whole, population, mixture)[0]
    return landed if landed.log_evidence > population.log_evidence else None


def _best(population: Population) -> Array:
    return population.walkers[log_density(population.walkers).argmax()]


def _land(whole: Posterior, population: Population, mixture: Mixture) -> tuple[Population, float]:
    """By importance sampling from `mixture`. Also returns the weights' efficiency."""
    random = stream(whole.study.settings.seed, f"{population.name}, leap", population.stage)
    points = mixture.draw(random, KEPT * population.size)
    walkers = replace(whole, earlier=population.levels[0]).evaluate(points, fresh_seeds(random, len(points)))
    log_weights = log_density(walkers) - mixture.log_density(points)
    if (log_evidence := log_mean(log_weights)) == -math.inf:
        return replace(population, log_evidence=log_evidence), 0.0
    weights = normalised(log_weights)
    ess = effective_size(weights)
    landed = replace(
        population,
        walkers=walkers[random.permutation(resampled(weights, population.size, random))],
        mixture=mixture.refit(points, weights * ess, len(points)),
        inverse_temperature=1.0,
        log_evidence=log_evidence,
    )
    return landed, ess / len(points)
