"""What a formula cannot be asked, and what its figures rest on."""

from collections.abc import Mapping

import numpy as np

from bayesid.core.errors import InputError
from bayesid.core.messages import listed
from bayesid.criticism.policy import SCORES
from bayesid.data.record import rows_without_inputs
from bayesid.model.delays import has_delays, without_delays
from bayesid.results.fit_result import FitResult
from bayesid.results.result import Result
from bayesid.study import Study
from bayesid.tasks.predicting.stretches import Stretch


def on_formulas(study: Study, simulated: Study, stretch: Stretch, formulas: Mapping[str, str]) -> list[str]:
    """Refuse formulas that need what the stretch cannot give, and warn of a start or of steps that are too rough."""
    model, lacking = simulated.model, rows_without_inputs(stretch.record, simulated.model)
    for name in (name for name, column in formulas.items() if lacking[column][stretch.scored :].any()):
        raise InputError(
            f"the formula {name} uses an input that some of these rows lack; give it by --load or --data"
        )
    if (
        stretch.warming
        and has_delays(model)
        and without_delays(model).delayed != without_delays(study.model).delayed
    ):
        raise InputError("a filter keeps the past only for the study's own delays; leave out the new delay()")
    if (
        formulas
        and model.stationary
        and not (stretch.warming or (model.additive_noise and model.is_linear(model.drift)))
    ):
        return [
            "the stationary start of a nonlinear model is only a Gaussian with its mean and covariance, so early peaks "
            "may be far off; to leave a time T unwatched, multiply the formula by step(t - T)"
        ]
    if formulas and model.is_large and model.sources:
        return [
            "with many states, noise between the steps is left out, so peaks may be low by a fifth of its sd"
        ]
    return []


def on_error_bars(result: Result) -> list[str]:
    """Warnings where intervals and probabilities rest on error bars that are untested, widened or distrusted."""
    if isinstance(result, FitResult):  # whose own warnings say so
        return []
    warnings = []
    if not result.checked:
        warnings.append("`bayesid check` has not yet tested the run that these figures rest on")
    elif not result.checked["trusted"]:
        warnings.append(
            "`check` distrusts this run, so these intervals and probabilities are not to be trusted either"
        )
    rows = result.summary()["parameters"]
    ratios = {
        name: rows[name].get("robust_sd", 0.0) / (rows[name]["sd"] or np.inf) for name in result.names.shared
    }
    if wider := [
        f"{name} {ratio:.1f}-fold" for name, ratio in ratios.items() if ratio > SCORES.notable_ratio
    ]:
        warnings.append(
            f"a pattern in the errors widens the error bar of {listed(wider)}, but the draws are not widened; so these "
            "intervals may be too narrow, and a small probability far too small"
        )
    return warnings
