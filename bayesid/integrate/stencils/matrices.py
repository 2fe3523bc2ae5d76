"""Stencils as matrices: their sparse Jacobian, the LU factors of an implicit step, and a linear model's exponential."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesid.core.arrays import Array
from bayesid.model.stencils import Stencil, StencilModel

# The terms of the exponential's series, and the norm of h A up to which those suffice.
TAYLOR_TERMS, TAYLOR_REACH = (12, 0.25)
NEGLIGIBLE = (
    1e-60  # of a matrix's largest entry; smaller ones would become subnormal, which processors take slowly
)


class Linearisation:
    """Some stencils' values at one state, and the Jacobian of their first formulas. They fill so many `rows`."""

    def __init__(self, model: StencilModel, stencils: Sequence[Stencil], rows: int) -> None:
        self.stencils, self.shape = stencils, (rows, model.size)
        self._values = [one.numeric(one.formulas, model) for one in stencils]
        self._slopes = [one.numeric([one.formulas[0].diff(x) for x in one.reads], model) for one in stencils]
        pairs = [np.array([one.targets, states]) for one in stencils for states in one.reads.values()]
        self._places = tuple(np.hstack([np.empty((2, 0), int), *pairs]))

    def values(self, state: Array, parameters: Array, signals: Any, formula: int = 0) -> Array:
        """One of the formulas in each row. Further axes of `state` and of each signal are kept."""
        found = np.zeros((self.shape[0], *state.shape[1:]))
        for stencil, values in zip(self.stencils, self._values, strict=True):
            found[stencil.targets] = values(state, parameters, signals)[formula]
        return found

    def jacobian(self, state: Array, parameters: Array, signals: Array) -> Any:
        slopes = [one for slopes in self._slopes for one in slopes(state, parameters, signals)]
        return sparse.csr_array((np.concatenate([[], *slopes]), self._places), self.shape)


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows."""

    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        rows = sparse.csr_array(matrix)
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(float))


class Factors(NamedTuple):
    """A sparse LU factorisation, without the diagonals. Its order of the states keeps the band of a ring narrow too."""

    lower: SparseRows
    upper: SparseRows
    inverses: Array  # of the upper factor's diagonal
    rows: Array  # where each equation stands in the factors
    columns: Array  # and each state


_EMPTY = SparseRows(np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(1))
NO_FACTORS = Factors(_EMPTY, _EMPTY, _EMPTY.values, _EMPTY.starts, _EMPTY.starts)


def midpoint_factors(jacobian: Any, h: float) -> Factors | None:
    """The factors of I − h J / 2, or None if that is singular or not finite."""
    from scipy.sparse.linalg import splu

    if not np.isfinite(jacobian.data).all():
        return None
    try:
        found = splu(sparse.csc_array(sparse.eye_array(jacobian.shape[0]) - h / 2 * jacobian))
    except RuntimeError:
        return None
    lower, upper = SparseRows.of(sparse.tril(found.L, -1)), SparseRows.of(sparse.triu(found.U, 1))
    return Factors(
        lower, upper, 1 / found.U.diagonal(), found.perm_r.astype(np.int64), found.perm_c.astype(np.int64)
    )


class Exponential(NamedTuple):
    """The exact solution of dx = (A x + b) dt + G dW over a time h, for a polynomial b in the share s of that time.

    x(h) = transition x(0) + Σ responses[k] bₖ + noise of this covariance,      for b = Σ bₖ sᵏ
    """

    transition: Array
    responses: list[Array]
    covariance: Array | None


@np.errstate(all="ignore")
def exponential(jacobian: Any, h: float, terms: int, noise: Any = None) -> Exponential:
    """By a Taylor series over a short time, and then by doubling. `noise` is G Gᵀ, and b has so many `terms`.

    Unlike Van Loan's matrix it never runs the equation backwards, which a stiff one could not bear.
    """
    size = np.ones(jacobian.shape[0])
    for _ in range(6):  # a plain norm would take a vibration's squared frequency for its rate
        size = abs(jacobian) @ size * h
    reach = float(np.nan_to_num(size.max() ** (1 / 6) / TAYLOR_REACH, nan=1.0, posinf=1.0))
    doublings = math.ceil(math.log2(max(reach, 1.0)))
    step = h / 2**doublings
    powers, short = [sparse.eye_array(len(size), format="csr")], jacobian * step
    for _ in range(TAYLOR_TERMS):
        powers.append(short @ powers[-1])

    def series(skipped: int) -> Array:
        return sum(power / math.factorial(j + skipped) for j, power in enumerate(powers)).toarray()  # type: ignore[union-attr]

    transition, covariance = series(0), None
    responses = [step * math.factorial(k) * series(k + 1) for k in range(terms)]
    if noise is not None:
        covariance = term = noise * step
        for j in range(2, TAYLOR_TERMS + 2):
            covariance = covariance + (term := (short @ term + term @ short.T) / j)
        covariance = covariance.toarray()
    for _ in range(doublings):
        if covariance is not None:
            covariance = flushed(covariance + transition @ covariance @ transition.T)
        responses = [
            flushed(transition @ own + sum(math.comb(k, j) * responses[j] for j in range(k + 1))) / 2**k
            for k, own in enumerate(responses)
        ]
        transition = flushed(transition @ transition)
    return Exponential(transition, responses, covariance)


def flushed(matrix: Array) -> Array:
    """The matrix, with zeros in place of its `NEGLIGIBLE` entries."""
    sizes = np.abs(matrix)
    matrix[sizes < NEGLIGIBLE * sizes.max()] = 0.0
    return matrix
