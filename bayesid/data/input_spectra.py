"""The spectrum of a noisy input's column, from an autoregression. `model/noisy_inputs.py` says what it is for."""

from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.inputs import without_gaps
from bayesid.data.interpolation import Samples
from bayesid.data.record import Record
from bayesid.model.equations import Model
from bayesid.model.noisy_inputs import Spectrum, spectrum_names

HIGHEST_ORDER = 200
SAMPLES_PER_ORDER = 20  # at least, so that the coefficients' own errors stay small
FREQUENCIES = 1 << 14  # at which the spectrum is summed


def precision_weighted(values: Array) -> Array:
    """Σ⁻¹ (values − mean), with the covariance Σ of their autoregression.

    If A gives the standardised prediction errors, that is Aᵀ A. The first few values have predictors of lower order.
    """
    centred, (*shorter, longest) = values - values.mean(), _whitening_filters(values)
    errors = np.convolve(centred, longest)[: len(values)]
    errors[: len(shorter)] = 0.0
    weighted = np.convolve(errors[::-1], longest)[: len(values)][::-1].copy()
    for taps in shorter:
        weighted[: len(taps)] += taps[::-1] * (taps[::-1] @ centred[: len(taps)])
    return weighted


def with_spectra(record: Record, model: Model) -> Record:
    """The record, with its noisy inputs' spectra among its replacements of parameters.

    Their indices count from the end, so they still hold in a study with further parameters.
    """
    own = {index: new for index, new in record.replacements.items() if index >= 0}
    names = [parameter.name for parameter in model.parameters]
    for symbol, source in model.measured.items():
        if source.noise:
            rows = Samples(record.time, without_gaps(record.columns[source.column]))
            spectrum = _spectrum(record.logged.get(source.column, rows))
            places = (names.index(name) - len(names) for name in spectrum_names(symbol.name))
            own |= dict(zip(places, spectrum, strict=True))
    return record if own == record.replacements else replace(record, replacements=own)


def _spectrum(samples: Samples) -> Spectrum:
    gaps, taps = np.diff(np.unique(samples.time)), _whitening_filters(samples.values)[-1]
    gap = float(np.median(gaps)) if len(gaps) else 1.0
    if not taps.any():  # a constant column, from which nothing is learnt
        return Spectrum(gap, 0.0, 1e300)
    density = np.abs(np.fft.rfft(taps, 2 * FREQUENCIES)) ** -2.0
    return Spectrum(gap, float(taps @ taps), float(density @ density / density.sum()))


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
