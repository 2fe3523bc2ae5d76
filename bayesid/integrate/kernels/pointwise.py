"""The source of a model's functions of one state, for filters that hold a parameter set in each lane.

Every argument but `signals`, `measured` and `h` points to lanes. The functions are inlined into the filter's
loops, and LLVM lifts out of those whatever depends on the parameters alone.
"""

from collections.abc import Sequence

import sympy

from bayesid.compiler.program import Level
from bayesid.integrate.kernels import exact, located
from bayesid.integrate.kernels.translation import LINEAR_STEP, STEP, Translation, block, function, read, write
from bayesid.integrate.layout import is_straight_line
from bayesid.model.equations import Model
from bayesid.model.notation.printing import to_source

MOST_UNROLLED = 5  # inputs; written out for each, derivatives that are zero cost nothing, but the code grows


def memory(model: Model) -> int:
    """The lanes after the parameters that a step keeps for the next. They must begin as zeros."""
    if is_straight_line(model):
        return 0
    return exact.memory(model, in_lanes=True) if model.stepping.scheme == "exact" else located.memory(model)


def step(model: Model) -> str:
    """The source of `step_once`, which moves `state` on by one step under the standard normals in `noise`."""
    if not is_straight_line(model):
        return exact.step(model) if model.stepping.scheme == "exact" else located.step(model)
    program = Translation(model, stepping=True)
    after = program.step()
    return function(STEP, read(program.noise, "noise[{}]"), _body(program), write(after, "state[{}] = {}"))


def linear_step(model: Model) -> str:
    """The source of a step without noise that also writes its Jacobian [F B] in the state and in the noise."""
    if model.stepping.scheme == "exact":
        return exact.linear_step(model)
    program = Translation(model, stepping=True)
    after = program.step(linear=True)
    jacobian = _jacobian(program, [*program.states, *program.noise], after)
    return function(
        LINEAR_STEP, read(program.noise, "0.0"), _body(program), jacobian, write(after, "state[{}] = {}")
    )


def observe(model: Model) -> str:
    """The source of a function that writes each observed column's centre, and then each column's spread."""
    program = Translation(model)
    results = write(program.gaussian_view(), "out[{}] = {}")
    return function("def observe(state, parameters, signals, measured, out):", _body(program), results)


def linear_observe(model: Model) -> str:
    """Like `observe`, and it also writes the centres' Jacobian H in the state."""
    program = Translation(model)
    results = program.gaussian_view()
    jacobian = _jacobian(program, program.states, results[: len(model.observations)])
    signature = "def linear_observe(state, parameters, signals, measured, out, jacobian):"
    return function(signature, _body(program), jacobian, write(results, "out[{}] = {}"))


def log_density(model: Model) -> str:
    """The source of a function that writes the log-density of the measured row."""
    program = Translation(model)
    total = program.log_density()
    signature = "def log_density(state, parameters, signals, measured, out):"
    return function(signature, _body(program), [f"out[0] = {to_source(total)}"])


def _body(program: Translation) -> list[str]:
    """The lines that read a function's arguments and compute all its values, but for derivatives."""
    states = read(program.states, "state[{}]")
    return [*program.constants(), *program.shared(), *states, *program.source(Level.MEMBER)]


def _jacobian(
    program: Translation, inputs: Sequence[sympy.Symbol], results: Sequence[sympy.Expr]
) -> list[str]:
    """Lines that write the results' Jacobian by rows, from one forward-mode pass for each input."""
    place = f"jacobian[{{}} * {len(inputs)} + AXIS] = {{}}"
    if len(inputs) > MOST_UNROLLED:
        seeds = program.declare("d", len(inputs), Level.DIRECTION)
        column = write(program.derivatives_along(inputs, seeds, results), place.replace("AXIS", "axis"))
        direction = read(seeds, "1.0 if axis == {} else 0.0")
        return block(f"for axis in range({len(inputs)}):", direction, program.source(Level.DIRECTION), column)
    return [
        line
        for axis, direction in enumerate(sympy.eye(len(inputs)).tolist())
        for line in write(
            program.derivatives_along(inputs, direction, results), place.replace("AXIS", str(axis))
        )
    ]
