"""Whether the model fits, judged by its innovations.

An innovation is a measurement less its forecast from the rows before, over the forecast's sd. If
the model is right they are uncorrelated, with unit variance. A fault must be both significant and
sizeable, since a long record makes any model's smallest flaw significant.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesid.arrays import Array
from bayesid.filters.choice import is_noisy
from bayesid.filters.likelihood import new_seeds
from bayesid.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.results.result import Result
from bayesid.settings import FilterSettings
from bayesid.streams import stream
from bayesid.study import Study

SIGNIFICANT = 0.001
SIZEABLE_CORRELATION, SIZEABLE_SCALE, SIZEABLE_COVERAGE = 0.15, 1.2, 0.08
MOST_LAGS = 20
SHORT_RECORD, FLIPS = 500, 10_000
BAND = 1.645  # sds either side that hold 90%


@dataclass
class Fit:
    """One-step forecasts at the best draw. Arrays are rows × columns, on each law's Gaussian scale."""

    time: Array
    measured: Array
    mean: Array
    sd: Array
    lost: float = 0.0  # shares of the ensemble, summed over the rows

    @property
    def innovations(self) -> Array:
        return (self.measured - self.mean) / self.sd

    def bands(self, study: Study) -> dict[str, tuple[Array, Array, Array, Array]]:
        """By each column's label: the measurements, the forecasts, and the ends of their 90% band."""
        laws, reach = study.model.observations, BAND * self.sd
        names = [f"log {column}" if law.family.logarithmic else column for column, law in laws.items()]
        parts = self.measured.T, self.mean.T, (self.mean - reach).T, (self.mean + reach).T
        return dict(zip(names, zip(*parts, strict=True), strict=True))


def one_step_fits(result: Result) -> list[Fit]:
    best = result.statistics["lp"].argmax()
    values = np.array([draws.flat[best] for draws in result.draws.values()])
    return fits_at(result.study, result.plan.forecasting_filter, values)


def fits_at(study: Study, settings: FilterSettings, values: Array) -> list[Fit]:
    if is_noisy(settings):
        settings = settings.but(members=max(int(settings.members), 512))
    parameters = study.parameters.vector(values)
    likelihood = study.likelihood(settings, predictions=True)
    for trace in likelihood.traces:  # so that the rows after a failure show as unknown
        trace.predicted_mean[:] = np.nan
    likelihood(parameters, new_seeds(stream(study.settings.seed, "fit")))
    return [
        Fit(
            line.record.time,
            line.course(parameters).gaussian_measured,
            trace.predicted_mean.copy(),
            np.sqrt(trace.predicted_variance),
            float(trace.lost.sum() / int(settings.members)) if is_noisy(settings) else 0.0,
        )
        for line, trace in zip(likelihood.timelines, likelihood.traces, strict=True)
    ]


def autocorrelations(innovations: Array, signs: Array | float = 1.0) -> Array:
    """About zero rather than the mean, so that a steady bias shows. Outliers are clipped."""
    values = innovations[np.isfinite(innovations)]
    reach = 5 * np.median(np.abs(values)) if len(values) else 0
    values = np.clip(values, -reach, reach)
    flipped, lags = values * signs, range(1, min(MOST_LAGS, len(values) // 4) + 1)
    sums = [np.einsum("...i,...i", flipped[..., lag:], flipped[..., :-lag]) for lag in lags]
    return np.array(sums).T / (values @ values or 1)


def chance_of_pattern(values: Array) -> float:
    """Ljung and Box's test. Its χ² law cries wolf on a short record, so there random signs stand in."""
    count = len(values)

    def statistic(correlations: Array) -> Array:
        return count * (count + 2) * correlations**2 @ (1 / (count - 1 - np.arange(correlations.shape[-1])))

    found = autocorrelations(values)
    if count > SHORT_RECORD:
        return float(special.chdtrc(len(found), statistic(found)))
    signs = stream(0, "signs").choice([-1.0, 1.0], (FLIPS, count))
    return float(np.mean(statistic(autocorrelations(values, signs)) >= statistic(found)))


def misfit_findings(study: Study, fits: list[Fit]) -> list[Finding]:
    innovations, findings = np.concatenate([fit.innovations for fit in fits]), []
    laws = study.model.observations
    for (column, law), values in zip(laws.items(), innovations.T, strict=True):
        findings += _judge(column, values[np.isfinite(values)], law.family.gaussian, SIGNIFICANT / len(laws))
    return findings


def _judge(column: str, values: Array, gaussian: bool, significant: float) -> list[Finding]:
    count, correlations = len(values), autocorrelations(values)
    if count < 8:
        return [Finding("fit", CAUTION, f"'{column}' has too few values to test the fit", "add data.rows")]
    strongest = int(np.abs(correlations).argmax())
    faults = []
    if abs(correlations[strongest]) > SIZEABLE_CORRELATION and chance_of_pattern(values) < significant:
        statement = (
            f"The forecast errors in '{column}' follow a pattern (correlation {correlations[strongest]:.2f} at lag "
            f"{strongest + 1}), so the model misses something"
        )
        faults.append((statement, "add a term to model.drift, or process noise to model.diffusion"))
    # Other laws have no variance to match, or heavy tails, so their scale is judged loosely by the median.
    scale = math.sqrt(np.mean(values**2)) if gaussian else float(np.median(np.abs(values))) / 0.6745
    tail = special.chdtrc(count, count * scale**2)
    sizeable = SIZEABLE_SCALE if gaussian else 2.0 + 10 / count
    if 2 * min(tail, 1 - tail) < significant and not 1 / sizeable < scale < sizeable:
        statement = f"The forecast errors in '{column}' are {scale:.2g} times as large as the model expects"
        faults.append(
            (statement, "mend the noise levels in model.observe and model.diffusion, or give them priors")
        )
    inside = int((np.abs(values) < BAND).sum())
    chance = 2 * min(special.bdtr(inside, count, 0.9), special.bdtrc(inside - 1, count, 0.9))
    if gaussian and not faults and chance < significant and abs(inside / count - 0.9) > SIZEABLE_COVERAGE:
        statement = (
            f"The 90% forecast bands hold {inside / count:.0%} of '{column}', so its errors are not Gaussian"
        )
        faults.append((statement, "try student_t in model.observe"))
    passed = (
        f"The forecast errors in '{column}' show no pattern and are {scale:.2f} times the expected size; "
        f"the 90% bands hold {inside / count:.0%}"
    )
    figures = {
        "column": column,
        "correlation": correlations[strongest],
        "scale": scale,
        "coverage": inside / count,
    }
    return [Finding("fit", PROBLEM, *fault, figures) for fault in faults] or [
        Finding("fit", PASSED, passed, "", figures)
    ]
