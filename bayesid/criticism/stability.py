"""Whether each parameter is the same in all parts of the data: along the record, between records, and by amplitude.

A part's own estimate is one Newton step from the whole fit, by the scores and the information of its rows (Zeileis and
Hornik 2007). Their scatter is then tested against their own error bars, by Cochran's χ².
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, special

from bayesid.core.arrays import Array
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.policy import RESIDUALS, SCORES
from bayesid.criticism.sandwich import directions

MEMORY = 1 / 50  # of a record, over which the amplitude is averaged


class Parts(NamedTuple):
    """Each shared unknown as estimated from each part of the rows alone. Both arrays are in its posterior sds."""

    division: str  # "stretches", "records" or "amplitudes"
    rows: list[Array]  # of each part, as indices into the scores
    shifts: Array  # parts × unknowns
    sds: Array

    @property
    def scatter(self) -> Array:
        """How far each unknown's estimates scatter, over what their error bars allow."""
        weights = self.sds**-2.0
        mean = (weights * self.shifts).sum(axis=0) / weights.sum(axis=0)
        return np.sqrt((weights * (self.shifts - mean) ** 2).sum(axis=0) / (len(self.rows) - 1))

    @property
    def p_values(self) -> Array:
        return special.chdtrc(len(self.rows) - 1, (len(self.rows) - 1) * self.scatter**2)


class Instability(NamedTuple):
    """A parameter that differs between parts, by so many times their error bars."""

    name: str
    division: str
    scatter: float


def instabilities(fit: LaplaceFit) -> list[Instability]:
    """The unknowns that differ significantly, the worst first, each with the division that shows it best."""
    divided, found = divisions(fit), []
    for index, name in enumerate(fit.study.parameters.unknown if divided else ()):
        worst = min(divided, key=lambda parts: (parts.p_values[index], -parts.scatter[index]))
        if worst.p_values[index] < RESIDUALS.significance / len(divided) / len(fit.position):
            found.append(Instability(name, worst.division, float(worst.scatter[index])))
    return sorted(found, key=lambda one: -one.scatter)


def divisions(fit: LaplaceFit) -> list[Parts]:
    """The estimates under each division that the rows are enough for. The first is into stretches."""
    scores = fit.scores
    rows = np.flatnonzero(scores.terms.any(axis=1))
    fewest = max(SCORES.rows_per_part, SCORES.rows_per_unknown * len(fit.position))
    if (count := min(SCORES.parts, len(rows) // fewest)) < 2:
        return []
    orders = {
        "stretches": rows[np.argsort(scores.row[rows], kind="stable")],
        "amplitudes": rows[np.argsort(_amplitudes(fit)[rows], kind="stable")],
    }
    groups = {division: np.array_split(order, count) for division, order in orders.items()}
    if (records := len(fit.study.records)) > 1:
        owners = scores.record[rows] * min(records, len(rows) // fewest) // records
        groups["records"] = [rows[owners == owner] for owner in np.unique(owners)]
    return [_estimates(fit, division, parts) for division, parts in groups.items() if len(parts) > 1]


def _estimates(fit: LaplaceFit, division: str, parts: list[Array]) -> Parts:
    """A part's error bar is the model's, widened as far as its own scores scatter more, or those of all parts do.

    A part's own would not be enough under heavy tails, where one without an outlier looks too sure.
    """
    d, found = len(fit.position), []
    towards = directions(fit)[:, :d]
    for rows in parts:
        terms = fit.scores.terms[rows]
        gain = np.linalg.pinv(fit.scores.information(rows) + fit.prior_precision, hermitian=True) @ towards
        found.append(
            [terms.sum(axis=0) @ gain, (towards * gain).sum(axis=0), ((terms @ gain) ** 2).sum(axis=0)]
        )
    shifts, expected, shown = np.swapaxes(found, 0, 1)
    ratios = shown / (expected := expected + 1e-200)
    return Parts(division, parts, shifts, np.sqrt(expected * np.maximum(ratios, ratios.mean(axis=0)).clip(1)))


@np.errstate(all="ignore")
def _amplitudes(fit: LaplaceFit) -> Array:
    """The recent mean square of the forecasts about their mean, at each row of the scores.

    Forecasts have not seen their own rows, so sorting by them does not select large errors.
    """
    means = np.nan_to_num(np.concatenate([one.mean for one in fit.forecasts]))
    squares = np.nan_to_num((means - means.mean(axis=0)) ** 2 / means.var(axis=0)).sum(axis=1)
    lengths = [len(one.time) for one in fit.forecasts]
    recent = []
    for own in np.split(squares, np.cumsum(lengths)[:-1]):
        kept = np.exp(-1 / (MEMORY * len(own)))
        recent.append(np.divide(*signal.lfilter([1], [1, -kept], [own, np.ones(len(own))])))
    return np.concatenate(recent)[np.cumsum([0, *lengths])[fit.scores.record] + fit.scores.row]
