"""Scores: the derivatives of each row's term of the log-likelihood, with the information that goes with them.

If the model is right, the rows' scores are uncorrelated with a mean of zero, and their variance is the information.
Every test in this package looks for a sum of them that is too large.
"""

from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel import stopping
from bayesid.criticism.policy import SCORES
from bayesid.likelihood.interface import Likelihood


class Scores(NamedTuple):
    """The derivatives along some directions in the parameters, at the rows of all records one after another."""

    terms: Array  # rows × directions
    # Rows × (two for each column) × directions: of the forecasts' means and sds, scaled so that their squares sum to
    # Fisher's information. That takes each forecast for a Gaussian, and the columns for independent.
    forecasts: Array
    record: Array  # of each row
    row: Array  # within its record

    def information(self, rows: Array | slice = slice(None)) -> Array:
        """Fisher's information in some rows."""
        flat = self.forecasts[rows].reshape(-1, self.terms.shape[1])
        return flat.T @ flat

    def along(self, mixtures: Array) -> "Scores":
        """The scores along other directions, which are the columns of `mixtures`."""
        return self._replace(terms=self.terms @ mixtures, forecasts=self.forecasts @ mixtures)


@np.errstate(all="ignore")
def row_scores(likelihood: Likelihood, values: Array, moves: Array, share: float = 1.0) -> Scores:
    """The scores along each of `moves`, by forward differences. They are zero where the likelihood fails.

    `values` is records × unknowns, as each record sees them, and `moves` has one more axis before those. A move is
    shortened if it would go further than an sd. Only a `share` of each record's rows is used.
    """
    records, columns = likelihood.builder.records, len(likelihood.model.observations)
    lengths = np.array([len(record.time) for record in records])
    share = min(share, SCORES.most_numbers / (2 * columns * lengths.sum() * len(moves)))
    lengths = np.ceil(lengths * min(share, 1.0)).astype(int)
    terms, means, sds = _rows(likelihood, values, lengths)
    scores = Scores(
        np.zeros((len(terms), len(moves))),
        np.zeros((len(terms), 2 * columns, len(moves))),
        np.repeat(np.arange(len(records)), lengths),
        np.concatenate([np.arange(length) for length in lengths]),
    )
    for index, move in enumerate(moves):
        size = 1.0
        for _ in range(4):
            moved = _rows(likelihood, values + size * move, lengths)
            changes = np.nan_to_num(np.hstack([(moved[1] - means) / sds, 2**0.5 * np.log(moved[2] / sds)]))
            gains, distance = moved[0] - terms, np.linalg.norm(changes)
            if np.isfinite(gains).all() and distance < 1:
                scores.terms[:, index] = (gains + (changes**2).sum(axis=1) / 2) / size  # less the curvature
                scores.forecasts[..., index] = changes / size
                break
            size *= SCORES.step / (distance if 1 <= distance < np.inf else 1.0)
    return scores


def _rows(likelihood: Likelihood, values: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """Each row's term, and the mean and sd of each forecast of a measured value. A failed record has NaN."""
    passes, parameters, parts = likelihood.passes(predictions=True), likelihood.builder.parameters.alone, []
    stopping.check()
    for number, (own, rows, trace) in enumerate(zip(values, lengths, passes.traces, strict=True)):
        blank = np.nan if passes(parameters.vector(own), rows=int(rows), only=number).cause else 0.0
        columns = likelihood.builder.records[number].columns
        gaps = 0 * np.column_stack([columns[name][:rows] for name in likelihood.model.observations]) + blank
        mean, variance = trace.predicted_mean[:rows] + gaps, trace.predicted_variance[:rows] + gaps
        parts.append((trace.log_likelihood[:rows] + blank, mean, np.sqrt(variance)))
    terms, means, sds = map(np.concatenate, zip(*parts, strict=True))
    return terms, means, sds
