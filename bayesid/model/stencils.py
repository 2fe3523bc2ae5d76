"""A model of many states, in which each formula is a stencil: one expression that holds in many cells.

Nothing in it grows with the states but tables of numbers, so it compiles to loops, whatever its size.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.model.equations import Change, Formulas, Model
from bayesid.model.indices import Field
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import Parameters, position_symbols


@dataclass(frozen=True, eq=False)
class Stencil:
    """A formula or a law, with the cells in which it holds. Each array has an entry for each of those."""

    meaning: sympy.Expr | Law
    targets: Array  # the state that it is for, or the column
    reads: dict[sympy.Symbol, Array]  # the state that each of these symbols stands for
    places: dict[sympy.Symbol, Array]  # the value of each index
    # The Wiener process that a diffusion multiplies.
    sources: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def formulas(self) -> Formulas:
        return self.meaning.arguments if isinstance(self.meaning, Law) else (self.meaning,)

    def map(self, change: Change, reads: Mapping[sympy.Symbol, int]) -> "Stencil":
        """With `change` applied, after which it may use further symbols that each stand for one state."""
        meaning = self.meaning.map(change) if isinstance(self.meaning, Law) else change(self.meaning)
        used = sympy.Tuple(*(changed := replace(self, meaning=meaning)).formulas).free_symbols
        further = {
            symbol: np.full(len(self.targets), state) for symbol, state in reads.items() if symbol in used
        }
        return replace(changed, reads=self.reads | further)

    def numeric(self, formulas: Sequence[sympy.Expr], model: Model) -> Callable[..., list[Any]]:
        """Some formulas in its symbols, as a NumPy function of (states, parameters, signals), at any chosen cells.

        The states are along the first axis of their array, and so are the cells in each result.
        """
        groups = self.reads, self.places, model.parameters, model.signals.values()
        function = numeric([formula.xreplace(model.signals) for formula in formulas], *map(list, groups))

        def evaluate(states: Array, parameters: Array, signals: Any, cells: Any = slice(None)) -> list[Any]:
            shape = (len(self.targets[cells]), *states.shape[1:])
            places = [own[cells].reshape(-1, *[1] * (states.ndim - 1)) for own in self.places.values()]
            found = function([states[own[cells]] for own in self.reads.values()], places, parameters, signals)
            return [np.broadcast_to(one, shape) for one in found]

        return evaluate

    def is_affine(self, formula: sympy.Expr, clock: Sequence[sympy.Symbol]) -> bool:
        """Whether a formula is affine in the states, with slopes that do not change in time."""
        if any(call.has(*self.reads) for call in formula.atoms(sympy.Function)):
            return False
        return not any(formula.diff(symbol).has(*self.reads, *clock) for symbol in self.reads)


@dataclass(frozen=True, eq=False)
class StencilModel(Model):
    """A `Model` whose equations are stencils.

    The fields that it inherits only list its formulas, from which the time grid takes its signals and breaks. So its
    `states` are the symbols that differ between cells, and the states themselves are the cells of `state_fields`.
    """

    state_fields: tuple[Field, ...] = ()
    rates: tuple[Stencil, ...] = ()
    noises: tuple[Stencil, ...] = ()
    starts: tuple[Stencil, ...] = ()
    sensors: tuple[Stencil, ...] = ()  # their targets count the `columns`
    columns: tuple[str, ...] = ()
    positions: Array = field(default_factory=lambda: np.empty((0, 0)))  # states × axes; NaN where it has none
    periods: tuple[float, ...] = ()  # of each axis; zero unless it is a ring
    followed: Parameters | None = None  # unknowns whose positions are the last states, as `track` has them
    has_kalman_filter: bool = False  # it is linear and Gaussian, and its covariance is small enough to hold

    is_large = True

    def with_stencils(self, **parts: Any) -> "StencilModel":
        """The model with some of its fields replaced, and its lists of formulas renewed."""
        new = replace(self, **parts)
        stencils = *new.rates, *new.noises, *new.starts, *new.sensors
        laws = {int(column): one.meaning for one in new.sensors for column in one.targets}
        random = [one.meaning for one in new.starts if isinstance(one.meaning, Law)]
        random += [prior.law for prior in new.followed.priors.values()] if new.followed else []
        symbols = [symbol for one in stencils for symbol in (*one.reads, *one.places)]
        return replace(
            new,
            states=tuple(
                dict.fromkeys([*symbols, *(position_symbols(new.followed) if new.followed else ())])
            ),
            drift=tuple(one.meaning for one in new.rates),
            diffusion=(tuple(one.meaning for one in new.noises),),
            draws={sympy.Symbol(f"initial {number}"): law for number, law in enumerate(random)},
            initial=tuple(one.meaning for one in new.starts if not isinstance(one.meaning, Law)),
            observations={name: laws[column] for column, name in enumerate(new.columns)},
        )

    @cached_property
    def state_names(self) -> list[str]:
        return [name for own in self.state_fields for name in own.names]

    @property
    def size(self) -> int:
        return len(self.positions)

    @property
    def own_size(self) -> int:
        """The number of its own states, which come before any unknowns that are followed."""
        return self.size - len(self.followed.unknown if self.followed else ())

    @property
    def sources(self) -> int:
        return max((int(np.max(one.sources)) + 1 for one in self.noises), default=0)

    @property
    def formulas(self) -> list[sympy.Expr]:
        return [*self.dynamics, *(formula for one in self.sensors for formula in one.formulas)]

    @cached_property
    def is_affine(self) -> bool:
        """Whether the drift is formulas with one Jacobian for all states and times."""
        return not self.code and all(one.is_affine(one.formulas[0], self.clock) for one in self.rates)

    @cached_property
    def linear_gaussian(self) -> bool:
        return (
            self.is_affine
            and not self.followed
            and not any(one.formulas[0].has(*one.reads, *self.clock) for one in self.noises)
            and all(law.name == "normal" and not law.truncated for law in self.draws.values())
            and all(one.is_affine(one.formulas[0], self.clock) for one in self.sensors)
            and not any(one.formulas[1].has(*one.reads) for one in self.sensors)
        )
