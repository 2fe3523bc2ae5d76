"""Posterior prediction, as forecasts and free runs: one simulated path for each of many posterior draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath
from bayesid.core.parallel.team import collective
from bayesid.core.settings import Formula
from bayesid.data.store import Output
from bayesid.likelihood.cost import path_cost
from bayesid.results.loading import RunOrFit, as_run_or_fit
from bayesid.results.prediction import Prediction
from bayesid.study import Study
from bayesid.tasks.predicting.bands import predicted
from bayesid.tasks.predicting.cautions import on_error_bars, on_formulas
from bayesid.tasks.predicting.draws import posterior_values, repeated
from bayesid.tasks.predicting.limits import passing
from bayesid.tasks.predicting.policy import LIMIT, PREDICTION
from bayesid.tasks.predicting.resolution import resolved
from bayesid.tasks.predicting.solver_responses import Responses, solver_responses
from bayesid.tasks.predicting.stages import new_simulator, with_starts, with_warming
from bayesid.tasks.predicting.stretches import Request, Stretch, stretch_for
from bayesid.tasks.predicting.what_if import (
    Condition,
    changed_study,
    keys_of_the_equations,
    named_formulas,
    with_formulas,
    with_load_and_start,
)


@collective
def predict(
    result: RunOrFit,
    out: FilePath | None = None,
    *,
    of: str | Sequence[str] | Mapping[str, str] = (),
    limit: str | None = None,
    load: Mapping[str, Any] | None = None,
    start: str | Mapping[str, Formula] | None = None,
    rows: tuple[int, int] | None = None,
    data: Any = None,
    warm: int = 0,
    ahead: float | None = None,
    until: float | None = None,
    every: float | None = None,
    record: int = 0,
    specimen: str | None = None,
    paths: int | None = None,
    error: float | None = None,
    set: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Prediction:
    """Simulate a run's or a fit's model without looking at the measurements, and score it against any that there are.

    Args:
        out: The folder for `prediction.nc` and `prediction.png`.
        of: States, or formulas of them, whose sample paths, peaks, RMS and last values are wanted. A dict names them.
        limit: A condition, such as "abs(u) > 2", for the probability that it holds at any moment.
        load: New formulas for inputs, such as `{"f": "coloured(0.5, 2)"}`, or columns of `data`. They act from the
            start of the paths, and not on rows that are filtered.
        start: "initial" for the study's initial state, "end" for that at the end of the fitted record, "rest" for
            zero, "stationary", or values for some states. The outcome says which start it had.
        rows: 0-based and half-open, in the data file. By default, the fitted rows or the whole of `data`.
        data: Another file, or a DataFrame or dict of arrays, with the times, the inputs and any measurements. It is
            read by the keys of the study's `[data]`, but for `rows` and `skip`.
        warm: This many rows at the start set the state, and are not scored.
        ahead: Instead of rows, forecast this far in time beyond the end of the fitted record.
        until: Or simulate a new experiment, from the time at which the fitted record starts up to this one.
        every: The time between the rows of those two. By default, that of the fitted record.
        record: Which of several `[[data]]` tables describes the file, from 0.
        specimen: Or which value of `data.by`. "new" is a further record, whose own unknowns come from the
            population, and from its `warm` rows if there are any.
        paths: How many to simulate. By default 400, or fewer over a very long record.
        error: The relative error that the probability of the `limit` must reach. By default it aims for 0.1, within
            a bounded effort.
        set: Changes to the study. Keys of `data`, such as `{"data.rename": {"u2": "u"}}`, say how to read the
            record; without `data` they read another from the study's own file. Keys of `model` and `parameters`
            ask what would happen otherwise, with the same draws.
    """
    result = as_run_or_fit(result)
    if error is not None and not (limit and 0 < error < 1):
        raise InputError(
            "--error is the relative error of a --limit's probability; give both, as in --error 0.05"
        )
    of_data = {key: value for key, value in (set or {}).items() if key.startswith("data.")}
    study, spec, warnings = changed_study(
        result, {key: one for key, one in (set or {}).items() if key not in of_data}
    )
    loaded = with_load_and_start(study, load or {}, start, data is not None)
    condition = None if limit is None else Condition.of(limit)
    texts = named_formulas(of, condition)
    simulated, formulas = with_formulas(loaded, texts)
    if study is result.study and simulated is not study:
        result.check_code(simulated)
    request = Request(
        rows, data, warm, ahead, until, every, record, specimen, start, of_data, result.study.given or ()
    )
    stretch = stretch_for(request, study, loaded, has_load=bool(load))
    output, count = Output(out, "prediction", overwrite), _count(simulated, stretch, paths)
    warnings += on_formulas(study, simulated, stretch, formulas)

    # A limit gets more draws than the sample paths do, as far as filtering them is cheap.
    most = max(count, LIMIT.most_draws * bool(condition))
    values, responses = posterior_values(study, result, stretch, most, stretch.specimen), Responses()
    if study.model.program:
        values, responses, failures = solver_responses(simulated, result, stretch, paths)
        values, warnings = repeated(values, max(count, len(values))), warnings + failures
    tested = None if keys_of_the_equations(set or {}) else result.plan.stepping
    simulator = new_simulator(
        simulated, [*formulas.values()], stretch, values, responses, None if load else tested
    )
    simulator, warming = with_warming(simulator, study, spec, stretch, values, tested)
    if (
        warming
        and not study.model.program
        and (fewer := max(int(LIMIT.filtering_cost / warming.cost), count)) < most
    ):
        values = posterior_values(study, result, stretch, fewer, stretch.specimen)
    simulator, draws = with_starts(simulator, warming, values, load or {})
    simulator, unresolved = resolved(simulator, draws, bool(condition))

    if paths is None:
        count = int(np.clip(PREDICTION.most_cost / path_cost(simulator.grid), PREDICTION.fewest_paths, count))
    prediction = predicted(simulator, draws.thinned(count), list(formulas), study)
    warnings = [*stretch.warnings, *unresolved, *warnings]
    if condition:
        name = next(name for name, text in texts.items() if condition.formula in (name, text))
        found, doubts = passing(result, simulator, draws, condition, formulas[name], error)
        prediction.limit, warnings = replace(found, formula=name), [*doubts, *warnings]
    prediction.warnings += [*warnings, *result.doubts, *(on_error_bars(result) if formulas else ())]
    output.write(prediction)
    return prediction


def _count(study: Study, stretch: Stretch, asked: int | None) -> int:
    """The number of paths."""
    each = (len(stretch.record.time) - stretch.scored) * len(study.model.observations)
    if asked is None:
        return int(np.clip(PREDICTION.most_values / each, PREDICTION.fewest_paths, PREDICTION.most_paths))
    most = max(int(PREDICTION.most_asked_values / each), PREDICTION.fewest_paths)
    if not (isinstance(asked, int | np.integer) and LIMIT.groups <= asked <= most):
        raise InputError(
            f"--paths is {asked!r}; for these rows, give a whole number from {LIMIT.groups} to {most:,}"
        )
    return int(asked)
