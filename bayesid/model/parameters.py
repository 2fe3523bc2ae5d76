"""A study's parameters: the known ones with their values, and the unknown ones with their priors."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import Formula, UnknownSettings
from bayesid.model.notation.formula import Scope
from bayesid.model.notation.laws import Law, parse_law_or_formula
from bayesid.model.notation.printing import numeric, value_of
from bayesid.model.priors import Prior, TermPrior

RARE_TERM = 0.2  # a share of the draws, below which a term's own moments are mostly chance


class Parameters:
    """The [parameters] table: known values, priors, and the maps between values and positions.

    A *position* is an unknown on the unbounded scale that samplers use (see `priors.py`). Arrays over the unknowns
    keep the study's order, along their last axis. A *vector* has all parameters, in the order of `names`.

    The `unknown` ones are those that all records share. Those of which each record has its `own`, the random effects,
    stand apart. The `optional` ones have spike-and-slab priors, and `terms` has their places among the unknowns.
    """

    def __init__(self, table: Mapping[str, Formula | UnknownSettings], implied: Collection[str] = ()) -> None:
        """The `implied` unknowns come with some notation. Where values are asked for, their medians will do."""
        self.names, self._implied = tuple(table), implied
        self.symbols = tuple(sympy.Symbol(name) for name in table)
        self.known: dict[sympy.Symbol, float] = {}
        scope, laws = dict(zip(self.names, self.symbols, strict=True)), {}
        # Plain numbers come first, so that formulas and priors may use them wherever they stand.
        for name, entry in sorted(table.items(), key=lambda item: not isinstance(item[1], float | int)):
            with located(f"parameters.{name}"):
                if isinstance(meaning := _meaning(entry, scope), Law):
                    laws[name] = meaning
                else:
                    self.known[scope[name]] = self._number(meaning)
        kinds = {name: entry for name, entry in table.items() if isinstance(entry, UnknownSettings)}
        self.optional = tuple(name for name, entry in kinds.items() if entry.optional)
        own = [name for name, entry in kinds.items() if entry.each]
        self.parents_first = self._priors(
            {name: law.map(self._with_numbers) for name, law in laws.items()}, own
        )
        self.own = {name: self.parents_first[name] for name in own}
        self._template = np.array([self.known.get(symbol, np.nan) for symbol in self.symbols])
        self._take({name: self.parents_first[name] for name in laws if name not in own})

    def _take(self, priors: dict[str, Prior]) -> None:
        """Make these priors' parameters the unknowns."""
        self.priors, self.unknown = priors, tuple(priors)
        self.unknown_indices = np.array([self.names.index(name) for name in priors], int)
        self.terms = np.array([self.unknown.index(name) for name in self.optional], int)

    def _priors(self, laws: dict[str, Law], own: list[str]) -> dict[str, Prior]:
        """A prior for each law, in an order in which each follows those that it depends on."""
        uses = {
            name: sorted({x.name for part in law.arguments for x in part.free_symbols})
            for name, law in laws.items()
        }
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1]
            raise InputError(
                f"parameters.{cycle[0]}: its prior depends on itself ({' → '.join(cycle)})"
            ) from None
        priors: dict[str, Prior] = {}
        sample: dict[str, Array] = {}
        for name in order:
            with located(f"parameters.{name}"):
                for parent in uses[name]:
                    if parent in self.optional:
                        raise InputError(
                            f"a prior cannot depend on {parent}, which is optional; rank two runs instead"
                        )
                    if parent in own and name not in own:
                        raise InputError(
                            f'it depends on {parent}, of which each record has its own; write {{ each = "…" }}'
                        )
                priors[name] = (TermPrior if name in self.optional else Prior)(laws[name], sample)
            if any(name in parents for parents in uses.values()):
                sample[name] = priors[name].sample(name)
        return priors

    def _with_numbers(self, formula: sympy.Expr) -> sympy.Expr:
        """The formula, with numbers in place of the known parameters."""
        if formula.free_symbols <= self.known.keys():
            return sympy.Float(self._number(formula))
        return formula.xreplace({symbol: sympy.Float(value) for symbol, value in self.known.items()})

    @cached_property
    def alone(self) -> "Parameters":
        """The parameters as one record sees them: its own unknowns are unknowns too, after the shared ones."""
        if not self.own:
            return self
        alone = Parameters.__new__(Parameters)
        kept = "names", "symbols", "known", "optional", "parents_first", "_template", "_implied"
        vars(alone).update({key: vars(self)[key] for key in kept}, own={})
        alone._take(self.priors | self.own)
        return alone

    def _number(self, expression: sympy.Expr) -> float:
        """The value of a formula that may use only known parameters, and must be finite."""
        if others := sorted(map(str, expression.free_symbols - self.known.keys())):
            raise InputError(
                f"'{others[0]}' is not a known number at this point; "
                "a quantity that depends on an unknown belongs in [model.define] or [derived]"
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
        """All parameters in one array, as the kernels take them, from the unknowns' values. Sets are rows."""
        is_one = np.ndim(unknown_values) < 2
        vector = self._template.copy() if is_one else np.tile(self._template, (len(unknown_values), 1))
        vector[..., self.unknown_indices] = unknown_values
        return vector

    def vector_at(self, at: Mapping[str, float]) -> Array:
        """All parameters from values by name. Each shared unknown needs one; a known value may be replaced.

        A record's own unknowns are NaN unless they are given.
        """
        medians = {
            name: self.priors[name].central_quantiles[1] for name in self._implied if name in self.priors
        }
        vector, at = self._template.copy(), {**medians, **at}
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
    def values_and_log_priors(self, positions: Array, covering: bool = False) -> tuple[Array, Array]:
        """The unknowns' values, and the log prior density of each one's position, Jacobian included.

        With `covering`, an optional term has the continuous density that the search takes for it (see `TermPrior`).
        """
        values, log_densities, log_jacobians = self._decode(positions)
        for prior, indices in self._alike:
            if not prior.is_plain:
                given = {name: values[..., self.unknown.index(name), None] for name in prior.parents}
                density = (
                    prior.log_probability
                    if isinstance(prior, TermPrior) and not covering
                    else prior.log_density
                )
                log_densities[..., indices] = density(values[..., indices], given)
        log_priors = log_densities + log_jacobians
        return values, np.where(np.isfinite(log_priors), log_priors, -math.inf)

    def values(self, positions: Array) -> Array:
        """The unknowns' values at these positions."""
        return self._decode(positions)[0]

    def by_name(self, positions: Array) -> dict[str, Array]:
        """The unknowns' values at these positions, with an array for each name."""
        values = self.values(positions)
        return {name: np.ascontiguousarray(values[..., index]) for index, name in enumerate(self.unknown)}

    def log_jacobian(self, positions: Array) -> Array:
        """log |det ∂values / ∂positions| at each point."""
        return self._decode(positions)[2].sum(axis=-1)

    def positions(self, values: Array) -> Array:
        """The inverse of `values`."""
        return np.array(self._encode(values.T)).T

    def draw(self, normal: Array, covering: bool = True) -> Array:
        """Values from the prior, given standard normal draws. Unless `covering`, optional terms may be zero."""
        return self._drawn(self.unknown, normal, {}, covering)

    def draw_own(self, values: Array, normal: Array) -> Array:
        """Draw a record's own unknowns from their prior, given the shared ones' `values` and standard normals.

        The leading axes of the two are broadcast.
        """
        return self._drawn(
            tuple(self.own), normal, dict(zip(self.unknown, np.moveaxis(values, -1, 0), strict=True))
        )

    def _drawn(
        self, names: tuple[str, ...], normal: Array, given: dict[str, Array], covering: bool = True
    ) -> Array:
        """Ancestral sampling of `names`, parents first, given the values of any others."""
        for name, prior in self.parents_first.items():
            if name in names:
                how = (
                    prior.from_true_prior
                    if isinstance(prior, TermPrior) and not covering
                    else prior.from_normal
                )
                given[name] = how(normal[..., names.index(name)], given)
        return np.stack(np.broadcast_arrays(*(given[name] for name in names)), -1) if names else normal

    def slab(self, term: int) -> Prior:
        """The prior that one of `optional` has where it is in."""
        prior = self.priors[self.optional[term]]
        assert isinstance(prior, TermPrior)
        return prior.typical_slab

    @cached_property
    def signs(self) -> Array:
        """For each position, the sign that it must have, or else zero. Only an optional term's can have one."""
        return np.array([prior.sign if isinstance(prior, TermPrior) else 0 for prior in self.priors.values()])

    def rare_terms(self, values: Array) -> Array:
        """For each unknown, whether it is a term that few of these draws have."""
        is_rare = np.zeros(len(self.unknown), bool)
        is_rare[self.terms] = (values.reshape(-1, len(is_rare))[:, self.terms] != 0).mean(axis=0) < RARE_TERM
        return is_rare

    def without_rare_terms(self, values: Array) -> Array:
        """The draws with each rare term set to zero, since its ESS is not worth judging."""
        return np.where(self.rare_terms(values), 0.0, values)

    def random_positions(self, random: np.random.Generator, count: int) -> Array:
        """Positions drawn from the prior, as count × unknowns. Optional terms come from their continuous cover."""
        return self.positions(self.draw(random.standard_normal((count, len(self.unknown)))))

    @cached_property
    def typical(self) -> Array:
        """All parameters, with each unknown at its prior's median."""
        return self.alone.vector(
            np.array([prior.central_quantiles[1] for prior in self.alone.priors.values()])
        )

    @cached_property
    def centres_and_widths(self) -> tuple[Array, Array]:
        """The centre and the width of each prior, as positions."""
        low, centre, high = self.positions(
            np.transpose([prior.central_quantiles for prior in self.priors.values()])
        )
        return centre, np.abs(high - low) / 2

    def describe(self, position: Array) -> str:
        """The values at one position, as text for a message."""
        pairs = zip(self.unknown, self.values(position), strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def _decode(self, positions: Array) -> list[Array]:
        """The values, the log densities of plain priors, and the log Jacobians, each shaped as `positions`."""
        parts = np.empty((3, *positions.T.shape))
        for prior, indices in self._alike:
            for part, found in zip(parts, prior.decode([positions.T[indices]]), strict=True):
                part[indices] = found
        return [part.T for part in parts]

    @cached_property
    def _alike(self) -> list[tuple[Prior, Array]]:
        """Each distinct prior, with the indices of the unknowns that have it, which are decoded together."""
        laws = [(type(prior), prior.law) for prior in self.priors.values()]
        distinct = dict(zip(laws, self.priors.values(), strict=True))
        return [(prior, np.flatnonzero([law == own for law in laws])) for own, prior in distinct.items()]

    @cached_property
    def _encode(self) -> Callable[..., list[Any]]:
        """The NumPy function from the unknowns' values to their positions."""
        values = [sympy.Symbol(name) for name in self.unknown]
        return numeric([self.priors[value.name].position(value) for value in values], values)


def _meaning(entry: Formula | UnknownSettings, scope: Scope) -> Law | sympy.Expr:
    """One entry of [parameters], parsed: a law for an unknown, or a formula for a known value."""
    if not isinstance(entry, UnknownSettings):
        return parse_law_or_formula(entry, scope)
    if bool(entry.each) == bool(entry.optional):
        raise InputError(
            "give one of each and optional; for a term that all records have or lack, multiply one of each kind"
        )
    if not isinstance(law := parse_law_or_formula(entry.each or entry.optional or "", scope), Law):
        raise InputError(
            f'{"each" if entry.each else "optional"} takes a distribution, such as "normal(0, 1)"'
        )
    return law


def position_symbols(parameters: Parameters) -> list[sympy.Symbol]:
    """A symbol for each unknown's position, where a filter follows that as a state."""
    return [sympy.Symbol(f"position {name}") for name in parameters.unknown]
