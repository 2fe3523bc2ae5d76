"""Markers of missing data: numbers such as −999 or 9.9e37 that are written in place of a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayesid.core.arrays import Array

NOT_A_NUMBER = 9.91e37  # in SCPI, the language of bench instruments
OVERRANGE = 9.9e37  # likewise
_HUGE = (OVERRANGE, 9.96921e36, float(np.finfo(np.float32).max), float(np.finfo(float).max))
_USUAL = (-999.0, -999.9, -999.25, -9999.0, -99999.0)
_NINES = [round(10.0**digits - last, 3) for digits in range(3, 10) for last in (1, 0.1, 0.01, 0.001)]
_INTEGER_ENDS = [2.0**bits - less for bits in (15, 16, 23, 31, 32) for less in (0, 1)]
_ROUND = [sign * mark for mark in (*_NINES, *_INTEGER_ENDS, 999.25, 6999, 7999) for sign in (1, -1)] + [
    -99,
    -99.9,
    -99.99,
]
ROUNDED_FROM = 1e15  # a message gives a mark of that size to six digits


@dataclass(frozen=True)
class MarkerPolicy:
    """How far from the measurements a value must lie to be taken for a marker. The rounder, the less far."""

    # A value this many times any other is no measurement; and none is refused for its size alone below this.
    vast: float = 1e9
    # From this size, a value that is also `vast` beside the column's least looks like a marker by itself.
    huge: float = 1e20
    # −999 and the like are markers where all other values are smaller than this, and so nowhere near them.
    usual_beside: float = 500
    # Another round number, such as 32767, must lie beyond the other values by this many times their span.
    far: float = 3
    # Any other value must lie this many spans away, since only its distance speaks against it.
    lone: float = 100
    # A column with fewer values than this says too little of their span for that test.
    fewest_values: int = 20


MARKERS = MarkerPolicy()


def are_marked(values: Array, marks: Sequence[float]) -> Array:
    """Which values equal one of the `marks`.

    Single precision may have rounded a mark, and a message gives a huge one to six digits.
    """
    exact = np.array([mark for mark in marks if abs(mark) < ROUNDED_FROM], float)
    found = np.isin(values, [*exact, *exact.astype(np.float32)])
    for mark in {*marks} - {*exact}:
        found |= np.abs(values / mark - 1) < 1e-5
    return found


def as_listed(mark: float) -> str:
    """A marker as text for `data.missing`, with the digits by which `are_marked` finds it."""
    if abs(mark) >= ROUNDED_FROM:
        return f"{mark:.6g}"
    is_single = float(np.float32(mark)) == mark and mark % 1
    return str(np.float32(mark) if is_single else mark).removesuffix(".0")


def is_usual_mark(values: Array) -> Array:
    """Which values look like markers, which is enough to keep them out of a comparison.

    A column of huge values has no marks.
    """
    sizes = np.abs(values)
    least = sizes[sizes > 0].min(initial=np.inf)
    return ((sizes >= MARKERS.huge) & (sizes / MARKERS.vast > least)) | np.isin(values, _ROUND)


def huge_marks(values: Array) -> Array:
    """Which values are huge markers: the usual ones, such as 9.9e37, and any few that dwarf all the others."""
    sizes = np.abs(values)
    if not (large := sizes >= MARKERS.vast).any():
        return large
    return are_marked(sizes, _HUGE) | (large & _dwarf_the_rest(sizes))


def _dwarf_the_rest(sizes: Array) -> Array:
    """Which sizes are vastly greater than the rest: up to three distinct ones, of at least three in all."""
    top: list[float] = []
    below = sizes > 0
    while below.any() and len(top) < 4:
        top.insert(0, sizes.max(where=below, initial=0))
        below &= sizes < top[0]
    cutoff = next((upper for lower, upper in pairwise(top) if upper / MARKERS.vast > lower), np.inf)
    return sizes >= (cutoff if len(top) > 2 else np.inf)


def round_marks(values: Array) -> Array:
    """Which values are round markers, such as −999 or 32767, where the measurements keep far from them."""
    if not (found := are_marked(values, _ROUND)).any():
        return found
    rest = values[~found & ~np.isnan(values)]
    usual = are_marked(values, _USUAL) & (np.abs(rest).max(initial=0) < MARKERS.usual_beside)
    if len(np.unique(rest[:10_000])) < 3:  # a signal that switches between levels
        return usual
    low, high = rest.min(), rest.max()
    return usual | (
        found & ((values < low - MARKERS.far * (high - low)) | (values > high + MARKERS.far * (high - low)))
    )


def lone_outliers(values: Array) -> Array:
    """Which values may be other markers, or glitches.

    They are one value far beyond all others, however often it occurs, or a few that dwarf them.
    """
    seen = values[~np.isnan(values)]
    for end in (seen.min(), seen.max()) if len(seen) >= MARKERS.fewest_values else ():
        rest = seen[seen != end]
        span = rest.max() / 2 - rest.min() / 2 if len(rest) > len(seen) / 2 else 0.0
        if span > 0 and abs(end / 2 - rest[0] / 2) / MARKERS.lone > span:
            return values == end
    return _dwarf_the_rest(np.abs(values))
