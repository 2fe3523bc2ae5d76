"""The Laplace importance step: climb to the MAP estimate, fit a Gaussian there, and weight draws from it.

Over a record that the model does not quite fit, each level of rows moves the peak by many sds. Tempering then needs a
stage for each of those, and a small population falls behind. But a peak that is narrow and alone can be climbed to,
and importance sampling from the Gaussian there is as exact as tempering. A population that has fallen behind all the
same can catch up in that way at the end.

The likelihood must have no noise. An optional term of one sign has a bound at zero, and the peak may lie against it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.inference.posterior import Posterior
from bayesid.inference.search.policy import LAPLACE, SMC
from bayesid.inference.search.population import Population, reweight
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import DIFFERENCE_STEP, Move
from bayesid.samplers.walkers import fresh_seeds, log_density
from bayesid.samplers.weights import effective_size, log_mean, normalised, resampled
from bayesid.study import Study

CLEARANCE = 3 * DIFFERENCE_STEP  # in sds from a bound, so that finite differences do not cross it
NO_SEEDS = np.zeros((1, 1), np.uint64)


def reweight_or_laplace_step(study: Study, population: Population) -> Population:
    """Reweight a population for its next stage, or take it through a whole level by a Laplace importance step.

    The step is tried at the start of a level that would need many stages, if the population has one narrow peak.
    """
    reweighted = reweight(study, population)
    limit = LAPLACE.small_increment if population.levels[0] >= LAPLACE.long_record else LAPLACE.tiny_increment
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
    """Whether a Gaussian could stand in for the population: it has no noise, a simple mixture, and small sds."""
    if population.spec.is_noisy or not population.levels[0]:
        return False
    widths = population.walkers["position"].std(axis=0) / study.parameters.centres_and_widths[1]
    is_simple = (
        len(population.mixture.weights) <= LAPLACE.most_components
        and population.schedule.acceptance[Move.INDEPENDENCE] > LAPLACE.good_independence_acceptance
    )
    return is_simple and bool(np.log(widths + 1e-300).mean() < math.log(LAPLACE.narrow))


def laplace_step(study: Study, population: Population, mixture: Mixture) -> Population | None:
    """The population at the end of its level, by importance sampling from the Laplace approximation there.

    `mixture` must have about the peak's width. Returns None if the weights are too uneven.
    """
    posterior = Posterior(study, population.spec, rows=population.levels[1])
    peak = map_estimate(posterior, mixture, _best_walker(population)["position"])["position"]
    renewed, efficiency = importance_sample(
        posterior, population, laplace_approximation(posterior, mixture, peak)
    )
    return renewed if efficiency >= LAPLACE.least_efficiency else None


def catch_up(study: Study, population: Population) -> Population | None:
    """A finished population that has fallen behind its peak, renewed there by importance sampling.

    Returns None unless the peak lies far above its best walker, and the new estimate of the evidence is the larger.
    """
    if population.extinct or population.spec.is_noisy:
        return None
    posterior, start = Posterior(study, population.spec), _best_walker(population)
    peak, mixture = climb(posterior, population.mixture, start["position"])
    if not log_density(peak) - log_density(start) > LAPLACE.far_below + mixture.dimension:
        return None
    renewed = importance_sample(posterior, population, mixture)[0]
    return renewed if renewed.log_evidence > population.log_evidence else None


def climb(posterior: Posterior, mixture: Mixture, start: Array) -> tuple[Array, Mixture]:
    """The walker at the peak that is reached from `start`, and the Laplace approximation there.

    `mixture` need have only roughly the peak's width, since each further climb is scaled by the last approximation.
    """
    peak, is_scaled = posterior.evaluate(start[None], NO_SEEDS)[0], False
    for _ in range(LAPLACE.most_optimisations):
        before, peak = peak, map_estimate(posterior, mixture, peak["position"], LAPLACE.rough_slope)
        has_risen = log_density(peak) - log_density(before) > 1
        if has_risen or not is_scaled:  # the Hessian is most of the cost
            widths, mixture = (
                mixture.least_widths,
                laplace_approximation(posterior, mixture, peak["position"]),
            )
            is_scaled = (widths < LAPLACE.wide_differences * mixture.least_widths).all()
        if not has_risen:
            break
    return peak, mixture


def _best_walker(population: Population) -> Array:
    return population.walkers[log_density(population.walkers).argmax()]


def importance_sample(
    posterior: Posterior, population: Population, mixture: Mixture
) -> tuple[Population, float]:
    """The population at the end of its level, resampled from weighted draws of `mixture`, and the ESS per draw.

    The mean weight takes the place of its evidence so far.
    """
    random = stream(posterior.study.settings.seed, f"{population.name}, leap", population.stage)
    points = mixture.draw(random, SMC.kept_states * population.size)
    walkers = replace(posterior, earlier=population.levels[0]).evaluate(
        points, fresh_seeds(random, len(points))
    )
    log_weights = log_density(walkers) - mixture.log_density(points)
    if (log_evidence := log_mean(log_weights)) == -math.inf:
        return replace(population, log_evidence=log_evidence), 0.0
    weights = normalised(log_weights)
    ess = effective_size(weights)
    renewed = replace(
        population,
        walkers=walkers[random.permutation(resampled(weights, population.size, random))],
        mixture=mixture.refit(points, weights * ess, len(points)),
        inverse_temperature=1.0,
        log_evidence=log_evidence,
    )
    return renewed, ess / len(points)


def map_estimate(posterior: Posterior, mixture: Mixture, start: Array, slope: float = LAPLACE.slope) -> Array:
    """The walker at the local maximum of the posterior density that is reached from `start`.

    The optimiser is BFGS, or SLSQP where terms are bounded at zero. Its coordinates are whitened by the mixture's
    component that `start` belongs to, and BFGS ends when no `slope` along them is larger.
    """
    factor, signs = mixture.factors[mixture.owners(start[None])[0]], posterior.parameters.signs
    gaps = CLEARANCE * mixture.least_widths

    def position(point: Array) -> Array:
        return _clear_of(signs, gaps, start + factor @ point)[None]

    def walker(point: Array) -> Array:
        return posterior.evaluate(position(point), NO_SEEDS)[0]

    lowest = [(math.inf, np.zeros(len(start)))]  # the objective and its point, after each evaluation

    def objective_and_gradient(point: Array) -> tuple[float, Array]:
        objective = -float(log_density(walker(point)))
        lowest.append(min(lowest[-1], (objective, point.copy()), key=lambda pair: pair[0]))
        if (
            len(lowest) > LAPLACE.patience + 1
            and lowest[-1 - LAPLACE.patience][0] - lowest[-1][0] < LAPLACE.no_gain
        ):
            raise StopIteration
        gradient = _gradient(posterior, mixture, position(point))[0]
        return (
            (objective, -gradient @ factor)
            if math.isfinite(objective) and np.isfinite(gradient).all()
            else (1e300, np.zeros(len(point)))
        )

    solver: dict[str, object] = {
        "method": "BFGS",
        "options": {"maxiter": LAPLACE.most_iterations, "gtol": slope},
    }
    if (has := signs != 0).any():
        sds = np.linalg.norm(factor, axis=1)
        bounds = optimize.LinearConstraint(
            ((signs / sds)[:, None] * factor)[has], ((gaps - signs * start) / sds)[has]
        )
        solver = {
            "method": "SLSQP",
            "constraints": bounds,
            "options": {"maxiter": LAPLACE.most_iterations, "ftol": 1e-3},
        }
    try:
        return walker(optimize.minimize(objective_and_gradient, np.zeros(len(start)), jac=True, **solver).x)
    except StopIteration:  # on a rough likelihood, a line search would go on for dozens of evaluations
        return walker(lowest[-1][1])


@np.errstate(invalid="ignore")
def laplace_approximation(posterior: Posterior, mixture: Mixture, peak: Array) -> Mixture:
    """A mixture of one component at `peak`, whose covariance is the inverse of the negative Hessian there.

    The Hessian comes from central differences of the gradient, over one sd of `mixture`. Along an axis where the
    density is not concave, that mixture's width stands.
    """
    factor, signs = mixture.factors[mixture.owners(peak[None])[0]], posterior.parameters.signs
    centre = _clear_of(signs, np.abs(factor).max(axis=1) + CLEARANCE * mixture.least_widths, peak)
    around = np.concatenate([centre - factor.T, centre + factor.T])
    # One-sided gradients will do, since the error of the two cancels.
    below, above = posterior.gradient(around, DIFFERENCE_STEP * mixture.least_widths).reshape(
        2, len(peak), -1
    )
    curvature = np.nan_to_num((below - above) @ factor / 2, posinf=0.0, neginf=0.0)
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    root = factor @ axes / np.sqrt(np.where(values > 0, values, 1.0))
    mean, covariance = peak, root @ root.T
    if signs.any():
        # From a bound the density falls off exponentially, and that law's mean and sd are one over its rate.
        rates = np.nan_to_num(-signs * _gradient(posterior, mixture, peak[None])[0], posinf=0.0).clip(0)
        covariance = np.linalg.inv(np.linalg.inv(covariance) + np.diag(rates**2))
        mean = peak + covariance @ (signs * rates)
    return Mixture([1], [mean], [covariance])


def _clear_of(signs: Array, gaps: Array, position: Array) -> Array:
    """The position, with each coordinate that must have a sign moved at least its gap away from zero."""
    return position + signs * np.maximum(gaps - signs * position, 0.0)


@np.errstate(invalid="ignore")  # beside a likelihood that fails, the two differences are opposite infinities
def _gradient(posterior: Posterior, mixture: Mixture, positions: Array) -> Array:
    """The gradient of the log density at each position, by central differences."""
    difference_steps = DIFFERENCE_STEP * mixture.least_widths
    return (
        posterior.gradient(positions, difference_steps) + posterior.gradient(positions, -difference_steps)
    ) / 2
