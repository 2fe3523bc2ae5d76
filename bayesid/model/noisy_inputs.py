"""An input that is measured with white errors of sd σ, rewritten by regression calibration (Carroll et al. 2006).

Such an error is part of the measured column, so driving the model by the column, with or without process noise, makes
every gain too small. Given the whole column m, with the covariance Σ, the true input is instead

    m − σ² Σ⁻¹ (m − mean) + an error that is uncorrelated with m,

where the first two terms are Wiener's smoother. Σ⁻¹ (m − mean) becomes a further measured input, so σ may be unknown.
The error has the spectrum σ² (1 − σ² / S), if S is the column's. It becomes a `coloured` process with that variance,
and with that density where the column has its power. The three numbers that this needs of a record are further
parameters, which come last. `data/input_spectra.py` works them out, and each record puts in its own.
"""

from typing import NamedTuple

import sympy

from bayesid.core.errors import InputError, located
from bayesid.core.settings import MeasuredInput, ModelSettings
from bayesid.model.notation.formula import Scope, parse_formula
from bayesid.model.notation.functions import Process, maximum, sqrt
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters

LEAST_SHARE = 0.01  # of the errors' variance that the smoother leaves, since its spectrum is only estimated


class Spectrum(NamedTuple):
    """What the model needs of a column's spectrum S, which is scaled so that its mean is the variance."""

    gap: float  # between samples
    precision: float  # the mean of 1 / S
    level: float  # the mean of S, weighted by S


class PrecisionWeighted(MeasuredInput):
    """The input Σ⁻¹ (m − mean), made from the column m."""


def noisy(settings: ModelSettings) -> dict[str, MeasuredInput]:
    """The measured inputs that have a `noise`, by name."""
    return {
        name: source
        for name, source in settings.inputs.items()
        if isinstance(source, MeasuredInput) and source.noise
    }


def spectrum_names(name: str) -> list[str]:
    """The names of the parameters that hold an input's `Spectrum`. No study can have them."""
    return [f"the {field} of {name}" for field in Spectrum._fields]


def spectrum_parameters(settings: ModelSettings) -> dict[str, float]:
    """Those parameters for all noisy inputs, with values that stand in until there is a record."""
    return {key: 1.0 for name in noisy(settings) for key in spectrum_names(name)}


def weighted_inputs(settings: ModelSettings) -> dict[str, MeasuredInput]:
    """The further input for each noisy one, by a name that no study can have."""
    return {
        f"{name} weighted": PrecisionWeighted(column=source.column, between=source.between)
        for name, source in noisy(settings).items()
    }


def true_inputs(settings: ModelSettings, parameters: Parameters) -> Scope:
    """What the name of each noisy input means: the true input, given its column."""
    scope, meanings = dict(zip(parameters.names, parameters.symbols, strict=True)), {}
    for (name, source), weighted in zip(noisy(settings).items(), weighted_inputs(settings), strict=True):
        with located(f"model.inputs.{name}.noise"):
            sd = parse_formula(source.noise or 0.0, scope)
            if sd.free_symbols <= parameters.known.keys() and not value_of(sd, parameters.known) >= 0:
                raise InputError("it is an sd, so it cannot be below zero")
        gap, precision, level = map(sympy.Symbol, spectrum_names(name))
        overall = maximum(1 - sd**2 * precision, LEAST_SHARE)
        in_band = maximum(1 - sd**2 / level, LEAST_SHARE)
        error = Process("coloured", sd * sqrt(overall), gap / 2 * in_band / overall)
        meanings[name] = sympy.Symbol(name) - sd**2 * sympy.Symbol(weighted) + error
    return meanings
