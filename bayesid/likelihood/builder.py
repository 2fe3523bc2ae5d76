"""The builder: from a spec to the code that evaluates it, with all that is worth keeping between uses.

There are three ways to evaluate a batch of parameter sets, and `Builder._filtering` picks the quickest that applies:
a set in each vector lane, a set in each column of one call of the model's code, or one set after another. Where
records have unknowns of their own, `MarginalBatch` wraps that and integrates them out.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel.team import idle_team
from bayesid.core.streams import stream
from bayesid.integrate.choice import PILOT_PATHS, choose_stepping
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.time_grids import time_grids
from bayesid.likelihood.batches import (
    Batch,
    Emulated,
    FilterBatch,
    InColumns,
    InLanes,
    InTurn,
    runs_in_columns,
)
from bayesid.likelihood.cost import COSTS, likelihood_cost
from bayesid.likelihood.in_lanes import runs_in_lanes
from bayesid.likelihood.large.blocks import Blocks, Origin
from bayesid.likelihood.responses import EmulatedResponses, GivenResponses
from bayesid.likelihood.sequential import Passes
from bayesid.likelihood.spec import Spec, surrogate_for
from bayesid.likelihood.specimens.marginal import MarginalBatch, points_in_an_integral
from bayesid.likelihood.specimens.sketches import Sketches, sketch
from bayesid.model.parameters import Parameters
from bayesid.model.stepping import Stepping
from bayesid.programs.runs import Runs
from bayesid.study import Study

KEPT = 6  # time grids, and filters: each may take much memory
TAILS = 1.4  # times as far out as the prior's own draws

Kept = TypeVar("Kept")


class Builder:
    """The likelihoods of one model over its records. Each process has its own, and builds a filter once.

    The steps must suit all of `points`, which are sets of all parameters. By default they reach well into the priors'
    tails.
    """

    def __init__(self, study: Study, points: Array | None = None) -> None:
        self.model, self.records, self.parameters = study.model, study.records, study.parameters
        self.points = _prior_points(study.parameters.alone) if points is None else points
        self._steppings: dict[bool, Stepping] = {}
        self._grids: dict[Stepping, list[TimeGrid]] = {}
        self._passes: dict[tuple[Spec, bool, bool], Passes] = {}
        self._batches: dict[Spec, FilterBatch] = {}
        self._given: dict[Spec, GivenResponses] = {}
        self._sketches: dict[tuple[Spec, int], Sketches] = {}
        self._costs: dict[tuple[Spec, int | None], float] = {}

    def first_stepping(self, automatic: bool = False) -> Stepping:
        """The steps that the study gives, or else those that pilot paths suggest. `automatic` asks for the latter."""
        if automatic not in self._steppings:
            model = replace(self.model, stepping=Stepping()) if automatic else self.model
            self._steppings[automatic] = choose_stepping(model, self.records, self.points)
        return self._steppings[automatic]

    def stepping(self, spec: Spec) -> Stepping:
        """A spec's steps, with its halvings."""
        return replace(spec.stepping or self.first_stepping(spec.automatic_steps), halvings=spec.halvings)

    def time_grids(self, spec: Spec) -> list[TimeGrid]:
        """Each record's time grid. Their model has the spec's steps."""
        stepping = self.stepping(spec)
        grids = _kept(
            self._grids, stepping, lambda: time_grids(self.model, stepping, self.records, self.points)
        )
        return (
            [self._responding(grid, n, spec) for n, grid in enumerate(grids)] if self.model.program else grids
        )

    def _responding(self, grid: TimeGrid, number: int, spec: Spec) -> TimeGrid:
        """A record's grid with its responses: by the spec's emulator if it has one, and otherwise by running."""
        emulator, names, grid = spec.response_emulator, self.parameters.names, copy.copy(grid)
        if emulator:
            grid.respond = lambda own: emulator.responses(number, names, own[None])[0, : len(grid.steps)]
        else:
            grid.respond = lambda own: Runs(self.model).response(grid.record, own)
        return grid

    def given_responses(self, spec: Spec) -> GivenResponses:
        """The likelihood of a program's responses."""
        plain = spec.but(response_emulator=None)
        return _kept(
            self._given, plain, lambda: GivenResponses(self.time_grids(plain), plain, self.parameters)
        )

    def passes(self, spec: Spec, predictions: bool = False, by_row: bool = False) -> Passes:
        """The filter that takes one parameter set at a time."""

        def compiled() -> Passes:
            passes = Passes(self.time_grids(spec), spec, predictions, by_row, share)
            has_slow_rows = self.model.is_large and (self.model.code or not spec.has_members)
            if not (has_slow_rows or self.model.program):
                passes(self.parameters.typical, rows=1)  # compiles, before any helper needs to
            return passes

        def share(blocks: Blocks, record: int) -> None:
            team = idle_team()
            blocks.team = team if team and getattr(team.context, "records", None) is self.records else None
            blocks.origin = Origin(self.stepping(spec), tuple(map(tuple, self.points.tolist())), record)

        spec = spec.but(emulator=None)
        return _kept(self._passes, (spec, predictions, by_row), compiled)

    def batch(self, spec: Spec) -> Batch:
        """The likelihood of many sets of the shared unknowns at once."""
        if spec.emulator:
            return Emulated(spec.emulator, self.parameters, max(len(record.time) for record in self.records))
        if spec.response_emulator:
            return EmulatedResponses(spec.response_emulator, self.given_responses(spec))
        return self.specimens(spec) if self.parameters.own else self._filtering(spec)

    def specimens(self, spec: Spec) -> MarginalBatch:
        """That likelihood, with each record's own unknowns integrated out."""
        plain = spec.but(quadrature=0)
        batch, cheapest = self._filtering(plain), surrogate_for(self.model, plain)
        surrogate = self._filtering(cheapest) if spec.is_noisy else batch
        sketches = [self._sketch(cheapest.but(halvings=0), level) for level in range(spec.quadrature + 1)]
        return MarginalBatch(batch, surrogate, self.parameters, sketches)

    def cost(self, spec: Spec, rows: int | None = None) -> float:
        """The counted seconds of one likelihood in a full batch."""
        if spec.emulator:
            return COSTS.emulator_term * len(spec.emulator.surface.coefficients)
        if emulator := spec.response_emulator:
            values = len(self.model.observations) * sum(len(one.time[:rows]) for one in self.records)
            observing = COSTS.numpy_value * values + COSTS.operation * emulator.size
            is_filtered = not self.model.deterministic
            return observing + is_filtered * self.cost(spec.but(response_emulator=None), rows)
        if (spec, rows) not in self._costs:
            cost = self._cost_of_a_pass(spec, rows)
            if self.parameters.own:
                finding, summing = points_in_an_integral(len(self.parameters.own), spec.quadrature)
                surrogate = surrogate_for(self.model, spec) if spec.is_noisy else spec
                by_surrogate = self._cost_of_a_pass(surrogate, rows) + COSTS.quadrature_point * len(
                    self.records
                )
                cost = (finding + summing) * by_surrogate + summing * cost * spec.is_noisy
            self._costs[spec, rows] = cost
        return self._costs[spec, rows]

    def _filtering(self, spec: Spec) -> FilterBatch:
        if spec not in self._batches:
            grids, parameters = self.time_grids(spec), self.parameters.alone
            if runs_in_lanes(model := grids[0].model, spec):
                self._batches[spec] = InLanes(model, parameters, self.records, spec.filter_kind)
            elif runs_in_columns(model):
                self._batches[spec] = InColumns(self.passes(spec), parameters, grids, self.points)
            else:  # not kept here, so that an ensemble's memory is freed with its passes
                return InTurn(self.passes(spec), parameters)
        return self._batches[spec]

    def _sketch(self, spec: Spec, level: int) -> Sketches:
        if (spec, level) not in self._sketches:
            stand_ins = {
                new for one in self.records for new in one.replacements.values() if isinstance(new, int)
            }
            used = {*map(self.model.parameters.index, self.model.used_parameters), *stand_ins}
            seen = np.isin(self.parameters.alone.unknown_indices, list(used))
            rows = np.array([len(record.time) for record in self.records])
            self._sketches[spec, level] = sketch(self._filtering(spec), self.parameters, seen, rows, level)
        return self._sketches[spec, level]

    def _cost_of_a_pass(self, spec: Spec, rows: int | None) -> float:
        sets = self._filtering(spec.but(quadrature=0)).width if runs_in_columns(self.model) else 1
        return likelihood_cost(self.time_grids(spec), spec, rows, sets)


BUILDERS: WeakKeyDictionary[Study, Builder] = WeakKeyDictionary()  # a builder must not refer to its study


def builder_of(study: Study) -> Builder:
    """A study's builder, which lasts as long as the study does."""
    if study not in BUILDERS:
        BUILDERS[study] = Builder(study)
    return BUILDERS[study]


def _prior_points(parameters: Parameters) -> Array:
    normals = stream(0, "steps").standard_normal((PILOT_PATHS, len(parameters.unknown)))
    return np.array([parameters.vector(own) for own in parameters.draw(TAILS * normals.clip(-2.2, 2.2))])


def _kept(cache: dict[Any, Kept], key: Any, make: Callable[[], Kept]) -> Kept:
    """From the cache if it is there. A new entry takes the place of the oldest."""
    if key not in cache:
        if len(cache) >= KEPT:
            del cache[next(iter(cache))]
        cache[key] = make()
    return cache[key]
