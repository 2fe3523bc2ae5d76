"""The posterior's rough shape: one Student-t for each mode.

It spreads the starts, shapes the random walk, proposes jumps, and is the importance density for
the evidence. Its tails are heavier than a Gaussian's so that no region is left out.
"""

import math
from typing import Any

import numpy as np

from bayesid.arrays import Array

FREEDOM = 8.0
SMALLEST_WEIGHT = 0.05  # so that even a light mode is visited


class Mixture:
    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        # Always in one memory order, since a product's rounding depends on it.
        self.weights, self.means, self.covariances = (
            np.array(part, float, order="C") for part in (weights, means, covariances)
        )
        self.dimension = d = self.means.shape[1]
        scales = np.sqrt(np.einsum("kii->ki", self.covariances))
        correlations = self.covariances / scales[:, :, None] / scales[:, None, :]
        roots = np.linalg.cholesky(correlations + 1e-12 * np.eye(d))
        self.factors = scales[:, :, None] * roots
        self._whiteners = np.linalg.inv(roots) / scales[:, None, :]
        self.log_widths = np.log(np.einsum("kii->ki", self.factors)).mean(axis=1)
        shares = np.maximum(self.weights / self.weights.sum(), SMALLEST_WEIGHT)
        self._cumulative = np.cumsum(shares / shares.sum())
        constant = (
            math.lgamma((FREEDOM + d) / 2) - math.lgamma(FREEDOM / 2) - d / 2 * math.log(FREEDOM * math.pi)
        )
        self._log_heights = np.log(shares / shares.sum()) - d * self.log_widths + constant
        self.heaviest = int(self.weights.argmax())

    def draw(self, random: np.random.Generator, count: int, widen: float = 1.0, tails: bool = True) -> Array:
        """Points × dimension. Without `tails` the components are Gaussian."""
        chosen = np.searchsorted(self._cumulative[:-1], random.random(count))
        normal = random.standard_normal((count, self.dimension)) * widen
        if tails:
            normal *= np.sqrt(FREEDOM / random.chisquare(FREEDOM, (count, 1)))
        return self.means[chosen] + np.einsum("pij,pj->pi", self.factors[chosen], normal)

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._log_parts(points), axis=0)

    def refit(self, points: Array, counts: Array, trust: float = 1.0) -> "Mixture":
        """Move towards the points, each worth `counts` independent draws. With `trust` it moves less."""
        owner, inertia = self._log_parts(points).argmax(axis=0), trust * (2 * self.dimension + 2)
        weights, means, covariances = [], [], []
        for index, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            own, worth = points[owner == index], counts[owner == index]
            total = worth.sum() + inertia
            centre = mean + worth @ (own - mean) / total
            deviations = own - centre
            weights.append(worth.sum() + inertia * self.weights[index] / self.weights.sum())
            means.append(centre)
            covariances.append(((deviations.T * worth) @ deviations + inertia * covariance) / total)
        return Mixture(weights, means, covariances)

    def to_tree(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("weights", "means", "covariances")}

    def _log_parts(self, points: Array) -> Array:
        whitened = np.einsum("kij,kpj->kpi", self._whiteners, points - self.means[:, None])
        squares = np.einsum("kpi,kpi->kp", whitened, whitened)
        return self._log_heights[:, None] - (FREEDOM + self.dimension) / 2 * np.log1p(squares / FREEDOM)
