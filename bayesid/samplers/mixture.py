"""The posterior's rough shape: Student-t components that cover its modes, and follow its ridges in pieces.

It shapes every move, and is the importance density for the evidence. Its tails are heavier than a
Gaussian's so that no region is left out.
"""

import math
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.weights import log_sum

FREEDOM_OF_FEW, FREEDOM_OF_MANY, FEW = 8.0, 3.0, 6  # many small pieces need long tails to reach round a bend
EVEN_SHARE = 0.2  # of the draws go to all components alike, so that even a light mode is visited


class Mixture:
    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        # Always in one memory order, since a product's rounding depends on it.
        self.weights, self.means, self.covariances = (
            np.array(part, float, order="C") for part in (weights, means, covariances)
        )
        self.freedom = FREEDOM_OF_FEW if len(self.weights) <= FEW else FREEDOM_OF_MANY
        self.dimension = d = self.means.shape[1]
        scales = np.sqrt(np.einsum("kii->ki", self.covariances))
        correlations = self.covariances / scales[:, :, None] / scales[:, None, :]
        roots = np.linalg.cholesky(correlations + 1e-12 * np.eye(d))
        self.factors = scales[:, :, None] * roots
        self._whiteners = np.linalg.inv(roots) / scales[:, None, :]
        self.log_widths = np.log(np.einsum("kii->ki", self.factors)).mean(axis=1)
        # Along each axis with the others held, in the component where that is least.
        self.least_widths = 1 / np.linalg.norm(self._whiteners, axis=1).max(axis=0)
        self.shares = shares = (1 - EVEN_SHARE) * self.weights / self.weights.sum() + EVEN_SHARE / len(
            self.weights
        )
        self._cumulative = np.cumsum(shares)
        constant = (
            math.lgamma((self.freedom + d) / 2)
            - math.lgamma(self.freedom / 2)
            - d / 2 * math.log(self.freedom * math.pi)
        )
        self._log_heights = np.log(shares) - d * self.log_widths + constant
        self.heaviest = int(self.weights.argmax())

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixture, (self.weights, self.means, self.covariances)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Points × dimension."""
        return self.draw_with_components(random, count)[1]

    def draw_components(self, random: np.random.Generator, count: int) -> Array:
        return np.searchsorted(self._cumulative[:-1], random.random(count))

    def draw_with_components(self, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        chosen = self.draw_components(random, count)
        normal = random.standard_normal((count, self.dimension))
        normal *= np.sqrt(self.freedom / random.chisquare(self.freedom, (count, 1)))
        return chosen, self.means[chosen] + self.coloured(chosen, normal)

    def coloured(self, components: Array, vectors: Array, transposed: bool = False) -> Array:
        """Each vector times the Cholesky factor of its own component."""
        if len(self.weights) == 1:
            return vectors @ (self.factors[0] if transposed else self.factors[0].T)
        return np.einsum("pji,pj->pi" if transposed else "pij,pj->pi", self.factors[components], vectors)

    @np.errstate(all="ignore")
    def squared_distances(self, points: Array) -> Array:
        """Components × points, each in its component's own sds."""
        whitened = self._whiteners @ (np.ascontiguousarray(points.T) - self.means[..., None])
        return np.einsum("kip,kip->kp", whitened, whitened)

    def log_parts(self, squared_distances: Array) -> Array:
        """Components × points. They add up to the density."""
        return self._log_heights[:, None] - (self.freedom + self.dimension) / 2 * np.log1p(
            squared_distances / self.freedom
        )

    def log_density(self, points: Array) -> Array:
        return log_sum(self.log_parts(self.squared_distances(points)))

    def owners(self, points: Array) -> Array:
        """The component that each point most likely came from."""
        return self.log_parts(self.squared_distances(points)).argmax(axis=0)

    def widened(self, factor: float) -> "Mixture":
        return Mixture(self.weights, self.means, self.covariances * factor**2)

    def refit(self, points: Array, counts: Array, inertia: float) -> "Mixture":
        """The mixture refitted to points. They count as `counts` draws each, and this mixture as `inertia`."""
        return self._refit(self.owners(points), points, counts, inertia)

    def _refit(self, owner: Array, points: Array, counts: Array, inertia: float) -> "Mixture":
        weights, means, covariances = [], [], []
        for index, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            own, ess = points[owner == index], counts[owner == index]
            earlier = inertia * self.weights[index] / self.weights.sum()
            held = max(earlier, 2 * self.dimension + 2)
            centre = mean + ess @ (own - mean) / (ess.sum() + held)
            deviations = own - centre
            weights.append(ess.sum() + earlier)
            means.append(centre)
            covariances.append(((deviations.T * ess) @ deviations + held * covariance) / (ess.sum() + held))
        return Mixture(weights, means, covariances)

    def to_tree(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("weights", "means", "covariances")}
