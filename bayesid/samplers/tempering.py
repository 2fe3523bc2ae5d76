"""The schedule of a tempered SMC sampler, which the search and each record's sketch share.

It tempers in two ways. The record comes in by *levels* of ever more rows, as in Chopin's (2002) data tempering, since
a short stretch has a broad peak and costs little. Within a level, the inverse temperature of the new rows' likelihood
rises from 0 to 1, in each stage by as much as leaves half of the ESS.
"""

import numpy as np

from bayesid.core.arrays import Array

LEVEL_GROWTH, FEWEST_ROWS = 4, 2  # the factor from one level's rows to the next one's; the rows of the first
KEPT_ESS = 0.5
FAILED = (
    -1e300
)  # stands for the log-likelihood of a particle that has failed, so that zero times it is not NaN


def row_levels(rows: int) -> list[int]:
    """The number of rows in each level, up to the whole record."""
    levels = [rows]
    while levels[0] // LEVEL_GROWTH >= FEWEST_ROWS:
        levels.insert(0, levels[0] // LEVEL_GROWTH)
    return levels


def temperature_step(log_likelihoods: Array, room: Array | float) -> Array:
    """The next rise of the inverse temperature, up to `room`, for each population along the leading axes.

    It is found by bisection on a log scale, since the first can be tiny.
    """
    wanted = KEPT_ESS * (log_likelihoods > FAILED).sum(axis=-1)
    relative = log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True)

    def keeps_enough(log_share: Array) -> Array:
        weights = np.exp((room * np.exp(log_share))[..., None] * relative)
        return weights.sum(axis=-1) ** 2 >= wanted * (weights**2).sum(axis=-1)

    is_last, low, width = keeps_enough(np.zeros(wanted.shape)), np.full(wanted.shape, -300.0), 300.0
    while width > 0.03 and not is_last.all():
        width /= 2
        low = low + width * keeps_enough(low + width)
    return np.where(is_last, room, room * np.exp(low))
