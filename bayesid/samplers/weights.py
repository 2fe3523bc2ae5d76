"""Importance weights: their ESS, resampling by them, what they do to a sample, and the evidence that they give.

These are NumPy's versions, for the samplers. The filters have compiled ones in `likelihood/filters/weights.py`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.diagnostics import smoothed_weights

CHANCE_PER_SD = 0.25  # the change in a rare term's probability that counts as a shift of one sd
PARETO_LIMIT = 0.7
FEWEST_EFFECTIVE_SHARE = 0.05


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


@np.errstate(divide="ignore", invalid="ignore")
def log_sum(logs: Array, axis: int = 0) -> Array:
    """log Σ exp along an axis. SciPy's `logsumexp` takes far longer on a few values."""
    if logs.shape[axis] == 1:
        return logs.squeeze(axis)
    peak = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    return peak.squeeze(axis) + np.log(np.exp(logs - peak).sum(axis=axis))


def log_mean(log_weights: Array) -> float:
    """The logarithm of the mean weight, which estimates a ratio of evidences."""
    return float(log_sum(log_weights)) - math.log(len(log_weights))


def effective_size(weights: Array) -> float:
    """Kish's effective sample size (ESS), (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resampled(weights: Array, count: int, random: np.random.Generator) -> Array:
    """The indices of `count` draws by systematic resampling. They come in order, so copies stand side by side."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + 1 - random.random()) / count * ends[-1])


def bridged_evidence(at_draws: Array, at_proposals: Array) -> tuple[float, float]:
    """The log evidence and its standard error, by Meng and Wong's bridge between the posterior and a proposal.

    Both arguments are log(prior × likelihood / proposal): at posterior draws, and at the proposal's own.
    Unlike plain importance sampling it has a finite variance wherever the proposal's tails are too light.
    """
    estimate = float(np.median(at_draws))
    for _ in range(100):
        with np.errstate(over="ignore"):
            above, below = 1 / (1 + np.exp(estimate - at_proposals)), 1 / (1 + np.exp(at_draws - estimate))
        if not above.any():
            return -math.inf, math.inf
        estimate += (change := math.log(above.mean() / below.mean()))
        if abs(change) < 1e-6:
            break
    return estimate, math.sqrt(sum(part.var() / part.mean() ** 2 / len(part) for part in (above, below)))


@dataclass
class Reweighted:
    """What a better likelihood does to a sample, and the test of whether its weights can be believed."""

    weights: Array  # Pareto-smoothed
    shifts: Array  # of each mean, in sds
    sd_ratios: Array
    pareto_k: float
    log_ratio: float  # of the evidences

    @classmethod
    def of(cls, values: Array, log_weights: Array, is_rare: Array | bool = False) -> "Reweighted":
        """Weight draws × unknowns.

        A term that `is_rare` has too few draws for a mean or an sd, so its probability is what may shift.
        """
        (weights, shape), values = smoothed_weights(log_weights), np.where(is_rare, values != 0, values)
        mean, spread = weights @ values, np.where(is_rare, CHANCE_PER_SD, values.std(axis=0) + 1e-300)
        widths = np.where(is_rare, spread, np.sqrt(weights @ (values - mean) ** 2) + 1e-300)
        return cls(
            weights, (mean - values.mean(axis=0)) / spread, widths / spread, shape, log_mean(log_weights)
        )

    def rows(self) -> list[dict[str, float]]:
        """Each unknown's shift and ratio of sds, for a summary."""
        pairs = zip(self.shifts.tolist(), self.sd_ratios.tolist(), strict=True)
        return [{"shift": shift, "sd_ratio": ratio} for shift, ratio in pairs]

    def facts(self) -> dict[str, Any]:
        """The test's figures, for a summary."""
        names = "pareto_k", "effective_draws", "reliable", "log_ratio", "error"
        return {"draws": len(self.weights), **{name: getattr(self, name) for name in names}}

    @property
    def effective_draws(self) -> float:
        """The weights' ESS."""
        return effective_size(self.weights)

    @property
    def error(self) -> float:
        """The standard error of a shift, and of the log ratio."""
        return math.sqrt(max(1 / self.effective_draws - 1 / len(self.weights), 0))

    @property
    def reliable(self) -> bool:
        """Whether the weights pass the test of Pareto-smoothed importance sampling, and have a useful ESS."""
        share = self.effective_draws / len(self.weights)
        even = share > 0.5  # then a fitted tail describes nothing but rounding
        return self.log_ratio > -math.inf and (
            even or (self.pareto_k < PARETO_LIMIT and share > FEWEST_EFFECTIVE_SHARE)
        )
