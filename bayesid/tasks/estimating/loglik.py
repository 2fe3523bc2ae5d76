"""The log-likelihood at one point."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.messages import log
from bayesid.core.settings import FilterSettings
from bayesid.core.streams import new_seeds, stream
from bayesid.inference.refinement.members import choose_members
from bayesid.integrate.choice import choose_stepping
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.simulating import HALVINGS, fine_stepping
from bayesid.integrate.time_grids import can_halve, is_approximate, time_grids
from bayesid.likelihood.choice import filter_facts, is_noisy
from bayesid.likelihood.sequential import Likelihood
from bayesid.samplers.walkers import fresh_seeds
from bayesid.study import Study, StudySource, as_study

NOISE_PAIRS, MEMBERS = 16, 1024
SETTLED = 1e-3  # a change in the log-likelihood


def loglik(study: StudySource, at: Mapping[str, float] | None = None, *, repeats: int = 1) -> dict[str, Any]:
    """Evaluate the log-likelihood `repeats` times, each with fresh noise.

    Args:
        at: A value for each unknown parameter. It may also replace known ones. Unknowns of which each record has
            its own are integrated out, unless they are given.

    Returns:
        `mean` and `sd` of the estimates, the median `seconds` of one, the members `lost` in each on
        average, and the `filter` and the `steps` that were used.
    """
    study = as_study(study)
    if repeats < 1:
        raise InputError(f"repeats is {repeats}; it must be 1 or more")
    parameters, settings = study.parameters.vector_at(at or {}), study.settled_filter()
    if np.isnan(parameters).any():
        return _over_specimens(study, at or {}, repeats)
    random = stream(study.settings.seed, "loglik")

    grids = _converged_grids(study, parameters, settings)

    def pairs(trial: FilterSettings) -> Array:
        likelihood = Likelihood(grids, trial)
        return np.reshape(
            [likelihood(parameters, new_seeds(random)).value for _ in range(2 * NOISE_PAIRS)], (2, -1)
        )

    if is_noisy(settings) and settings.members == "auto":
        settings = choose_members(study, settings, pairs).settings
    likelihood = Likelihood(grids, settings)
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
        "steps": grids[0].model.stepping.facts(sum(int(grid.steps.sum()) for grid in grids)),
    }


def _over_specimens(study: Study, at: Mapping[str, float], repeats: int) -> dict[str, Any]:
    """With the records' own unknowns integrated out, unless `at` gives them."""
    fixed = {
        f"parameters.{name}": value for name, value in at.items() if name not in study.parameters.unknown
    }
    study = Study(study, data=list(study.records), set=fixed)
    settings = study.settled_filter(care=1, halvings=HALVINGS * study.model.stepping.automatic)
    settings = (
        settings.but(members=MEMBERS) if is_noisy(settings) and settings.members == "auto" else settings
    )
    batch, values = (
        study.batch(settings),
        np.array([[at[name] for name in study.parameters.unknown]] * repeats, float),
    )
    began = time.perf_counter()
    found = batch(values, fresh_seeds(stream(study.settings.seed, "loglik"), repeats))[0]
    if not np.isfinite(found).all():
        raise BayesidError(
            "the likelihood failed for every value that some record may have; check the values of --at"
        )
    return {
        "mean": float(found.mean()),
        "sd": 0.0 if not is_noisy(settings) else float(found.std(ddof=1)) if repeats > 1 else np.nan,
        "seconds": (time.perf_counter() - began) / repeats,
        "lost": np.nan,
        "filter": filter_facts(settings),
        "steps": study.stepping(settings).facts(study.steps(settings)),
    }


def _converged_grids(study: Study, parameters: Array, settings: FilterSettings) -> list[TimeGrid]:
    """Automatic steps are halved until the value settles. A filter's noise would hide that, so it gets fine ones."""
    model, records, points = study.model, study.records, parameters[None]
    if is_noisy(settings):
        return time_grids(model, fine_stepping(model, records[0], points), records, points)
    stepping, before = choose_stepping(model, records, points), math.nan
    while True:
        grids = time_grids(model, stepping, records, points)
        if not is_approximate(grids[0].model) or not stepping.automatic:
            return grids
        value = Likelihood(grids, settings)(parameters).value
        if value == before or abs(value - before) < SETTLED:
            return grids
        if not can_halve(grids):
            log.warning(
                "the steps did not converge: the last halving changed the value by %.2g", value - before
            )
            return grids
        stepping, before = replace(stepping, halvings=stepping.halvings + 1), value
