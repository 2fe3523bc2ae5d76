"""A response surface for the log-likelihood, fitted where the posterior is and tested on points that it has not seen.

Each round draws points from the posterior that the last surface gives, and from well beyond it. They test that
surface, and if it fails they join the earlier ones in fitting the next, whose degree may be higher.
"""

import math

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.large.peak import Gaussian, log_densities
from bayesid.inference.large.policy import EMULATION
from bayesid.inference.large.shifts import shift_between
from bayesid.inference.posterior import Evaluator
from bayesid.likelihood.spec import Emulator, Spec
from bayesid.model.parameters import Parameters
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.surface import ResponseSurface, count_of_terms
from bayesid.samplers.weights import effective_size, normalised


def emulate(evaluator: Evaluator, spec: Spec, peak: Gaussian) -> Emulator | None:
    """The surface that did best in its test, with that test's error. None if the likelihood fails too often."""
    parameters, size = evaluator.study.parameters, len(peak.mean)
    slope = np.zeros(size)
    if spec.frozen_seed:  # from this one ensemble to the average of many
        slope = np.nan_to_num(shift_between(evaluator, peak, spec, spec.but(frozen_seed=0)).slope, posinf=0.0)
    count = max(EMULATION.fewest_points, EMULATION.points_per_term * count_of_terms(size, 2))
    points, densities, tested = np.empty((0, size)), np.empty(0), list[Emulator]()
    latest, around = None, peak
    for number in range(EMULATION.most_rounds):
        random, wanted = evaluator.random(f"surface {number}"), math.ceil(count * EMULATION.growth**number)
        around, new = _next_points(parameters, latest, around, wanted, random)
        found = (
            log_densities(evaluator, f"surface {number} at {peak.name}", spec, new)
            + peak.whitened(new) @ slope
        )
        points, densities = np.vstack([points, new]), np.concatenate([densities, found])
        if latest:
            tested.append(
                latest._replace(
                    error=rms_error(_log_density(parameters, latest, new), found, densities, size)
                )
            )
            if tested[-1].error < EMULATION.wanted_error:
                break
        latest = _fitted(parameters, points, densities)
    return min(tested, key=lambda one: one.error, default=None)


def _log_density(parameters: Parameters, emulator: Emulator, positions: Array) -> Array:
    values, log_priors = parameters.values_and_log_priors(positions)
    return log_priors.sum(axis=1) + emulator(parameters, values)


def _next_points(
    parameters: Parameters,
    emulator: Emulator | None,
    around: Gaussian,
    count: int,
    random: np.random.Generator,
) -> tuple[Gaussian, Array]:
    """The moments of a surface's posterior, and the points to test it on.

    Half are from that posterior, tempered, and so find any mass that it has made up. The rest are from a wider Gaussian
    and along its axes, and so find any that it lacks.
    """
    size, own = len(around.mean), np.empty((0, len(around.mean)))
    widening = 1 + 1 / math.sqrt(size)
    if emulator:
        mixture = Mixture([1], [around.mean], [widening * around.factor @ around.factor.T])
        draws = mixture.draw(random, EMULATION.draws)
        target, proposal = _log_density(parameters, emulator, draws), mixture.log_density(draws)
        if effective_size(weights := normalised(target - proposal)) > 10 * size:
            around = Gaussian.of_draws(around.name, draws, weights)
        keys = target / widening**2 - proposal + random.gumbel(size=len(draws))  # to draw without replacement
        own = draws[np.argsort(-keys)[: count // 2]]
    wide, axes = widening * random.standard_normal((count - len(own), size)), EMULATION.probes * np.eye(size)
    return around, np.vstack([own, around.at(np.vstack([wide, axes, -axes]))])


def tail_weights(densities: Array, highest: float, dimension: int) -> Array:
    """One in the bulk of the posterior, and falling more slowly than it beyond that, so that the tails count."""
    depths = np.maximum(highest - dimension / 2 - math.sqrt(2 * dimension) - densities, 0.0)
    return np.where(depths < EMULATION.deepest, np.exp(-depths / 2), 0.0)


@np.errstate(invalid="ignore")
def rms_error(emulated: Array, found: Array, all_found: Array, dimension: int) -> float:
    """The RMS error of a surface at new points, wherever either it or the truth is high. A constant is no error."""
    weights = tail_weights(np.maximum(emulated, found), all_found.max(), dimension)
    errors = np.nan_to_num(emulated - found).clip(-EMULATION.deepest, EMULATION.deepest)
    if np.count_nonzero(weights) < 2 + dimension:
        return math.inf
    return math.sqrt(np.average((errors - np.average(errors, weights=weights)) ** 2, weights=weights))


def _fitted(parameters: Parameters, positions: Array, densities: Array) -> Emulator | None:
    """The surface with the least leave-one-out error, of any degree, over the values or over the positions."""
    size = positions.shape[1]
    if not np.isfinite(densities.max()):
        return None
    kept = (weights := tail_weights(densities, densities.max(), size)) > 0
    values, log_priors = parameters.values_and_log_priors(positions[kept])
    log_likelihoods = densities[kept] - log_priors.sum(axis=1)
    fits = [
        (
            *ResponseSurface.fit(
                values if of_values else positions[kept], log_likelihoods, degree, weights[kept]
            ),
            of_values,
        )
        for degree in range(2, EMULATION.highest_degree + 1)
        for of_values in (False, True)
        if kept.sum() >= EMULATION.points_per_term * count_of_terms(size, degree)
    ]
    return next(
        (Emulator(surface, of_values) for surface, _, of_values in sorted(fits, key=lambda fit: fit[1])), None
    )
