"""The exact discretisation of a linear SDE, by scaling and squaring.

The step of dx = (A x + B w) dt + G dW, where the forcing w is a polynomial over the step with coefficients
cₖ, and z is standard normal, is

    x ← F x + Σ Γₖ cₖ + L z,
    F = exp(A h),   Γₖ = ∫ exp(A (h − s)) B (s / h)ᵏ ds,   L Lᵀ = Q = ∫ exp(A s) G Gᵀ exp(Aᵀ s) ds.

Each is a Taylor series over a short step, which is then doubled. Unlike Van Loan's one large exponential,
that never forms exp(−A h), and so holds for a stiff A too.

All of it lies in one workspace, of numbers or of lanes. After the step's length come blocks of one size: A,
B, G Gᵀ, F, Q, L, two for working, and the Γₖ. Each is transposed, so that a state times a block runs along
its rows.
"""

import math
from typing import Any

import numpy as np

from bayesid.compiler.calling import offset
from bayesid.compiler.elementary import maximum
from bayesid.compiler.functions import inlined, subroutine
from bayesid.compiler.lanes import Pointer, any_lane, where
from bayesid.compiler.matrices import RUN, product, row_stride

JACOBIAN, LOADS, INTENSITY, TRANSITION, COVARIANCE, ROOT, TERM, SPARE, GAINS = range(9)  # Γ₀, Γ₁, … come last
SERIES_TERMS, SERIES_NORM = 12, 0.2  # so many terms are enough where the norm of A h is this small
MOST_DOUBLINGS = 300  # states in very unlike units make the norm vast, which costs doublings and no digits
JITTER = 1e-11  # the share by which each variance is raised before its Cholesky factorisation
BINOMIALS = np.array([[math.comb(k, j) for j in range(8)] for k in range(8)], float)


def workspace_size(n: int, forcings: int, terms: int, run: int = RUN) -> int:
    """The workspace's length, for n states, and forcings with `terms` coefficients each."""
    return RUN + (GAINS + terms) * max(n, forcings) * -(-n // run) * run


@inlined
def block(work: Pointer, which: int, n: int, forcings: int) -> Pointer:
    """A pointer to one of the workspace's matrices, such as `TRANSITION`."""
    return offset(work, RUN + which * max(n, forcings) * row_stride(work, n))


@inlined
def discretise(work: Pointer, n: int, forcings: int, terms: int, noisy: int, h: float) -> float:
    """Compute F, the Γₖ and, if `noisy`, Q and L for a step h, from the workspace's first three blocks.

    Until the end, the transition is F − I, which loses no digits.
    """
    stride, jacobian, zero = row_stride(work, n), block(work, JACOBIAN, n, forcings), 0.0 * work[0]
    size, norm = max(n, forcings) * stride, zero
    for i in range(n):
        column = row = zero
        for j in range(n):
            column = column + math.fabs(jacobian[i * stride + j])
            row = row + math.fabs(jacobian[j * stride + i])
        norm = maximum(norm, maximum(column, row))
    # Noise reaches the far end of a chain only in high powers of h, and Q's root needs those entries too.
    norm = maximum(norm, 2 * SERIES_NORM * noisy * (n - 3) / h)
    short, doublings = zero + h, 0
    while doublings < MOST_DOUBLINGS and any_lane(norm * short > SERIES_NORM):
        short, doublings = where(norm * short > SERIES_NORM, 0.5 * short, short), doublings + 1
    for index in range(TRANSITION * size, (GAINS + terms) * size):
        jacobian[index] = zero
    _series(work, n, forcings, terms, noisy, short)
    for _ in range(doublings):
        _double(work, n, forcings, terms, noisy, short < h)
        short = where(short < h, 2.0 * short, short)
    transition = block(work, TRANSITION, n, forcings)
    for i in range(n):
        transition[i * stride + i] += 1.0
    if noisy:
        _square_root(block(work, COVARIANCE, n, forcings), block(work, ROOT, n, forcings), n, stride)
    work[0] = zero + h
    return 0.0


@subroutine
def _series(work: Pointer, n: int, forcings: int, terms: int, noisy: int, h: Any) -> None:
    """Sum the Taylor series of F − I, the Γₖ and Q, over a step h that is short enough for them."""
    stride, jacobian = row_stride(work, n), block(work, JACOBIAN, n, forcings)
    term, spare = block(work, TERM, n, forcings), block(work, SPARE, n, forcings)
    for source in range(INTENSITY + 1):
        rows = n if source == JACOBIAN else forcings if source == LOADS else n * noisy
        first = block(work, source, n, forcings)
        for index in range(rows * stride):
            term[index] = first[index] * h
        for order in range(1, SERIES_TERMS + 1):  # the term has hᵐ / m!
            weight = 1.0
            for k in range(terms if source == LOADS else 1):
                total = block(
                    work,
                    GAINS + k if source == LOADS else TRANSITION if source == JACOBIAN else COVARIANCE,
                    n,
                    forcings,
                )
                for index in range(rows * stride):
                    total[index] += weight * term[index]
                weight *= (k + 1) / (order + k + 1)
            product(spare, term, jacobian, rows, n, stride, False)
            scale = h * (1 / (order + 1))
            for i in range(rows):
                for j in range(n):
                    both = (
                        spare[i * stride + j] + spare[j * stride + i]
                        if source == INTENSITY
                        else spare[i * stride + j]
                    )
                    term[i * stride + j] = both * scale


@subroutine
def _double(work: Pointer, n: int, forcings: int, terms: int, noisy: int, chosen: Any) -> None:
    """Turn the matrices of a step into those of one twice as long, in the chosen lanes."""
    stride, change = row_stride(work, n), block(work, TRANSITION, n, forcings)
    term, spare = block(work, TERM, n, forcings), block(work, SPARE, n, forcings)
    for k in range(terms - 1, -1, -1):  # Γₖ ← (F Γₖ + Σ C(k, j) Γⱼ) / 2ᵏ
        gain = block(work, GAINS + k, n, forcings)
        product(spare, gain, change, forcings, n, stride, False)
        for index in range(forcings * stride):
            total = spare[index] + gain[index]
            for j in range(k + 1):
                total += BINOMIALS[k, j] * block(work, GAINS + j, n, forcings)[index]
            gain[index] = where(chosen, total * (1 / (1 << k)), gain[index])
    if noisy:  # Q ← Q + F Q Fᵀ
        covariance = block(work, COVARIANCE, n, forcings)
        product(spare, covariance, change, n, n, stride, False)
        for i in range(n):
            for j in range(n):
                term[i * stride + j] = spare[j * stride + i] + covariance[i * stride + j]
        product(spare, term, change, n, n, stride, True)
        for i in range(n):
            for j in range(i + 1):
                before = covariance[i * stride + j]
                after = where(chosen, before + term[i * stride + j] + spare[i * stride + j], before)
                covariance[i * stride + j] = covariance[j * stride + i] = after
    product(spare, change, change, n, n, stride, False)
    for index in range(n * stride):
        change[index] = where(chosen, 2.0 * change[index] + spare[index], change[index])


@inlined
def _square_root(covariance: Pointer, root: Pointer, n: int, stride: int) -> None:
    """Cholesky's factor, transposed. A trace is added to each variance, so that rounding makes no pivot negative."""
    for j in range(n):
        for i in range(j, n):
            remainder = covariance[j * stride + i] * (1 + JITTER * (i == j))
            for k in range(j):
                remainder -= root[k * stride + i] * root[k * stride + j]
            root[j * stride + i] = remainder
        pivot = root[j * stride + j]
        scale = where(
            pivot > 0.5 * JITTER * math.fabs(covariance[j * stride + j]), 1.0 / math.sqrt(pivot), 0.0
        )
        for i in range(j, n):
            root[j * stride + i] *= scale


@inlined
def take_step(
    state: Pointer,
    noise: Pointer,
    after: Pointer,
    work: Pointer,
    coefficients: Pointer,
    n: int,
    forcings: int,
    terms: int,
    sources: int,
) -> None:
    """Advance `state` in place: x ← F x + Σ Γₖ cₖ + L z. `after` is workspace for n values."""
    stride = row_stride(work, n)
    transition = block(work, TRANSITION, n, forcings)
    root = block(work, ROOT, n, forcings)
    for i in range(n):
        load = 0.0
        for k in range(terms):
            for j in range(forcings):
                load += block(work, GAINS + k, n, forcings)[j * stride + i] * coefficients[k * forcings + j]
        total = load + transition[i] * state[0]
        for j in range(1, n):
            total += transition[j * stride + i] * state[j]
        for j in range(min(sources, i + 1)):
            total += root[j * stride + i] * noise[j]
        after[i] = total
    for i in range(n):
        state[i] = after[i]


@inlined
def write_jacobian(jacobian: Pointer, work: Pointer, n: int, forcings: int, sources: int) -> None:
    """Write the step's Jacobian in the state and the noise, [F L], by rows."""
    stride = row_stride(work, n)
    transition = block(work, TRANSITION, n, forcings)
    root = block(work, ROOT, n, forcings)
    for i in range(n):
        for j in range(n + sources):
            jacobian[i * (n + sources) + j] = (
                transition[j * stride + i] if j < n else root[(j - n) * stride + i]
            )
