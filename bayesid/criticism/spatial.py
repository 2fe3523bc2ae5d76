"""Tests of a field's innovations across its sensors. They must be independent from sensor to sensor if all is well.

Each takes the innovations as rows × sensors, with NaN for a gap, and gives the departure that is the most significant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesid.core.arrays import Array
from bayesid.criticism.policy import RESIDUALS


class Outcome(NamedTuple):
    p_value: float  # after Bonferroni's correction for all that was tried
    size: float  # as a correlation, a mean, or the logarithm of a scale
    words: str


def _strongest(innovations: Array, regressors: dict[str, Array]) -> Outcome:
    """The regressor with which they are the most correlated. None may depend on its own innovation."""
    outcomes = []
    for words, values in regressors.items():
        is_there = np.isfinite(innovations * values)
        ours, theirs = (
            innovations[is_there],
            values[is_there] - (values[is_there].mean() if is_there.any() else 0),
        )
        correlation = ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) or 1.0)
        chance = 2 * special.ndtr(-abs(ours @ theirs) / (np.linalg.norm(ours * theirs) or 1.0))
        outcomes.append(
            Outcome(chance * len(regressors), abs(correlation), f"{words} (correlation {correlation:.2f})")
        )
    return min(outcomes, key=lambda one: (one.p_value, -one.size))


def _shifted(table: Array, rows: int, sensors: int) -> Array:
    """Each entry's value so many rows earlier and sensors back, or NaN where there is none."""
    reach = abs(sensors)
    padded = np.pad(table, ((rows, 0), (reach, reach)), constant_values=np.nan)
    return padded[: len(table), reach - sensors :][:, : table.shape[1]]


def between_sensors(innovations: Array) -> Outcome:
    """Whether one sensor's are correlated with those of the few before it, in the same row."""
    lags = range(1, min(RESIDUALS.most_lags, innovations.shape[1]))
    return _strongest(
        innovations, {f"are shared by sensors {lag} apart": _shifted(innovations, 0, lag) for lag in lags}
    )


def with_the_motion(innovations: Array, forecasts: Array) -> Outcome:
    """Whether they follow the forecasts, as they would if a term of the equation were missing or of the wrong size."""
    before, own = _shifted(forecasts, 1, 0), forecasts - np.nanmean(forecasts)
    behind, ahead = (_shifted(forecasts, 1, side) - before for side in (1, -1))
    regressors = {
        "the forecast": own,
        "the forecast's square": own**2,
        "the forecast's cube": own**3 - 3 * np.nanvar(own) * own,
        "the forecast's change": forecasts - before,
        "the field's slope": ahead - behind,
        "the field's curvature": ahead + behind,
    }
    return _strongest(innovations, {f"follow {words}": values for words, values in regressors.items()})


def by_place(innovations: Array, names: Sequence[str]) -> Outcome:
    """Whether those of some 1, 2, 4… adjacent sensors have a mean of their own, or a size that the others have not."""
    standard = innovations / np.sqrt(np.nanmean(innovations**2))
    sums = np.cumsum(
        [np.insert(np.nansum(standard**power + 0 * standard, axis=0), 0, 0) for power in range(3)], axis=1
    )
    outcomes, tried = [], 0
    for width in (2**power for power in range(len(names).bit_length())):
        firsts = np.arange(0, len(names) - width + 1, max(width // 2, 1))
        counts, totals, squares = sums[:, firsts + width] - sums[:, firsts]
        counts, squares = np.maximum(counts, 1), np.where(counts > 0, squares, 1.0)
        of_sizes = np.minimum(special.chdtrc(counts, squares), special.chdtr(counts, squares))
        for chances, sizes, words in (
            (special.ndtr(-np.abs(totals) / np.sqrt(counts)), totals / counts, "have a mean of {0:.2g} sd"),
            (of_sizes, np.log(squares / counts + 1e-300) / 2, "are {1:.2g} times their usual size"),
        ):
            worst, tried = int(chances.argmin()), tried + len(chances)
            place = names[firsts[worst]] + f" to {names[firsts[worst] + width - 1]}" * (width > 1)
            figures = words.format(sizes[worst], np.exp(sizes[worst]))
            outcomes.append(Outcome(2 * chances[worst], abs(sizes[worst]), f"{figures} at {place}"))
    found = min(outcomes)
    return found._replace(p_value=found.p_value * tried)
