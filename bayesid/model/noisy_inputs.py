"""An input that is measured with white errors of sd σ, rewritten by regression calibration (Carroll et al. 2006).

Such an error is part of the measured column, so driving the model by the column, with or without process noise, makes
every gain too small. Given the whole column m, with the covariance Σ, the true input is instead

    m − σ² Σ⁻¹ (m − mean) + an error that is uncorrelated with m,

where the first two terms are Wiener's smoother. Σ⁻¹ (m − mean) becomes a further measured input (`data/wiener.py`), so
σ may be unknown. The error becomes a `coloured` process. Its true spectrum may have any shape, and a wrong level would
bias the gain again, so its size and its correlation time are two further unknowns. They are relative to σ and to the
gap between the samples. That gap is one more parameter, which comes last, and for which each record has its own value.
"""

import sympy

from bayesid.core.errors import InputError, located
from bayesid.core.settings import Formula, MeasuredInput, ModelSettings, Settings
from bayesid.model.notation.formula import Scope, parse_formula
from bayesid.model.notation.functions import Process, sqrt
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters

# The priors of the two unknowns, by the ends of their names. At their medians the error is that of the column itself.
ERROR_PRIORS = {"error_size": "lognormal(0, 1)", "error_time": "lognormal(-1, 2)"}
SHORTEST = 0.1  # correlation time, in gaps. It is all but white, and a shorter one would need more steps


class PrecisionWeighted(MeasuredInput):
    """The input Σ⁻¹ (m − mean), made from the column m."""


def noisy(settings: ModelSettings) -> dict[str, MeasuredInput]:
    """The measured inputs that have a `noise`, by name."""
    return {
        name: source
        for name, source in settings.inputs.items()
        if isinstance(source, MeasuredInput) and source.noise
    }


def error_priors(settings: ModelSettings) -> dict[str, Formula]:
    """The unknowns that describe the noisy inputs' errors, with their priors."""
    return {f"{name}_{end}": prior for name in noisy(settings) for end, prior in ERROR_PRIORS.items()}


def with_error_priors(settings: Settings) -> Settings:
    """The settings, with those of these unknowns that they do not give themselves."""
    return settings.but(parameters=settings.parameters | (error_priors(settings.model) | settings.parameters))


def gap_name(name: str) -> str:
    """The name of the parameter that holds the gap between an input's samples. No study can have it."""
    return f"the gap of {name}"


def gap_parameters(settings: ModelSettings) -> dict[str, Formula]:
    """Those parameters for all noisy inputs, with a value that stands in until there is a record."""
    return dict.fromkeys(map(gap_name, noisy(settings)), 1.0)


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
        size, time = (scope[f"{name}_{end}"] for end in ERROR_PRIORS)
        gaps = SHORTEST + time
        # At low frequencies it is then as strong as white errors of size × σ.
        error = Process("coloured", size * sd / sqrt(2 * gaps), gaps * scope[gap_name(name)])
        meanings[name] = sympy.Symbol(name) - sd**2 * sympy.Symbol(weighted) + error
    return meanings
