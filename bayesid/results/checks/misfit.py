"""Whether the model fits, judged by its innovations.

An innovation is a measurement less its forecast from the rows before, over the forecast's sd. If
the model is right they are uncorrelated, with unit variance. A particle filter's forecast may have any
shape, so there it is the normal score of the measurement's rank in the forecast. A fault must be both
significant and sizeable, since a long record makes any model's smallest flaw significant.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.core.streams import new_seeds, stream
from bayesid.likelihood.choice import for_forecasts, surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.model.notation.families import COUNT_FLOOR
from bayesid.model.notation.laws import Law
from bayesid.results.checks.policy import CHECK, CHECK_COST
from bayesid.results.result import Result
from bayesid.study import Study

BAND = 1.645  # sds either side that hold 90% of a Gaussian
MEDIAN_SIZE = 0.6745  # of a standard normal's absolute value


@dataclass
class Forecasts:
    """The one-step-ahead forecasts of one record at one set of parameters, with their innovations.

    Arrays are rows × columns, on each law's Gaussian scale: a log-normal column, say, is held as its logarithm.
    """

    time: Array
    measured: Array
    mean: Array
    sd: Array
    innovations: Array
    lost: float  # the members that blew up, as shares of the ensemble, summed over the rows
    filter: Spec

    def bands(self, study: Study) -> dict[str, tuple[Array, Array, Array, Array]]:
        """The measurements, the forecasts and the ends of their 90% band, by each column's label."""
        laws, reach = study.model.observations, BAND * self.sd
        names = [f"log {column}" if law.family.logarithmic else column for column, law in laws.items()]
        parts = self.measured.T, self.mean.T, (self.mean - reach).T, (self.mean + reach).T
        return dict(zip(names, zip(*parts, strict=True), strict=True))


def one_step_forecasts(result: Result) -> list[Forecasts]:
    """Each record's one-step-ahead forecasts, at the run's best draw."""
    return forecasts_at(result.study, forecasting_filter(result), best_values(result))


def forecasting_filter(result: Result) -> Spec:
    """The filter that forecasts each row of a run from the rows before it.

    It is the run's final filter, unless that is a guided particle filter, which has seen the later rows. Then it is
    the EKF if the run has tested that or it forecasts clearly better, and otherwise a bootstrap filter.
    """
    study, final = result.study, result.plan.final_filter
    if final.has_row_terms:
        return final
    ekf = surrogate(study, final)
    if result.plan.filter.has_filter_of(ekf):  # the run has tested it
        return ekf
    members = CHECK_COST.forecast_particles
    particles = for_forecasts(final).but(members=members)
    particles = particles.but(members=min(members, build(study, particles).member_range[1]))
    by_ekf, by_particles = (
        _mean_log_score(forecasts_at(study, one, best_values(result))) for one in (ekf, particles)
    )
    return ekf if by_ekf > by_particles + CHECK.clearly_better else particles


def best_values(result: Result) -> Array:
    """The draw of the highest posterior density, as records × (the shared unknowns, then that record's own)."""
    best, records = result.statistics["lp"].argmax(), range(len(result.study.records))
    return np.array([[draws[best] for draws in result.seen_by(record)] for record in records])


@np.errstate(all="ignore")
def _mean_log_score(fits: list[Forecasts]) -> float:
    """The mean log density of the measurements under Gaussians with the forecasts' moments, less a constant."""
    scores = [
        (-(((fit.measured - fit.mean) / fit.sd) ** 2) / 2 - np.log(fit.sd))[~np.isnan(fit.measured)]
        for fit in fits
    ]
    return float(np.nan_to_num(np.concatenate(scores).mean(), nan=-np.inf))


def forecasts_at(study: Study, spec: Spec, values: Array) -> list[Forecasts]:
    """Each record's one-step-ahead forecasts by the filter `spec`. `values` is laid out as by `best_values`."""
    if spec.is_noisy:
        spec = spec.but(members=max(spec.members, CHECK_COST.fewest_forecast_members))
    likelihood = build(study, spec).passes(predictions=True)
    for trace in likelihood.traces:  # so that the rows after a failure show as unknown
        trace.predicted_mean[:] = trace.rank[:] = np.nan
    for number, own in enumerate(values):
        likelihood(
            study.parameters.alone.vector(own), new_seeds(stream(study.settings.seed, "fit")), only=number
        )
    fits, laws, random = [], study.model.observations, stream(study.settings.seed, "innovations")
    for record, trace in zip(study.records, likelihood.traces, strict=True):
        mean, sd = trace.predicted_mean.copy(), np.sqrt(trace.predicted_variance)
        columns = [
            _standardised(law, record.columns[name], mean[:, index], sd[:, index], random)
            for index, (name, law) in enumerate(laws.items())
        ]
        measured, innovations = np.transpose(columns, (1, 2, 0))
        if spec.is_noisy:
            is_gaussian = np.array([law.gaussian for law in laws.values()])
            innovations = np.where(
                is_gaussian, _normal_scores(trace.rank, innovations, spec.members), innovations
            )
        lost = float(trace.lost.sum() / spec.members) if spec.is_noisy else 0.0
        fits.append(Forecasts(record.time, measured, mean, sd, innovations, lost, spec))
    return fits


def _normal_scores(ranks: Array, innovations: Array, members: int) -> Array:
    """A particle filter's innovations: Φ⁻¹ of each measurement's rank in its forecast (its PIT value).

    Beyond the last particle a rank says little, so the plain innovation stands if it is larger. It also stands where
    there is no rank.
    """
    scores, edge = special.ndtri(ranks), -special.ndtri(0.5 / members)
    beyond = np.sign(scores) * np.maximum(np.abs(innovations), edge)
    return np.where(np.isnan(ranks), innovations, np.where(np.abs(scores) < edge, scores, beyond))


@np.errstate(all="ignore")
def _standardised(
    law: Law, values: Array, mean: Array, sd: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """A column on its Gaussian scale, and its innovations.

    A count or a censored value stands for an interval, and gets a draw from the forecast within that
    (the randomised quantile residual of Dunn and Smyth 1996). Otherwise a run of zeros would look like a pattern.
    """
    measured = np.log(values) if law.family.logarithmic else values
    if not (law.family.discrete or law.censored):
        return measured, (measured - mean) / sd
    low, high = law.edges
    if law.family.discrete:
        sd, low = np.sqrt(np.maximum(sd**2 - COUNT_FLOOR, 1e-4)), max(low, 0)
    half = 0.5 * law.family.discrete
    below = np.where(values <= low, -np.inf, measured - half - mean) / sd
    above = np.where(values >= high, np.inf, measured + half - mean) / sd
    side = np.where(below > 0, -1, 1)  # the lower tail keeps its digits
    first, last = special.ndtr(side * below), special.ndtr(side * above)
    drawn = side * special.ndtri(first + (last - first) * random.random(len(values)))
    return measured, np.where(np.isfinite(drawn), drawn, np.clip(0, below, above))


def autocorrelations(innovations: Array, signs: Array | float = 1.0) -> Array:
    """The innovations' autocorrelations at lags 1, 2, …, with gaps left out and outliers clipped.

    They are taken about zero rather than the mean, so that a steady bias shows. With `signs` (patterns × values)
    there is a row for each pattern of flipped signs.
    """
    values = innovations[np.isfinite(innovations)]
    reach = CHECK.outlier * np.median(np.abs(values)) if len(values) else 0
    values = np.clip(values, -reach, reach)
    flipped, lags = values * signs, range(1, min(CHECK.most_lags, len(values) // 4) + 1)
    sums = [np.einsum("...i,...i", flipped[..., lag:], flipped[..., :-lag]) for lag in lags]
    return np.array(sums).T / (values @ values or 1)


def ljung_box_p_value(values: Array) -> float:
    """The p-value of the Ljung–Box test that the values are uncorrelated (Ljung and Box 1978).

    The statistic's χ² law gives false alarms on a short record, so there its law is found by flipping signs at
    random.
    """
    count = len(values)

    def statistic(correlations: Array) -> Array:
        return count * (count + 2) * correlations**2 @ (1 / (count - 1 - np.arange(correlations.shape[-1])))

    found = autocorrelations(values)
    if count > CHECK.short_record:
        return float(special.chdtrc(len(found), statistic(found)))
    signs = stream(0, "signs").choice([-1.0, 1.0], (CHECK_COST.sign_flips, count))
    return float(np.mean(statistic(autocorrelations(values, signs)) >= statistic(found)))


def misfit_findings(study: Study, fits: list[Forecasts]) -> list[Finding]:
    """The findings on each observed column, from the innovations of all records together.

    The level of significance is divided among the columns (Bonferroni's correction).
    """
    innovations, findings = np.concatenate([fit.innovations for fit in fits]), []
    laws = study.model.observations
    pattern_remedy = "add a term to model.drift, or process noise to model.diffusion"
    pattern_remedy += ", or check what model.inputs takes `between` the rows" * bool(study.model.measured)
    for (column, law), values in zip(laws.items(), innovations.T, strict=True):
        findings += _column_findings(
            column, values[np.isfinite(values)], law.gaussian, CHECK.significance / len(laws), pattern_remedy
        )
    return findings


def _column_findings(
    column: str, values: Array, gaussian: bool, significance: float, pattern_remedy: str
) -> list[Finding]:
    """Test one column's innovations for autocorrelation, for their scale, and for the coverage of the 90% bands."""
    count, correlations = len(values), autocorrelations(values)
    if count < CHECK.fewest_values:
        return [Finding("fit", CAUTION, f"'{column}' has too few values to test the fit", "add data.rows")]
    strongest = int(np.abs(correlations).argmax())
    faults = []
    if abs(correlations[strongest]) > CHECK.sizeable_correlation and ljung_box_p_value(values) < significance:
        statement = (
            f"The forecast errors in '{column}' follow a pattern (correlation {correlations[strongest]:.2f} at lag "
            f"{strongest + 1}), so the model misses something"
        )
        faults.append((statement, pattern_remedy))
    # Other laws have no variance to match, or heavy tails, so their scale is judged loosely by the median.
    scale = math.sqrt(np.mean(values**2)) if gaussian else float(np.median(np.abs(values))) / MEDIAN_SIZE
    tail = special.chdtrc(count, count * scale**2)
    sizeable = CHECK.sizeable_scale if gaussian else CHECK.loose_scale + CHECK.loose_scale_slack / count
    if 2 * min(tail, 1 - tail) < significance and not 1 / sizeable < scale < sizeable:
        statement = f"The forecast errors in '{column}' are {scale:.2g} times as large as the model expects"
        remedy = "mend the noise levels in model.observe and model.diffusion, or give them priors"
        if scale > CHECK.gross_scale:
            remedy = f"if the file has other units than the model, set data.scale; otherwise {remedy}"
        faults.insert(0 if scale > CHECK.gross_scale else len(faults), (statement, remedy))
    inside = int((np.abs(values) < BAND).sum())
    chance = 2 * min(special.bdtr(inside, count, 0.9), special.bdtrc(inside - 1, count, 0.9))
    if (
        gaussian
        and not faults
        and chance < significance
        and abs(inside / count - 0.9) > CHECK.sizeable_coverage
    ):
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
