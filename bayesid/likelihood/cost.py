"""What a likelihood costs, counted from the equations and never timed, so that a choice by cost repeats exactly.

The unit is roughly a second of one core with 512-bit vectors. A factor of two either way does no harm.
"""

import functools
from collections.abc import Sequence

import sympy

from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.kernels.located import guards_of
from bayesid.integrate.layout import layout, uses_adaptive_integrator
from bayesid.likelihood.filters.steady import FEWEST_STATES
from bayesid.likelihood.in_lanes import runs_in_lanes
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model
from bayesid.model.notation.laws import Law

OPERATION = 2.5e-11  # in one lane
FUNCTION, NORMAL, MEMBER_ROW = 40, 12, 120  # in operations
DRAW = 8000  # in operations: from a distribution other than the normal, which takes one lane at a time
PASS = 5e-5  # to start a filter that takes one parameter set at a time
NEW_GRID, NEW_GRID_STEP = 4e-4, 3e-7  # to lay a record out again
PYTHON_CALL, PYTHON_ENTRY = 2e-5, 1e-8  # the latter for each state
TWISTING_STEP, TWISTING_TERM = 9000, 150  # in operations, since the guide fills no lanes
STAGES = {"euler": 1, "rk4": 4, "splitting": 4, "map": 1}
ATTEMPT, ATTEMPT_STATE, ATTEMPT_GUARD = 300, 120, 250  # in operations, beside the drift's own
LANES = 16  # that a step takes at once, however few are used
PRODUCTS, UNSETTLED = 40, 400  # of matrices, for one exact step; the rows before a gain has settled
SETTLING_AT_ONCE = 75  # the rows that cost as much


def likelihood_cost(
    time_grids: Sequence[TimeGrid], spec: Spec, rows: int | None = None, sets: int = 1
) -> float:
    """Of one in a full batch. `rows` limits it to the start of each record. Python code takes `sets` at once."""
    model = time_grids[0].model
    steps = sum(int(grid.steps[:rows].sum()) for grid in time_grids)
    row_count = sum(len(grid.steps[:rows]) for grid in time_grids)
    n, axes, columns = len(model.states), len(model.states) + model.sources, len(model.observations)
    step, row = _step_operations(model), float(FUNCTION + (n + columns) ** 2) * columns
    in_turn, renewals = not runs_in_lanes(model, spec), 0.0
    if model.stepping.scheme == "exact":
        renewals = sum(
            grid.changes_of_length * grid.steps[:rows].sum() / max(grid.steps.sum(), 1) for grid in time_grids
        )
        renewals = max(renewals, len(time_grids))
    if spec.is_noisy:
        step += NORMAL * model.sources * (spec.increments != "two-point")
        step, row = spec.members * step, spec.members * MEMBER_ROW * columns
    if spec.filter_kind == "guided":
        step, row = 2 * step + TWISTING_STEP + TWISTING_TERM * n * n * axes, row + 2 * TWISTING_STEP
    elif spec.filter_kind == "ekf" and renewals and in_turn:
        is_doubling = n >= FEWEST_STATES and renewals == len(time_grids)
        moving = min((SETTLING_AT_ONCE if is_doubling else UNSETTLED) * renewals / max(steps, 1), 1)
        step, row = 3 * step + moving * 4 * n**3, row * (0.3 + moving)
    elif spec.filter_kind == "ekf":
        step = (
            step * (LANES * (1 + axes // 8) if uses_adaptive_integrator(model) else 1 + axes / 2)
            + 2 * n * n * axes
        )
    elif spec.filter_kind == "ukf":
        step = (step + 2 * n * n) * max(2 * axes + 1, LANES * in_turn) + FUNCTION * n
    cost = OPERATION * (
        steps * step + row_count * row + renewals * PRODUCTS * (n + 3) ** 3 * (2 if model.sources else 1)
    )
    if model.code:
        calls = (
            steps
            * (STAGES[str(model.stepping.scheme)] + 2 * (spec.filter_kind == "ekf"))
            * (3 if spec.filter_kind == "guided" else 1)
        )
        cost = 10 * cost + PYTHON_CALL * calls / sets + PYTHON_ENTRY * calls * n
    if model.has_moving_breaks:
        cost += sum(NEW_GRID + NEW_GRID_STEP * grid.steps.sum() for grid in time_grids)
    return cost + PASS * len(time_grids) * in_turn / sets


@functools.lru_cache(8)
def _step_operations(model: Model) -> float:
    """Only what involves a state is done for each member."""
    n, stepping = len(model.states), model.stepping
    if stepping.scheme == "exact":
        return 2 * n * (n + model.sources / 2 + layout(model).width)
    parts = (part for drift in model.drift for part in sympy.preorder_traversal(drift) if part.args)
    operations = sum(
        _operations(part)
        for part in set(parts)
        if part.has(*model.states, *model.varying) and part.has(*model.states, *model.clock)
    )
    operations += DRAW * sum(isinstance(rule, Law) and not rule.gaussian for rule in model.next.values())
    if not uses_adaptive_integrator(model):
        return STAGES[str(stepping.scheme)] * (operations + 1.5 * n)
    attempt = ATTEMPT + 14 * operations + ATTEMPT_STATE * n + ATTEMPT_GUARD * sum(map(len, guards_of(model)))
    return (
        attempt * stepping.effort * 1.5**stepping.halvings / (2**stepping.halvings if model.sources else 1)
        + attempt
    )


def _operations(part: sympy.Expr) -> float:
    if part.is_Add or part.is_Mul:
        return (len(part.args) - 1) / 2  # a multiply and an add are one instruction
    if part.is_Pow and part.exp.is_Integer:
        return 1 if part.exp > 0 else 10
    return (
        2
        if type(part).__name__ in ("fabs", "sign", "step", "floor", "minimum", "maximum", "either")
        else FUNCTION
    )
