"""A model's formulas as lines of source, from which the kernels are put together."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from bayesid.compiler.program import Level, Program
from bayesid.core.arrays import Array
from bayesid.integrate.layout import LENGTH, is_kicked, layout
from bayesid.integrate.resets import closing_resets, normal, opening_resets
from bayesid.integrate.schemes import SCHEMES
from bayesid.model.equations import Formulas, Model
from bayesid.model.maps import next_values
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import to_source

STEPPER = "def kernel(state, stride, count, parameters, signals, steps, h, noise):"
STEP = "def step_once(state, noise, parameters, signals, h):"
LINEAR_STEP = "def linear_step(state, parameters, signals, h, jacobian):"


class Translation(Program):
    """A `Program` in which a model's symbols have the kernel's names, and which can write its step and its sensors.

    The parameters are p0, p1, …; the signals w0, …; the states x0, …; the noise z0, …; and the measurements
    y0, ….
    """

    def __init__(self, model: Model, stepping: bool = False) -> None:
        """With `stepping` the signals are a step's row of the table, and otherwise those of one moment."""
        super().__init__()
        self.model, marks = model, layout(model).marks if stepping else ()
        self.parameters = self.declare("p", len(model.parameters), Level.CALL)
        self.signals = self.declare("w", layout(model).width if stepping else len(model.signals), Level.STEP)
        self.states = self.declare("x", len(model.states), Level.MEMBER)
        self.noise = self.declare("z", model.sources, Level.MEMBER)
        self.terms = self.signals[len(marks) :]
        self.names = dict(zip(model.parameters, self.parameters, strict=True))
        self.names |= zip(marks, self.signals, strict=False)
        self.names |= {normal(source): z for source, z in enumerate(self.noise)}
        self.h = self.names.get(LENGTH, sympy.Symbol("h"))
        self.measured: list[sympy.Symbol] = []  # a sensor's row, once something reads it
        self._present: list[sympy.Symbol] = []
        self._primal_lines = 0  # those written before any derivative

    def translate(
        self, expression: sympy.Expr, node: int = 0, state: Sequence[sympy.Expr] = ()
    ) -> sympy.Expr:
        """An expression in the kernel's names, with the signals at one of the scheme's nodes."""
        return self.translate_with(expression, self.terms[node * len(self.model.signals) :], state)

    def translate_with(
        self, expression: sympy.Expr, signals: Sequence[sympy.Expr], state: Sequence[sympy.Expr] = ()
    ) -> sympy.Expr:
        """An expression in the kernel's names, at these signals and, if one is given, this state."""
        model, names = self.model, dict(self.names)
        names |= zip(model.signals, signals, strict=False)
        names |= zip(model.signals.values(), signals, strict=False)
        names |= zip(model.states, state or self.states, strict=True)
        return expression.xreplace(names)

    def after_resets(self, resets: Iterable[Formulas], state: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """The state after each of the resets in turn."""
        for reset in resets:
            state = [self.compute(self.translate(value, 0, state)) for value in reset]
        return list(state)

    def forces(self, start: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """The step's noise as a constant force on each state, unless it comes as a kick."""
        drivers = [sympy.S.Zero if is_kicked(self.model) else z / sympy.sqrt(self.h) for z in self.noise]
        return [
            sympy.Add(*(self.translate(g, 0, start) * driver for g, driver in zip(row, drivers, strict=True)))
            for row in self.model.diffusion
        ]

    def step(self, linear: bool = False) -> list[sympy.Expr]:
        """The state after one step. With `linear`, it is right in the mean where the noise is zero."""
        model, scheme = self.model, SCHEMES[str(self.model.stepping.scheme)]
        start = self.after_resets(opening_resets(model, linear), self.states)
        # A scheme with several stages uses each derivative twice. Euler's is better folded into its update.
        keep = self.compute if len(scheme.nodes) > 1 else lambda expression: expression
        forces = list(map(keep, self.forces(start)))

        def derivative(node: int, state: Array) -> Array:
            point = [self.compute(value) for value in state]
            drift = (self.translate(formula, node, point) for formula in model.drift)
            return np.array([keep(f + force) for f, force in zip(drift, forces, strict=True)], object)

        after = scheme.step(np.array(start, object), derivative, self.h)
        # The states of a discrete-time map come first.
        for index, value in enumerate(next_values(model, self.noise, linear).values()):
            after[index] = self.translate(value, 0, start)
        return self.after_resets(closing_resets(model), [self.compute(value) for value in after])

    def gaussian_view(self) -> list[sympy.Expr]:
        """The Gaussian that stands for the observation laws: each column's centre, then each one's spread."""
        views = [law.centre_and_spread(value) for law, value in self._measured_laws()]
        return [self.compute(view[part]) for part in (0, 1) for view in views]

    def _measured_laws(self) -> list[tuple[Law, sympy.Symbol]]:
        """Each column's law in the kernel's names, with a symbol for its measured value."""
        laws = [law.map(self.translate) for law in self.model.observations.values()]
        self.measured = self.declare("y", len(laws), Level.CALL)
        return list(zip(laws, self.measured, strict=True))

    def log_density(self) -> sympy.Expr:
        """The log-density of the row in `measured`. Missing values add nothing."""
        densities = [self.compute(law.log_density(value)) for law, value in self._measured_laws()]
        where = sympy.Function("where")
        self._present = self.declare("present", len(densities), Level.CALL)
        return sympy.Add(*(where(flag, one, 0) for flag, one in zip(self._present, densities, strict=True)))

    def derivatives_along(
        self, inputs: Sequence[sympy.Symbol], direction: Sequence[sympy.Expr], results: Sequence[sympy.Expr]
    ) -> list[sympy.Expr]:
        """The results' directional derivatives as the inputs move in `direction`, at zero noise."""
        self._primal_lines = self._primal_lines or len(self.lines)
        seeds = {symbol: seed for symbol, seed in zip(inputs, direction, strict=True) if seed != 0}
        derivatives = self.differentiate(seeds, self.noise, self._primal_lines)
        return [derivatives.get(result, sympy.S.Zero) for result in results]

    def constants(self) -> list[str]:
        """The lines that run once in a call: they read the row and the parameters, and compute from them."""
        row = read(self.measured, "measured[{}]") + read(self._present, "y{0} == y{0}")
        return [*row, *read(self.parameters, "parameters[{}]"), *self.source(Level.CALL)]

    def shared(self, offset: str = "") -> list[str]:
        """The lines that run once in a step, for all members: they read the signals, and compute from them."""
        return [*read(self.signals, f"signals[{offset}{{}}]"), *self.source(Level.STEP)]


def read(symbols: Iterable[sympy.Symbol], template: str) -> list[str]:
    """A line `symbol = template` for each symbol, with its index in the template."""
    return [f"{symbol} = {template.format(index)}" for index, symbol in enumerate(symbols)]


def write(values: Iterable[sympy.Expr], template: str) -> list[str]:
    """A line for each value, from a template that takes its index and its source."""
    return [template.format(index, to_source(value)) for index, value in enumerate(values)]


def assign_together(symbols: Iterable[sympy.Symbol], values: Iterable[sympy.Expr], wrap: str) -> list[str]:
    """Lines for a simultaneous assignment, through temporaries. `wrap` is a template as for `write`."""
    return [*write(values, f"next{{0}} = {wrap}"), *read(symbols, "next{}")]


def block(header: str, *parts: Iterable[str]) -> list[str]:
    """The lines of a compound statement: its header, and the parts indented below it."""
    return [header, *(f"    {line}" for part in parts for line in part)]


def function(signature: str, *parts: Iterable[str], result: str = "0.0") -> str:
    """The source of a function with these parts as its body."""
    return "\n".join(block(signature, *parts, [f"return {result}"]))
