"""What a likelihood costs, counted from the equations and never timed, so that a choice by cost repeats exactly.

The unit is roughly a second of one core with 512-bit vectors. A factor of two either way does no harm.
"""

import functools
from collections.abc import Sequence

import sympy

from bayesid.filters.choice import is_noisy
from bayesid.filters.course import Timeline
from bayesid.model.equations import Model
from bayesid.settings import FilterSettings

OPERATION = 2.5e-11  # in one lane
FUNCTION, NORMAL, MEMBER_ROW = 40, 12, 120  # in operations
PASS = 5e-5  # to start a filter that takes one parameter set at a time
PYTHON_CALL = 2e-5
GUIDE_STEP, GUIDE_TERM = 9000, 150  # in operations, since the guide fills no lanes
STAGES = {"euler": 1, "rk4": 4}


def likelihood_cost(
    timelines: Sequence[Timeline], settings: FilterSettings, rows: int | None = None
) -> float:
    """Of one in a full batch. `rows` limits it to the start of each record."""
    model = timelines[0].model
    steps = sum(int(line.steps[:rows].sum()) for line in timelines)
    row_count = sum(len(line.steps[:rows]) for line in timelines)
    n, axes, columns = len(model.states), len(model.states) + model.sources, len(model.observations)
    step, row = _step_operations(model), (FUNCTION + (n + columns) ** 2) * columns
    if is_noisy(settings):
        step += NORMAL * model.sources * (settings.increments != "two-point")
        step, row = int(settings.members) * step, int(settings.members) * MEMBER_ROW * columns
    if settings.kind == "guided":
        step, row = 2 * step + GUIDE_STEP + GUIDE_TERM * n * n * axes, row + 2 * GUIDE_STEP
    elif settings.kind == "ekf":
        step = step * (1 + axes / 2) + 2 * n * n * axes
    elif settings.kind == "ukf":
        step = (step + 2 * n * n) * (2 * axes + 1) + FUNCTION * n
    cost = OPERATION * (steps * step + row_count * row)
    if model.python:
        calls = (
            steps
            * (STAGES[model.scheme] + 2 * (settings.kind == "ekf"))
            * (3 if settings.kind == "guided" else 1)
        )
        cost = 10 * cost + PYTHON_CALL * calls
    return cost + PASS * len(timelines) * (is_noisy(settings) or bool(model.python))


@functools.lru_cache(8)
def _step_operations(model: Model) -> float:
    """Only what involves a state is done for each member."""
    parts = (part for drift in model.drift for part in sympy.preorder_traversal(drift) if part.args)
    operations = sum(_operations(part) for part in set(parts) if part.has(*model.states))
    return STAGES[model.scheme] * (operations + 1.5 * len(model.states))


def _operations(part: sympy.Expr) -> float:
    if part.is_Add or part.is_Mul:
        return (len(part.args) - 1) / 2  # a multiply and an add are one instruction
    if part.is_Pow and part.exp.is_Integer:
        return 1 if part.exp > 0 else 10
    return 2 if type(part).__name__ in ("fabs", "sign", "step", "minimum", "maximum") else FUNCTION
