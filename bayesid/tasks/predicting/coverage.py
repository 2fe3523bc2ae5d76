"""Why a 90% band holds too few of the measurements, or too many."""

from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.tasks.predicting.policy import COVERAGE

SUGGEST = "`bayesid suggest` looks for what the equation lacks"


class Band(NamedTuple):
    """One column's measurements and prediction at the rows that were measured."""

    measured: Array
    mean: Array
    lower: Array
    upper: Array
    paths: Array  # paths × rows, as they would be measured

    def holds(self, values: Array) -> Array:
        return (values >= self.lower) & (values <= self.upper)


def explained(column: str, band: Band, fitted: Array) -> tuple[str, bool]:
    """A sentence on a band's coverage if that is far from 90%, and whether chance is enough to explain it.

    `fitted` has the column's values in the fitted records.
    """
    share = float(band.holds(band.measured).mean()) if len(band.measured) >= COVERAGE.fewest_rows else 0.9
    if COVERAGE.least <= share <= COVERAGE.most:
        return "", True
    opening, own = (
        f"the 90% band of '{column}' holds {share:.0%} of the rows",
        band.holds(band.paths).mean(axis=1),
    )
    if (
        as_far := float(np.mean(own <= share if share < COVERAGE.least else own >= share))
    ) > COVERAGE.by_chance:
        return (
            f"{opening}, which may be chance: the errors of one record go together, "
            f"and {as_far:.0%} of the model's own paths are as far from 90%"
        ), True
    return f"{opening}, {_too_few(band, fitted) if share < COVERAGE.least else _too_many(band)}", False


def _too_few(band: Band, fitted: Array) -> str:
    """The first cause that would account for all the excess of misses."""
    inside, errors = band.holds(band.measured), band.measured - band.mean
    if inside[int(COVERAGE.early * len(inside)) :].mean() >= COVERAGE.least:
        return "and misses mainly the first ones, so its start is wrong; set that with --warm N or --start"
    is_known = (band.measured >= np.nanmin(fitted)) & (band.measured <= np.nanmax(fitted))
    if is_known.any() and inside[is_known].mean() >= COVERAGE.least:
        return "and misses mainly where the motion is beyond any that was fitted; fit a record that has such motion"
    if band.holds(band.measured - (offset := np.median(errors))).mean() >= COVERAGE.least:
        return f"since they are off by {offset:.2g} throughout; a zero may have moved, which `drifting` can model"
    return (
        f"since the errors are {_ratio(band):.2g} times the size that the model's noise and parameters allow. "
        f"So a misfit builds up in a free run, or this record differs from the fitted one; {SUGGEST}"
    )


def _too_many(band: Band) -> str:
    return (
        f"since the errors are only {_ratio(band):.2g} of the size that the model allows. So its fitted noise stands "
        f"in for a misfit that does not build up as noise would, or its start is vague; {SUGGEST}"
    )


def _ratio(band: Band) -> float:
    """The RMS of the errors over that of the model's own paths."""
    return float(np.sqrt(np.mean((band.measured - band.mean) ** 2) / np.mean((band.paths - band.mean) ** 2)))
