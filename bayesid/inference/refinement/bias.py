"""The error of an approximate filter where no particle filter can judge it, by a parametric bootstrap.

On records that are simulated from the model, the score of the true likelihood has a mean of zero and a variance
equal to the information (Bartlett's identities). So the mean of a filter's score gives the shift of its posterior,
and the variance gives the factor by which its sds are wrong. A filter can meet both and still throw information
away, if the forecasts that it takes for Gaussian are not. The innovations' skewness and kurtosis bound that.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.core.streams import new_seeds, stream
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.integrate.stencils.paths import new_paths
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.study import Study

ROUNDS = 48, 160, 400  # of records; more follow while their noise leaves the verdict open
ROUNDS_FOR_MANY_STATES = 48, 96, 160
RECORDS_PER_TASK = 8  # that go to a rank together
FIRST_LOOK = 16  # records that show whether forecasts are far from Gaussian
REACH = 0.3  # of the differences, in posterior sds
MOST_FAILED = 0.05  # of the records; with more, those that are left are no fair sample
REMEDY = 'for an exact answer, choose fewer data.rows, or set filter.kind = "pf" and raise filter.members'

REMEDY_FOR_MANY_STATES = (
    "choose fewer data.rows, so that the bias is a smaller share of the sds, or measure more often"
)


class Bias(NamedTuple):
    """A filter's error on simulated records. The first two fields have an entry for each unknown."""

    shifts: Array  # of the means, in posterior sds
    sd_ratios: Array  # the true sds over the filter's
    error: float  # of a shift, and about that of a ratio's logarithm
    non_gaussian: float  # the shift, on a typical record, that the innovations' skewness and kurtosis allow

    @property
    def shift(self) -> float:
        """The largest shift of a mean, with that from forecasts that are not Gaussian."""
        return math.hypot(np.abs(self.shifts).max(), self.non_gaussian)

    def is_within(self, shift: float, errors: float) -> bool:
        """Whether the error is under `shift`, and the sds about right, with so many standard `errors` added."""
        widening = np.abs(np.log(self.sd_ratios)).max()
        slack = errors * self.error
        return bool(self.shift + slack < shift and widening + slack < math.log(ACCURACY.width_ratio))


def bias_finding(evaluator: Evaluator, spec: Spec, positions: Array, log_densities: Array) -> Finding:
    """The finding on a filter's error, from posterior draws at `positions` with these `log_densities`."""
    used, names = spec.describe(), evaluator.study.parameters.unknown
    remedy = REMEDY_FOR_MANY_STATES if evaluator.study.model.is_large else REMEDY
    if not (bias := measure_bias(evaluator, spec, positions, positions[log_densities.argmax()])):
        statement = (
            f"The error of {used} could not be measured: no affordable particle filter is quiet enough on this "
            "record, and simulated records could not stand in"
        )
        return Finding("filter", PROBLEM, statement, remedy)
    moved, widened = np.abs(bias.shifts).argmax(), np.abs(np.log(bias.sd_ratios)).argmax()
    statement = (
        f"No affordable particle filter is quiet enough, so {used} was tried on simulated records: it is off in "
        f"{names[moved]} by {abs(bias.shifts[moved]):.2f} ± {bias.error:.2f} sd, the sd of {names[widened]} should be "
        f"{bias.sd_ratios[widened]:.2f} times as large, and forecasts that are not Gaussian may move a mean by "
        f"{bias.non_gaussian:.2f} sd"
    )
    level = (
        PROBLEM
        if not bias.is_within(ACCURACY.filter_shift, _margin(evaluator.study))
        else CAUTION
        if bias.shift > ACCURACY.notable_filter_shift
        else PASSED
    )
    return Finding("filter", level, statement, remedy, {"parameter": names[moved], "shift": bias.shift})


@np.errstate(all="ignore")
def measure_bias(evaluator: Evaluator, spec: Spec, positions: Array, truth: Array) -> Bias | None:
    """A filter's error on records that are simulated at `truth`, on the scale of the posterior `positions`.

    None if the records cannot be simulated and filtered, or say nothing. A record's own unknowns rule it out.
    """
    study, team = evaluator.study, evaluator.team
    if study.parameters.own:
        return None
    # Along a column of the covariance, the score is the shift of that one unknown.
    covariance = np.atleast_2d(np.cov(positions.T))
    axes = REACH * covariance / np.sqrt(covariance.diagonal() + 1e-300)[:, None]
    values, log_priors = study.parameters.values_and_log_priors(
        np.vstack([truth, truth + axes, truth - axes]), True
    )
    prior_information = _score_and_information(log_priors.sum(axis=1))[1]
    build(study, spec).passes(predictions=True)  # compiled here, the helpers find it in the cache
    found, bias = np.empty((0, len(values) + 4)), None
    for count in ROUNDS_FOR_MANY_STATES if study.model.is_large else ROUNDS:
        tasks = [
            (spec, values, first, RECORDS_PER_TASK) for first in range(len(found), count, RECORDS_PER_TASK)
        ]
        found = np.concatenate(
            [found, *team.map(_on_simulated_records, tasks, "filtering simulated records")]
        )
        if np.mean(~(sound := np.isfinite(found).all(axis=1))) > MOST_FAILED:
            return None
        scores, information = _score_and_information(found[sound, : len(values)].T)
        precision = information.mean(axis=1) + prior_information
        if not (precision > 0).all():
            return None
        bias = Bias(
            scores.mean(axis=1) / np.sqrt(precision),
            np.sqrt(np.maximum(scores.var(axis=1) + prior_information, 0) / precision),
            math.sqrt((scores.var(axis=1) / precision).max() / sound.sum()),
            _non_gaussian(found[sound, len(values) :].mean(axis=0)),
        )
        if bias.is_within(ACCURACY.filter_shift, _margin(study) + 1) or not bias.is_within(
            ACCURACY.filter_shift, -3
        ):
            break
    return bias


def _margin(study: Study) -> int:
    """The standard errors by which a bias must be within its limit.

    A model of many states needs none, since more members have already shown that its filter has converged.
    """
    return 0 if study.model.is_large else 2


def has_non_gaussian_forecasts(evaluator: Evaluator, spec: Spec, position: Array) -> bool:
    """Whether forecasts are so far from Gaussian that no EnKF would be trusted, however many members it had."""
    study = evaluator.study
    if study.parameters.own:
        return False
    found = _on_simulated_records(study, (spec, study.parameters.values(position[None]), 0, FIRST_LOOK))
    sound = np.isfinite(found).all(axis=1)
    return bool(sound.any()) and _non_gaussian(found[sound, 1:].mean(axis=0)) > 2 * ACCURACY.filter_shift


def _score_and_information(logs: Array) -> tuple[Array, Array]:
    """Central differences along each axis, from log-densities at the centre, then ahead, and then behind."""
    ahead, behind = np.split(logs[1:], 2)
    return (ahead - behind) / (2 * REACH), (2 * logs[0] - ahead - behind) / REACH**2


def _non_gaussian(moments: Array) -> float:
    """By Edgeworth's series, the sd of what the true score of a location has beyond the Gaussian one."""
    mean, second, third, fourth = moments
    variance = second - mean**2
    skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2 - 3
    return math.sqrt(skewness**2 / 2 + kurtosis**2 / 6)


@np.errstate(all="ignore")
def _on_simulated_records(study: Study, task: tuple[Spec, Array, int, int]) -> Array:
    """For each simulation at the first values: the log-likelihood of all, and four moments of its innovations."""
    spec, values, first, count = task
    likelihood = build(study, spec).passes(predictions=True)
    found = np.zeros((count, len(values) + 4))
    paths = new_paths(likelihood.filter.model)
    for number, own in enumerate(found, first):
        random, innovations = stream(study.settings.seed, "bias", number), []
        for grid, trace in zip(likelihood.time_grids, likelihood.traces, strict=True):
            points = [grid.record.own_parameters(study.parameters.vector(one)) for one in values]
            columns, seeds = paths.simulate(grid.discretise(points[0]), random)[1], new_seeds(random)
            simulated = grid.measurements(columns)
            for index, point in reversed(list(enumerate(points))):  # an ensemble has the same noise for all
                likelihood.filter.start(point, seeds, len(grid.steps))
                cause = likelihood.filter.sweep(
                    grid.discretise(point)._replace(**simulated), trace, 0, len(grid.steps)
                )[1]
                own[index] += math.nan if cause else trace.log_likelihood.sum()
            innovations.append(
                (simulated["gaussian_measured"] - trace.predicted_mean) / np.sqrt(trace.predicted_variance)
            )
        own[len(values) :] = [np.nanmean(np.concatenate(innovations) ** power) for power in (1, 2, 3, 4)]
    return found
