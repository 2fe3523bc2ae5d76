"""Fitting a mixture to weighted points, by splitting a Gaussian in two for as long as that pays.

A split is found by expectation–maximisation from a few first guesses. It stands if it gains more
log-likelihood than its further parameters would gain by chance.
"""

import math

import numpy as np

from bayesid.arrays import Array
from bayesid.samplers.mixture import Mixture

ITERATIONS, SHORTLISTED_AFTER = 9, 3
PENALTY = 2.0  # log-likelihood for each parameter
NEGLIGIBLE = 1e-3  # share of a point in a component


def fewest_points(dimension: int) -> int:
    """That a covariance can be had from."""
    return 2 * dimension + 4


def fit_mixture(points: Array, counts: Array, units: Array, most_components: int) -> Mixture:
    """Each point is worth `counts` independent draws. `units` makes the axes comparable."""
    waiting = [(np.ascontiguousarray(points.T) / units[:, None], counts)]
    done: list[tuple[float, Array, Array]] = []
    while waiting:
        cloud, worth = waiting.pop(0)
        shares = _split(cloud, worth) if len(waiting) + len(done) + 2 <= most_components else None
        if shares is None:
            done.append((worth.sum(), *_moments(cloud, worth[None])))
        else:
            waiting += [(cloud[:, own > NEGLIGIBLE], (worth * own)[own > NEGLIGIBLE]) for own in shares]
    weights, means, covariances = map(np.array, zip(*done, strict=True))
    return Mixture(weights, means[:, 0] * units, covariances[:, 0] * np.outer(units, units))


def _moments(cloud: Array, counts: Array) -> tuple[Array, Array]:
    """A mean and a covariance for each row of `counts`. `cloud` is dimension × points."""
    totals = counts.sum(axis=1, keepdims=True) + 1e-300
    means = counts @ cloud.T / totals
    deviations = cloud - means[..., None]
    covariances = (deviations * counts[:, None]) @ deviations.swapaxes(1, 2) / totals[..., None]
    floor = 1e-11 * np.einsum("kii->ki", covariances) + 1e-28 * (1 + means**2)
    return means, covariances + floor[..., None] * np.eye(len(cloud))


@np.errstate(all="ignore")
def _split(cloud: Array, counts: Array) -> Array | None:
    """Each point's share in the two parts, if they are better than one."""
    d, total = len(cloud), counts.sum()
    if total < 2 * fewest_points(d):
        return None
    (mean,), (covariance,) = _moments(cloud, counts[None])
    root = np.linalg.cholesky(covariance)
    white = np.linalg.inv(root) @ (cloud - mean[:, None])
    sides = _first_guesses(white, counts / total, root)
    shares = np.stack([sides, ~sides], axis=1).astype(float)  # guesses × 2 × points
    for iteration in range(ITERATIONS):
        parts = _log_parts(white, (shares * counts).reshape(-1, len(counts))).reshape(shares.shape)
        shares[:, 0] = 1 / (1 + np.exp(parts[:, 1] - parts[:, 0]))
        shares[:, 1] = 1 - shares[:, 0]
        if iteration in (SHORTLISTED_AFTER, ITERATIONS - 1):
            gains = (np.logaddexp(parts[:, 0], parts[:, 1]) + (white**2).sum(axis=0) / 2) @ counts
            sound = ((shares @ counts).min(axis=1) >= fewest_points(d)) & np.isfinite(gains)
            if not sound.any():
                return None
            best = np.flatnonzero(sound)[gains[sound].argmax()]
            shares, gain = shares[[best]], gains[best] - total * math.log(total)
    return shares[0] if gain > PENALTY * (d + 1) * (d + 2) / 2 + 3 else None


def _first_guesses(white: Array, weights: Array, root: Array) -> Array:
    """Cuts across the longest axis, the flattest and the most skewed, and between the core and the rest."""
    squares = (white**2).sum(axis=0)
    longest = np.linalg.eigh(root.T @ root)[1][:, -1]
    flattest = np.linalg.eigh((white * (weights * squares)) @ white.T)[1][:, 0]
    skewed = white @ (weights * squares)
    along = skewed @ white / np.linalg.norm(skewed)
    return np.array([longest @ white > 0, flattest @ white > 0, along > 1, squares > len(white)])


def _log_parts(white: Array, counts: Array) -> Array:
    means, covariances = _moments(white, counts)
    roots = np.linalg.cholesky(covariances)
    whitened = np.linalg.inv(roots) @ (white - means[..., None])
    heights = np.log(counts.sum(axis=1)) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)
    return heights[:, None] - np.einsum("kip,kip->kp", whitened, whitened) / 2
