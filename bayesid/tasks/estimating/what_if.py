"""A fitted study with some keys changed, for a prediction by the same draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import replaces_code
from bayesid.likelihood.choice import first_spec, for_forecasts
from bayesid.likelihood.spec import Spec
from bayesid.results.checks.forecasts import forecasting_filter
from bayesid.results.result import Result
from bayesid.study import Study


def changed_study(result: Result, changes: Mapping[str, Any]) -> tuple[Study, Spec, list[str]]:
    """The run's study with `changes`, the filter that warms its state, and any caution.

    A change to something that the draws rest on, such as a prior or the records, is refused.
    """
    fitted, spec = result.study, forecasting_filter(result)
    if not changes:
        return fitted, spec, []
    study = Study(fitted, data=list(fitted.records), set=changes)
    if not any(map(replaces_code, changes)):
        result.check_code(study)
    before, after = fitted.settings, study.settings
    unknown = study.parameters.alone.unknown
    needs_a_run = {
        "the sampler": after.sampler != before.sampler,
        "the records or their columns": study.reads_other_records_than(fitted),
        "a prior": any(after.parameters[name] != before.parameters.get(name) for name in unknown),
    }
    for what, is_changed in needs_a_run.items():
        if is_changed:
            raise InputError(f"--set would change {what}, which the draws rest on; for that, make a new run")
    if (after.model, after.filter) != (
        before.model,
        before.filter,
    ) or study.model.deterministic != fitted.model.deterministic:
        spec = for_forecasts(first_spec(study, increments="gaussian"))
    keys = [key for key in changes if key.startswith(("model", "parameters"))]
    caution = f"the draws were fitted without the change to {', '.join(keys)}, which holds from the first row"
    return study, spec, [caution] * bool(keys)


def draws_for(study: Study, result: Result, count: int, record: int | None) -> Array:
    """Up to `count` of the run's draws, as draws × those unknowns that the changed `study` has left.

    The shared ones come first, and then the own ones of `record` if that is given.
    """
    fitted = [*result.names.shared, *(result.names.own if record is not None else ())]
    left = study.parameters.unknown if record is None else study.parameters.alone.unknown
    return np.take(
        result.thinned(count, record)[0], np.array([fitted.index(name) for name in left], int), axis=1
    )
