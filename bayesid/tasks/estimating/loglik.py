"""The log-likelihood at one point."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team, collective
from bayesid.core.streams import new_seeds, stream
from bayesid.inference.refinement.members import choose_members
from bayesid.integrate.fine_steps import HALVINGS
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build, build_at
from bayesid.likelihood.large.tuning import tuned
from bayesid.likelihood.spec import Spec
from bayesid.samplers.walkers import fresh_seeds
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.policy import TASK

NOISE_PAIRS = 16  # pairs of estimates that measure the noise, to choose the members
MEMBERS = 1024  # the default where the records' own unknowns are integrated out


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
    parameters, spec = study.parameters.vector_at(at or {}), first_spec(study)
    if np.isnan(parameters).any():
        return _over_specimens(study, at or {}, repeats)
    return (_of_many_states if study.model.is_large else _at_one_point)(study, parameters, spec, repeats)


@collective
def _of_many_states(study: Study, parameters: Array, spec: Spec, repeats: int) -> dict[str, Any]:
    """The same as one task of a team, which may then share out the ensemble."""
    with Team(study, study.settings.run.workers) as team:
        return team.map(lambda study, _: _at_one_point(study, parameters, spec, repeats), [None])[0]


def _at_one_point(study: Study, parameters: Array, spec: Spec, repeats: int) -> dict[str, Any]:
    random = stream(study.settings.seed, "loglik")

    # The value is the test of the steps, since there is no posterior here to measure a shift in.
    likelihood, change = build_at(study, parameters, spec).converged(parameters, TASK.loglik_tolerance)
    if not abs(change) < TASK.loglik_tolerance:
        log.warning("the steps did not converge: the last halving changed the value by %.2g", change)

    def pairs(trial: Spec) -> Array:
        passes = likelihood.rebuilt(trial).passes()
        return np.reshape(
            [passes(parameters, new_seeds(random)).value for _ in range(2 * NOISE_PAIRS)], (2, -1)
        )

    if spec.is_noisy and not spec.members:
        likelihood = likelihood.rebuilt(choose_members(likelihood, pairs).spec)
    if study.model.is_large and spec.is_noisy:

        def frozen(trial: Spec) -> float:
            return likelihood.rebuilt(trial.but(frozen_seed=1)).passes()(parameters).value

        keys, model = study.settings.filter, likelihood.model
        likelihood = likelihood.rebuilt(tuned(likelihood.spec, model, keys, frozen, not model.sources))
    passes = likelihood.passes()
    passes(parameters, rows=1)  # compiles, and lays the records out
    values, seconds, lost = np.empty((3, repeats))
    for repeat in range(repeats):
        seeds, began = new_seeds(random), time.perf_counter()
        estimate = passes(parameters, seeds)
        values[repeat], seconds[repeat] = estimate.value, time.perf_counter() - began
        if estimate.cause:
            raise BayesidError(f"the likelihood failed: {passes.explain(estimate)}")
        lost[repeat] = sum(trace.lost.sum() for trace in passes.traces)
    return {
        "mean": float(values.mean()),
        "sd": 0.0 if not spec.is_noisy else float(values.std(ddof=1)) if repeats > 1 else np.nan,
        "seconds": float(np.median(seconds)),
        "lost": float(lost.mean()),
        **likelihood.facts(),
    }


def _over_specimens(study: Study, at: Mapping[str, float], repeats: int) -> dict[str, Any]:
    """`loglik` for a hierarchical study: each record's own unknowns are integrated out, unless `at` gives them."""
    fixed = {
        f"parameters.{name}": value for name, value in at.items() if name not in study.parameters.unknown
    }
    study = Study(study, data=list(study.records), set=fixed)
    spec = first_spec(study).but(quadrature=1, halvings=HALVINGS * study.model.stepping.automatic)
    spec = spec.but(members=MEMBERS) if spec.is_noisy and not spec.members else spec
    batch = build(study, spec).batch
    values = np.array([[at[name] for name in study.parameters.unknown]] * repeats, float)
    began = time.perf_counter()
    found = batch(values, fresh_seeds(stream(study.settings.seed, "loglik"), repeats))[0]
    if not np.isfinite(found).all():
        raise BayesidError(
            "the likelihood failed for every value that some record may have; check the values of --at"
        )
    return {
        "mean": float(found.mean()),
        "sd": 0.0 if not spec.is_noisy else float(found.std(ddof=1)) if repeats > 1 else np.nan,
        "seconds": (time.perf_counter() - began) / repeats,
        "lost": np.nan,
        **build(study, spec).facts(),
    }
