"""The correction of the draws by importance weights from an unbiased filter (Vihola, Helske and Franks 2020).

A draw's weight is that filter's estimate over the likelihood that the chain kept for it. Only as many are weighted as
the wanted ESS needs, evenly spread. Each chain is then resampled by itself, in order, with copies side by side. So
R-hat still compares independent things, and the ESS counts the copies.

Where the log-weights have next to no noise and lie on a quadratic, that response surface stands in for most of them.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.posterior import Evaluator
from bayesid.inference.run.policy import RUN
from bayesid.integrate.adaptive.methods import GOLDEN
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.diagnostics import effective_draws
from bayesid.samplers.surface import ResponseSurface, count_of_terms
from bayesid.samplers.walkers import fresh_seeds
from bayesid.samplers.weights import Reweighted, resampled
from bayesid.study import Study

LABEL = "correcting"


@dataclass(frozen=True)
class Corrected:
    """The draws after the correction, and the diagnostics of its weights."""

    draws: Array  # chains × draws, equally weighted
    reweighted: Reweighted  # the Pareto-smoothed weights, and how far they moved the posterior
    evaluations: int  # of the better likelihood
    passed: bool  # whether the weights are reliable, by their Pareto k and their ESS


def correct(evaluator: Evaluator, spec: Spec, draws: Array, attempt: int) -> Corrected:
    """Reweight chains × draws to the posterior under `spec`, by Pareto-smoothed importance sampling, and resample.

    It weights ever more of the draws, until the ESS is enough, the weights fail their test, or none are left.
    `attempt` tells this correction's journal entry from those of the run's earlier plans.
    """
    (chains, length), study = draws.shape, evaluator.study
    name, wanted = f"correction {attempt} of {length} draws", _wanted_ess(study, draws)
    order = np.argsort(np.arange(length) * GOLDEN % 1)  # however many are taken, they lie evenly

    def log_ratios(count: int) -> Array:
        some = draws[:, order[:count]]
        return _log_ratios(_estimates(evaluator, spec, name, some["position"]), some)

    def resample(chosen: Array, log_weights: Array, evaluations: int) -> Corrected:
        weighted, random = draws[:, np.sort(chosen)], evaluator.random(name)
        log_weights = log_weights[:, np.argsort(chosen)]
        values = study.parameters.values(weighted["position"]).reshape(weighted.size, -1)
        outcome = Reweighted.of(values, log_weights.ravel(), study.parameters.rare_terms(values))
        weighted["log_likelihood"] += np.where(np.isfinite(log_weights), log_weights, 0.0)
        copies = np.array(
            [resampled(weights, length, random) for weights in outcome.weights.reshape(chains, -1)]
        )
        kept = np.take_along_axis(weighted, copies, axis=1)
        kept["accepted"], kept["jumped"] = draws["accepted"], draws["jumped"]
        return Corrected(kept, outcome, evaluations, outcome.reliable)

    count = min(max(math.ceil(wanted / chains), RUN.fewest_per_chain), length)
    few = math.ceil(points_for_a_surface(draws["position"].shape[2]) / chains)
    if 2 * few < count and count * chains * build(study, spec).cost() > RUN.surface_from_cost:
        for scale in (study.parameters.values(draws["position"]), draws["position"]):
            if (surface := response_surface(scale[:, order[:few]], log_ratios(few), scale)) is not None:
                return resample(np.arange(length), surface, few * chains)
    while True:
        corrected = resample(order[:count], log_ratios(count), count * chains)
        if (
            count == length
            or not corrected.passed
            or not (ess := _least_ess(study, corrected.draws)) < wanted
        ):
            return corrected
        count = min(math.ceil(count * np.clip(1.04 * wanted / ess, 1.08, 2.5)), length)


def _wanted_ess(study: Study, draws: Array) -> float:
    """The ESS that the corrected draws should have. It is limited by the ESS that the chains have."""
    sampler = study.settings.sampler
    wanted = (
        1.1 * sampler.target_ess if sampler.target_ess else max(RUN.ess_share * draws.size, RUN.least_ess)
    )
    return float(np.fmin(wanted, RUN.most_of_chains_ess * _least_ess(study, draws)))


def _least_ess(study: Study, draws: Array) -> float:
    """The smallest ESS of any unknown, leaving out rare terms."""
    columns = np.moveaxis(study.parameters.without_rare_terms(draws["position"]), 2, 0)
    return min((effective_draws(column) for column in columns if column.any()), default=float(draws.size))


def _log_ratios(estimates: Array, draws: Array) -> Array:
    """The log importance weights: each new log-likelihood estimate, less the one that its draw has."""
    with np.errstate(invalid="ignore"):  # a draw from a mixture may lie outside the prior
        return np.where(estimates > -math.inf, estimates - draws["log_likelihood"], -math.inf)


def _estimates(evaluator: Evaluator, spec: Spec, name: str, positions: Array) -> Array:
    """The log-likelihood by `spec` at each of chains × draws positions.

    The journal has those made so far, a draw of every chain at a time, so a call with more draws goes on from them.
    """
    points = positions.swapaxes(0, 1).reshape(-1, positions.shape[2])
    seeds = fresh_seeds(evaluator.random(f"{name}, seeds"), len(points))
    return evaluator.in_blocks(name, spec, points, seeds, LABEL).reshape(-1, len(positions)).T


def points_for_a_surface(dimension: int) -> int:
    """How many log-weights a quadratic response surface in so many unknowns is fitted to."""
    return max(RUN.surface_points, RUN.surface_points_per_term * count_of_terms(dimension, 2))


def response_surface(positions: Array, log_weights: Array, everywhere: Array) -> Array | None:
    """The log-weights at `everywhere`, from a quadratic fitted by least squares to those at `positions`.

    Returns None unless all are finite and the leave-one-out error is small. Positions have the unknowns on their last
    axis.
    """
    points, values = positions.reshape(-1, positions.shape[-1]), log_weights.ravel()
    if not np.isfinite(values).all():
        return None
    surface, error = ResponseSurface.fit(points, values, 2)
    if not error < RUN.surface_error:
        return None
    fitted = np.array([surface(chain) for chain in everywhere])
    return fitted.clip(values.min() - RUN.surface_reach, values.max() + RUN.surface_reach)
