"""A structure's matrices, each as a sum of fixed matrices times formulas in the parameters."""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import Formula, Matrix, MatrixTerm
from bayesid.model.notation.formula import Scope, constant, parse_formula

Sum = dict[sympy.Expr, Array]  # each formula's fixed matrix

FORMS = ("matrix", "diagonal", "chain", "file", "of")
MOST_COUPLED = 4  # degrees of freedom whose mass is inverted as formulas
ROUNDING = 1e-14  # of a matrix's largest entry, on a scale where its diagonal is one


def terms_of(matrix: Matrix) -> list[MatrixTerm]:
    """Any way of writing a matrix in a study, as a list of terms. One without a form is a multiple of the identity."""
    if isinstance(matrix, MatrixTerm):
        return [matrix]
    if not isinstance(matrix, list):
        return [MatrixTerm(times=matrix)]
    if matrix and isinstance(matrix[0], MatrixTerm):
        return [term for term in matrix if isinstance(term, MatrixTerm)]
    return [MatrixTerm().but(**{"matrix" if matrix and isinstance(matrix[0], list) else "diagonal": matrix})]


def size_of(term: MatrixTerm) -> int | None:
    """The number of rows that a term's entries give, or None if it fits any size."""
    if sum(getattr(term, form) is not None for form in FORMS) > 1:
        raise InputError(f"a term takes one of {', '.join(FORMS)}; for a sum, write a list of terms")
    if term.matrix is not None:
        if any(len(row) != len(term.matrix) for row in term.matrix) or term.repeat > 1:
            raise InputError("a matrix needs as many entries in each row as it has rows, and takes no repeat")
        return len(term.matrix)
    entries = term.diagonal if term.chain is None else term.chain
    return None if entries is None else len(entries) * term.repeat


def summed(matrix: Matrix, size: int, scope: Scope, others: Mapping[str, Sum]) -> Sum:
    """A study's matrix as a `Sum`. `others` has the matrices that a term may be a multiple `of`, as in Rayleigh
    damping.
    """
    parts: list[tuple[sympy.Expr, Array]] = []
    for term in terms_of(matrix):
        if term.of and term.of not in others:
            raise InputError('only the damping can be made of the others; remove of = "…"')
        times = parse_formula(term.times, scope)
        own = others[term.of].items() if term.of else _patterns(term, size, scope)
        parts += [(times * formula, fixed) for formula, fixed in own]
    return gathered(parts)


def _patterns(term: MatrixTerm, size: int, scope: Scope) -> Iterable[tuple[sympy.Expr, Array]]:
    """Each formula among a term's entries, with the fixed matrix that it multiplies.

    A chain's first spring goes to the ground, and each later one to the degree of freedom before.
    """
    if size_of(term) is None:
        return [(sympy.S.One, np.eye(size))]
    entries: list[tuple[int, int, int, Formula]] = [
        (i, j, 1, text) for i, row in enumerate(term.matrix or ()) for j, text in enumerate(row) if text != 0
    ]
    for i, text in enumerate(text for text in term.diagonal or term.chain or () for _ in range(term.repeat)):
        entries.append((i, i, 1, text))
        if term.chain and i:
            entries += [(i - 1, i - 1, 1, text), (i - 1, i, -1, text), (i, i - 1, -1, text)]
    patterns: Sum = {}
    for i, j, sign, text in entries:
        parts = (
            parse_formula(text, scope).as_coefficients_dict()
            if isinstance(text, str)
            else {sympy.S.One: text}
        )
        for formula, number in parts.items():
            patterns.setdefault(formula, np.zeros((size, size)))[i, j] += sign * float(number)
    return patterns.items()


def gathered(parts: Iterable[tuple[sympy.Expr, Array]]) -> Sum:
    """Add up pairs of a formula and a fixed matrix. Numerical factors go into the matrices, and zeros are dropped."""
    total: Sum = {}
    for product, fixed in parts:
        number, formula = sympy.S(product).as_coeff_Mul()
        total[formula] = total.get(formula, 0.0) + float(number) * fixed
    return {formula: fixed for formula, fixed in total.items() if fixed.any()}


def product(left: Sum, right: Sum) -> Sum:
    """The matrix product of two sums."""
    return gathered((f * g, a @ b) for f, a in left.items() for g, b in right.items())


def entries(matrix: Sum, size: int) -> list[list[sympy.Expr]]:
    """A sum as an ordinary matrix of formulas, row by row."""
    terms: list[list[list[sympy.Expr]]] = [[[] for _ in range(size)] for _ in range(size)]
    for formula, fixed in matrix.items():
        for i, j in np.argwhere(fixed):
            terms[i][j].append(constant(fixed[i, j]) * formula)
    return [[sympy.Add(*entry) for entry in row] for row in terms]


def inverse(mass: Sum, size: int) -> Sum:
    """The symbolic inverse of a mass matrix.

    That must be diagonal, or else one fixed matrix times a formula, with other terms at a few degrees of freedom.
    Those few are inverted as formulas, by Schur's complement.
    """
    axes, formulas = np.eye(size), entries(mass, size)
    if not any(fixed[axes == 0].any() for fixed in mass.values()):
        return gathered((1 / formulas[i][i], np.diag(axes[i])) for i in range(size))
    scale = max(mass, key=lambda formula: np.count_nonzero(mass[formula]))
    is_own = (
        sum((fixed != 0).any(axis=0) for formula, fixed in mass.items() if formula != scale) + np.zeros(size)
        > 0
    )
    if is_own.sum() > MOST_COUPLED:
        raise InputError(
            "it must be diagonal, or one matrix times a formula, with further terms at "
            f"{MOST_COUPLED} degrees of freedom at most; lump the masses"
        )
    own, rest, whole = np.flatnonzero(is_own), axes[:, ~is_own], mass[scale]
    fixed = rest @ np.linalg.inv(rest.T @ whole @ rest) @ rest.T
    fixed *= np.abs(fixed) > ROUNDING * np.sqrt(np.abs(np.outer(fixed.diagonal(), fixed.diagonal())))
    shapes, through = (axes - fixed @ whole)[:, own] * ~is_own[:, None] + axes[:, own], whole @ fixed @ whole
    schur = sympy.Matrix([[formulas[i][j] - scale * through[i, j] for j in own] for i in own])
    small = schur.adjugate(method="laplace") / schur.det(method="laplace") if len(own) else schur
    return gathered(
        [
            (1 / scale, fixed),
            *((small[a, b], np.outer(shapes[:, a], shapes[:, b])) for a, b in np.ndindex(schur.shape)),
        ]
    )
