"""The posterior as subset simulation needs it: draws to begin with, and a density by which to move into its tails.

A *position* stands for the unknowns and for the state at the start. Its first part is the unknowns on the samplers'
unbounded scale, whitened. The rest is the whitened residual of the state's regression on those.
That moves as a Gaussian if it passes for one, and otherwise keeps the values that the filter drew.
"""

from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.posterior import Posterior
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.result import Result
from bayesid.samplers.walkers import fresh_seeds, log_density
from bayesid.study import Study
from bayesid.tasks.predicting.draws import Draws, repeated
from bayesid.tasks.predicting.policy import LIMIT


@dataclass
class FixedPositions:
    """Draws that cannot move, since their density is not known. A position is a draw's values and start as they are."""

    positions: Array
    log_ratios: Array  # see `samplers/subset.py`
    unknowns: int
    cost: float = np.inf  # in counted seconds, of the density at one position
    movable: int = 0  # of a position's coordinates, from the first on

    @classmethod
    def of(cls, draws: Draws) -> "FixedPositions":
        return cls(
            np.hstack([draws.values, draws.starts]), np.zeros(len(draws.values)), draws.values.shape[1]
        )

    def values_and_starts(self, positions: Array) -> tuple[Array, Array]:
        return positions[:, : self.unknowns], positions[:, self.unknowns :]

    def log_ratios_at(self, positions: Array, random: np.random.Generator) -> Array:
        raise NotImplementedError


@dataclass(kw_only=True)
class MovingPositions(FixedPositions):
    """Draws that move under the run's own likelihood."""

    study: Study  # as it was fitted
    spec: Spec
    kept: list[int]  # of its unknowns, those that the prediction has not fixed
    centre: Array
    axes: Array  # a position times these, plus the centre, gives the unbounded unknowns and then the start

    def values_and_starts(self, positions: Array) -> tuple[Array, Array]:
        found = self.centre + positions @ self.axes
        return self.study.parameters.values(found[:, : self.unknowns])[:, self.kept], found[
            :, self.unknowns :
        ]

    def log_ratios_at(self, positions: Array, random: np.random.Generator) -> Array:
        white, count = positions[:, : self.unknowns], self.unknowns
        unbounded = self.centre[:count] + white @ self.axes[:count, :count]
        walkers = Posterior(self.study, self.spec).evaluate(unbounded, fresh_seeds(random, len(white)))
        return log_density(walkers) + (white**2).sum(axis=1) / 2


def positions_of(result: Result, study: Study, draws: Draws) -> FixedPositions:
    """The positions of the draws that `posterior_values` gave for a changed study, less any whose filter failed.

    They cannot move over a program's runs, specimens' own unknowns or optional terms, or if there are too few.
    """
    fitted, spec, is_sound = result.study, result.plan.final_filter, draws.is_sound
    if fitted.model.program or fitted.parameters.own or fitted.parameters.optional:
        return FixedPositions.of(draws.take(is_sound))
    values, log_likelihoods = (
        repeated(part, len(is_sound))[is_sound] for part in result.thinned(len(is_sound))
    )
    unbounded, starts, count = fitted.parameters.positions(values), draws.starts[is_sound], values.shape[1]
    white, axes = _whitened(unbounded)
    if white.shape[1] < count:
        return FixedPositions.of(draws.take(is_sound))
    slopes = white.T @ (starts - starts.mean(axis=0)) / len(white)
    residuals, residual_axes = _whitened(starts - white @ slopes)
    return MovingPositions(
        np.hstack([white, residuals]),
        Posterior(fitted, spec).log_prior(unbounded) + log_likelihoods + (white**2).sum(axis=1) / 2,
        count,
        build(fitted, spec).cost(),
        count + residuals.shape[1] * _is_gaussian(residuals),
        study=fitted,
        spec=spec,
        kept=[fitted.parameters.unknown.index(name) for name in study.parameters.unknown],
        centre=np.concatenate([unbounded.mean(axis=0), starts.mean(axis=0)]),
        axes=np.block([[axes, slopes], [np.zeros((len(residual_axes), count)), residual_axes]]),
    )


def central(draws: Draws) -> Draws:
    """The one draw whose unknowns are nearest to their medians, with the start that is to be expected of it."""
    draws = draws.take(draws.is_sound)
    white, mean = _whitened(draws.values)[0], draws.starts.mean(axis=0)
    nearest = int(np.linalg.norm(white - np.median(white, axis=0), axis=1).argmin())
    start = mean + white[nearest] @ white.T @ (draws.starts - mean) / len(white)
    return Draws(draws.values[nearest][None], start[None], draws.states)


def _is_gaussian(white: Array) -> bool:
    """Whether every coordinate has the third and fourth moments of a standard normal, to within their errors."""
    errors = LIMIT.gaussian_within * np.sqrt(np.array([[6.0], [24.0]]) / len(white))
    return bool((np.abs([(white**3).mean(axis=0), (white**4).mean(axis=0) - 3]) < errors).all())


def _whitened(points: Array) -> tuple[Array, Array]:
    """Uncorrelated coordinates of unit variance, and the axes that they multiply. Those with no spread are dropped."""
    deviations, root = points - points.mean(axis=0), np.sqrt(len(points))
    if not points.shape[1]:
        return points, np.empty((0, 0))
    sds = deviations.std(axis=0)
    sds[sds <= 1e-13 * np.abs(points).max(axis=0)] = np.inf
    left, sizes, right = np.linalg.svd(deviations / sds, full_matrices=False)
    kept = sizes > 1e-8 * root
    return left[:, kept] * root, sizes[kept, None] / root * right[kept] * np.where(np.isinf(sds), 0.0, sds)
