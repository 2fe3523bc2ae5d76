"""Numbers that instruments and programs write in place of a measurement."""

from collections.abc import Sequence

import numpy as np

from bayesid.arrays import Array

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
VAST = 1e9  # times any other value
FAR = 3  # times the span of the other values, beyond them
LONE = 100  # likewise


def are_marked(values: Array, marks: Sequence[float]) -> Array:
    """Single precision may have rounded a mark, and a message gives a huge one to six digits."""
    exact = np.array([mark for mark in marks if abs(mark) < 1e15], float)
    found = np.isin(values, [*exact, *exact.astype(np.float32)])
    for mark in {*marks} - {*exact}:
        found |= np.abs(values / mark - 1) < 1e-5
    return found


def is_usual_mark(values: Array) -> Array:
    """By its value alone, which is enough to keep it out of a comparison."""
    return (np.abs(values) >= 1e20) | np.isin(values, _ROUND)


def huge_marks(values: Array) -> Array:
    """The usual ones, and any few values that dwarf all the others."""
    sizes = np.abs(values)
    if not (large := sizes >= VAST).any():
        return large
    found, distinct = are_marked(sizes, _HUGE), np.unique(sizes[sizes > 0])
    top = distinct[-4:]
    leaps = np.flatnonzero((top[1:] / VAST > top[:-1]) & (top[1:] >= VAST))
    return found | (sizes >= top[leaps[0] + 1]) if len(leaps) and len(distinct) > 2 else found


def round_marks(values: Array) -> Array:
    """Such as −999 or 32767, where the measurements keep far from them."""
    if not (found := are_marked(values, _ROUND)).any():
        return found
    rest = values[~found & ~np.isnan(values)]
    usual = are_marked(values, _USUAL) & (np.abs(rest).max(initial=0) < 500)
    if len(np.unique(rest[:10_000])) < 3:  # a signal that switches between levels
        return usual
    low, high = rest.min(), rest.max()
    return usual | (found & ((values < low - FAR * (high - low)) | (values > high + FAR * (high - low))))


def lone_outliers(values: Array) -> Array:
    """One value, however often it occurs, that lies far beyond all others: a mark of another kind, or a glitch."""
    seen = values[~np.isnan(values)]
    for end in (seen.min(), seen.max()) if len(seen) >= 20 else ():
        rest = seen[seen != end]
        span = rest.max() / 2 - rest.min() / 2 if len(rest) > len(seen) / 2 else 0.0
        if span > 0 and abs(end / 2 - rest[0] / 2) / LONE > span:
            return values == end
    return np.zeros(len(values), bool)
