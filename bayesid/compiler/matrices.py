"""Small dense matrices, of numbers or of lanes.

A matrix of numbers has its rows padded to whole runs of `RUN`, so that a product works on a run of
columns at once. Lanes fill the registers as they are.
"""

from typing import Any

from bayesid.compiler.functions import inlined, subroutine
from bayesid.compiler.lanes import Pointer, load_some, store
from bayesid.compiler.values import data_of

RUN = 8  # float64 in a cache line


def run_length(matrix: Pointer) -> int:
    """How many columns are worked on at once: `RUN` for numbers, and 1 for lanes. It is known at compile time."""
    return 1 if data_of(matrix).type.width else RUN


@inlined
def get_run(matrix: Pointer, index: int) -> Any:
    """Read a run of columns, from a flat index on."""
    return matrix[index] if run_length(matrix) == 1 else load_some(matrix, index, RUN)


@inlined
def set_run(matrix: Pointer, index: int, run: Any) -> None:
    """Write a run of columns, from a flat index on."""
    if run_length(matrix) == 1:
        matrix[index] = run
    else:
        store(matrix, index, run)


@inlined
def row_stride(matrix: Pointer, columns: int) -> int:
    """The distance between rows: the columns, rounded up to whole runs."""
    run = run_length(matrix)
    return (columns + run - 1) // run * run


@subroutine
def product(
    out: Pointer, left: Pointer, right: Pointer, rows: int, inner: int, stride: int, lower: bool
) -> None:
    """The matrix product out = left × right, all with that stride. With `lower`, only the lower triangle is wanted."""
    run, blocked = run_length(out), rows - rows % 4
    for i in range(0, blocked, 4):  # four sums at once hide the latency of each
        first = i * stride
        for j in range(0, i + 4 if lower else stride, run):
            a = b = c = d = 0.0 * get_run(right, j)
            for k in range(inner):
                values = get_run(right, k * stride + j)
                a, b = a + left[first + k] * values, b + left[first + stride + k] * values
                c, d = c + left[first + 2 * stride + k] * values, d + left[first + 3 * stride + k] * values
            set_run(out, first + j, a)
            set_run(out, first + stride + j, b)
            set_run(out, first + 2 * stride + j, c)
            set_run(out, first + 3 * stride + j, d)
    for i in range(blocked, rows):
        for j in range(0, i + 1 if lower else stride, run):
            total = 0.0 * get_run(right, j)
            for k in range(inner):
                total += left[i * stride + k] * get_run(right, k * stride + j)
            set_run(out, i * stride + j, total)
