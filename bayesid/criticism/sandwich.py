"""Robust sds: error bars that hold when the errors have a pattern (White 1982; Müller 2013).

To first order an estimate's error is a sum over the rows of their *influences*: each one's score, times the posterior
covariance. The posterior takes those for uncorrelated, with the variance that the model expects. The sandwich measures
the variance of their sum instead, from the lowest terms of their cosine series (Lazarus, Lewis, Stock and Watson 2018).
"""

import numpy as np
from scipy import fft

from bayesid.core.arrays import Array
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.policy import SCORES


@np.errstate(all="ignore")
def robust_factors(fit: LaplaceFit) -> dict[str, float]:
    """For each shared unknown and derived quantity, its robust sd over the posterior's. It is never below one."""
    study, scores = fit.study, fit.scores
    names = [*study.parameters.unknown, *study.derived.shared]
    influences = scores.terms @ directions(fit)
    influences = influences[scores.terms.any(axis=1)]
    cosines = min(SCORES.cosines, len(influences) // SCORES.rows_per_cosine)
    if cosines < 3:
        return dict.fromkeys(names, 1.0)
    unused = sum(len(record.time) for record in study.records) / len(scores.row)
    lowest = fft.dct(influences, axis=0, norm="ortho")[1 : cosines + 1]
    # Over cosines − 2, since the error over such an estimate follows Student's t.
    long_run = unused * len(influences) * (lowest**2).sum(axis=0) / (cosines - 2)
    of_the_prior = np.maximum(1 - unused * (influences**2).sum(axis=0), 0.0)
    factors = np.sqrt(np.maximum(np.nan_to_num(long_run + of_the_prior), 1.0))
    return dict(zip(names, factors.tolist(), strict=True))


@np.errstate(all="ignore")
def directions(fit: LaplaceFit) -> Array:
    """A column for each shared unknown and derived quantity: its unit gradient along the axes of the fit's Gaussian."""
    study, factor = fit.study, fit.gaussian.factors[0]
    values = study.parameters.values(fit.position + SCORES.step * np.array([-factor.T, factor.T]))
    derived = [above - below for below, above in study.derived.of(study.derived.shared, values).values()]
    gradients = np.array([*factor, *derived]).T
    return np.nan_to_num(gradients / np.linalg.norm(gradients, axis=0))
