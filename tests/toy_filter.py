"""A filter that bayesid does not have: the serial square-root EnKF of Whitaker and Hamill (2002), in plain NumPy."""

import numpy as np
from scipy import stats

from bayesid.likelihood.filters.base import ANALYSE, FORECAST
from bayesid.likelihood.filters.ensemble import EnsembleFilter


class SquareRootFilter(EnsembleFilter):
    kind, title = "ensrf", "square-root EnKF"

    def sweep(self, record, trace, first, last, stages=FORECAST | ANALYSE):
        for row in range(first, last):
            if stages & FORECAST:
                self._paths.follow(record, row, row + 1)
            if stages & ANALYSE:
                self._analyse(record, trace, row)
        return last, 0

    def _analyse(self, record, trace, row):
        trace.log_likelihood[row] = 0.0
        for index, column in enumerate(self.model.observations):
            (centres,), (sds,) = self._paths.arguments(column, record, row, self.states[:, None])
            mean, noise, measured = centres.mean(), np.mean(sds**2), record.measured[row, index]
            variance = centres.var(ddof=1) + noise
            if len(trace.predicted_mean):
                trace.predicted_mean[row, index], trace.predicted_variance[row, index] = mean, variance
            if not np.isnan(measured):
                gain = self.states @ (centres - mean) / (self.members - 1) / variance
                shrinking = (centres - mean) / (1 + np.sqrt(noise / variance))
                self.states += np.outer(gain, measured - mean - shrinking)
                trace.log_likelihood[row] += stats.norm.logpdf(measured, mean, np.sqrt(variance))
