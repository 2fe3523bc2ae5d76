"""Interpolating a measured input between its samples, in the way that its key `between` names.

"hold" keeps a sample's value until the next, and with "since" it has held since the one before. "linear" and
"cubic" are splines, and "bandlimited" is a Kaiser-windowed sinc.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError

# A Kaiser-windowed sinc of this size is right to 1e-5 up to 88% of the Nyquist frequency.
HALF_WIDTH = 32
KAISER_BETA = 11.0
EVEN_WITHIN = 0.05  # of a sample; leaves room for times that were rounded when saved
# Moments that are closer than this share of a gap, or than the rounding of their times, are one.
SAME_MOMENT = 1e-10
POINTS_AT_ONCE = 4096
PREDICTOR_ORDER = 24
PREDICTOR_SAMPLES = 2000
CAUSAL = ("linear", "hold", "since")  # these need no sample beyond the next


class Samples(NamedTuple):
    """An input's values at its own times."""

    time: Array  # rising
    values: Array

    def places(self, times: Array) -> tuple[Array, Array]:
        """The sample before each time, and the fraction of the way to the next. Beyond the ends, the ends."""
        sample = np.clip(np.searchsorted(self.time, times, "right") - 1, 0, max(len(self.time) - 2, 0))
        step = self.time[sample + 1] - self.time[sample] if len(self.time) > 1 else np.inf
        return sample, np.clip((times - self.time[sample]) / step, 0, 1)

    def following(self, times: Array) -> Array:
        """The value of the first sample after each time, or else of the last."""
        return self.values[np.minimum(np.searchsorted(self.time, times, "right"), len(self.time) - 1)]


def at_times(between: str, samples: Samples, times: Array) -> Array:
    """The interpolated input at any times.

    At a sample's own time, to within rounding, an input that jumps there has that sample's value.
    """
    if between not in ("hold", "since"):
        return interpolator(between, *samples)(*samples.places(times))
    gaps = np.diff(samples.time)
    slack = SAME_MOMENT * (gaps.min() if len(gaps) else 0.0) + 4 * np.spacing(np.abs(times))
    if between == "since":
        return samples.following(times - slack)
    return samples.values[np.maximum(np.searchsorted(samples.time, times + slack, "right") - 1, 0)]


def check_even_spacing(time: Array) -> None:
    """Refuse times that are too uneven for band-limited interpolation."""
    gaps = np.diff(time)
    if len(gaps) and np.ptp(gaps) > 2 * EVEN_WITHIN * np.median(gaps):
        raise InputError(
            f'between = "bandlimited" needs evenly spaced rows, but their gaps run from {gaps.min():g} to '
            f'{gaps.max():g}; use "cubic", or give data.rate if the times are only rounded'
        )


def interpolator(between: str, time: Array, values: Array) -> Callable[[Array, Array], Array]:
    """A function that gives the input at a `fraction` of the way from each `sample` to the next.

    It has no jump at a fraction of 0 or 1.
    """
    if between == "hold" or len(time) < 2:
        return lambda sample, fraction: values[sample]
    if between == "since":
        return lambda sample, fraction: values[sample + 1]
    if between == "linear":
        return lambda sample, fraction: values[sample] + fraction * (values[sample + 1] - values[sample])
    if between == "cubic":
        from scipy.interpolate import CubicSpline

        # SciPy's equations for three samples mix times with pure numbers. A power of two rounds nothing.
        time = np.ldexp(time, -np.frexp(np.ptp(time))[1])
        spline = CubicSpline(time, values)
        return lambda sample, fraction: spline(time[sample] + fraction * (time[sample + 1] - time[sample]))
    return partial(
        _bandlimited, np.concatenate([_continuation(values[::-1])[::-1], values, _continuation(values)])
    )


def _bandlimited(padded: Array, sample: Array, fraction: Array) -> Array:
    """Kaiser-windowed sinc interpolation. `padded` has HALF_WIDTH further samples at each end."""
    windows, result = np.lib.stride_tricks.sliding_window_view(padded, 2 * HALF_WIDTH), np.empty(len(sample))
    for first in range(0, len(sample), POINTS_AT_ONCE):
        part = slice(first, first + POINTS_AT_ONCE)
        shares, which = np.unique(fraction[part], return_inverse=True)
        distance = np.arange(1 - HALF_WIDTH, HALF_WIDTH + 1) - shares[:, None]
        taps = np.sinc(distance) * np.i0(
            KAISER_BETA * np.sqrt(np.maximum(1 - (distance / HALF_WIDTH) ** 2, 0))
        )
        taps /= taps.sum(axis=1, keepdims=True)
        result[part] = np.einsum("ij,ij->i", windows[sample[part] + 1], taps[which])
    return result


def _continuation(values: Array) -> Array:
    """The samples after the last, by linear prediction. Zeros or a mirror image would ring."""
    recent = values[-PREDICTOR_SAMPLES:]
    order = min(PREDICTOR_ORDER, len(recent) // 4)
    if order == 0:
        return np.full(HALF_WIDTH, values[-1])
    centred = recent - recent.mean()
    windows = np.lib.stride_tricks.sliding_window_view(centred, order + 1)
    windows = np.vstack([windows, windows[:, ::-1]])  # fitting both directions keeps the predictor stable
    coefficients = np.linalg.lstsq(windows[:, :-1], windows[:, -1], rcond=1e-8)[0]
    extended = list(centred[-order:])
    for _ in range(HALF_WIDTH):
        extended.append(coefficients @ extended[-order:])
    reach = 2 * np.abs(centred).max()
    return np.clip(extended[order:], -reach, reach) + recent.mean()
