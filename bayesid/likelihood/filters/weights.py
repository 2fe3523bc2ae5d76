"""Weights from their logarithms, without overflow."""

import math

from bayesid.compiler.cache import inlined
from bayesid.compiler.elementary import maximum
from bayesid.compiler.lanes import WIDTH, largest, load, spread, store, total, where
from bayesid.core.arrays import Array


@inlined
def exponentiate(log_weights: Array, weights: Array, members: int) -> tuple[float, float]:
    """Write weights in proportion to exp(log_weights). Returns log Σ exp, and the effective size.

    A NaN counts as no weight. Both arrays are padded to whole packs, and may be the same.
    """
    for padding in range(members, len(log_weights)):
        log_weights[padding] = -math.inf
    peaks = spread(-math.inf, WIDTH)
    for first in range(0, members, WIDTH):
        peaks = maximum(peaks, load(log_weights, first))
    peak = largest(peaks)
    sums = squares = spread(0.0, WIDTH)
    for first in range(0, members, WIDTH):
        relative = load(log_weights, first) - peak
        weight = where(relative <= 0.0, math.exp(relative), 0.0)
        store(weights, first, weight)
        sums += weight
        squares += weight * weight
    return peak + math.log(total(sums)), total(sums) ** 2 / total(squares)
