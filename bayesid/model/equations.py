"""A stochastic differential equation with its initial state and its observations.

d(state) = drift dt + diffusion dW        column ~ law(state)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy

from bayesid.errors import InputError, nearest
from bayesid.notation.laws import Law
from bayesid.settings import MeasuredInput

TIME = sympy.Symbol("t")


@dataclass(frozen=True)
class PythonDynamics:
    """A user's function that stands in for the drift, or for a whole step, of the first `states` states."""

    function: Callable[..., Any]
    takes_step: bool
    states: int
    arguments: dict[str, sympy.Expr]  # the parameters, inputs and definitions that it is given
    fingerprint: str  # changes when its code does


@dataclass(frozen=True, eq=False)
class Model:
    states: tuple[sympy.Symbol, ...]
    parameters: tuple[sympy.Symbol, ...]
    measured: dict[sympy.Symbol, MeasuredInput]
    drift: tuple[sympy.Expr, ...]
    diffusion: tuple[tuple[sympy.Expr, ...], ...]  # a row for each state, a column for each noise source
    draws: dict[sympy.Symbol, Law]  # random quantities that `initial` uses; each may use those before it
    initial: tuple[sympy.Expr, ...]
    observations: dict[str, Law]
    scheme: str
    dt: float
    python: PythonDynamics | None = None
    varying: frozenset[sympy.Symbol] = frozenset()  # parameters that differ between the lanes of a batch

    @property
    def sources(self) -> int:
        return len(self.diffusion[0])

    def state_index(self, name: str) -> int:
        names = [state.name for state in self.states]
        if name not in names:
            raise InputError(f"'{name}' is not a state; {nearest(name, names)}")
        return names.index(name)

    @property
    def deterministic(self) -> bool:
        return not self.sources and not self.draws

    @cached_property
    def additive_noise(self) -> bool:
        return not any(entry.has(*self.states) for row in self.diffusion for entry in row)

    @cached_property
    def linear_gaussian(self) -> bool:
        """Whether the Kalman filter is exact. For an augmented model this is not examined."""
        laws = self.observations.values()
        if self.python or not self.additive_noise or not all(law.family.gaussian for law in laws):
            return False
        if any(law.name != "normal" or law.truncated for law in self.draws.values()):
            return False
        means = [*self.drift, *(law.arguments[0] for law in laws)]
        slopes = (mean.diff(state) for mean in means for state in mean.free_symbols & set(self.states))
        rough = any(call.has(*self.states) for mean in means for call in mean.atoms(sympy.Function))
        spreads = (law.arguments[1] for law in laws)
        return not rough and not any(part.has(*self.states) for part in (*slopes, *spreads))

    @cached_property
    def signals(self) -> dict[sympy.Expr, sympy.Symbol]:
        """The parts of the equations that vary with time alone, each with a symbol to stand for it.

        They are tabulated before filtering, so that no kernel takes a cosine of the time.
        """
        found: list[sympy.Expr] = []
        for expression in self._formulas:
            walk = sympy.preorder_traversal(expression)
            for part in walk:
                if (part.is_Symbol or part.is_Function) and self._varies_with_time_alone(part):
                    found.append(part)
                    walk.skip()
        return {part: sympy.Symbol(f"signal {index}") for index, part in enumerate(dict.fromkeys(found))}

    @property
    def initial_formulas(self) -> list[sympy.Expr]:
        return [*self.initial, *(argument for law in self.draws.values() for argument in law.arguments)]

    @property
    def used_parameters(self) -> tuple[sympy.Symbol, ...]:
        """Those in some formula. The rest only stand in for these, in one record or another."""
        used = set().union(*(formula.free_symbols for formula in (*self._formulas, *self.initial_formulas)))
        return tuple(parameter for parameter in self.parameters if parameter in used)

    @property
    def _formulas(self) -> list[sympy.Expr]:
        formulas = [*self.drift, *(entry for row in self.diffusion for entry in row)]
        formulas += [argument for law in self.observations.values() for argument in law.arguments]
        return [*formulas, TIME, *self.python.arguments.values()] if self.python else formulas

    def _varies_with_time_alone(self, expression: sympy.Expr) -> bool:
        symbols = expression.free_symbols
        return not symbols.isdisjoint({TIME, *self.measured}) and symbols.isdisjoint(
            {*self.states, *self.varying}
        )
