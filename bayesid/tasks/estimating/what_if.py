"""A fitted study with some keys changed, for a prediction by the same draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import FilterSettings, replaces_code
from bayesid.likelihood.choice import GAUSSIAN_KINDS
from bayesid.results.checks.misfit import forecasting_filter
from bayesid.results.result import Result
from bayesid.study import Study

MEMBERS = 512  # unless the study says


def changed_study(result: Result, changes: Mapping[str, Any]) -> tuple[Study, FilterSettings, list[str]]:
    """The study, the filter that warms its state, and any caution."""
    fitted, settings = result.study, forecasting_filter(result)
    if not changes:
        return fitted, settings, []
    study = Study(fitted, data=list(fitted.records), set=changes)
    if not any(map(replaces_code, changes)):
        result.check_code(study)
    before, after = fitted.settings, study.settings
    unknown = study.parameters.alone.unknown
    needs_a_run = {
        "the sampler": after.sampler != before.sampler,
        "the records": after.data != before.data or after.model.start != before.model.start,
        "a prior": any(after.parameters[name] != before.parameters.get(name) for name in unknown),
        "which columns are read": not {*study.model.observations, *study.model.given_columns}
        <= {*fitted.model.observations, *fitted.model.given_columns},
    }
    for what, is_changed in needs_a_run.items():
        if is_changed:
            raise InputError(f"--set would change {what}, which the draws rest on; for that, make a new run")
    if (after.model, after.filter) != (
        before.model,
        before.filter,
    ) or study.model.deterministic != fitted.model.deterministic:
        settings = study.settled_filter(increments="gaussian")
        if settings.kind in ("guided", "kde-pf"):  # the first has no belief at a row
            settings = settings.but(kind="pf")
        if settings.members == "auto" and settings.kind not in GAUSSIAN_KINDS:
            settings = settings.but(members=MEMBERS)
    keys = [key for key in changes if key.startswith(("model", "parameters"))]
    caution = f"the draws were fitted without the change to {', '.join(keys)}, which holds from the first row"
    return study, settings, [caution] * bool(keys)


def draws_for(study: Study, result: Result, count: int, record: int | None) -> Array:
    """Draws × those unknowns that `study` has left: the shared ones, and then that record's own."""
    fitted = [*result.names.shared, *(result.names.own if record is not None else ())]
    left = study.parameters.unknown if record is None else study.parameters.alone.unknown
    return np.take(
        result.thinned(count, record)[0], np.array([fitted.index(name) for name in left], int), axis=1
    )
