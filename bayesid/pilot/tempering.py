"""Locating the posterior without a guide, by importance sampling that cools as it closes in."""

import numpy as np

from bayesid.arrays import Array
from bayesid.errors import InputError
from bayesid.filters.likelihood import new_seeds
from bayesid.parallel.team import Team
from bayesid.posterior import Posterior, log_likelihoods, log_priors
from bayesid.samplers.mixture import Mixture
from bayesid.settings import FilterSettings
from bayesid.study import Study

MOST_ROUNDS = 16
KEPT_SHARE = 0.25  # weights are flattened until this share of the points counts


def prior_mixture(study: Study) -> Mixture:
    centre, widths = study.parameters.prior_shape
    return Mixture([1.0], [centre], [np.diag(widths**2)])


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    return float(1 / (normalised(log_weights) ** 2).sum())


def temper(team: Team, settings: FilterSettings, random: np.random.Generator) -> Mixture:
    study, shape = team.context, prior_mixture(team.context)
    count = max(160, 40 * shape.dimension)
    for _ in range(MOST_ROUNDS):
        points = shape.draw(random, count)
        log_weights = log_likelihoods(team, settings, points, random, "exploring the prior")
        log_weights += log_priors(study, points) - shape.log_density(points)
        usable = np.isfinite(log_weights)
        if not usable.any():
            raise InputError(_why_nothing_works(study, settings, shape.means[0], random))
        points, log_weights, power = points[usable], log_weights[usable], 1.0
        while effective_size(power * log_weights) < KEPT_SHARE * len(points):
            power *= 0.8
        shape = shape.refit(points, normalised(power * log_weights) * effective_size(power * log_weights))
        if power == 1:
            break
    return shape


def _why_nothing_works(
    study: Study, settings: FilterSettings, centre: Array, random: np.random.Generator
) -> str:
    posterior = Posterior(study, settings)
    failure = posterior.estimate(centre, new_seeds(random))
    if not failure.cause:
        return "the likelihood fails nearly everywhere in the prior; narrow the priors, or lower model.dt"
    place = study.parameters.describe(centre)
    return f"the likelihood fails all over the prior: at {place}, {posterior.likelihood.explain(failure)}"
