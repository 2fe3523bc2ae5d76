"""The posterior draws of a prediction, each with the state from which its path starts."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel.team import Team
from bayesid.core.streams import new_seeds, stream
from bayesid.data.record import Record
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.stencils.paths import new_paths
from bayesid.integrate.time_grids import time_grids
from bayesid.likelihood.cost import likelihood_cost
from bayesid.likelihood.filters.base import new_trace
from bayesid.likelihood.interface import build
from bayesid.likelihood.sequential import new_filter
from bayesid.likelihood.spec import Spec
from bayesid.model.stepping import Stepping
from bayesid.results.result import Result
from bayesid.study import Study
from bayesid.tasks.predicting.policy import PREDICTION
from bayesid.tasks.predicting.solver_responses import Responses
from bayesid.tasks.predicting.stretches import Stretch

DRAWS_PER_TASK = 10


@dataclass(frozen=True)
class Draws:
    """Draws of the unknowns, and of some states as the paths start. Both arrays have a row for each draw."""

    values: Array
    starts: Array
    states: list[str] = field(default_factory=list)  # any others start as the study says

    def take(self, chosen: Array | slice) -> "Draws":
        return replace(self, values=self.values[chosen], starts=self.starts[chosen])

    @property
    def is_sound(self) -> Array:
        """For each draw, whether its filter gave a state."""
        return np.asarray(np.isfinite(self.starts).all(axis=1))

    def thinned(self, count: int) -> "Draws":
        return self.take(np.linspace(0, len(self.values) - 1, count).astype(int))


def posterior_values(study: Study, result: Result, stretch: Stretch, count: int, record: int | None) -> Array:
    """So many of a result's draws, as draws × those unknowns that the changed `study` has left. They may repeat.

    The shared ones come first. Then come the own ones of `record`, or of a new specimen if that is None.
    """
    fitted = [*result.names.shared, *(result.names.own if record is not None else ())]
    left = study.parameters.unknown if record is None else study.parameters.alone.unknown
    values = repeated(result.thinned(count, record)[0], count)[:, [fitted.index(name) for name in left]]
    if record is None and study.parameters.own:
        return np.column_stack([values, _new_specimen_values(study, result, stretch, values)])
    return values


def repeated(draws: Array, count: int) -> Array:
    """At least as many rows as there are, with copies side by side, so that stretches of them stay independent."""
    return draws[np.arange(count) * len(draws) // count]


def _new_specimen_values(study: Study, result: Result, stretch: Stretch, shared: Array) -> Array:
    """A new specimen's own unknowns, one set for each draw of the `shared` ones.

    They come from the population, conditioned on the specimen's warming rows if it has any.
    """
    record, warm = stretch.warming, stretch.warm
    random = stream(study.settings.seed, "new specimen")
    if not record:
        return study.parameters.draw_own(
            shared, random.standard_normal((len(shared), len(study.parameters.own)))
        )
    seen = replace(
        record, time=record.time[:warm], columns={name: x[:warm] for name, x in record.columns.items()}
    )
    alone = Study(study, data=[seen])
    if study is result.study:
        result.check_code(alone)
    likelihood = build(alone, result.plan.final_filter.but(stepping=None))  # steps that suit this record
    return likelihood.draw_own(shared, np.ones(len(shared), int), random)[:, 0]


@dataclass
class Warming:
    """The filter that sets the state for each draw, from the first `rows` of a record.

    With `fitted`, the study's initial state does not apply, and it starts from anywhere that the motion went there.
    """

    study: Study
    spec: Spec
    record: Record
    rows: int
    stepping: Stepping
    points: Array
    responses: Responses
    fitted: Record | None

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def cost(self) -> float:
        """The counted seconds for one draw."""
        return likelihood_cost([self._grid], self.spec, self.rows)

    def draws(self, values: Array) -> Draws:
        """These draws of the unknowns, each with a draw of the state after the rows. It is NaN if the filter fails."""
        states = self._grid.model.state_names
        tasks = [
            (first, values[first : first + DRAWS_PER_TASK]) for first in range(0, len(values), DRAWS_PER_TASK)
        ]
        with Team(self, self.study.settings.run.workers) as team:
            return Draws(values, np.concatenate(team.map(Warming._states, tasks, "filtering")), states)

    def _states(self, task: tuple[int, Array]) -> Array:
        (first, values), model = task, self._grid.model
        random, states = (
            stream(self.study.settings.seed, "warming", first),
            np.full((len(values), model.size), np.nan),
        )
        for state, parameters in zip(states, self.study.parameters.alone.vector(values), strict=True):
            discretised = self._grid.discretise(self.record.own_parameters(parameters))
            belief = new_filter(model, self.spec)
            belief.start(discretised.parameters, new_seeds(random), self.rows)
            if self._diffuse_start:
                belief.place(*self._diffuse_start)
            if not belief.sweep(discretised, new_trace(model, self.rows), 0, self.rows)[1]:
                state[:] = belief.sample(random, 1)[:, 0]
        return states

    @cached_property
    def _grid(self) -> TimeGrid:
        return self.responses.given_to(
            time_grids(self.study.model, self.stepping, [self.record], self.points)[0]
        )

    @cached_property
    def _diffuse_start(self) -> tuple[Array, Array] | None:
        """The mean and covariance of a path over the fitted record, with each sd widened and no correlations."""
        if not self.fitted:
            return None
        (grid,) = time_grids(self.study.model, self.stepping, [self.fitted], self.points)
        paths, discretised = (
            new_paths(grid.model),
            grid.discretise(self.fitted.own_parameters(self.points[0])),
        )
        paths.start(discretised.parameters, new_seeds(stream(self.study.settings.seed, "vague")), 1)
        states = paths.follow(discretised, 0, len(grid.steps))[..., 0]
        states = states[:, (np.abs(states) < LARGEST_STATE).all(axis=0)]
        return states.mean(axis=1), np.diag(PREDICTION.diffuse_width**2 * states.var(axis=1))
