"""The top of a peak, and the Gaussian that fits it there. The likelihood must have no noise."""

import math

import numpy as np
from scipy import optimize

from bayesid.arrays import Array
from bayesid.posterior import Posterior
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import NUDGE
from bayesid.samplers.walkers import log_density

MOST_ITERATIONS = 60
NO_SEEDS = np.zeros((1, 1), np.uint64)


def summit(posterior: Posterior, shape: Mixture, start: Array) -> Array:
    """The walker at the top of the peak that `start` is on. The climb is in the local component's own sds."""
    factor = shape.factors[shape.owners(start[None])[0]]

    def walker(point: Array) -> Array:
        return posterior.evaluate((start + factor @ point)[None], NO_SEEDS)[0]

    def depth_and_slope(point: Array) -> tuple[float, Array]:
        depth, slope = (
            -float(log_density(walker(point))),
            _gradient(posterior, shape, (start + factor @ point)[None])[0],
        )
        return (
            (depth, -slope @ factor) if math.isfinite(depth + slope.sum()) else (1e300, np.zeros(len(point)))
        )

    options = {"maxiter": MOST_ITERATIONS, "gtol": 0.005}
    return walker(
        optimize.minimize(depth_and_slope, np.zeros(len(start)), jac=True, method="BFGS", options=options).x
    )


def gaussian_at(posterior: Posterior, shape: Mixture, top: Array) -> Mixture:
    """From the change of the gradient over one of the shape's sds. Where that is no peak, the shape's width stands."""
    factor = shape.factors[shape.owners(top[None])[0]]
    below, above = _gradient(posterior, shape, np.concatenate([top - factor.T, top + factor.T])).reshape(
        2, len(top), -1
    )
    curvature = np.nan_to_num((below - above) @ factor / 2, posinf=0.0, neginf=0.0)
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    root = factor @ axes / np.sqrt(np.where(values > 0, values, 1.0))
    return Mixture([1], [top], [root @ root.T])


def _gradient(posterior: Posterior, shape: Mixture, positions: Array) -> Array:
    nudges = NUDGE * shape.least_widths
    return (posterior.gradient(positions, nudges) + posterior.gradient(positions, -nudges)) / 2
