"""A study's parameters: the known ones with their values, and the unknown ones with their priors."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from bayesid.arrays import Array
from bayesid.errors import InputError, located, nearest
from bayesid.model.priors import Prior
from bayesid.notation.laws import Law, parse_law_or_formula
from bayesid.notation.printing import numeric, value_of
from bayesid.settings import Formula


class Parameters:
    """Arrays over the unknowns keep the study's order, along their last axis."""

    def __init__(self, table: Mapping[str, Formula]) -> None:
        self.names = tuple(table)
        self.symbols = tuple(sympy.Symbol(name) for name in table)
        self.known: dict[sympy.Symbol, float] = {}
        self.priors: dict[str, Prior] = {}
        scope = dict(zip(self.names, self.symbols, strict=True))
        # Plain numbers come first, so that formulas and priors may use them wherever they stand.
        for name, text in sorted(table.items(), key=lambda item: isinstance(item[1], str)):
            with located(f"parameters.{name}"):
                meaning = parse_law_or_formula(text, scope)
                if isinstance(meaning, Law):
                    self.priors[name] = Prior(meaning.map(lambda part: sympy.Float(self._number(part))))
                else:
                    self.known[scope[name]] = self._number(meaning)
        self.unknown = tuple(self.priors)
        self.unknown_indices = np.array([self.names.index(name) for name in self.unknown], int)
        self._template = np.array([self.known.get(symbol, np.nan) for symbol in self.symbols])

    def _number(self, expression: sympy.Expr) -> float:
        if others := sorted(map(str, expression.free_symbols - self.known.keys())):
            raise InputError(
                f"'{others[0]}' is not a known number at this point; "
                "a quantity that depends on an unknown belongs in [model.define]"
            )
        if not math.isfinite(value := value_of(expression, self.known)):
            raise InputError("it has no finite value; check the formula")
        return value

    def check(self, law: Law) -> None:
        """Refuse a law that the known values already make impossible."""
        if law.censored:
            raise InputError("censored() is for observations; to bound a value, use lower= and upper=")
        decided = [argument.free_symbols <= self.known.keys() for argument in law.arguments]
        law.check(
            [value_of(a, self.known) if d else None for a, d in zip(law.arguments, decided, strict=True)]
        )

    def vector(self, unknown_values: Array) -> Array:
        """All parameters, as the kernels take them."""
        vector = self._template.copy()
        vector[self.unknown_indices] = unknown_values
        return vector

    def vector_at(self, at: Mapping[str, float]) -> Array:
        """All parameters from values by name. Each unknown needs one; a known value may be replaced."""
        vector = self._template.copy()
        for name, value in at.items():
            if name not in self.names:
                raise InputError(f"'{name}' is not a parameter; {nearest(name, self.names)}")
            if isinstance(value, str | bool | list | dict) or not math.isfinite(value):
                raise InputError(f"the value of {name} must be a finite number, not {value!r}")
            vector[self.names.index(name)] = value
        if missing := [name for name in self.unknown if name not in at]:
            wanted = " ".join(f"--at {name}=VALUE" for name in missing)
            raise InputError(f"every unknown parameter needs a value; add {wanted}")
        return vector

    @np.errstate(invalid="ignore")
    def values_and_log_priors(self, positions: Array) -> tuple[Array, Array]:
        """The unknowns' values, and the log prior density of each one's position, Jacobian included."""
        values, log_densities, log_jacobians = self._decode(positions)
        log_priors = log_densities + log_jacobians
        return values, np.where(np.isfinite(log_priors), log_priors, -math.inf)

    def values(self, positions: Array) -> Array:
        return self._decode(positions)[0]

    def by_name(self, positions: Array) -> dict[str, Array]:
        values = self.values(positions)
        return {name: np.ascontiguousarray(values[..., index]) for index, name in enumerate(self.unknown)}

    def log_jacobian(self, positions: Array) -> Array:
        return self._decode(positions)[2].sum(axis=-1)

    def positions(self, values: Array) -> Array:
        return np.array(self._encode(values.T)).T

    def draw(self, normal: Array) -> Array:
        """Values from the prior, given standard normal draws."""
        return np.stack(
            [prior.from_normal(normal[..., i]) for i, prior in enumerate(self.priors.values())], -1
        )

    def random_positions(self, random: np.random.Generator, count: int) -> Array:
        """From the prior."""
        return self.positions(self.draw(random.standard_normal((count, len(self.unknown)))))

    @cached_property
    def typical(self) -> Array:
        """All parameters, with each unknown at its prior's median."""
        return self.vector(np.array([prior.median for prior in self.priors.values()]))

    @cached_property
    def prior_shape(self) -> tuple[Array, Array]:
        """The centre and the width of each prior, as positions."""
        low, centre, high = self.positions(self.draw(np.outer([-1, 0, 1], np.ones(len(self.unknown)))))
        return centre, np.abs(high - low) / 2

    def describe(self, position: Array) -> str:
        pairs = zip(self.unknown, self.values(position), strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def _decode(self, positions: Array) -> list[Array]:
        parts = np.empty((3, *positions.T.shape))
        for prior, indices in self._alike:
            for part, found in zip(parts, prior.decode([positions.T[indices]]), strict=True):
                part[indices] = found
        return [part.T for part in parts]

    @cached_property
    def _alike(self) -> list[tuple[Prior, Array]]:
        """Unknowns that have the same prior are decoded together."""
        laws = [prior.law for prior in self.priors.values()]
        distinct = {prior.law: prior for prior in self.priors.values()}
        return [(prior, np.flatnonzero([law == own for law in laws])) for own, prior in distinct.items()]

    @cached_property
    def _encode(self) -> Callable[..., list[Any]]:
        values = [sympy.Symbol(name) for name in self.unknown]
        return numeric([self.priors[value.name].position(value) for value in values], values)
