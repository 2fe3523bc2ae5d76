"""A Laplace fit: the posterior's peak, the Gaussian that has its curvature there, and that Gaussian's evidence."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.criticism.forecasts import Forecasts, forecasts_at
from bayesid.criticism.policy import SCORES
from bayesid.criticism.residuals import MEDIAN_SIZE
from bayesid.criticism.scores import Scores, row_scores
from bayesid.data.record import Record
from bayesid.inference.posterior import Posterior
from bayesid.inference.search.laplace import climb
from bayesid.likelihood.interface import Likelihood, build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import log_density
from bayesid.study import Study

OWN_DRAWS = 99  # of each record's own unknowns, whose median stands for them


class Outliers(NamedTuple):
    """The values that a Gaussian filter leaves out, as the records without them, and their log density."""

    records: list[Record]
    log_density: float


@dataclass(frozen=True)
class LaplaceFit:
    """The Gaussian approximation of a study's posterior, over a likelihood without noise. It is of positions."""

    whole: Study
    spec: Spec
    gaussian: Mixture
    log_evidence: float
    outliers: Outliers | None = None

    @cached_property
    def study(self) -> Study:
        """The study as it was fitted, without any outliers."""
        return Study(self.whole, data=self.outliers.records) if self.outliers else self.whole

    @property
    def position(self) -> Array:
        return self.gaussian.means[0]

    @property
    def sds(self) -> Array:
        return np.sqrt(self.gaussian.covariances[0].diagonal())

    @property
    def likelihood(self) -> Likelihood:
        return build(self.study, self.spec)

    @cached_property
    def values(self) -> Array:
        """The unknowns at the peak, as each record sees them."""
        return seen_by_records(self.study, self.spec, self.study.parameters.values(self.position))

    @cached_property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each shared unknown's value and sd, in its own units."""
        parameters = self.study.parameters
        low, best, high = parameters.values(self.position + np.outer([-1, 0, 1], self.sds))
        return {name: (best[i], abs(high[i] - low[i]) / 2) for i, name in enumerate(parameters.unknown)}

    @cached_property
    def forecasts(self) -> list[Forecasts]:
        return forecasts_at(self.study, self.spec, self.values)

    @cached_property
    def scores(self) -> Scores:
        """The rows' scores along the axes of the Gaussian, for a move of one sd."""
        return self.scores_with(self.likelihood, self.values, np.empty((0, *self.values.shape)))

    def scores_with(self, likelihood: Likelihood, values: Array, moves: Array, share: float = 1.0) -> Scores:
        """The same scores in a study that may have further unknowns, followed by those along some `moves`.

        A record's own unknowns adjust to every move, as far as their prior lets them.
        """
        parameters, wider = self.study.parameters, likelihood.builder.parameters.alone
        d, own = len(parameters.unknown), len(parameters.own)
        axes = np.zeros((d + own, *values.shape))
        shared = parameters.values(self.position + SCORES.step * self.gaussian.factors[0].T)
        axes[:d, :, :d] = (shared - self.values[0, :d])[:, None]
        if own:
            normals = stream(0, "own").standard_normal((OWN_DRAWS, own))
            widths = parameters.draw_own(self.values[0, :d], normals).std(axis=0)
            axes[d:, :, len(wider.unknown) - own :] = np.diag(SCORES.step * widths)[:, None]
        found = row_scores(likelihood, values, np.concatenate([axes[:d], moves, axes[d:]]), share)
        found = found.along(np.diag([1 / SCORES.step] * d + [1.0] * len(moves) + [1 / SCORES.step] * own))
        return _profiled(found, own) if own else found

    @property
    def prior_precision(self) -> Array:
        """That of a Gaussian as wide as the prior, along the axes of `scores`."""
        axes = self.gaussian.factors[0] / self.study.parameters.centres_and_widths[1][:, None]
        return axes.T @ axes


@dataclass(frozen=True)
class Peak:
    """Where a run or a fit has found a study's posterior, from which its Laplace fit is made when first needed."""

    study: Study
    spec: Spec
    start: Mixture

    @classmethod
    def within(cls, study: Study, spec: Spec, mixture: Mixture, position: Array) -> "Peak":
        """At a position, with the width of the component that it belongs to."""
        return cls(study, spec, Mixture([1], [position], mixture.covariances[mixture.owners(position[None])]))

    @cached_property
    def laplace_fit(self) -> LaplaceFit | None:
        fit = laplace_fit(self.study, self.spec, self.start)
        return fit if math.isfinite(fit.log_evidence) else None


def laplace_fit(study: Study, spec: Spec, start: Mixture, outliers: Outliers | None = None) -> LaplaceFit:
    """Climb from the mean of `start`, which should have about the posterior's width. A failure has no evidence.

    A Gaussian filter would give an outlier its full weight. So where it stands in for a law with heavy tails, the
    outliers are left out, and count in the evidence by a Pareto tail. Fits that are to be compared should be given the
    same `outliers`.
    """
    fit = LaplaceFit(study, spec, start, -math.inf, outliers if _heavy_columns(study) else None)
    finds_outliers = bool(_heavy_columns(study)) and not outliers
    for _ in range(1 + finds_outliers):
        for _ in range(2 * finds_outliers):  # an outlier also spoils the forecasts after it
            fit = replace(fit, outliers=_outliers(fit))
        peak, around = climb(Posterior(fit.study, spec), fit.gaussian, fit.position)
        volume = around.dimension * (around.log_widths[0] + math.log(2 * math.pi) / 2)
        log_evidence = float(log_density(peak) + volume) + (fit.outliers.log_density if fit.outliers else 0.0)
        fit = replace(
            fit, gaussian=Mixture([1], [peak["position"]], around.covariances), log_evidence=log_evidence
        )
    is_sound = (fit.sds < SCORES.widest * study.parameters.centres_and_widths[1]).all()
    return fit if is_sound else replace(fit, log_evidence=-math.inf)


def seen_by_records(study: Study, spec: Spec, shared: Array) -> Array:
    """Records × (the shared unknowns' values, then the medians of that record's own, given those)."""
    seen = np.tile(shared, (len(study.records), 1))
    if not study.parameters.own:
        return seen
    drawn = build(study, spec).draw_own(
        shared[None], np.array([OWN_DRAWS]), stream(study.settings.seed, "own")
    )
    return np.column_stack([seen, np.quantile(drawn, 0.5, axis=0, method="nearest")])


def _profiled(scores: Scores, own: int) -> Scores:
    """The scores without their last `own` directions, which each record fits for itself under a unit normal prior."""
    terms, forecasts = scores.terms[:, :-own].copy(), scores.forecasts[..., :-own].copy()
    for number in np.unique(scores.record):
        information = scores.information(rows := scores.record == number)
        response = np.linalg.solve(information[-own:, -own:] + np.eye(own), information[-own:, :-own])
        terms[rows] -= scores.terms[rows, -own:] @ response
        forecasts[rows] -= scores.forecasts[rows, :, -own:] @ response
    return scores._replace(terms=terms, forecasts=forecasts)


def _heavy_columns(study: Study) -> list[str]:
    laws = {} if study.model.deterministic else study.model.observations
    return [column for column, law in laws.items() if law.family.has_heavy_tails]


@np.errstate(invalid="ignore")
def _outliers(fitted: LaplaceFit) -> Outliers:
    """The values of the whole study that are far from a fit's forecasts."""
    study, fits = fitted.whole, fitted.forecasts
    columns, total = [dict(record.columns) for record in study.records], 0.0
    for name in _heavy_columns(study):
        index = list(study.model.observations).index(name)
        errors = [np.abs(own[name] - fit.mean[:, index]) for own, fit in zip(columns, fits, strict=True)]
        sizes = [error / fit.sd[:, index] for error, fit in zip(errors, fits, strict=True)]
        joined = np.concatenate(sizes)
        limit = SCORES.outlier * np.nanmedian(np.append(joined, MEDIAN_SIZE)) / MEDIAN_SIZE
        count, many = np.isfinite(joined).sum(), (joined > limit).sum()
        share = (many + 0.5) / (count + 1)
        total += many * math.log(share) + (count - many) * math.log(1 - share)
        for own, error, size in zip(columns, errors, sizes, strict=True):
            total += np.log(limit / (2 * size * error))[size > limit].sum()
            own[name] = np.where(size > limit, np.nan, own[name])
    records = [replace(record, columns=own) for record, own in zip(study.records, columns, strict=True)]
    return Outliers(records, float(total))
