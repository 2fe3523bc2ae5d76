"""The source of a linear model's exact step (see `compiler/exponential.py`).

Its matrices are kept in the workspace after the parameters, until a step has another length.
"""

import sympy

from bayesid.compiler import exponential
from bayesid.compiler.lanes import NARROW
from bayesid.compiler.linking import link
from bayesid.compiler.matrices import RUN
from bayesid.compiler.values import FLOAT, INT
from bayesid.integrate.kernels.translation import LINEAR_STEP, STEP, Translation, block, function
from bayesid.integrate.layout import layout
from bayesid.model.equations import Model
from bayesid.model.linear import linear_system
from bayesid.model.notation.printing import to_source


def sizes(model: Model) -> tuple[int, int, int]:
    """The numbers of states, of forcings, and of coefficients in each forcing's polynomial."""
    return len(model.states), len(layout(model).signals), layout(model).terms


def memory(model: Model, in_lanes: bool) -> int:
    """The length of the workspace after the parameters, in lanes or in numbers."""
    return exponential.workspace_size(*sizes(model), 1 if in_lanes else RUN)


def discretisation(model: Model, in_lanes: bool) -> list[str]:
    """Lines that leave in `work` the matrices for the step in `signals`."""
    program, system, (n, forcings, terms) = Translation(model), linear_system(model), sizes(model)
    assert system
    strengths, stride = sympy.Matrix(model.diffusion), n if in_lanes else -(-n // RUN) * RUN
    intensity = (strengths * strengths.T).tolist() if model.sources else []
    matrices = {
        exponential.JACOBIAN: system.state_matrix,
        exponential.LOADS: system.input_matrix,
        exponential.INTENSITY: intensity,
    }
    entries = [
        f"work[{RUN + (which * max(n, forcings) + j) * stride + i}] = "
        + to_source(program.compute(program.translate(entry)))
        for which, matrix in matrices.items()
        for i, row in enumerate(matrix)
        for j, entry in enumerate(row)
        if entry != 0
    ]
    work = FLOAT.lanes(NARROW if in_lanes else 0).pointer
    name = link(exponential.discretise, (work, INT, INT, INT, INT, FLOAT))
    return [
        f"work = offset(parameters, {len(model.parameters)})",
        *block(
            "if any_lane(work[0] == 0.0):",
            program.constants(),
            entries or ["pass"],
        ),
        *block(
            "if not any_lane(work[0] == signals[0]):",
            [
                f'call(linked("{name}"), (work, {n}, {forcings}, {terms}, {int(model.sources > 0)}, signals[0]))'
            ],
        ),
    ]


def _step(model: Model, noise: str, sources: int) -> str:
    """The line that calls `take_step`."""
    n, forcings, terms = sizes(model)
    after = f"scratch_lanes({n}, {NARROW})"
    return (
        f"take_step(state, {noise}, {after}, work, offset(signals, 1), {n}, {forcings}, {terms}, {sources})"
    )


def step(model: Model, in_lanes: bool = True) -> str:
    """The source of `step_once`. The state is lanes. So are the parameters, if `in_lanes`."""
    return function(STEP, discretisation(model, in_lanes), [_step(model, "noise", model.sources)])


def linear_step(model: Model) -> str:
    """The source of a step without noise that also writes its Jacobian [F L]."""
    n, forcings, _ = sizes(model)
    return function(
        LINEAR_STEP,
        discretisation(model, True),
        [_step(model, "state", 0), f"write_jacobian(jacobian, work, {n}, {forcings}, {model.sources})"],
    )
