"""The Rauch–Tung–Striebel smoother: a backward pass over the moments of any filter.

It is exact for a linear Gaussian model. Otherwise it is the best linear correction of each state by the next.
"""

import numpy as np

from bayesid.core.arrays import Array
from bayesid.likelihood.filters.base import Filter


class Smoother:
    """A smoother that collects, as a filter runs, the regression of each row's state on the next row's.

    With the gain G = cov(xₖ, xₖ₊₁) var(xₖ₊₁)⁻¹, the earlier state is an offset + G xₖ₊₁, with a residual covariance.
    """

    def __init__(self) -> None:
        self._links: list[tuple[Array, ...]] = []

    def note_forecast(self, lagged: Filter) -> None:
        """Store the regression of the marked state on the forecast.

        Call it between each row's forecast and its analysis, the filter having been marked before both.
        """
        earlier_mean, earlier_covariance, lag = lagged.lag_covariance()
        mean, covariance = lagged.moments()
        scales = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        scale = np.outer(scales, scales)
        gain = lag.T @ (np.linalg.pinv(covariance / scale, 1e-11, hermitian=True) / scale)
        self._links.append(
            (earlier_mean - gain @ mean, earlier_covariance - gain @ covariance @ gain.T, gain)
        )

    def smooth(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The smoothed mean and sd at every row, each rows × states, from the last row's filtered moments."""
        means, variances = np.empty((2, len(self._links), len(mean)))
        for row, (offset, residual, gain) in reversed(list(enumerate(self._links))):
            means[row], variances[row] = mean, covariance.diagonal()
            mean, covariance = offset + gain @ mean, residual + gain @ covariance @ gain.T
        return means, np.sqrt(np.maximum(variances, 0))
