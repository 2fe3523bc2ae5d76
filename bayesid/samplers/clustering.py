"""Fitting a mixture to weighted points, by splitting a Gaussian in two for as long as that pays.

A split is found by expectation–maximisation from a few first guesses. It stands if it gains more
log-likelihood than its further parameters would gain by chance.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.mixture import Mixture


@dataclass(frozen=True)
class SplitPolicy:
    """The thresholds by which one Gaussian is split in two."""

    # EM iterations for each split. A proposal needs only a rough fit.
    iterations: int = 9
    # After this iteration only the best of the first guesses goes on, which saves the cost of the others.
    shortlisted_after: int = 3
    # The log-likelihood that a split must gain for each parameter that it adds. It is twice Akaike's.
    penalty: float = 2.0
    # A point with a smaller responsibility is left out of a part, where it could only be an outlier.
    least_responsibility: float = 0.2


SPLIT = SplitPolicy()


def fewest_points(dimension: int) -> int:
    """The fewest points that a covariance is estimated from."""
    return 2 * dimension + 4


@dataclass
class _Part:
    """A node in the tree of splits: weighted points, and the two parts that they were split into, if any."""

    cloud: Array  # dimension × points
    counts: Array
    gain: float = 0.0  # of its split, less the penalty
    parts: list["_Part"] = field(default_factory=list)

    def pruned(self) -> tuple[float, list["_Part"]]:
        """The gain of all splits from here down that pay together, and the parts that they leave."""
        below = [part.pruned() for part in self.parts]
        gain = self.gain + sum(own for own, _ in below)
        return (gain, [leaf for _, leaves in below for leaf in leaves]) if gain > 0 else (0.0, [self])


def fit_mixture(
    points: Array, counts: Array, units: Array, most_components: int, insist: bool = False
) -> Mixture:
    """Fit a mixture of at most `most_components` to weighted points, by greedy splitting and then pruning.

    Args:
        points: Points × dimension.
        counts: Each point is worth so many independent draws, but counts as one at most in a mean or a covariance.
        units: A scale for each axis, which makes the axes comparable.
        insist: Look below splits that do not pay. A row of like peaks gains nothing until each is alone.
    """
    whole = _Part(np.ascontiguousarray(points.T) / units[:, None], counts)
    waiting, leaves = [whole], 1
    while waiting and leaves < most_components:
        part = waiting.pop(max(range(len(waiting)), key=lambda index: _split_priority(waiting[index])))
        ess = np.minimum(part.counts, 1.0)
        part.gain, shares = _split(part.cloud, ess)
        if part.gain <= 0 and insist:
            part.gain, shares = _halve(part.cloud, ess)
        if part.gain > 0 or (insist and len(shares)):
            least = SPLIT.least_responsibility
            part.parts = [
                _Part(part.cloud[:, own > 0], (part.counts * own)[own > 0])
                for own in ((shares - least) / (1 - 2 * least)).clip(0, 1)
            ]
            waiting, leaves = waiting + part.parts, leaves + 1
    done = [
        (part.counts.sum(), *_moments(part.cloud, np.minimum(part.counts, 1.0)[None]))
        for part in whole.pruned()[1]
    ]
    weights, means, covariances = map(np.array, zip(*done, strict=True))
    means, covariances = means[:, 0], covariances[:, 0]
    if len(weights) > 1:
        _reassign_points(whole, weights, means, covariances)
    return Mixture(weights, means * units, covariances * np.outer(units, units))


def _reassign_points(whole: _Part, weights: Array, means: Array, covariances: Array) -> None:
    """Update the components in place by one EM step over all points.

    An early cut leaves some points on the wrong side.
    """
    parts = _log_gaussians(whole.cloud, weights, means, covariances)
    shares = np.exp(parts - parts.max(axis=0))
    shares *= shares > SPLIT.least_responsibility / 2
    for index, own in enumerate(shares / shares.sum(axis=0)):
        cloud, counts, own = whole.cloud[:, own > 0], whole.counts[own > 0], own[own > 0]
        if (ess := np.minimum(counts, 1.0) * own).sum() >= fewest_points(len(cloud)):
            weights[index], ((means[index],), (covariances[index],)) = (
                counts @ own,
                _moments(cloud, ess[None]),
            )


def _split_priority(part: _Part) -> float:
    """Which part to split first: the log of its weight times its geometric mean variance.

    Where components are scarce, they go to the parts that are both heavy and wide.
    """
    return math.log(part.counts.sum()) + 2 * _log_width(part.cloud, part.counts[None])[0] / len(part.cloud)


def _log_width(cloud: Array, counts: Array) -> Array:
    """Half the log determinant of the covariance, for each row of `counts`."""
    return np.linalg.slogdet(_moments(cloud, counts)[1])[1] / 2


def _penalty(dimension: int) -> float:
    """The log-likelihood that a split must gain, for the weight, mean and covariance that it adds."""
    return SPLIT.penalty * (dimension + 1) * (dimension + 2) / 2 + 3


def _halve(cloud: Array, counts: Array) -> tuple[float, Array]:
    """A hard cut across the longest axis, if both sides have points to spare. Gives the same as `_split`."""
    (mean,), (covariance,) = _moments(cloud, counts[None])
    side = np.linalg.eigh(covariance)[1][:, -1] @ (cloud - mean[:, None]) > 0
    shares = np.array([side, ~side], float)
    if (totals := shares @ counts).min() < 2 * _penalty(len(cloud)):
        return 0.0, shares[:0]
    narrowing = _log_width(cloud, counts[None]) - _log_width(cloud, shares * counts)
    return float(totals @ (narrowing + np.log(totals / totals.sum()))) - _penalty(len(cloud)), shares


def _moments(cloud: Array, counts: Array) -> tuple[Array, Array]:
    """A mean and a covariance for each row of `counts`. `cloud` is dimension × points."""
    totals = counts.sum(axis=1, keepdims=True) + 1e-300
    means = counts @ cloud.T / totals
    deviations = cloud - means[..., None]
    covariances = (deviations * counts[:, None]) @ deviations.swapaxes(1, 2) / totals[..., None]
    floor = 1e-11 * np.einsum("kii->ki", covariances) + 1e-28 * means**2 + 1e-60
    return means, covariances + floor[..., None] * np.eye(len(cloud))


@np.errstate(all="ignore")
def _split(cloud: Array, counts: Array) -> tuple[float, Array]:
    """Fit two Gaussians by EM. Gives the gain in penalised log-likelihood, and the responsibilities as 2 × points."""
    d, total = len(cloud), counts.sum()
    if total < 2 * fewest_points(d):
        return 0.0, np.empty(0)
    (mean,), (covariance,) = _moments(cloud, counts[None])
    root = np.linalg.cholesky(covariance)
    white = np.linalg.inv(root) @ (cloud - mean[:, None])
    sides = _first_guesses(white, counts / total, root)
    shares = np.stack([sides, ~sides], axis=1).astype(float)  # guesses × 2 × points
    for iteration in range(SPLIT.iterations):
        parts = _log_parts(white, (shares * counts).reshape(-1, len(counts))).reshape(shares.shape)
        shares[:, 0] = 1 / (1 + np.exp(parts[:, 1] - parts[:, 0]))
        shares[:, 1] = 1 - shares[:, 0]
        if iteration in (SPLIT.shortlisted_after, SPLIT.iterations - 1):
            gains = (np.logaddexp(parts[:, 0], parts[:, 1]) + (white**2).sum(axis=0) / 2) @ counts
            sound = ((shares @ counts).min(axis=1) >= fewest_points(d)) & np.isfinite(gains)
            if not sound.any():
                return 0.0, np.empty(0)
            best = np.flatnonzero(sound)[gains[sound].argmax()]
            shares, gain = shares[[best]], gains[best] - total * math.log(total)
    return gain - _penalty(d), shares[0]


def _first_guesses(white: Array, weights: Array, root: Array) -> Array:
    """Partitions to start EM from, as guesses × points.

    They are cuts across the longest axis, the flattest (by kurtosis) and the most skewed, and between the core and
    the rest. `white` has the points, whitened by the Cholesky factor `root`.
    """
    squares = (white**2).sum(axis=0)
    longest = np.linalg.eigh(root.T @ root)[1][:, -1]
    flattest = np.linalg.eigh((white * (weights * squares)) @ white.T)[1][:, 0]
    skewed = white @ (weights * squares)
    along = skewed @ white / np.linalg.norm(skewed)
    return np.array([longest @ white > 0, flattest @ white > 0, along > 1, squares > len(white)])


def _log_parts(cloud: Array, counts: Array) -> Array:
    """`_log_gaussians` for the Gaussians that are fitted to each row of `counts`."""
    return _log_gaussians(cloud, counts.sum(axis=1), *_moments(cloud, counts))


def _log_gaussians(cloud: Array, weights: Array, means: Array, covariances: Array) -> Array:
    """log(weight × Gaussian density) as components × points, without the constant in 2π."""
    roots = np.linalg.cholesky(covariances)
    whitened = np.linalg.inv(roots) @ (cloud - means[..., None])
    log_constants = np.log(weights) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)
    return log_constants[:, None] - np.einsum("kip,kip->kp", whitened, whitened) / 2
