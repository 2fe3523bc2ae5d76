"""Climbing to a mode by Fisher scoring, damped as Levenberg and Marquardt do.

The guide predicts each measurement with a mean μ and a variance V. Their slopes give the Fisher
information, Σ ∇μ ∇μᵀ / V + ∇V ∇Vᵀ / 2V², at the price of a gradient. It is never negative and
takes no notice of units, so parameters may differ by many orders of magnitude.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.arrays import Array
from bayesid.filters.choice import guide_for
from bayesid.posterior import Posterior
from bayesid.study import Study

MOST_ITERATIONS = 80
SETTLED = 0.005  # gain in log-density
NUDGE = 0.01  # the finite difference, in conditional sds


class Mode(NamedTuple):
    position: Array
    log_density: float
    covariance: Array

    @property
    def log_mass(self) -> float:
        return self.log_density + np.linalg.slogdet(self.covariance)[1] / 2


class Landscape:
    """The guide's log-density, given the first `rows` rows of each record."""

    def __init__(self, study: Study, rows: int | None = None, halved: bool = False) -> None:
        self.posterior = Posterior(study, guide_for(study.model), halved, predictions=True)
        self.rows, self.widths = rows, study.parameters.prior_shape[1]
        columns = study.model.observations
        self._measured = [
            ~np.isnan(np.column_stack([record.columns[name][:rows] for name in columns]))
            for record in study.records
        ]

    def height(self, position: Array) -> float:
        log_prior = self.posterior.log_prior(position)
        return (
            log_prior + self.posterior.estimate(position, rows=self.rows).value
            if log_prior > -math.inf
            else log_prior
        )

    def _predictions(self) -> tuple[Array, Array]:
        """From the latest evaluation, for the values that were measured."""
        pairs = list(zip(self.posterior.likelihood.traces, self._measured, strict=True))
        return (
            np.concatenate([trace.predicted_mean[: self.rows][seen] for trace, seen in pairs]),
            np.concatenate([trace.predicted_variance[: self.rows][seen] for trace, seen in pairs]),
        )

    @np.errstate(all="ignore")
    def slopes(self, position: Array, nudges: Array) -> tuple[Array, Array]:
        """The gradient and the information, in units of the priors' widths."""
        height, (mean, variance) = self.height(position), self._predictions()
        gradient, rows = np.zeros(len(position)), np.zeros((len(position), 2 * len(mean)))
        for axis, direction in enumerate(np.diag(self.widths)):
            for nudge in (nudges[axis], -nudges[axis]):  # the other side, if the model fails on this one
                rise = self.height(position + nudge * direction) - height
                nudged_mean, nudged_variance = self._predictions()
                row = np.concatenate(
                    [
                        (nudged_mean - mean) / np.sqrt(variance),
                        np.log(nudged_variance / variance) / math.sqrt(2),
                    ]
                )
                if math.isfinite(curvature := (row @ row) / nudge**2 + 1) and math.isfinite(rise):
                    gradient[axis], rows[axis] = rise / nudge + curvature * nudge / 2, row / nudge
                    break
        return gradient, rows @ rows.T + np.eye(len(position))

    def climb(self, position: Array, iterations: int = MOST_ITERATIONS) -> Mode:
        height, damping = self.height(position), 1e-3
        nudges, information = np.full(len(position), 1e-6), np.eye(len(position))
        for iteration in range(iterations if math.isfinite(height) else 0):
            gradient, information = self.slopes(position, nudges)
            nudges = np.maximum(NUDGE / np.sqrt(information.diagonal()), 1e-12)
            before = height
            for _ in range(8):
                step = _inverse(information, damping) @ gradient
                trial = position + self.widths * np.clip(step, -1, 1)
                if (reached := self.height(trial)) > height:
                    position, height, damping = trial, reached, damping / 10
                    break
                if gradient @ step < SETTLED:
                    break
                damping = max(damping * 10, 1e-4)
            if iteration and height - before < SETTLED:
                break
            damping = min(damping, 1.0)
        return Mode(position, height, _inverse(information, 0.0) * np.outer(self.widths, self.widths))


def _inverse(information: Array, damping: float) -> Array:
    scale = np.outer(*[np.sqrt(information.diagonal())] * 2)
    values, vectors = np.linalg.eigh(information / scale)
    return (vectors / (np.maximum(values, 1e-11) + damping)) @ vectors.T / scale
