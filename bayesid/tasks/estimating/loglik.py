"""The log-likelihood at one point."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.errors import BayesidError, InputError
from bayesid.filters.choice import filter_facts, is_noisy
from bayesid.filters.likelihood import new_seeds
from bayesid.planning.members import choose_members
from bayesid.settings import FilterSettings
from bayesid.streams import stream
from bayesid.study import StudySource, as_study

NOISE_PAIRS = 16


def loglik(study: StudySource, at: Mapping[str, float] | None = None, *, repeats: int = 1) -> dict[str, Any]:
    """Evaluate the log-likelihood `repeats` times, each with fresh noise.

    Args:
        at: A value for each unknown parameter. It may also replace known ones.

    Returns:
        `mean` and `sd` of the estimates, the median `seconds` of one, the members `lost` in each on
        average, and the `filter` that was used.
    """
    study = as_study(study)
    if repeats < 1:
        raise InputError(f"repeats is {repeats}; it must be 1 or more")
    parameters, settings = study.parameters.vector_at(at or {}), study.settled_filter()
    random = stream(study.settings.seed, "loglik")

    def pairs(trial: FilterSettings) -> Array:
        found = [study.likelihood(trial)(parameters, new_seeds(random)).value for _ in range(2 * NOISE_PAIRS)]
        return np.reshape(found, (2, -1))

    if is_noisy(settings) and settings.members == "auto":
        settings = choose_members(study, settings, pairs).settings
    likelihood = study.likelihood(settings)
    likelihood(parameters, rows=1)  # compiles, and lays the records out
    values, seconds, lost = np.empty((3, repeats))
    for repeat in range(repeats):
        seeds, began = new_seeds(random), time.perf_counter()
        estimate = likelihood(parameters, seeds)
        values[repeat], seconds[repeat] = estimate.value, time.perf_counter() - began
        if estimate.cause:
            raise BayesidError(f"the likelihood failed: {likelihood.explain(estimate)}")
        lost[repeat] = sum(trace.lost.sum() for trace in likelihood.traces)
    return {
        "mean": float(values.mean()),
        "sd": 0.0 if not is_noisy(settings) else float(values.std(ddof=1)) if repeats > 1 else np.nan,
        "seconds": float(np.median(seconds)),
        "lost": float(lost.mean()),
        "filter": filter_facts(settings),
    }
