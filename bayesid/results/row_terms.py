"""Each row's share of the log-likelihood: the density of its measurements, given the rows before."""

import math

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import log
from bayesid.core.settings import FilterSettings
from bayesid.core.streams import new_seeds, stream
from bayesid.likelihood.choice import describe, is_noisy, runs_in_lanes
from bayesid.likelihood.cost import LANES, likelihood_cost
from bayesid.study import Study

CLOSE, FAR = 0.7, 1.5  # the RMS error of the terms' sum
FEWEST_MEMBERS, GROWTH = 256, (1, 4, 16)
DEAREST = 0.05  # counted seconds for a pass, beyond which members do not grow


def row_terms(study: Study, settings: FilterSettings, points: Array, random: np.random.Generator) -> Array:
    """Over all records' rows. `points` is records × parameters. From the row where a filter fails, they are −inf."""
    likelihood, parts = study.likelihood(settings, by_row=True), []
    for number, (point, trace) in enumerate(zip(points, likelihood.traces, strict=True)):
        estimate = likelihood(point, new_seeds(random), only=number)
        parts.append(trace.log_likelihood.copy())
        if estimate.cause:
            parts[-1][estimate.row :] = -math.inf
    return np.concatenate(parts)


def cost_of_a_pass(study: Study, settings: FilterSettings) -> float:
    """Of one parameter set by itself, which leaves any other lanes empty."""
    grids = study.time_grids(settings)
    return likelihood_cost(grids, settings) * (LANES if runs_in_lanes(grids[0].model, settings) else 1)


@np.errstate(invalid="ignore")
def filter_for_terms(study: Study, final: FilterSettings, trials: Array) -> FilterSettings:
    """The cheapest whose terms add up to the run's likelihood, at some draws × records × parameters.

    Noise in the terms would pass for parameters that overfit. Guided particles have no terms, as they look ahead.
    """
    if not is_noisy(final):
        return final
    random = stream(study.settings.seed, "filter for terms")

    def sums(settings: FilterSettings) -> Array:
        return np.array([row_terms(study, settings, points, random).sum() for points in trials])

    plain = final.but(kind="pf") if final.kind == "guided" else final
    first, *larger = (plain.but(members=max(int(final.members), FEWEST_MEMBERS) * times) for times in GROWTH)
    candidates = [FilterSettings(kind="ekf").stepping_as(final)] * (final.kind == "guided")
    candidates += [first, *(one for one in larger if cost_of_a_pass(study, one) < DEAREST)]
    wanted, errors = sums(final.but(members=int(final.members) * GROWTH[-1])), {}
    for settings in candidates:
        errors[settings] = float(
            np.nan_to_num(np.sqrt(np.mean((sums(settings) - wanted) ** 2)), nan=math.inf)
        )
        if errors[settings] < CLOSE:
            break
    best = min(errors, key=errors.__getitem__)
    if errors[best] > FAR:
        log.warning(
            "the rows' log-likelihoods are from %s, and their sum is off by about %.2g, so LOO is too; "
            "compare models with `bayesid rank`",
            describe(best),
            errors[best],
        )
    return best
