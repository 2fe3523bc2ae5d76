"""One path for one posterior draw, and what is measured along it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.streams import new_seeds, stream
from bayesid.integrate.between_rows import divisions, for_divided_gaps, has_own_steps, with_rows_between
from bayesid.integrate.extremes import highest_between, range_of, with_roughness
from bayesid.integrate.grid.discretised import DiscretisedRecord, TimeGrid
from bayesid.integrate.paths import Paths
from bayesid.integrate.stencils.paths import new_paths
from bayesid.integrate.time_grids import known_values, stepped
from bayesid.model.notation.laws import Law
from bayesid.model.stepping import Stepping
from bayesid.results.prediction import QUANTITIES
from bayesid.study import Study
from bayesid.tasks.predicting.draws import Draws
from bayesid.tasks.predicting.solver_responses import Responses
from bayesid.tasks.predicting.stretches import Stretch


class Series(NamedTuple):
    """A formula along one path, at points that are close enough for its peaks."""

    time: Array
    values: Array
    roughness: Array | None  # the strength of the white noise that acts on it directly, if any does
    is_continuous: bool  # there is a path between the points
    ends: tuple[float, float]  # that it cannot go beyond

    def tops(self, exponentials: Array | None) -> Array:
        """Its greatest value between each point and the next. A rough one needs standard exponentials, one for each."""
        if not self.is_continuous:
            return np.maximum(self.values[:-1], self.values[1:])
        if self.roughness is None or exponentials is None:
            tops = highest_between(self.time, self.values, *[np.zeros(len(self.time))] * 2)
        else:
            tops = highest_between(self.time, self.values, self.roughness, exponentials)
        return tops if self.ends[1] == np.inf else np.minimum(tops, self.ends[1])

    def negated(self) -> "Series":
        return self._replace(values=-self.values, ends=(-self.ends[1], -self.ends[0]))

    def quantities(self, random: np.random.Generator | None) -> Array:
        """Its `QUANTITIES`. Without `random`, nothing is added for the noise between the points."""
        random, count = None if self.roughness is None else random, len(self.time) - 1
        highest, lowest = (
            sign * one.tops(random.exponential(size=count) if random else None).max()
            for sign, one in ((1, self), (-1, self.negated()))
        )
        squares, gaps = self.values**2, np.diff(self.time)
        mean_square = gaps @ (squares[:-1] + squares[1:]) / (2 * gaps.sum()) if gaps.any() else squares[-1]
        return np.array(
            [np.maximum(highest, -lowest), highest, lowest, np.sqrt(mean_square), self.values[-1]]
        )


class Sample(NamedTuple):
    """What is kept of some paths. Each array's first axis is the paths', and a failed one is NaN."""

    measured: Array  # (without, with measurement noise) × columns × reported rows
    formulas: Array  # formulas × reported rows
    quantities: Array  # formulas × QUANTITIES


class _Layout(NamedTuple):
    """A simulator's time grid, whose rows are called points here, since it may have more than the record."""

    grid: TimeGrid
    first: int  # the first point that is simulated
    reported: Array  # the points of the reported rows
    watched: int  # the point from which the formulas are followed: the one before those


@dataclass
class Simulator:
    """Simulates paths over a stretch. It is the job that each process is given.

    The study's `formulas` are among its observed columns. With any, each gap is divided into `parts`.
    """

    study: Study
    stretch: Stretch
    formulas: list[str]
    stepping: Stepping
    points: Array
    responses: Responses
    states: list[str]  # those that a draw's `starts` hold
    parts: int = 1
    further: dict[str, Law] = field(default_factory=dict)  # formulas that the study lacks

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def columns(self) -> list[str]:
        """The measured columns."""
        return [column for column in self.study.model.observations if column not in self.formulas]

    @property
    def grid(self) -> TimeGrid:
        return self._layout.grid

    @np.errstate(all="ignore")
    def sample(self, task: tuple[int, Draws]) -> Sample:
        """Simulate a batch of draws, given with the number of its first, which names its random stream."""
        (number, draws), (grid, _, reported, watched) = task, self._layout
        random, count = stream(self.study.settings.seed, "predict", number), len(draws.values)
        found = Sample(
            np.empty((count, 2, len(self.columns), len(reported))),
            np.empty((count, len(self.formulas), len(reported))),
            np.empty((count, len(self.formulas), len(QUANTITIES))),
        )
        for path, (values, start) in enumerate(zip(draws.values, draws.starts, strict=True)):
            discretised, states = self.path(values, start, random)
            for index, formula in enumerate(self.formulas):
                series = self.series(formula, discretised, states)
                found.formulas[path, index] = series.values[reported - watched]
                found.quantities[path, index] = series.quantities(random)
            if self.formulas:
                discretised = discretised._replace(row_signals=discretised.row_signals[reported])
                states = states[:, reported - watched]
            for index, column in enumerate(self.columns):
                law = grid.model.observations[column]
                arguments = self._paths.arguments(
                    column, discretised, 0 if self.formulas else watched, states
                )
                normals = random.standard_normal(states.shape[1:], np.float32)
                found.measured[path, 0, index] = law.from_normal(arguments, np.zeros(normals.shape))[:, 0]
                found.measured[path, 1, index] = law.from_normal(arguments, normals.astype(float))[:, 0]
        return found

    def path(
        self, values: Array, start: Array, noise: np.random.Generator | Array
    ) -> tuple[DiscretisedRecord, Array]:
        """A draw's discretised record, and its states × watched points × 1.

        The `noise` is a generator, or as many float32 normals as `dimension` says.
        """
        (grid, first, _, watched), paths = self._layout, self._paths
        discretised = grid.discretise(grid.record.own_parameters(self.study.parameters.alone.vector(values)))
        given = noise if isinstance(noise, np.ndarray) and not grid.model.is_large else None
        if given is not None:
            count = paths.initial.dimension
            paths.states[:] = paths.initial.sample(discretised.parameters, given[:count, None].astype(float))
        else:
            seeds = noise.view(np.uint64) if isinstance(noise, np.ndarray) else new_seeds(noise)
            paths.start(discretised.parameters, seeds, len(grid.steps))
        ours, theirs = self._carried
        paths.states[ours, 0] = start[theirs]
        before = paths.states[:, None].copy()
        if given is not None:
            states = paths.driven(discretised, first, given[count:])
        else:
            states = paths.follow(discretised, first, len(grid.steps))
        return discretised, np.hstack([before, states]) if watched < first else states[:, watched - first :]

    @cached_property
    def dimension(self) -> int:
        """The normals that decide a path. A model of many states makes its own, from the bits of two."""
        (grid, first, _, _), model = self._layout, self.grid.model
        if model.is_large:
            return 2
        steps = int(grid.steps[first:].sum()) * (2 if model.has_moving_breaks else 1)
        return self._paths.initial.dimension + steps * model.sources

    def is_rough(self, formula: str) -> bool:
        """Whether white noise acts on a formula directly, between the points."""
        model = self.grid.model
        return not (model.is_large or has_own_steps(model) or model.observations[formula].arguments[1] == 0)

    @property
    def time(self) -> Array:
        """The times of the watched points."""
        return self.grid.record.time[self._layout.watched :]

    def series(self, formula: str, discretised: DiscretisedRecord, states: Array) -> Series:
        """A formula along what `path` gave."""
        model, watched = self.grid.model, self._layout.watched
        values, roughness = (
            one[:, 0] for one in self._paths.arguments(formula, discretised, watched, states)
        )
        if formula in self._of_outputs:  # which have no value until the first step
            values = values[np.maximum(np.arange(len(values)), np.argmax(self.time > self.grid.record.start))]
        rough = roughness if self.is_rough(formula) else None
        return Series(self.time, values, rough, not has_own_steps(model), self._ranges[formula])

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        model = self.grid.model
        values = zip(model.parameters, known_values(self.grid.record, self.points), strict=True)
        known = {parameter: value for parameter, value in values if not np.isnan(value)}
        return {name: range_of(model.observations[name].arguments[0], model, known) for name in self.formulas}

    @cached_property
    def _of_outputs(self) -> list[str]:
        return self.study.model.columns_of_outputs

    @cached_property
    def _layout(self) -> _Layout:
        model, stepping, (record, first, scored) = self.study.model, self.stepping, self.stretch.simulated
        if self.further:
            model = replace(model, observations=model.observations | self.further)
            record = replace(
                record, columns=record.columns | dict.fromkeys(self.further, record.time + np.nan)
            )
        divided = record
        reported, watched = np.arange(scored, len(record.time)), scored
        if self.formulas:
            counts = divisions(model, record, scored, self.parts)
            model, divided, rows = with_rows_between(with_roughness(model, self.formulas), record, counts)
            if first == scored:  # or else the rows before would have longer steps
                stepping = for_divided_gaps(model, stepping, record, self.parts)
            before = np.append(0, rows)
            first, reported, watched = int(before[first]) + 1, rows[scored:], int(before[scored])
        # By the record's own rows, since they set the pace at which a stationary start is run in.
        model = stepped(model, stepping, [replace(record, logged=divided.logged)], self.points)
        grid = TimeGrid(model, divided, known_values(divided, self.points))
        return _Layout(self.responses.given_to(grid), first, reported, watched)

    @cached_property
    def _paths(self) -> Paths:
        return new_paths(self.grid.model)

    @cached_property
    def _carried(self) -> tuple[Array, Array]:
        """The places of the states that a draw's start sets: among the model's, and among the draw's."""
        theirs = {name: place for place, name in enumerate(self.states)}
        pairs = [
            (place, theirs[name]) for place, name in enumerate(self.grid.model.state_names) if name in theirs
        ]
        ours, others = np.array(pairs, int).reshape(-1, 2).T
        return ours, others
