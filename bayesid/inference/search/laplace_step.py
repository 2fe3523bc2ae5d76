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
from bayesid.inference.search.laplace import gaussian_at, summit
from bayesid.inference.search.population import KEPT, Population, cool
from bayesid.likelihood.choice import is_noisy
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import fresh_seeds, log_density
from bayesid.samplers.weights import effective_size, log_mean, normalised, resampled
from bayesid.study import Study

NARROW = 0.05  # the population's sd over the prior's, as a geometric mean
MOST_COMPONENTS, GOOD_JUMPS = 2, 0.1  # of a mixture that has one peak
# The rise of the power in a level's first stage, below which it leaps: on a long record, and on any.
SLOW_RISE, LONG_RECORD, CRAWLING_RISE = 0.25, 500, 0.01
LEAST_EFFICIENCY = 0.1
CLIMBS, FAR_BELOW = 4, 5.0  # the latter in the log-density, beyond one for each unknown


def cool_or_leap(study: Study, population: Population) -> Population:
    cooled = cool(study, population)
    limit = SLOW_RISE if population.levels[0] >= LONG_RECORD else CRAWLING_RISE
    is_slow = population.power == 0 and cooled.power < limit and not cooled.extinct
    if not (is_slow and _has_one_narrow_peak(study, population)):
        return cooled
    earlier, rows, *_ = cooled.levels
    return leap(study, cooled, cooled.shape.widened(math.sqrt(earlier / rows))) or cooled


def _has_one_narrow_peak(study: Study, population: Population) -> bool:
    if is_noisy(population.settings) or not population.levels[0]:
        return False
    widths = population.walkers["position"].std(axis=0) / study.parameters.prior_shape[1]
    is_simple = (
        len(population.shape.weights) <= MOST_COMPONENTS and population.recipe.acceptance["jump"] > GOOD_JUMPS
    )
    return is_simple and bool(np.log(widths + 1e-300).mean() < math.log(NARROW))


def leap(study: Study, population: Population, shape: Mixture) -> Population | None:
    """`shape` has about the peak's width. There is none if the weights are uneven."""
    whole = Posterior(study, population.settings, rows=population.levels[1])
    top = summit(whole, shape, _best(population)["position"])["position"]
    landed, efficiency = _land(whole, population, gaussian_at(whole, shape, top))
    return landed if efficiency >= LEAST_EFFICIENCY else None


def catch_up(study: Study, population: Population) -> Population | None:
    """There is none unless a population that has ended lies far below its peak, and there is more mass up there."""
    if population.extinct or is_noisy(population.settings):
        return None
    whole, shape = Posterior(study, population.settings), population.shape
    top = start = _best(population)
    for _ in range(CLIMBS):  # each in the sds that the one before has found
        before, top = top, summit(whole, shape, top["position"])
        shape = gaussian_at(whole, shape, top["position"])
        if not log_density(top) - log_density(before) > 1:
            break
    if not log_density(top) - log_density(start) > FAR_BELOW + shape.dimension:
        return None
    landed = _land(whole, population, shape)[0]
    return landed if landed.log_evidence > population.log_evidence else None


def _best(population: Population) -> Array:
    return population.walkers[log_density(population.walkers).argmax()]


def _land(whole: Posterior, population: Population, shape: Mixture) -> tuple[Population, float]:
    """By importance sampling from `shape`. Also returns the weights' efficiency."""
    random = stream(whole.study.settings.seed, f"{population.name}, leap", population.stage)
    points = shape.draw(random, KEPT * population.size)
    walkers = replace(whole, earlier=population.levels[0]).evaluate(points, fresh_seeds(random, len(points)))
    log_weights = log_density(walkers) - shape.log_density(points)
    if (log_evidence := log_mean(log_weights)) == -math.inf:
        return replace(population, log_evidence=log_evidence), 0.0
    weights = normalised(log_weights)
    worth = effective_size(weights)
    landed = replace(
        population,
        walkers=walkers[random.permutation(resampled(weights, population.size, random))],
        shape=shape.refit(points, weights * worth, len(points)),
        power=1.0,
        log_evidence=log_evidence,
    )
    return landed, worth / len(points)
