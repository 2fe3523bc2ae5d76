"""A program's responses for a prediction.

They are true runs, at the draws from the posterior that the emulator was last tested on. So wherever the solver is
given what it was given then, they are in the store already.
"""

from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.parallel.team import Team
from bayesid.data.record import Record
from bayesid.inference.frugal.policy import DESIGN
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.programs.request import SHORT, Failure, Request, Response
from bayesid.programs.runs import Runs
from bayesid.results.result import Result
from bayesid.study import Study
from bayesid.tasks.predicting.policy import PREDICTION
from bayesid.tasks.predicting.stretches import Stretch


@dataclass
class Responses:
    """A program's responses, by the bytes of their parameters. Any other model has none."""

    outputs: list[str] = field(default_factory=list)
    by_parameters: dict[bytes, Response] = field(default_factory=dict)

    def given_to(self, grid: TimeGrid) -> TimeGrid:
        """The time grid, which now takes its outputs from these, at its own rows."""
        places = [self.outputs.index(output.name) for output in grid.model.outputs]
        grid.respond = lambda parameters: self.by_parameters[parameters.tobytes()].at(grid.record.time)[
            :, places
        ]
        return grid


def solver_responses(
    study: Study, result: Result, stretch: Stretch, count: int | None
) -> tuple[Array, Responses, list[str]]:
    """The draws that have a response, those responses, and a caution on any others.

    A `count` asks for so many draws, in place of the tested ones.
    """
    if stretch.vague:
        raise InputError(
            "a solver begins from its own initial state, which --warm cannot set; leave that out"
        )
    emulator, rows = result.plan.filter.response_emulator, stretch.record
    record = next((one for one in study.records if _begins_with(one, rows, study.model.given_columns)), rows)
    values = np.array(emulator.facts["tested"]) if emulator and not count else np.empty(0)
    values = values if len(values) else result.thinned(count or DESIGN.test_draws)[0]
    values = values[:, [result.names.shared.index(name) for name in study.parameters.unknown]]
    halvings = emulator.halvings if emulator else 0
    requests = [
        Request(record, record.own_parameters(own), halvings) for own in study.parameters.vector(values)
    ]
    with Team(study, study.settings.run.workers) as team:
        runs = Runs(study.model, result.folder, team)
        outcomes = runs.outcomes(requests[: PREDICTION.trial_runs])
        if any(isinstance(outcome, Response) for outcome in outcomes):  # or else a slip would waste them all
            outcomes = runs.outcomes(requests)
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    told = (
        f"{len(failures)} of {len(outcomes)} runs failed; the first {failures[0].describe()}"
        if failures
        else ""
    )
    if len(failures) > (1 - PREDICTION.fewest_finite) * len(outcomes):
        if failures[0].cause == SHORT:
            raise BayesidError(
                f"{told}; let the solver cover these rows, as by {{end}} in its command or a template"
            )
        raise BayesidError(f"{told}; check the names in any formula, and that the solver can take this load")
    responses = {
        request.parameters.tobytes(): outcome
        for request, outcome in zip(requests, outcomes, strict=True)
        if isinstance(outcome, Response)
    }
    values = values[[isinstance(outcome, Response) for outcome in outcomes]]
    return values, Responses([*map(str, study.model.outputs)], responses), [told] * bool(failures)


def _begins_with(record: Record, part: Record, columns: list[str]) -> bool:
    """Whether a record's first rows are those of another, so that its runs serve for both."""
    pairs = [(record.time, part.time), *((record.columns[name], part.columns[name]) for name in columns)]
    return (
        all(getattr(record, key) == getattr(part, key) for key in ("start", "label", "table", "replacements"))
        and (record.logged is part.logged or not (record.logged or part.logged))
        and all(np.array_equal(whole[: len(own)], own, equal_nan=True) for whole, own in pairs)
    )
