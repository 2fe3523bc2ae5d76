"""How far a nearly Gaussian posterior moves when one likelihood takes the place of another.

In whitened coordinates, the slope of the difference of the two log-likelihoods is the shift of the mean, and its
curvature is the change of the precision. Both come from the centre and one sd either way along each axis. An ensemble's
noise gives a slope of its own, so several are averaged, each with the same seed in both likelihoods.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import new_seeds
from bayesid.inference.large.peak import Gaussian
from bayesid.inference.large.policy import ENSEMBLE
from bayesid.inference.posterior import Evaluator
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec


@dataclass(frozen=True)
class Shift:
    """The effect of a change of likelihood, in posterior sds. It is infinite if either failed."""

    slope: Array  # along the whitened axes
    means: Array  # of each unknown
    widening: float  # the largest change of an sd along an axis, as a logarithm
    error: float  # the standard error of a slope or a mean
    gain: float  # in log-likelihood at the centre
    gain_error: float

    @property
    def size(self) -> float:
        """The largest of the changes, with one standard error taken off, since noise makes the largest too large."""
        return max(float(np.abs([*self.slope, *self.means]).max()) - self.error, self.widening, 0.0)


def shift_between(evaluator: Evaluator, peak: Gaussian, before: Spec, after: Spec, fewest: int = 0) -> Shift:
    """The shift from one likelihood to another, on average over the noise of whichever are noisy."""
    study, size = evaluator.study, len(peak.mean)
    points = peak.at(np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]))
    likelihood, (seconds, least, most) = build(study, after), ENSEMBLE.replicates
    most = most if likelihood.has_a_known_cost else ENSEMBLE.most_replicates_in_code
    count = (fewest or least) if after.is_noisy or before.is_noisy else 1
    most = max(count, evaluator.affordable(after, seconds / len(points), count, most) * (count > 1))
    seeds = new_seeds(evaluator.random("replicates"), most)

    def values(spec: Spec) -> Array:
        rows = count if spec.is_noisy else 1
        name, own = f"around {peak.name}, by {spec.key}", seeds[:rows].repeat(len(points))[:, None]
        return evaluator.in_blocks(name, spec, np.tile(points, (rows, 1)), own).reshape(rows, -1)

    while True:
        with np.errstate(invalid="ignore"):
            shift = _shift(values(after) - values(before), peak)
        if count >= most or not ENSEMBLE.standard_error < shift.error < math.inf:
            return shift
        count = min(most, 2 * count, math.ceil(count * (shift.error / ENSEMBLE.standard_error) ** 2) + 1)


def _shift(differences: Array, peak: Gaussian) -> Shift:
    """From replicates × points."""
    if not np.isfinite(differences).all():
        endless = np.full(len(peak.mean), math.inf)
        return Shift(endless, endless, math.inf, 0.0, math.nan, math.nan)
    centre, (ahead, behind) = differences[:, :1], np.split(differences[:, 1:], 2, axis=1)
    slopes, count = (ahead - behind) / 2, len(differences)
    precisions = np.maximum(1 - (ahead + behind - 2 * centre).mean(axis=0), 1e-3)
    variances = (slopes.var(axis=0, ddof=1).mean(), centre.var(ddof=1)) if count > 1 else (0.0, 0.0)
    error, gain_error = np.sqrt(np.array(variances) / count).tolist()
    slope, widening = slopes.mean(axis=0), float(np.abs(np.log(precisions)).max() / 2)
    return Shift(slope, peak.factor @ slope / peak.sds, widening, error, float(centre.mean()), gain_error)
