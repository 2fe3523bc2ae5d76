"""A model's formulas as lines of source, from which the kernels are put together."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from bayesid.arrays import Array
from bayesid.kernels.program import Level, Program
from bayesid.model.equations import Model
from bayesid.model.schemes import SCHEMES
from bayesid.notation.printing import to_source


class Translation(Program):
    """A program in which the model's symbols have the kernel's names."""

    def __init__(self, model: Model, nodes: int = 1) -> None:
        super().__init__()
        self.model = model
        self.parameters = self.declare("p", len(model.parameters), Level.CALL)
        self.signals = self.declare("w", nodes * len(model.signals), Level.STEP)
        self.states = self.declare("x", len(model.states), Level.MEMBER)
        self.noise = self.declare("z", model.sources, Level.MEMBER)
        self._primal_lines = 0  # those written before any slope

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

    def log_density(self) -> tuple[sympy.Expr, list[str]]:
        """That of the row in `measured`, and the lines that read it. Missing values add nothing."""
        laws = self.model.observations.values()
        values = self.declare("y", len(laws), Level.CALL)
        present = self.declare("present", len(laws), Level.CALL)
        densities = [
            self.compute(law.family.log_density(value, *map(self.translate, law.arguments)))
            for value, law in zip(values, laws, strict=True)
        ]
        where = sympy.Function("where")
        total = sympy.Add(
            *(where(flag, density, 0) for flag, density in zip(present, densities, strict=True))
        )
        return total, read(values, "measured[{}]") + read(present, "y{0} == y{0}")

    def slopes_along(
        self, inputs: Sequence[sympy.Symbol], direction: Sequence[sympy.Expr], results: Sequence[sympy.Expr]
    ) -> list[sympy.Expr]:
        """How the results change as the inputs move in `direction`, at zero noise."""
        self._primal_lines = self._primal_lines or len(self.lines)
        seeds = {symbol: seed for symbol, seed in zip(inputs, direction, strict=True) if seed != 0}
        slopes = self.differentiate(seeds, self.noise, self._primal_lines)
        return [slopes.get(result, sympy.S.Zero) for result in results]

    def constants(self) -> list[str]:
        return [*read(self.parameters, "parameters[{}]"), *self.source(Level.CALL)]

    def shared(self, offset: str = "") -> list[str]:
        return [*read(self.signals, f"signals[{offset}{{}}]"), *self.source(Level.STEP)]


def read(symbols: Iterable[sympy.Symbol], template: str) -> list[str]:
    return [f"{symbol} = {template.format(index)}" for index, symbol in enumerate(symbols)]


def write(values: Iterable[sympy.Expr], template: str) -> list[str]:
    return [template.format(index, to_source(value)) for index, value in enumerate(values)]


def assign_together(symbols: Iterable[sympy.Symbol], values: Iterable[sympy.Expr], wrap: str) -> list[str]:
    return [*write(values, f"next{{0}} = {wrap}"), *read(symbols, "next{}")]


def block(header: str, *parts: Iterable[str]) -> list[str]:
    return [header, *(f"    {line}" for part in parts for line in part)]


def function(signature: str, *parts: Iterable[str]) -> str:
    return "\n".join(block(signature, *parts, ["return 0.0"]))
