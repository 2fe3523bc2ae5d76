"""The design of a frugal run: the positions at which the solver has been run, and what came of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.inference.large.peak import Gaussian, ascend
from bayesid.inference.posterior import Evaluator
from bayesid.likelihood.interface import build
from bayesid.likelihood.responses import own_parameters
from bayesid.likelihood.spec import Spec
from bayesid.programs.request import Failure, Request, Response
from bayesid.programs.runs import RUNS, Runs


class BudgetSpent(Exception):
    """The design has had all the runs that `sampler.budget` allows."""


@dataclass(frozen=True)
class Point:
    """A position, with the responses of all records there as one vector. That is NaN if a run has failed."""

    position: Array
    response: Array
    failure: Failure | None = None


class Design:
    """Runs the solver in batches, within the budget, and keeps the `points` that have its present `halvings`.

    `spec` gives the likelihood of a response. The solver is given the `costly` unknowns, and not the `free` ones.
    """

    def __init__(self, evaluator: Evaluator, spec: Spec) -> None:
        self.evaluator, self.study, self.spec = evaluator, evaluator.study, spec
        self.parameters, self.widths = self.study.parameters, self.study.parameters.centres_and_widths[1]
        self.runs = Runs(self.study.model, evaluator.journal.folder, evaluator.team)
        self.given = build(self.study, spec).given_responses()
        self.points: list[Point] = []
        self._coarser: list[Point] = []
        self.halvings, self.is_spent, self._batches = 0, False, 0
        # For each record, the solver's parameters that vary, and the unknown that each of them is there.
        names, numbers = self.parameters.names, np.arange(len(self.parameters.unknown))
        self.arguments: list[dict[str, int]] = []
        for record in self.study.records:
            is_known, sources = (
                own_parameters(self.parameters, record, x[None])[0] for x in (numbers * np.nan, numbers)
            )
            places = {name: names.index(name) for name in map(str, self.runs.program.parameters)}
            self.arguments.append(
                {name: int(sources[at]) for name, at in places.items() if np.isnan(is_known[at])}
            )
        self.costly = np.array(sorted({number for own in self.arguments for number in own.values()}), int)
        self.free = np.setdiff1d(numbers, self.costly)
        self._ends = np.cumsum(
            [len(record.time) * len(self.study.model.outputs) for record in self.study.records]
        )
        self.budget = self.study.settings.sampler.budget or math.inf
        least = self.fewest_points * len(self.study.records) + self.runs.program.has_steps * (
            RUNS.most_halvings + 1
        )
        if self.budget < least:
            raise InputError(
                f"sampler.budget = {self.budget} is too few runs for any answer; give {least} or more"
            )

    @property
    def fewest_points(self) -> int:
        """From which an emulator can be made at all."""
        return 2 * (len(self.costly) + 2)

    def requests(self, position: Array, halvings: int | None = None) -> list[Request]:
        """The run of each record at a position."""
        vector = self.parameters.vector(self.parameters.values(position))
        own = self.halvings if halvings is None else halvings
        return [Request(record, record.own_parameters(vector), own) for record in self.study.records]

    def run(self, positions: Array, halvings: int | None = None) -> list[Point]:
        """The point at each position. If the budget ends among them, those that it allows are run and kept first."""
        name, self._batches = f"runs {self._batches}", self._batches + 1
        # Another processor rounds otherwise, and would ask for the finished runs again, a hair's breadth away.
        noted = self.evaluator.journal.recall(name, lambda: positions)
        if noted.shape == positions.shape and (np.abs(noted - positions) < 1e-6 * self.widths).all():
            positions = noted
        keys, allowed = set(self.runs.asked), []
        for own in (self.requests(position, halvings) for position in positions):
            keys.update(map(self.runs.key, own))
            if len(keys) > self.budget:
                self.is_spent = True
                break
            allowed.append(own)
        outcomes = iter(self.runs.outcomes([request for own in allowed for request in own]))
        points = [
            self._point(x, [next(outcomes) for _ in own]) for x, own in zip(positions, allowed, strict=False)
        ]
        self.points += points * (halvings is None)
        if len(points) < len(positions):
            if len(self.points) < self.fewest_points:
                self.points = self._coarser + self.points
            raise BudgetSpent
        return points

    def halve_steps(self, points: list[Point]) -> None:
        """Go on with halved steps, from these points. The earlier ones serve only if the budget ends too soon."""
        self.halvings, self.points, self._coarser = self.halvings + 1, points, self._coarser + self.points

    def _point(self, position: Array, outcomes: Sequence[Response | Failure]) -> Point:
        if failure := next((one for one in outcomes if isinstance(one, Failure)), None):
            return Point(position, np.full(self._ends[-1], np.nan), failure)
        return Point(position, self.at_rows(outcomes))

    def at_rows(self, outcomes: Sequence[Response | Failure], degree: int = 3) -> Array:
        """The records' responses as one vector, by splines of some degree."""
        pairs = zip(outcomes, self.study.records, strict=True)
        return np.concatenate(
            [one.at(record.time, degree).ravel() for one, record in pairs if isinstance(one, Response)]
        )

    def by_record(self, responses: Array) -> list[Array]:
        """From sets × one vector, each record's responses as sets × rows × outputs."""
        parts = np.split(responses, self._ends[:-1], axis=1)
        return [part.reshape(len(part), -1, len(self.study.model.outputs)) for part in parts]

    def log_densities(self, positions: Array, responses: Array, rows: int | None = None) -> Array:
        """The log posterior density at each position with these responses, over the first `rows` of each record."""
        values, log_priors = self.parameters.values_and_log_priors(positions)
        responses = np.broadcast_to(responses, (len(positions), self._ends[-1]))
        return log_priors.sum(axis=1) + self.given(values, self.by_record(responses), rows=rows)

    def at_best(self, point: Point, rows: int | None = None) -> tuple[Point, float]:
        """The point with its free unknowns where they suit its response best, and its log density."""
        position = point.position.copy()

        def density(_: str, free: Array) -> Array:
            positions = np.tile(position, (len(free), 1))
            positions[:, self.free] = free
            return self.log_densities(positions, point.response, rows)

        if len(self.free) and not point.failure:
            widths = self.widths[self.free]
            position[self.free] = ascend(
                density, widths, Gaussian("", position[self.free], np.diag(widths / 4))
            ).mean
        return Point(position, point.response, point.failure), float(
            density("", position[None, self.free])[0]
        )
