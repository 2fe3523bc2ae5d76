"""The posterior's peak from few likelihoods: Newton's method, with differences in batches."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.large.policy import PEAK
from bayesid.inference.posterior import Evaluator
from bayesid.likelihood.spec import Spec


@dataclass(frozen=True)
class Gaussian:
    """The Laplace approximation at a peak, over positions. The refinement loop takes it for its draws."""

    name: str  # in the journal
    mean: Array
    factor: Array  # whose product with its transpose is the covariance
    log_density: float = math.nan  # of the posterior, at the mean

    @property
    def sds(self) -> Array:
        return np.linalg.norm(self.factor, axis=1)

    @property
    def log_evidence(self) -> float:
        """Less a constant."""
        return self.log_density + float(np.linalg.slogdet(self.factor)[1])

    def at(self, standard: Array) -> Array:
        """The positions of points in whitened coordinates."""
        return self.mean + standard @ self.factor.T

    def whitened(self, positions: Array) -> Array:
        return np.linalg.solve(self.factor, (positions - self.mean).T).T

    def holds(self, other: "Gaussian") -> bool:
        """Whether the other's mean lies on this peak: near it, and hardly higher."""
        is_near = np.linalg.norm(self.whitened(other.mean)) < PEAK.same_peak
        return bool(is_near and other.log_density < self.log_density + PEAK.same_peak**2 / 2)

    def positions(self, count: int, random: np.random.Generator) -> Array:
        return self.at(random.standard_normal((count, len(self.mean))))

    @classmethod
    def of_draws(cls, name: str, positions: Array, weights: Array | None = None) -> "Gaussian":
        """With the moments of some draws."""
        covariance = np.atleast_2d(np.cov(positions.T, aweights=weights, ddof=0))
        sds = np.sqrt(covariance.diagonal()) + 1e-300
        root = np.linalg.cholesky(covariance / np.outer(sds, sds) + 1e-12 * np.eye(len(sds)))
        return cls(name, np.average(positions, 0, weights), sds[:, None] * root)


def log_densities(evaluator: Evaluator, purpose: str, spec: Spec, positions: Array) -> Array:
    """The log posterior density at each position, by a likelihood without noise."""
    parameters, seeds = evaluator.study.parameters, np.zeros((len(positions), 1), np.uint64)
    log_priors = parameters.values_and_log_priors(positions)[1].sum(axis=1)
    return log_priors + evaluator.in_blocks(f"{purpose}, by {spec.key}", spec, positions, seeds)


def roughness(evaluator: Evaluator, spec: Spec, peak: Gaussian) -> float:
    """The sd of the log-likelihood about a smooth curve, over a stretch far shorter than any posterior.

    It is large where the filter does not follow a chaotic record, and so is chaotic itself.
    """
    step = PEAK.roughness_step * evaluator.study.parameters.centres_and_widths[1]
    found = log_densities(evaluator, f"across {peak.name}", spec, peak.mean + np.outer(np.arange(6), step))
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.sqrt(np.mean(np.diff(found, 3) ** 2) / 20)))


def climb(evaluator: Evaluator, spec: Spec, start: Gaussian, known: Sequence[Gaussian] = ()) -> Gaussian:
    """The peak that is reached from `start`, whose width is that of the first differences. It may be a `known` one."""

    def density(purpose: str, positions: Array) -> Array:
        return log_densities(evaluator, purpose, spec, positions)

    return ascend(density, evaluator.study.parameters.centres_and_widths[1], start, known)


def ascend(
    density: Callable[[str, Array], Array], widths: Array, start: Gaussian, known: Sequence[Gaussian] = ()
) -> Gaussian:
    """The same over any log density of a batch, which is told its purpose. `widths` are those of the priors."""
    frame, peak = start, start
    design, stalls = _design(len(widths)), 0
    for iteration in range(PEAK.most_iterations):
        purpose = f"{start.name}, iteration {iteration}"
        found = density(purpose, frame.at(design))
        if not np.isfinite(found).all():
            peak = replace(frame, log_density=found[0])
            if not np.isfinite(found[0]):
                break
            frame = replace(frame, factor=frame.factor / 4)
            continue
        gradient, curvature = _derivatives(found, len(widths))
        values, axes = np.linalg.eigh(curvature)
        root = axes / np.sqrt(np.maximum(np.abs(values), PEAK.most_growth**-2))
        peak = Gaussian(start.name, frame.mean, frame.factor @ root, found[0])
        step = root.T @ gradient  # in sds
        is_scaled = bool((np.abs(np.log(np.abs(values) + 1e-300)) < 1).all())
        if is_scaled and step @ step / 2 < PEAK.least_gain:
            break
        step /= max(np.abs(peak.factor @ step / widths).max() / PEAK.longest_step, 1.0)
        tried = peak.at(np.outer(PEAK.step_shares, step))
        heights = np.concatenate([found, density(f"{purpose}, along its step", tried)])
        best = np.vstack([frame.at(design), tried])[heights.argmax()]
        moved, peak = np.linalg.norm(peak.whitened(best)), replace(peak, mean=best, log_density=heights.max())
        if any(one.holds(peak) for one in known):
            break
        gain = heights.max() - found[0]
        shortfall = max((one.log_density for one in known), default=-math.inf) - heights.max()
        stalls = stalls + 1 if gain < PEAK.least_gain else 0
        if stalls >= (1 if is_scaled else PEAK.most_stalls) or shortfall > PEAK.rival + PEAK.patience * gain:
            break
        reach = max(min(moved / 4, PEAK.widest_differences / (peak.sds / widths).max()), 1.0)
        frame = replace(peak, factor=reach * peak.factor)
    return next((one for one in known if one.holds(peak)), peak)


def _design(dimension: int) -> Array:
    """The centre, a step each way along each axis, and then the same along the diagonal of each pair of axes."""
    unit = np.eye(dimension)
    diagonals = np.reshape([a + b for a, b in itertools.combinations(unit, 2)], (-1, dimension))
    return np.vstack([np.zeros(dimension), unit, -unit, diagonals, -diagonals])


def _derivatives(found: Array, dimension: int) -> tuple[Array, Array]:
    """The gradient and the negative Hessian, by central differences over a `_design`."""
    ahead, behind = found[1 : 1 + 2 * dimension].reshape(2, -1) - found[0]
    own, (first, second) = -(ahead + behind), np.triu_indices(dimension, 1)
    along_diagonals = -(found[1 + 2 * dimension :].reshape(2, -1) - found[0]).sum(axis=0)
    curvature = np.diag(own)
    curvature[first, second] = curvature[second, first] = (along_diagonals - own[first] - own[second]) / 2
    return (ahead - behind) / 2, curvature
