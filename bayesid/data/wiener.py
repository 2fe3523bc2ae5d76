"""What Wiener's smoother needs of a noisy input's column. `model/noisy_inputs.py` has the smoother itself."""

from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.periodogram import strongest_line
from bayesid.data.record import Record
from bayesid.model.equations import Model
from bayesid.model.noisy_inputs import gap_name

MOST_LINES, SIGNIFICANCE = 30, 1e-3
HIGHEST_ORDER = 200
SAMPLES_PER_ORDER = 20  # at least, so that the coefficients' own errors stay small


def precision_weighted(values: Array) -> Array:
    """Σ⁻¹ (values − mean), with the covariance Σ of their autoregression.

    If A gives the standardised prediction errors, that is Aᵀ A. The first few values have predictors of lower order.
    Any sinusoids are part of the mean. They would take a high order, whose coefficients' errors bias the gain.
    """
    centred = _without_lines(values - values.mean())
    *shorter, longest = _whitening_filters(centred)
    errors = np.convolve(centred, longest)[: len(values)]
    errors[: len(shorter)] = 0.0
    weighted = np.convolve(errors[::-1], longest)[: len(values)][::-1].copy()
    for taps in shorter:
        weighted[: len(taps)] += taps[::-1] * (taps[::-1] @ centred[: len(taps)])
    return weighted


def with_spacings(record: Record, model: Model) -> Record:
    """The record, with the gap between each noisy input's samples among its replacements of parameters.

    Their indices count from the end, so they still hold in a study with further parameters.
    """
    own = {index: new for index, new in record.replacements.items() if index >= 0}
    names = [parameter.name for parameter in model.parameters]
    for symbol, source in model.measured.items():
        if source.noise:
            gaps = np.diff(np.unique(record.logged.get(source.column, record).time))
            own[names.index(gap_name(symbol.name)) - len(names)] = (
                float(np.median(gaps)) if len(gaps) else 1.0
            )
    return record if own == record.replacements else replace(record, replacements=own)


def periodic_share(values: Array) -> float:
    """The share of a column's variance that is in sinusoids."""
    return 1 - float(_without_lines(values).var() / values.var()) if values.var() else 0.0


def _without_lines(values: Array) -> Array:
    for _ in range(MOST_LINES):
        if not (line := strongest_line(values)).p_value < SIGNIFICANCE:
            break
        values = values - line.values
    return values - values.mean()


def _whitening_filters(values: Array) -> list[Array]:
    """The filters that give standardised prediction errors, of each order up to the one that AIC chooses.

    They come from Burg's recursion, which resolves narrow peaks and is always stable.
    """
    forward = backward = values - values.mean()
    if not (variance := float(np.mean(forward**2))):
        return [np.zeros(1)]
    taps, variances = np.ones(1), [variance]
    filters = [taps / variance**0.5]
    for _ in range(min(HIGHEST_ORDER, len(values) // SAMPLES_PER_ORDER)):
        forward, backward = forward[1:], backward[:-1]
        reflection = -2 * (forward @ backward) / (forward @ forward + backward @ backward)
        if not abs(reflection) < 1:
            break
        forward, backward = forward + reflection * backward, backward + reflection * forward
        taps = np.append(taps, 0.0) + reflection * np.append(0.0, taps[::-1])
        variances.append(variances[-1] * (1 - reflection**2))
        filters.append(taps / variances[-1] ** 0.5)
    return filters[: 1 + int(np.argmin(len(values) * np.log(variances) + 2 * np.arange(len(variances))))]
