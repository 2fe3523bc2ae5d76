"""A structure, M q̈ + C q̇ + K q = forces − M r ground, as the equations of an ordinary model.

Degree of freedom i has the states `qi` and `vi`, against the ground. `ai` is what an accelerometer there reads.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located
from bayesid.core.settings import Formula, StructureSettings
from bayesid.model import matrices
from bayesid.model.matrices import Sum
from bayesid.model.notation.formula import Scope, constant, parse_formula
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import Parameters

MOST_FREEDOMS = 50  # each has two states, so this is the limit on states with formulas
SETS_AT_ONCE = 256  # parameter sets in one modal analysis, which bounds its memory
KEYS = ("mass", "stiffness", "damping")


def freedoms(settings: StructureSettings) -> int:
    """The number of degrees of freedom, on which all of a structure's matrices must agree."""
    sizes: dict[int, str] = {}
    for key in KEYS:
        with located(f"model.structure.{key}"):
            found = map(matrices.size_of, matrices.terms_of(getattr(settings, key)))
            sizes |= {size: key for size in found if size is not None}
    if len(sizes) > 1:
        listed = " and ".join(f"{size} in the {key}" for size, key in sizes.items())
        raise InputError(
            f"model.structure: the degrees of freedom number {listed}; give all matrices one size"
        )
    if not 0 < (size := next(iter(sizes), 1)) <= MOST_FREEDOMS:
        raise InputError(
            f"model.structure has {size} degrees of freedom; it may have from 1 to {MOST_FREEDOMS}"
        )
    return size


def names_of(letter: str, size: int) -> list[str]:
    """Numbered names, such as q1, q2, q3."""
    return [f"{letter}{number}" for number in range(1, size + 1)]


@dataclass(frozen=True, eq=False)
class Structure:
    """A linear structure's mass, stiffness and damping matrices, as functions of the parameters."""

    size: int
    mass: Sum
    stiffness: Sum
    damping: Sum
    modes: int  # that are reported

    @classmethod
    def build(cls, settings: StructureSettings, scope: Scope, parameters: Parameters) -> "Structure":
        """Parse and check the matrices.

        At the priors' medians, the mass and the stiffness must be symmetric, and the mass positive definite.
        """
        size = freedoms(settings)
        found: dict[str, Sum] = {}
        for key in KEYS:
            with located(f"model.structure.{key}"):
                found[key] = matrix = matrices.summed(
                    getattr(settings, key), size, scope, found if key == "damping" else {}
                )
                if others := sorted(map(str, sympy.Tuple(*matrix).free_symbols - {*parameters.symbols})):
                    raise InputError(
                        f"it uses '{others[0]}', but may use only parameters; move that to forces"
                    )
                (typical,) = _numbers(matrix, size, parameters, parameters.typical[None])
                if key != "damping" and not np.allclose(
                    typical, typical.T, rtol=1e-5, atol=1e-9 * np.abs(typical).max()
                ):
                    i, j = np.unravel_index(np.abs(typical - typical.T).argmax(), typical.shape)
                    raise InputError(
                        f"it is not symmetric, as in row {i + 1} and column {j + 1}; mend it, or use forces"
                    )
                if key == "mass" and not np.linalg.eigvalsh(typical).min() > 0:
                    raise InputError("it is not positive definite; give every degree of freedom some mass")
        return cls(size, found["mass"], found["stiffness"], found["damping"], min(settings.modes, size))

    def motion(
        self, settings: StructureSettings, scope: Scope
    ) -> tuple[dict[str, sympy.Expr], dict[str, sympy.Expr]]:
        """The drift of each state, and each absolute acceleration a = M⁻¹ (forces − C v − K q), both by name."""
        n = self.size
        q, v, a = ([scope[name] for name in names_of(letter, n)] for letter in "qva")
        inverse, forces = self._inverse(), self._at_freedoms("forces", settings.forces, scope)
        with located("model.structure.ground"):
            ground = parse_formula(settings.ground or 0.0, scope)
        if sympy.Tuple(ground, *forces).has(*a):
            raise InputError("model.structure: a force cannot depend on an acceleration; add it to the mass")
        if len(influence := settings.influence or [1.0] * n) != n:
            raise InputError(
                f"model.structure.influence has {len(influence)} entries; give {n}, one for each freedom"
            )
        products = [
            (matrices.entries(matrix, n), values)
            for matrix, values in (
                (inverse, forces),
                (matrices.product(inverse, self.stiffness), [-x for x in q]),
                (matrices.product(inverse, self.damping), [-x for x in v]),
            )
        ]
        absolute = [
            sympy.Add(
                *(
                    rows[i][j] * x
                    for rows, values in products
                    for j, x in enumerate(values)
                    if rows[i][j] != 0
                )
            )
            for i in range(n)
        ]
        rates = [one - constant(share) * ground for one, share in zip(absolute, influence, strict=True)]
        return dict(zip(map(str, [*q, *v]), [*v, *rates], strict=True)), dict(
            zip(map(str, a), absolute, strict=True)
        )

    def noise(self, settings: StructureSettings, scope: Scope) -> dict[tuple[str, str], sympy.Expr]:
        """The diffusion's entries from random forces, through M⁻¹, by velocity and by noise source."""
        table = (
            settings.noise
            if isinstance(settings.noise, dict)
            else dict.fromkeys(names_of("", self.size), settings.noise)
        )
        forces, rows = self._at_freedoms("noise", table, scope), matrices.entries(self._inverse(), self.size)
        return {
            (f"v{i + 1}", f"\0force {j}"): rows[i][j] * force
            for j, force in enumerate(forces)
            for i in range(self.size)
            if force != 0 and rows[i][j] != 0
        }

    def _inverse(self) -> Sum:
        with located("model.structure.mass"):
            return matrices.inverse(self.mass, self.size)

    def _at_freedoms(self, key: str, table: Mapping[str, Formula], scope: Scope) -> list[sympy.Expr]:
        """A formula for each degree of freedom, from a table by number. Those that it lacks are zero."""
        formulas = dict.fromkeys(names_of("", self.size), sympy.S.Zero)
        for number, text in table.items():
            with located(f"model.structure.{key}.{number}"):
                if number not in formulas:
                    raise InputError(f"it is not a degree of freedom; number them from 1 to {self.size}")
                formulas[number] = parse_formula(text, scope)
        return list(formulas.values())

    @property
    def formulas(self) -> sympy.Tuple:
        """The formulas that multiply the fixed matrices."""
        return sympy.Tuple(*self.mass, *self.stiffness, *self.damping)

    @np.errstate(all="ignore")
    def modal(self, parameters: Parameters, sets: Array) -> dict[str, Array]:
        """Modal analysis: the lowest modes' undamped frequencies, in cycles, and damping ratios φᵀCφ / 2ω.

        It solves K φ = ω² M φ with φᵀMφ = 1, for each row of `sets`, which is sets × all parameters.
        """
        distinct, copies = np.unique(np.nan_to_num(sets), axis=0, return_inverse=True)
        found = np.empty((2, len(distinct), self.modes))
        for first in range(0, len(distinct), SETS_AT_ONCE):
            some = distinct[first : first + SETS_AT_ONCE]
            mass, stiffness, damping = (
                _numbers(getattr(self, key), self.size, parameters, some) for key in KEYS
            )
            masses, axes = np.linalg.eigh(mass if sympy.Tuple(*self.mass).free_symbols else mass[:1])
            whitener = axes / np.sqrt(np.abs(masses) + 1e-300)[:, None]
            squares, shapes = np.linalg.eigh(whitener.swapaxes(1, 2) @ stiffness @ whitener)
            squares = np.where(np.abs(squares) < 1e-12 * squares[:, -1:], 0.0, squares)  # it is free to move
            omegas, shapes = np.sqrt(squares[:, : self.modes]), whitener @ shapes[..., : self.modes]
            found[:, first : first + SETS_AT_ONCE] = (
                omegas / (2 * np.pi),
                (shapes * (damping @ shapes)).sum(axis=1) / (2 * omegas),
            )
        return {
            f"{name}{mode + 1}": values[copies.ravel(), mode]
            for name, values in zip(("frequency_", "damping_ratio_"), found, strict=True)
            for mode in range(self.modes)
        }


def _numbers(matrix: Sum, size: int, parameters: Parameters, sets: Array) -> Array:
    """A matrix's values at each parameter set, as sets × size × size."""
    factors = numeric(list(matrix), parameters.symbols)(sets.T)
    total = np.zeros((len(sets), size, size))
    for factor, fixed in zip(factors, matrix.values(), strict=True):
        total += np.nan_to_num(np.reshape(factor, (-1, 1, 1))) * fixed
    return total
