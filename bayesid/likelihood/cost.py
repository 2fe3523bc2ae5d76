"""What a likelihood costs, counted from the equations and never timed, so that a choice by cost repeats exactly.

The unit is roughly a second of one core with 512-bit vectors. A factor of two either way does no harm.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.kernels.located import guards_of
from bayesid.integrate.layout import layout, uses_adaptive_integrator
from bayesid.integrate.stationary import RUN_IN, runs_in
from bayesid.likelihood.filters.policy import DOUBLING
from bayesid.likelihood.in_lanes import runs_in_lanes
from bayesid.likelihood.large.cost import large_cost
from bayesid.likelihood.spec import TRAJECTORY, Spec
from bayesid.model.equations import Model
from bayesid.model.notation.laws import Law

STAGES = {"euler": 1, "rk4": 4, "splitting": 4, "map": 1}  # evaluations of the drift in one step
LANES = 16  # SIMD lanes that a step takes at once, however few are used


@dataclass(frozen=True)
class CountedCosts:
    """The price of each piece of work in a likelihood. Filters and batch sizes are chosen by their sums."""

    # In seconds
    operation: float = 2.5e-11  # one arithmetic operation in one lane
    filter_start: float = 5e-5  # to start a filter that takes one parameter set at a time, on one record
    twisting_start: float = 1e-4  # and then to start the guided one
    run_in: float = 3e-4  # to run in a stationary start, beside its steps
    new_grid: float = 4e-4  # to make a record's time grid again, where its breaks move with the parameters
    new_grid_step: float = 3e-7  # the same, for each of its steps
    quadrature_point: float = 4e-7  # a point in a record's integral, beside its filter
    emulator_term: float = 3e-8  # of a response surface
    numpy_value: float = 1e-8  # the density of one measured value, given a program's response
    python_call: float = 2e-5  # one call of a model's own code
    python_entry: float = 1e-8  # the same, for each state

    # In operations
    function: int = 40  # an elementary function, such as exp or sin
    normal: int = 12  # a standard normal draw
    draw: int = 8000  # a draw from any other distribution, which takes one lane at a time
    member_row: int = 120  # the analysis of one member by one measured value
    twisting_step: int = 9000  # the twisting function over one step: much, since it fills no lanes
    twisting_term: int = 150  # the same, for each of the states² × (states + noise sources) terms
    attempt: int = 300  # one attempt of the adaptive integrator, beside the drift's own operations
    attempt_state: int = 120  # the same, for each state
    attempt_guard: int = 250  # the same, for each condition that it watches

    # Counts, for the exact steps of a linear model
    exponential_products: int = 40  # matrix products that give the matrices of one length of step
    transient_rows: int = 400  # rows before the Kalman gain reaches its steady state
    doubling_rows: int = 75  # such rows that cost as much as finding the steady state by doubling


COSTS = CountedCosts()


def likelihood_cost(
    time_grids: Sequence[TimeGrid], spec: Spec, rows: int | None = None, sets: int = 1
) -> float:
    """The counted seconds of one likelihood in a full batch.

    `rows` limits it to the start of each record. A model's own code takes `sets` parameter sets in each call.
    """
    if (model := time_grids[0].model).is_large:
        return large_cost(time_grids, spec, rows)
    steps = sum(int(grid.steps[:rows].sum()) for grid in time_grids)
    row_count = sum(len(grid.steps[:rows]) for grid in time_grids)
    n, axes, columns = len(model.states), len(model.states) + model.sources, len(model.observations)
    step, row = _step_operations(model), float(COSTS.function + (n + columns) ** 2) * columns
    in_turn, renewals = not runs_in_lanes(model, spec), 0.0
    if model.stepping.scheme == "exact":
        renewals = sum(
            grid.changes_of_length * grid.steps[:rows].sum() / max(grid.steps.sum(), 1) for grid in time_grids
        )
        renewals = max(renewals, len(time_grids))
    if spec.is_noisy:
        step += COSTS.normal * model.sources * (spec.increments != "two-point")
        step, row = spec.members * step, spec.members * COSTS.member_row * columns
    if spec.filter_kind == "guided":
        step = 3 * step + COSTS.twisting_step + COSTS.twisting_term * n * n * axes
        row = row + 2 * COSTS.twisting_step
    elif spec.filter_kind == "ekf" and renewals and in_turn:
        is_doubling = n >= DOUBLING.fewest_states and renewals == len(time_grids)
        moving = min(
            (COSTS.doubling_rows if is_doubling else COSTS.transient_rows) * renewals / max(steps, 1), 1
        )
        step, row = 3 * step + moving * 4 * n**3, row * (0.3 + moving)
    elif spec.filter_kind == "ekf":
        step = (
            step * (LANES * (1 + axes // 8) if uses_adaptive_integrator(model) else 1 + axes / 2)
            + 2 * n * n * axes
        )
    elif spec.filter_kind == "ukf":
        step = (step + 2 * n * n) * max(2 * axes + 1, LANES * in_turn) + COSTS.function * n
    cost = COSTS.operation * (
        steps * step
        + row_count * row
        + renewals * COSTS.exponential_products * (n + 3) ** 3 * (2 if model.sources else 1)
    )
    if model.code:
        calls = (
            steps
            * (STAGES[str(model.stepping.scheme)] + 2 * (spec.filter_kind == "ekf"))
            * (5 if spec.filter_kind == "guided" else 1)
        )
        cost = 10 * cost + COSTS.python_call * calls / sets + COSTS.python_entry * calls * n
    if model.has_moving_breaks:
        cost += sum(COSTS.new_grid + COSTS.new_grid_step * grid.steps.sum() for grid in time_grids)
    if runs_in(model):
        per_row = steps / max(row_count, 1) * (_step_operations(model) + COSTS.normal * model.sources)
        cost += len(time_grids) * (COSTS.run_in + COSTS.operation * RUN_IN.members * RUN_IN.rows[2] * per_row)
    start = COSTS.filter_start + COSTS.twisting_start * (spec.filter_kind == "guided")
    return cost + start * len(time_grids) * in_turn / sets


def path_cost(grid: TimeGrid) -> float:
    """The counted seconds of simulating one path, which leaves any other lanes empty."""
    return likelihood_cost([grid], TRAJECTORY) * (LANES if runs_in_lanes(grid.model, TRAJECTORY) else 1)


@functools.lru_cache(8)
def _step_operations(model: Model) -> float:
    """The operations in one step of one member.

    Only the parts of the drift that change from step to step and from member to member are counted.
    """
    n, stepping = len(model.states), model.stepping
    if stepping.scheme == "exact":
        return 2 * n * (n + model.sources / 2 + layout(model).width)
    parts = (part for drift in model.drift for part in sympy.preorder_traversal(drift) if part.args)
    operations = sum(
        _operations(part)
        for part in set(parts)
        if part.has(*model.states, *model.varying) and part.has(*model.states, *model.clock)
    )
    operations += COSTS.draw * sum(
        isinstance(rule, Law) and not rule.gaussian for rule in model.next.values()
    )
    if not uses_adaptive_integrator(model):
        return STAGES[str(stepping.scheme)] * (operations + 1.5 * n)
    attempt = (
        COSTS.attempt
        + 14 * operations
        + COSTS.attempt_state * n
        + COSTS.attempt_guard * sum(map(len, guards_of(model)))
    )
    return (
        attempt * stepping.effort * 1.5**stepping.halvings / (2**stepping.halvings if model.sources else 1)
        + attempt
    )


def _operations(part: sympy.Expr) -> float:
    """The operations in one node of an expression, without those of its arguments."""
    if part.is_Add or part.is_Mul:
        return (len(part.args) - 1) / 2  # a multiply and an add are one instruction
    if part.is_Pow and part.exp.is_Integer:
        return 1 if part.exp > 0 else 10
    return (
        2
        if type(part).__name__ in ("fabs", "sign", "step", "floor", "minimum", "maximum", "either")
        else COSTS.function
    )
