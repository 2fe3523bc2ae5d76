"""The source of a model's kernels. Nothing here knows any particular equation.

An ensemble has one row for each state, `stride` apart, of which a call covers `count` members.
Rows are padded to whole packs. There are two signatures:

    stepper(state, stride, count, parameters, signals, steps, h, noise)
    sensor(state, stride, count, parameters, signals, measured, out)

`signals` is the table of `integrate/layout.py` for a stepper, and one row for a sensor.
"""

from collections.abc import Callable, Sequence

import sympy

from bayesid.compiler import factors
from bayesid.compiler.lanes import PACK, WIDTH
from bayesid.compiler.program import Level
from bayesid.integrate.kernels import stepwise
from bayesid.integrate.kernels.translation import (
    STEPPER,
    Translation,
    assign_together,
    block,
    function,
    read,
    write,
)
from bayesid.integrate.layout import is_straight_line, layout
from bayesid.model.equations import Model
from bayesid.model.notation.printing import to_source

MAX_STEPS = 64  # in one call of `advance`

SENSOR = "def kernel(state, stride, count, parameters, signals, measured, out):"
EACH_PACK = f"for first in range(0, count, {WIDTH}):"
EACH_STEP = "for index in range(steps):"


def _load_pack(program: Translation) -> list[str]:
    return read(program.states, "load(state, {} * stride + first)")


def _gradient_width(inputs: int) -> int:
    """The lanes that hold a gradient: the inputs, rounded up to a multiple of four."""
    return -(-inputs // 4) * 4


def _gradients(
    program: Translation, inputs: Sequence[sympy.Symbol], results: Sequence[sympy.Expr]
) -> list[str]:
    """Lines that write the results' Jacobian to `jacobian`, a row at a time, with an input in each lane."""
    width = _gradient_width(len(inputs))
    seeds = program.declare("d", len(inputs), Level.DIRECTION)
    rows = map(to_source, program.derivatives_along(inputs, seeds, results))
    return [
        *(f"{seed} = unit({index}, {width})" for index, seed in enumerate(seeds)),
        *program.source(Level.MEMBER),
        *program.source(Level.DIRECTION),
        *(f"store(jacobian, {index * width}, spread({row}, {width}))" for index, row in enumerate(rows)),
    ]


def _velocities(program: Translation) -> list[sympy.Symbol]:
    """The states that are better held as h v within Euler's kernel.

    Then u + h v is a plain sum, and sums have pipes of their own. In a polynomial, the coefficients
    take up the change of unit.
    """
    model = program.model
    formulas = [*model.drift, *(strength for row in model.diffusion for strength in row)]
    is_plain = model.stepping.scheme == "euler" and not layout(model).marks and not model.bounds
    return [
        x
        for x, state in zip(program.states, model.states, strict=True)
        if is_plain and state in model.drift and all(f.is_polynomial(state) for f in formulas)
    ]


def _euler_with_held_velocities(program: Translation, true_states: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """The state after an Euler–Maruyama step, where each of `_velocities` is held as h v."""
    h, model, after = sympy.Symbol("h"), program.model, []
    drivers = [h, *(program.compute(sympy.sqrt(h)) * z for z in program.noise)]
    for held, true, drift, strengths in zip(
        program.states, true_states, model.drift, model.diffusion, strict=True
    ):
        rates = (program.translate(formula, 0, true_states) for formula in (drift, *strengths))
        change = sum(rate * driver for rate, driver in zip(rates, drivers, strict=True))
        after.append(program.compute(held + change * (held / true)))
    return after


def advance(model: Model, two_point: bool = False) -> str:
    """The source of the stepper of an ensemble.

    `noise` is steps × sources × padded count, of float32 normals or, with `two_point`, of single bits. What
    all members share is tabulated first, so that a pack can then stay in registers over all the steps.
    """
    if not is_straight_line(model):
        return stepwise.advance(model)
    program = Translation(model, stepping=True)
    velocities = _velocities(program)
    true_states = [x / sympy.Symbol("h") if x in velocities else x for x in program.states]
    after = _euler_with_held_velocities(program, true_states) if velocities else program.step()
    sizes = [program.absorb_factor(z, after) for z in program.noise] if two_point else []
    shared = program.shared_with_members(after)
    width = WIDTH if len(model.states) <= 2 else WIDTH // 2  # more states would not fit in the registers
    place = f"(index * {model.sources} + {{0}}) * packs + first // {PACK}"
    increments = (
        f"signs(signs{{0}}, noise[{place}], first % {PACK}, {width})"
        if two_point
        else f"convert(load_some(noise, ({place}) * {PACK} + first % {PACK}, {width}), float64)"
    )
    slot = f"table[index * {len(shared)} + {{}}]"
    return function(
        STEPPER,
        block("if steps == 0:", ["return 0.0"]),  # h may then be zero
        program.constants(),
        write(sizes, "signs{} = sign_table({})"),
        [f"packs = (count + {PACK - 1}) // {PACK}", f"table = scratch({MAX_STEPS * len(shared)})"],
        block(
            EACH_STEP,
            program.shared(f"index * {len(program.signals)} + "),
            write(shared, slot + " = {}") or ["pass"],
        ),
        block(
            f"for first in range(0, count, {width}):",
            read(program.states, f"load_some(state, {{}} * stride + first, {width})"),
            [f"{x} = {x} * h" for x in velocities],
            block(
                EACH_STEP,
                read(shared, slot),
                read(program.noise, increments),
                program.source(Level.MEMBER),
                assign_together(program.states, after, f"spread({{1}}, {width})"),
            ),
            write(true_states, "store(state, {} * stride + first, {})"),
        ),
    )


def advance_moments(model: Model) -> str:
    """The source of the extended Kalman filter's prediction, which steps a mean and covariance.

    `state` has `count` rows: the mean, the covariance's factors, and perhaps the covariance with an earlier
    state.
    """
    program = Translation(model, stepping=True)
    after = program.step(linear=True)
    n, sources = len(model.states), model.sources
    width, is_euler = _gradient_width(n + sources), model.stepping.scheme == "euler"
    gradients = _gradients(program, [*program.states, *program.noise], after)
    taken = "extend_gap(gap, jacobian, spare" if is_euler else "propagate(factors, jacobian, work"
    return function(
        STEPPER,
        program.constants(),
        [f"jacobian = scratch({n * width})", f"factors = scratch({n * n})"],
        [f"work = scratch({factors.room(n, 2 * n + sources)})"],
        [f"gap, spare = scratch({2 * n * n}), scratch({2 * n * n})", f"begin_gap(gap, {n})"] * is_euler,
        [f"copy(factors, 0, state, {n}, {n * n})"],
        read(program.states, "state[{}]"),
        read(program.noise, "0.0"),
        block(
            EACH_STEP,
            program.shared(f"index * {len(program.signals)} + "),
            gradients,
            assign_together(program.states, after, "{1}"),
            [f"{taken}, {n}, {sources}, {width})"],
            block(
                f"if count > {n + 1}:",
                [f"multiply(work, jacobian, state, {n + n * n}, {n}, {width})"],
                [f"copy(state, {n + n * n}, work, 0, {n * n})"],
            ),
        ),
        [f"propagate_over_gap(factors, gap, work, {n})"] * is_euler,
        write(program.states, "state[{}] = {}"),
        [f"copy(state, {n}, factors, 0, {n * n})"],
    )


def observe(model: Model) -> str:
    """The source of a sensor that writes, for each member, every observed column's centre and then its spread."""
    program = Translation(model)
    return _ensemble_sensor(program, program.gaussian_view())


def weigh(model: Model) -> str:
    """The source of a sensor that writes each member's log-density of the measured row. Missing values add nothing."""
    program = Translation(model)
    return _ensemble_sensor(program, [program.log_density()])


def _ensemble_sensor(program: Translation, results: Sequence[sympy.Expr]) -> str:
    """The source of a sensor that writes a row of `out` for each result."""
    stores = write(results, "store(out, {} * stride + first, {})")
    body = block(EACH_PACK, _load_pack(program), program.source(Level.MEMBER), stores)
    return function(SENSOR, program.constants(), program.shared(), body)


def linearise(model: Model) -> str:
    """The source of a sensor that writes, at one state, the columns' centres, spreads and centres' Jacobian."""
    program = Translation(model)
    view = program.gaussian_view()
    n, columns = len(model.states), len(model.observations)
    width = _gradient_width(n)
    gradients = _gradients(program, program.states, view[:columns])
    return function(
        SENSOR,
        program.constants(),
        program.shared(),
        [f"jacobian = scratch({columns * width})"],
        read(program.states, "state[{}]"),
        gradients,
        write(view, "out[{}] = {}"),
        [f"copy(out, {2 * columns + j * n}, jacobian, {j * width}, {n})" for j in range(columns)],
    )


GENERATORS: dict[str, Callable[[Model], str]] = {
    "advance": advance,
    "advance_two_point": lambda model: advance(model, two_point=True),
    "advance_moments": advance_moments,
    "prepare": stepwise.prepare,
    "observe": observe,
    "weigh": weigh,
    "linearise": linearise,
}
