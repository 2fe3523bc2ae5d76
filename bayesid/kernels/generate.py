"""The source of a model's kernels. Nothing here knows any particular equation.

An ensemble has one row for each state, `stride` apart, of which a call covers `count` members.
Rows are padded to whole packs. There are two signatures:

    stepper(state, stride, count, parameters, signals, steps, h, noise)
    sensor(state, stride, count, parameters, signals, measured, out)

`signals` is steps × nodes × signals for a stepper, and one row for a sensor.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy

from bayesid.arrays import Array
from bayesid.kernels.lanes import PACK, WIDTH
from bayesid.kernels.program import Level, Program
from bayesid.model.equations import Model
from bayesid.model.schemes import SCHEMES
from bayesid.notation.printing import to_source

MAX_STEPS = 64  # in one call of `advance`

STEPPER = "def kernel(state, stride, count, parameters, signals, steps, h, noise):"
SENSOR = "def kernel(state, stride, count, parameters, signals, measured, out):"
EACH_PACK = f"for first in range(0, count, {WIDTH}):"
EACH_STEP = "for index in range(steps):"


class _Translation(Program):
    """A program in which the model's symbols have the kernel's names."""

    def __init__(self, model: Model, nodes: int = 1) -> None:
        super().__init__()
        self.model = model
        self.parameters = self.declare("p", len(model.parameters), Level.CALL)
        self.signals = self.declare("w", nodes * len(model.signals), Level.STEP)
        self.states = self.declare("x", len(model.states), Level.MEMBER)
        self.noise = self.declare("z", model.sources, Level.MEMBER)

    def translate(
        self, expression: sympy.Expr, node: int = 0, state: Sequence[sympy.Expr] = ()
    ) -> sympy.Expr:
        model = self.model
        names = dict(zip(model.parameters, self.parameters, strict=True))
        names |= zip(model.signals, self.signals[node * len(model.signals) :], strict=False)
        names |= zip(model.states, state or self.states, strict=True)
        return expression.xreplace(names)

    def step(self) -> list[sympy.Expr]:
        """The state after one step."""
        h, scheme = sympy.Symbol("h"), SCHEMES[self.model.scheme]
        # A scheme with several stages uses each slope twice. Euler's is better folded into its update.
        keep = self.compute if len(scheme.nodes) > 1 else lambda expression: expression
        forces = [
            sympy.Add(*(self.translate(g) * z / sympy.sqrt(h) for g, z in zip(row, self.noise, strict=True)))
            for row in self.model.diffusion
        ]
        forces = list(map(keep, forces))

        def slope(node: int, state: Array) -> Array:
            point = [self.compute(value) for value in state]
            drift = (self.translate(formula, node, point) for formula in self.model.drift)
            return np.array([keep(f + force) for f, force in zip(drift, forces, strict=True)], object)

        return [self.compute(value) for value in scheme.step(np.array(self.states, object), slope, h)]

    def gaussian_view(self) -> list[sympy.Expr]:
        """Each column's centre, then each column's spread."""
        laws = self.model.observations.values()
        views = [law.family.centre_and_spread(*map(self.translate, law.arguments)) for law in laws]
        return [self.compute(view[part]) for part in (0, 1) for view in views]

    def gradients(self, inputs: Sequence[sympy.Symbol], results: Sequence[sympy.Expr]) -> list[str]:
        """Lines that write the results' Jacobian to `jacobian`, a row at a time, as lanes."""
        width = _gradient_width(len(inputs))
        seeds = self.declare("d", len(inputs), Level.MEMBER)
        gradients = self.differentiate(dict(zip(inputs, seeds, strict=True)), at_zero=self.noise)
        rows = [to_source(gradients.get(result, sympy.S.Zero)) for result in results]
        return [
            *(f"{seed} = unit({index}, {width})" for index, seed in enumerate(seeds)),
            *self.source(Level.MEMBER),
            *(f"store(jacobian, {index * width}, spread({row}, {width}))" for index, row in enumerate(rows)),
        ]

    def constants(self) -> list[str]:
        return [*_read(self.parameters, "parameters[{}]"), *self.source(Level.CALL)]

    def shared(self, offset: str = "") -> list[str]:
        return [*_read(self.signals, f"signals[{offset}{{}}]"), *self.source(Level.STEP)]

    def load_pack(self) -> list[str]:
        return _read(self.states, "load(state, {} * stride + first)")


def _gradient_width(inputs: int) -> int:
    return -(-inputs // 4) * 4


def _read(symbols: Iterable[sympy.Symbol], template: str) -> list[str]:
    return [f"{symbol} = {template.format(index)}" for index, symbol in enumerate(symbols)]


def _write(values: Iterable[sympy.Expr], template: str) -> list[str]:
    return [template.format(index, to_source(value)) for index, value in enumerate(values)]


def _assign_together(symbols: Iterable[sympy.Symbol], values: Iterable[sympy.Expr], wrap: str) -> list[str]:
    return [*_write(values, f"next{{0}} = {wrap}"), *_read(symbols, "next{}")]


def _block(header: str, *parts: Iterable[str]) -> list[str]:
    return [header, *(f"    {line}" for part in parts for line in part)]


def _function(signature: str, *parts: Iterable[str]) -> str:
    return "\n".join(_block(signature, *parts, ["return 0.0"]))


def advance(model: Model, two_point: bool = False) -> str:
    """Step an ensemble. `noise` is steps × sources × padded count, of float32 normals or of single bits."""
    program = _Translation(model, len(SCHEMES[model.scheme].nodes))
    program.signs = set(program.noise) if two_point else set()
    after = program.step()
    shared = program.shared_with_members(after)
    place = f"(index * {model.sources} + {{}}) * packs + first // {PACK}"
    increments = (
        f"where(bits(noise[{place}], first % {PACK}), 1.0, -1.0)"
        if two_point
        else f"convert(load(noise, ({place}) * {PACK} + first % {PACK}), float64)"
    )
    slot = f"table[index * {len(shared)} + {{}}]"
    return _function(
        STEPPER,
        program.constants(),
        [f"packs = (count + {PACK - 1}) // {PACK}", f"table = scratch({MAX_STEPS * len(shared)})"],
        _block(
            EACH_STEP,
            program.shared(f"index * {len(program.signals)} + "),
            _write(shared, slot + " = {}") or ["pass"],
        ),
        _block(
            EACH_PACK,
            program.load_pack(),
            _block(
                EACH_STEP,
                _read(shared, slot),
                _read(program.noise, increments),
                program.source(Level.MEMBER),
                _assign_together(program.states, after, f"spread({{1}}, {WIDTH})"),
            ),
            _write(program.states, "store(state, {} * stride + first, {})"),
        ),
    )


def advance_moments(model: Model) -> str:
    """Step a mean and covariance. `state` has `count` rows: the mean, the covariance, and perhaps the
    covariance with an earlier state."""
    program = _Translation(model, len(SCHEMES[model.scheme].nodes))
    after = program.step()
    n, sources = len(model.states), model.sources
    width = _gradient_width(n + sources)
    gradients = program.gradients([*program.states, *program.noise], after)
    return _function(
        STEPPER,
        program.constants(),
        [f"jacobian = scratch({n * width})", f"covariance = scratch({n * n})", f"work = scratch({n * n})"],
        [f"copy(covariance, 0, state, {n}, {n * n})"],
        _read(program.states, "state[{}]"),
        _read(program.noise, "0.0"),
        _block(
            EACH_STEP,
            program.shared(f"index * {len(program.signals)} + "),
            gradients,
            _assign_together(program.states, after, "{1}"),
            [f"propagate(covariance, jacobian, work, {n}, {sources}, {width})"],
            _block(
                f"if count > {n + 1}:",
                [f"multiply(work, jacobian, state, {n + n * n}, {n}, {width})"],
                [f"copy(state, {n + n * n}, work, 0, {n * n})"],
            ),
        ),
        _write(program.states, "state[{}] = {}"),
        [f"copy(state, {n}, covariance, 0, {n * n})"],
    )


def observe(model: Model) -> str:
    """For each member, the centre of every observed column and then the spread of every column."""
    program = _Translation(model)
    return _ensemble_sensor(program, program.gaussian_view(), [])


def weigh(model: Model) -> str:
    """For each member, the log-density of the measured row. Missing values add nothing."""
    program = _Translation(model)
    values = program.declare("y", len(model.observations), Level.CALL)
    present = program.declare("present", len(values), Level.CALL)
    densities = [
        program.compute(law.family.log_density(value, *map(program.translate, law.arguments)))
        for value, law in zip(values, model.observations.values(), strict=True)
    ]
    where = sympy.Function("where")
    total = sympy.Add(*(where(flag, density, 0) for flag, density in zip(present, densities, strict=True)))
    return _ensemble_sensor(program, [total], _read(values, "measured[{}]") + _read(present, "y{0} == y{0}"))


def _ensemble_sensor(program: _Translation, results: Sequence[sympy.Expr], preamble: list[str]) -> str:
    stores = _write(results, "store(out, {} * stride + first, {})")
    body = _block(EACH_PACK, program.load_pack(), program.source(Level.MEMBER), stores)
    return _function(SENSOR, preamble, program.constants(), program.shared(), body)


def linearise(model: Model) -> str:
    """At one state: each column's centre, each column's spread, and the centres' Jacobian."""
    program = _Translation(model)
    view = program.gaussian_view()
    n, columns = len(model.states), len(model.observations)
    width = _gradient_width(n)
    gradients = program.gradients(program.states, view[:columns])
    return _function(
        SENSOR,
        program.constants(),
        program.shared(),
        [f"jacobian = scratch({columns * width})"],
        _read(program.states, "state[{}]"),
        gradients,
        _write(view, "out[{}] = {}"),
        [f"copy(out, {2 * columns + j * n}, jacobian, {j * width}, {n})" for j in range(columns)],
    )


GENERATORS: dict[str, Callable[[Model], str]] = {
    "advance": advance,
    "advance_two_point": lambda model: advance(model, two_point=True),
    "advance_moments": advance_moments,
    "observe": observe,
    "weigh": weigh,
    "linearise": linearise,
}
