"""Each row's share of the log-likelihood: the density of its measurements, given the rows before."""

import math

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import log
from bayesid.core.streams import new_seeds, stream
from bayesid.likelihood.choice import for_forecasts, surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.study import Study

CLOSE, FAR = 0.7, 1.5  # the RMS error of the terms' sum
FEWEST_MEMBERS, GROWTH = 256, (1, 4, 16)
DEAREST = 0.05  # counted seconds for a pass, beyond which members do not grow


def row_terms(study: Study, spec: Spec, points: Array, random: np.random.Generator) -> Array:
    """Over all records' rows. `points` is records × parameters. From the row where a filter fails, they are −inf."""
    likelihood, parts = build(study, spec).passes(by_row=True), []
    for number, (point, trace) in enumerate(zip(points, likelihood.traces, strict=True)):
        estimate = likelihood(point, new_seeds(random), only=number)
        parts.append(trace.log_likelihood.copy())
        if estimate.cause:
            parts[-1][estimate.row :] = -math.inf
    return np.concatenate(parts)


@np.errstate(invalid="ignore")
def filter_for_terms(study: Study, final: Spec, trials: Array) -> Spec:
    """The cheapest whose terms add up to the run's likelihood, at some draws × records × parameters.

    Noise in the terms would pass for parameters that overfit. Guided particles have no terms, as they look ahead.
    """
    if not final.is_noisy:
        return final
    random = stream(study.settings.seed, "filter for terms")

    def sums(spec: Spec) -> Array:
        return np.array([row_terms(study, spec, points, random).sum() for points in trials])

    plain = for_forecasts(final)
    first, *larger = (plain.but(members=max(final.members, FEWEST_MEMBERS) * times) for times in GROWTH)
    candidates = [surrogate(study, final)] * (not final.has_row_terms)
    candidates += [first, *(one for one in larger if build(study, one).cost_of_a_pass() < DEAREST)]
    wanted, errors = sums(final.but(members=final.members * GROWTH[-1])), {}
    for spec in candidates:
        errors[spec] = float(np.nan_to_num(np.sqrt(np.mean((sums(spec) - wanted) ** 2)), nan=math.inf))
        if errors[spec] < CLOSE:
            break
    best = min(errors, key=errors.__getitem__)
    if errors[best] > FAR:
        log.warning(
            "the rows' log-likelihoods are from %s, and their sum is off by about %.2g, so LOO is too; "
            "compare models with `bayesid rank`",
            best.describe(),
            errors[best],
        )
    return best
