"""Spectral lines in evenly spaced values: sinusoids that stand out from the periodogram around them."""

import math
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array

NEIGHBOURS = 64  # bins, whose median is the background of each
LOWEST = 3  # cycles in the record; anything slower is a drift


class Line(NamedTuple):
    """The best sinusoid, and the chance that noise with a smooth spectrum would have one that stands out so far."""

    frequency: float  # in radians for each sample
    values: Array
    p_value: float


def strongest_line(values: Array) -> Line:
    """The sinusoid that stands out most, by Fisher's test against a running median, and then by least squares."""
    from scipy import fft, ndimage, optimize

    count, index = len(values), np.arange(len(values))
    if count < NEIGHBOURS:
        return Line(0.0, np.zeros(count), 1.0)
    centred = values - values.mean()
    size = fft.next_fast_len(count, real=True)
    power = (
        np.abs(fft.rfft(centred, 2 * size)[: size // 2 * 2].reshape(-1, 2)) ** 2
    )  # at and between the bins
    around = min(NEIGHBOURS, len(power))
    ratios = power / (ndimage.median_filter(power[:, 0], around, mode="mirror")[:, None] + 1e-300)
    ratios[:LOWEST] = 0.0
    peak, step = int(ratios.argmax()), math.pi / size
    # The chance that one exponential variable passes so many times the median of the others.
    ranks = np.arange(around - around // 2, around + 1)
    chance = float(np.prod(ranks / (ranks + ratios.max()))) * ratios.size

    def fitted(frequency: float) -> Array:
        basis = np.column_stack([np.ones(count), np.sin(frequency * index), np.cos(frequency * index)])
        return basis[:, 1:] @ np.linalg.lstsq(basis.T @ basis, basis.T @ centred)[0][1:]

    best = optimize.minimize_scalar(
        lambda bins: -fitted(bins * step) @ centred, bounds=(peak - 1, peak + 1), options={"xatol": 1e-4}
    )
    return Line(best.x * step, fitted(best.x * step), min(chance, 1.0))
