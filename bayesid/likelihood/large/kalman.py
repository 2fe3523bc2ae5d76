"""The Kalman filter for a linear Gaussian model of hundreds of states, in dense matrices.

Once the covariance has reached its steady state, the gain is kept for as long as the gaps and the sensors stay the
same, and a row then costs only its mean. A vibration may take thousands of rows to get there. So where only the total
of a long, even record is wanted, the steady state is taken up at once, as `filters/steady.py` describes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesid.core.arrays import Array
from bayesid.core.parallel import stopping
from bayesid.integrate.failures import BLEW_UP, INVALID_LAW
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.layout import layout
from bayesid.integrate.stencils.linear import LinearMotion, step_lengths
from bayesid.integrate.stencils.matrices import Linearisation, flushed
from bayesid.integrate.stencils.paths import functions_of
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Trace
from bayesid.likelihood.filters.steady import SteadyState, System, are_alike
from bayesid.likelihood.large.base import LargeFilter
from bayesid.likelihood.spec import Spec
from bayesid.model.notation.laws import Law
from bayesid.model.stencils import StencilModel

FEWEST_ROWS = 110  # for which finding the steady state costs less than waiting for it may
STEADY = 1e-9  # the most that a row may still change each state's variance, as a share of it


class Gain(NamedTuple):
    """The update by one row, in terms of innovations that are whitened column by column."""

    setting: tuple[float, bytes]  # the gap and the sensors' sds that it is for
    root: Array  # the Cholesky factor of the innovations' covariance
    matrix: Array  # columns × states
    is_steady: bool


class LargeKalmanFilter(LargeFilter):
    kind, title = "ekf", "Kalman filter"
    by_row = True  # otherwise the rows' terms may be right only in their sum

    def __init__(self, model: StencilModel, spec: Spec) -> None:
        super().__init__(model, spec)
        self._functions, self._sensors = (
            functions_of(model),
            Linearisation(model, model.sensors, len(model.columns)),
        )

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        model, zero = self.model, np.zeros(self.model.size)
        self._mean, variances = np.zeros((2, model.size))
        for stencil, of in zip(model.starts, self._functions.starts, strict=True):
            values = of(zero, parameters, ())
            self._mean[stencil.targets] = values[0]
            if isinstance(stencil.meaning, Law):
                variances[stencil.targets] = np.where(values[1] >= 0, values[1] ** 2, np.nan)
        self._covariance = None if model.deterministic else np.diag(variances)
        self._slopes = self._sensors.jacobian(zero, parameters, np.zeros(len(model.signals)))
        self._motion: LinearMotion | None = None
        self._gain: Gain | None = None

    @np.errstate(all="ignore")
    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        self._motion = motion = self._motion or LinearMotion(
            self.model, self._functions.drift, record.parameters
        )
        for row in range(first, last):
            stopping.check()
            if (
                row == first + 1
                and not self.by_row
                and self._sweep_steadily(motion, record, trace, row, last)
            ):
                break
            self._mean = motion.without_noise(self._mean[:, None], record, row)[:, 0]
            if not np.isfinite(self._mean).all():
                return row, BLEW_UP
            if not self._analyse(motion, record, trace, row):
                return row, INVALID_LAW
        if last == len(record.measured):
            self._motion = None  # its matrices are large
        return last, 0

    def _sweep_steadily(
        self, motion: LinearMotion, record: DiscretisedRecord, trace: Trace, first: int, last: int
    ) -> bool:
        """Filter many like rows by the steady gain, with their total as the first one's term, if that can be done."""
        if last - first < FEWEST_ROWS or not (layout(self.model).marks and are_alike(record, first, last)):
            return False
        measured = record.gaussian_measured[first:last]
        seen, zero = ~np.isnan(measured[0]), np.broadcast_to(0.0, (self.model.size, last - first))
        at = zero, record.parameters, record.row_signals[first:last].T
        offsets, sds = self._sensors.values(*at)[seen], self._sensors.values(*at, 1)[seen]
        if not ((sds == sds[:, :1]).all() and (sds > 0).all()):
            return False
        transition, _, noise = motion.over(step_lengths(self.model, record, first).sum())
        slopes, errors = self._slopes[np.flatnonzero(seen)].toarray(), measured[:, seen] - offsets.T
        system = System(transition, 0 * transition if noise is None else noise, slopes, sds[:, 0] ** 2)
        if (noise is None and self._covariance is not None) or not (steady := SteadyState.of(system)):
            return False
        mean, gain = self._mean, steady.gain @ steady.whitener
        for error, response in zip(errors, motion.responses(record, first, last).T, strict=True):
            mean = transition @ mean + response
            error -= slopes @ mean
            mean += gain @ error
        white = errors @ steady.whitener.T
        total = (
            len(white) * np.log(steady.whitener.diagonal() / math.sqrt(2 * math.pi)).sum()
            - (white**2).sum() / 2
            + record.log_jacobian[first:last].sum()
        )
        total += 0.0 if self._covariance is None else steady.correction(self._covariance, white)
        trace.log_likelihood[first:last], trace.log_likelihood[first] = 0.0, total
        return math.isfinite(total)

    def _analyse(self, motion: LinearMotion, record: DiscretisedRecord, trace: Trace, row: int) -> bool:
        """Score a row and condition the mean on it. Returns whether that could be done."""
        at = self._mean, record.parameters, record.row_signals[row]
        centres, sds = self._sensors.values(*at), self._sensors.values(*at, 1)
        measured = record.gaussian_measured[row]
        seen = ~np.isnan(measured)
        if not (sds[seen] > 0).all():
            return False
        errors = (measured - centres)[seen]
        if self._covariance is None:
            white, scales = errors / sds[seen], sds[seen]
        else:
            gap = float(f"{step_lengths(self.model, record, row).sum():.11g}")
            setting = gap, np.where(seen, sds, 0.0).tobytes()
            if not (self._gain and self._gain.is_steady and self._gain.setting == setting):
                self._gain = self._next_gain(motion, setting, seen, sds[seen])
            if not self._gain:
                return False
            white = linalg.solve_triangular(self._gain.root, errors, lower=True, check_finite=False)
            self._mean, scales = self._mean + white @ self._gain.matrix, self._gain.root.diagonal()
        trace.log_likelihood[row] = record.log_jacobian[row] + (
            -(white @ white + len(white) * math.log(2 * math.pi)) / 2 - np.log(scales).sum()
        )
        if len(trace.predicted_mean):
            trace.predicted_mean[row], trace.predicted_variance[row] = centres, np.nan
            trace.predicted_mean[row, seen] = measured[seen] - white * scales
            trace.predicted_variance[row, seen] = scales**2
        return math.isfinite(trace.log_likelihood[row])

    def _next_gain(
        self, motion: LinearMotion, setting: tuple[float, bytes], seen: Array, sds: Array
    ) -> Gain | None:
        """Take the covariance over a gap and through a row."""
        before = covariance = self._covariance
        assert before is not None
        assert covariance is not None
        if setting[0]:
            transition, _, noise = motion.over(setting[0])
            covariance = transition @ covariance @ transition.T + (0.0 if noise is None else noise)
        slopes = self._slopes[np.flatnonzero(seen)]
        shared = slopes @ covariance
        try:
            root = np.linalg.cholesky(slopes @ shared.T + np.diag(sds**2))
        except np.linalg.LinAlgError:
            return None
        matrix = linalg.solve_triangular(root, shared, lower=True, check_finite=False)
        self._covariance = after = flushed((covariance + covariance.T) / 2 - matrix.T @ matrix)
        is_steady = np.allclose(after.diagonal(), before.diagonal(), STEADY, 0.0)
        if is_steady:  # a vibration may pass the first test while its covariances still turn
            scales = np.sqrt(np.abs(after.diagonal()))
            is_steady = bool((np.abs(after - before) <= 10 * STEADY * np.outer(scales, scales)).all())
        return Gain(setting, root, matrix, is_steady)

    def marginals(self) -> tuple[Array, Array]:
        return self._mean, 0 * self._mean if self._covariance is None else self._covariance.diagonal()

    def sample(self, random: np.random.Generator, count: int) -> Array:
        if self._covariance is None:
            return np.tile(self._mean[:, None], count)
        values, axes = np.linalg.eigh(self._covariance)
        return self._mean[:, None] + axes * np.sqrt(values.clip(0)) @ random.standard_normal(
            (len(values), count)
        )
