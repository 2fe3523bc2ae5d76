"""One-step-ahead forecasts, and their innovations.

An innovation is a measurement less its forecast from the rows before, over the forecast's sd. If
the model is right they are uncorrelated, with unit variance. A particle filter's forecast may have any
shape, so there it is the normal score of the measurement's rank in the forecast.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesid.core.arrays import Array
from bayesid.core.streams import new_seeds, stream
from bayesid.criticism.policy import RESIDUALS
from bayesid.likelihood.interface import build
from bayesid.likelihood.large.tuning import grown
from bayesid.likelihood.spec import Spec
from bayesid.model.notation.families import COUNT_FLOOR
from bayesid.model.notation.laws import Law
from bayesid.study import Study

BAND = 1.645  # sds either side that hold 90% of a Gaussian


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


def forecasts_at(study: Study, spec: Spec, values: Array) -> list[Forecasts]:
    """Each record's one-step-ahead forecasts by the filter `spec`.

    `values` is records × (the shared unknowns, then that record's own).
    """
    if spec.is_noisy:
        spec = spec.but(members=max(spec.members, RESIDUALS.fewest_members))
    elif (
        spec.has_members
    ):  # a field has so many values that the filter's own faults would pass for the model's
        spec = grown(spec, build(study, spec).model, RESIDUALS.finer_members)
        spec = spec.but(members=max(spec.members, RESIDUALS.fewest_members))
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
        lost = float(trace.lost.sum() / spec.members) if spec.has_members else 0.0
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
