"""`build(study, spec)` and the `Likelihood` that it gives: all that the code above this package may ask."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesid.compiler.lanes import PACK, padded
from bayesid.core.arrays import Array
from bayesid.integrate.choice import is_best_exact
from bayesid.integrate.fine_steps import fine_stepping
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.kernels.callbacks import Equations
from bayesid.integrate.layout import uses_adaptive_integrator
from bayesid.integrate.time_grids import can_halve, is_approximate
from bayesid.likelihood.batches import Batch
from bayesid.likelihood.builder import Builder, builder_of
from bayesid.likelihood.choice import FILTER, fewest_members
from bayesid.likelihood.cost import LANES, likelihood_cost, path_cost
from bayesid.likelihood.in_lanes import runs_in_lanes
from bayesid.likelihood.large.blocks import SHARING
from bayesid.likelihood.responses import GivenResponses
from bayesid.likelihood.sequential import Passes
from bayesid.likelihood.spec import TRAJECTORY, Spec, surrogate_for
from bayesid.model.delays import without_delays
from bayesid.model.equations import Model
from bayesid.model.stepping import Stepping
from bayesid.model.switches import is_rough
from bayesid.study import Study

RESPONSES = "responses"  # the key of a program's emulator, among tested steps


def build(study: Study, spec: Spec) -> "Likelihood":
    """The likelihood that a spec names. It costs nothing until it is asked something."""
    return Likelihood(builder_of(study), spec)


def build_at(study: Study, parameters: Array, spec: Spec) -> "Likelihood":
    """The same for a single set of all parameters, with steps that are chosen for it and not for the whole prior.

    A filter's noise would hide the error of the steps, so a noisy one gets fine steps at once.
    """
    builder = Builder(study, parameters[None])
    if spec.is_noisy:
        fine = fine_stepping(study.model, study.records[0], builder.points)
        return Likelihood(builder, spec.but(stepping=fine, halvings=fine.halvings))
    return Likelihood(builder, spec.but(stepping=builder.first_stepping()))


def build_near(
    study: Study, values: Array, tested: Mapping[Hashable, Spec], tolerance: float
) -> "Likelihood":
    """The cheapest likelihood without noise, for sets near these `values` of one record's unknowns.

    It takes any `tested` steps, as `Likelihood.tested_steps` gives them, that are for a model of the same kind.
    New steps are halved until that changes the log-likelihood by less than `tolerance`.
    """
    parameters, model = study.parameters.alone, study.model
    points = np.array([parameters.vector(values), parameters.vector(values + 1e-9 * np.abs(values) + 1e-300)])
    likelihood = Likelihood(Builder(study, points), surrogate_for(model, Spec("ekf")))
    if model.program:  # no sensor changes its responses
        likelihood = likelihood.rebuilt(
            likelihood.spec.but(response_emulator=tested[RESPONSES].response_emulator)
        )
    elif _kind(model) in tested and (
        model.stepping.scheme or not is_best_exact(model, study.records, points)
    ):
        return likelihood.rebuilt(likelihood.spec.with_steps_of(tested[_kind(model)]))
    return likelihood.rebuilt(likelihood.with_steps_chosen()).converged(points[0], tolerance)[0]


def _kind(model: Model) -> tuple[bool, ...]:
    """What decides a model's scheme, beside its rates."""
    return model.deterministic, bool(model.sources), bool(without_delays(model).delayed)


@dataclass(frozen=True)
class Likelihood:
    """One approximation of a study's log-likelihood, as a function of a batch of parameter sets."""

    builder: Builder
    spec: Spec

    def rebuilt(self, spec: Spec) -> "Likelihood":
        """Another approximation of the same likelihood."""
        return replace(self, spec=spec)

    # Its values

    @cached_property
    def batch(self) -> Batch:
        """`batch(values, seeds)` gives each set's log-likelihood. It is compiled when first asked for."""
        return self.builder.batch(self.spec)

    def compile(self) -> Batch:
        """Compile the batch now, so that the other processes find its code in the cache."""
        return self.batch

    def passes(self, predictions: bool = False, by_row: bool = False) -> Passes:
        """The filter for one set at a time, which notes each row's term, and if asked its forecast."""
        return self.builder.passes(self.spec, predictions, by_row)

    def given_responses(self) -> GivenResponses:
        """For a model over a program, the log-likelihood of parameter sets with any responses."""
        return self.builder.given_responses(self.spec)

    def draw_own(self, values: Array, copies: Array, random: np.random.Generator) -> Array:
        """Each record's own unknowns, drawn so many times given each set: draws × records × own unknowns."""
        return self.builder.specimens(self.spec).draw_own(values, copies, random)

    def facts(self) -> dict[str, Any]:
        """The filter and the steps, for a summary's JSON. A program's steps are its own."""
        steps = None if self.model.program else self.model.stepping.facts(self.steps)
        return {"filter": self.spec.facts(), "steps": steps}

    # Its cost

    def cost(self, rows: int | None = None) -> float:
        """The counted seconds of one set in a full batch. `rows` limits it to the start of each record."""
        return self.builder.cost(self.spec, rows)

    def cost_of_a_pass(self) -> float:
        """The counted seconds of one call of `passes`, which leaves any other lanes empty."""
        return likelihood_cost(self.time_grids, self.spec) * (
            LANES if runs_in_lanes(self.model, self.spec) else 1
        )

    def cost_of_a_path(self) -> float:
        """The counted seconds of one simulation over the same steps."""
        return sum(map(path_cost, self.time_grids))

    @property
    def has_a_known_cost(self) -> bool:
        """Whether its counted cost says how long it takes. A model's own code may take any time."""
        return not self.builder.model.code or bool(self.spec.emulator)

    @property
    def blocks(self) -> int:
        """The number of processes that gain from sharing one of its passes. It is one but for an ensemble in code."""
        is_shared = self.builder.model.is_large and self.spec.has_members and not self.has_a_known_cost
        return min(self.spec.blocks or SHARING.blocks, self.spec.members) if is_shared else 1

    def coarsest_in_code(self) -> Spec | None:
        """For a model in code, its one path with the longest steps that it can have. That needs no pilot paths."""
        given = self.builder.model.stepping
        if self.has_a_known_cost:
            return None
        return TRAJECTORY.but(
            stepping=replace(given, scheme=given.scheme or "rk4") if given.automatic else None
        )

    # The specs that are finer

    @property
    def member_range(self) -> tuple[int, int]:
        """The fewest members that are of any use, and the most that can be afforded."""
        if self.spec.filter_kind == "guided":
            return PACK, FILTER.most_guided
        fewest = fewest_members(self.builder.model)
        rows = sum(len(grid.steps) for grid in self.time_grids)
        updates = len(self.model.states) * (
            self.steps * (FILTER.adaptive_step if uses_adaptive_integrator(self.model) else 1)
            + FILTER.row * rows
        )
        most = min(
            int(FILTER.most_updates / updates),
            FILTER.most_in_code if self.model.code else FILTER.most_members,
        )
        return fewest, max(fewest, padded(most))

    def finer_steps(self) -> Spec | None:
        """With each step halved, unless those would not fit in memory or could be of no use."""
        return self.spec.but(halvings=self.spec.halvings + 1) if can_halve(self.time_grids) else None

    def converged(self, parameters: Array, tolerance: float) -> tuple["Likelihood", float]:
        """With its automatic steps halved until that changes its value at one set by less than `tolerance`.

        The change by the last halving comes too, which is larger if the steps could not be halved often enough.
        """
        likelihood, before, change = self, math.nan, 0.0
        while not self.spec.is_noisy and likelihood.stepping.automatic and likelihood.has_step_error:
            value = likelihood.passes()(parameters).value
            change = 0.0 if value == before else value - before
            if abs(change) < tolerance or not (finer := likelihood.finer_steps()):
                break
            likelihood, before = likelihood.rebuilt(finer), value
        return likelihood, change

    def automatic_steps(self) -> Spec:
        """With the steps that bayesid would choose, in place of those that the study gives."""
        return self.spec.but(stepping=self.builder.first_stepping(automatic=True), automatic_steps=True)

    def finer_quadrature(self) -> Spec | None:
        """With new starts and finer rules for each record's integral, if there are any such integrals."""
        return self.spec.but(quadrature=self.spec.quadrature + 1) if self.builder.parameters.own else None

    # Where it may be wrong

    @property
    def has_filter_error(self) -> bool:
        """Whether the filter is only approximate for this model."""
        return not (
            self.spec.is_unbiased or (self.builder.model.linear_gaussian and not self.spec.has_members)
        )

    @property
    def counts_all_values(self) -> bool:
        """Whether censored values count in it. A Gaussian filter leaves them out."""
        return self.spec.is_unbiased or not any(
            law.censored for law in self.builder.model.observations.values()
        )

    @property
    def has_step_error(self) -> bool:
        """Whether finer steps could change anything."""
        return is_approximate(self.model)

    @property
    def is_smooth(self) -> bool:
        """Whether it is free of noise, and of the jitter of a Gaussian filter whose points lie across an event."""
        model = self.builder.model
        return not (self.spec.is_noisy or (model.conditional_events and not model.deterministic))

    @property
    def converges_with_surrogate(self) -> bool:
        """Whether steps that have converged for the EKF will do for particles too."""
        model = self.model
        return model.additive_noise and not (
            model.stepping.stiff or is_rough(model) or model.conditional_events or model.bounds
        )

    @property
    def may_stall(self) -> bool:
        """Whether its integrator can give up on a motion, which then counts as impossible."""
        return uses_adaptive_integrator(self.model)

    def why_no_step_error(self) -> str:
        """The reason, in words, why there is no error of the steps to measure."""
        if self.builder.model.stepping.are_model:
            return "Not tested: the steps are part of the model"
        if self.model.code:
            return "Not tested: the model has its own stepper and step, which only you can refine"
        return "There is none: the steps are exact"

    def step_remedy(self) -> str:
        """What a user can do about an error of the steps."""
        given = self.builder.model.stepping
        if not given.automatic:
            return "remove model.dt and model.scheme, so that they are chosen, or lower model.dt"
        if given.scheme:
            return "remove model.scheme, so that it is chosen"
        return "smooth what jumps in the equations, as by tanh in place of sign, or choose fewer data.rows"

    def rates(self) -> Callable[[Array, Array, Array], Array]:
        """The drift at (states, parameters, signals), as far as formulas give it. Code's share counts as zero."""
        return Equations(replace(self.model, code=None)).drift

    # Its steps

    def with_steps_chosen(self) -> Spec:
        """Its spec with the steps written in, so that no other process and no later release chooses them again."""
        return self.spec.but(stepping=replace(self.stepping, halvings=0))

    @property
    def tested_steps(self) -> dict[Hashable, Spec]:
        """Its steps for `build_near`, by the kind of model that they suit. Exact ones suit no other model.

        A model over a program passes on its emulator instead.
        """
        if self.builder.model.program:
            return {RESPONSES: self.spec}
        return (
            {} if self.stepping.scheme == "exact" else {_kind(self.builder.model): self.with_steps_chosen()}
        )

    @property
    def stepping(self) -> Stepping:
        """The scheme and the step, with the halvings."""
        return self.builder.stepping(self.spec)

    @property
    def time_grids(self) -> list[TimeGrid]:
        """One for each record."""
        return self.builder.time_grids(self.spec)

    @property
    def model(self) -> Model:
        """The model with these steps, and with any further states that stand in for its delays."""
        return self.time_grids[0].model

    @property
    def steps(self) -> int:
        """Their number, over all records."""
        return sum(int(grid.steps.sum()) for grid in self.time_grids)
