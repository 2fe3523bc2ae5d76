"""The top of a peak, and the Gaussian that fits it there. The likelihood must have no noise.

An optional term of one sign has a *wall* at zero, and the top may lie against it.
"""

import math

import numpy as np
from scipy import optimize

from bayesid.core.arrays import Array
from bayesid.inference.posterior import Posterior
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import DIFFERENCE_STEP
from bayesid.samplers.walkers import log_density

MOST_ITERATIONS = 60
CLEARANCE = 3 * DIFFERENCE_STEP  # from a wall, so that differences stay on its right side
NO_SEEDS = np.zeros((1, 1), np.uint64)


def map_estimate(posterior: Posterior, mixture: Mixture, start: Array) -> Array:
    """The walker at the top of the peak that `start` is on. The climb is in the local component's own sds."""
    factor, walls = mixture.factors[mixture.owners(start[None])[0]], posterior.parameters.walls
    gaps = CLEARANCE * mixture.least_widths

    def position(point: Array) -> Array:
        return _clear_of(walls, gaps, start + factor @ point)[None]

    def walker(point: Array) -> Array:
        return posterior.evaluate(position(point), NO_SEEDS)[0]

    def depth_and_slope(point: Array) -> tuple[float, Array]:
        depth, slope = -float(log_density(walker(point))), _gradient(posterior, mixture, position(point))[0]
        return (
            (depth, -slope @ factor) if math.isfinite(depth + slope.sum()) else (1e300, np.zeros(len(point)))
        )

    how: dict[str, object] = {"method": "BFGS", "options": {"maxiter": MOST_ITERATIONS, "gtol": 0.005}}
    if (has := walls != 0).any():
        sds = np.linalg.norm(factor, axis=1)
        room = optimize.LinearConstraint(
            ((walls / sds)[:, None] * factor)[has], ((gaps - walls * start) / sds)[has]
        )
        how = {"method": "SLSQP", "constraints": room, "options": {"maxiter": MOST_ITERATIONS, "ftol": 1e-3}}
    return walker(optimize.minimize(depth_and_slope, np.zeros(len(start)), jac=True, **how).x)


@np.errstate(invalid="ignore")
def laplace_approximation(posterior: Posterior, mixture: Mixture, top: Array) -> Mixture:
    """From the change of the gradient over one of the shape's sds. Where that is no peak, the shape's width stands."""
    factor, walls = mixture.factors[mixture.owners(top[None])[0]], posterior.parameters.walls
    centre = _clear_of(walls, np.abs(factor).max(axis=1) + CLEARANCE * mixture.least_widths, top)
    around = np.concatenate([centre - factor.T, centre + factor.T])
    below, above = _gradient(posterior, mixture, around).reshape(2, len(top), -1)
    curvature = np.nan_to_num((below - above) @ factor / 2, posinf=0.0, neginf=0.0)
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    root = factor @ axes / np.sqrt(np.where(values > 0, values, 1.0))
    mean, covariance = top, root @ root.T
    if walls.any():
        # Against a wall the density falls off exponentially, and that law's mean and sd are one over its slope.
        falls = np.nan_to_num(-walls * _gradient(posterior, mixture, top[None])[0], posinf=0.0).clip(0)
        covariance = np.linalg.inv(np.linalg.inv(covariance) + np.diag(falls**2))
        mean = top + covariance @ (walls * falls)
    return Mixture([1], [mean], [covariance])


def _clear_of(walls: Array, gaps: Array, position: Array) -> Array:
    return position + walls * np.maximum(gaps - walls * position, 0.0)


def _gradient(posterior: Posterior, mixture: Mixture, positions: Array) -> Array:
    difference_steps = DIFFERENCE_STEP * mixture.least_widths
    return (
        posterior.gradient(positions, difference_steps) + posterior.gradient(positions, -difference_steps)
    ) / 2
