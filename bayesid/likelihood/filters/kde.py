"""Sums of Gaussian kernels over all pairs of points, in float32 on lanes, in memory linear in the points."""

import functools
import math
from typing import Any

import numpy as np

from bayesid.compiler.cache import compiled
from bayesid.compiler.elementary import fitted_polynomial, maximum
from bayesid.compiler.lanes import (
    WIDTH,
    aligned_zeros,
    convert,
    load,
    padded,
    polynomial,
    reinterpret,
    spread,
    store,
)
from bayesid.core.arrays import Array

RUN = 128  # sources whose terms are added in float32, and that stay in the cache meanwhile
ROUNDER = 1.5 * 2.0**23  # adding it rounds a float32 to a whole number, left in the lowest bits
LOWEST_EXPONENT = -120.0
POWER_OF_TWO = fitted_polynomial(np.exp2, 4, -0.5, 0.5)


def kernel_sums(sources: Array, weights: Array, targets: Array) -> Array:
    """Σ wₗ exp(−|x − sₗ|² / 2) for each target x. Points are dimensions × count, in units of the bandwidth."""
    dimension, count = targets.shape
    scale = math.sqrt(0.5 / math.log(2))  # so that the kernel is a power of two
    rows = np.empty((sources.shape[1], dimension + 1), np.float32)
    rows[:, :dimension] = sources.T * scale
    rows[:, dimension] = np.log2(np.maximum(weights / weights.max(), 1e-60))
    packed, sums = aligned_zeros((dimension, padded(count)), np.float32), aligned_zeros((padded(count),))
    packed[:, :count] = targets * scale
    _summer(dimension)(rows, packed, aligned_zeros((RUN * WIDTH,), np.float32), sums)
    return sums[:count] * weights.max()


@functools.cache
def _summer(dimension: int) -> Any:
    """Compiled for each dimension, so that the loop over the axes unrolls."""

    def add_up(sources: Array, targets: Array, exponents: Array, sums: Array) -> None:
        stride = len(sums)
        for run in range(0, len(sources), RUN):
            part = sources[run : run + RUN]
            for first in range(0, stride, WIDTH):
                # Two short loops keep the processor busier than one long chain of steps would.
                for index in range(len(part)):
                    exponent = spread(part[index, dimension], WIDTH)
                    for axis in range(dimension):
                        distance = load(targets, axis * stride + first) - part[index, axis]
                        exponent -= distance * distance
                    store(exponents, index * WIDTH, maximum(exponent, LOWEST_EXPONENT))
                total = spread(np.float32(0.0), WIDTH)
                for index in range(len(part)):
                    exponent = load(exponents, index * WIDTH)
                    shifted = exponent + ROUNDER
                    mantissa = polynomial(exponent - (shifted - ROUNDER), POWER_OF_TWO)
                    bits = reinterpret(mantissa, np.int32) + (reinterpret(shifted, np.int32) << 23)
                    total += reinterpret(bits, np.float32)
                store(sums, first, load(sums, first) + convert(total, np.float64))

    add_up.__qualname__ = f"add_up_{dimension}"
    return compiled(add_up)
