"""The kinds of step in an experiment, and the scores that each gives for one simulated record."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

import bayesid
from bayesid.core.arrays import Array

Scores = dict[str, Any]


def compare_simulated(study: Any, out: Any = None, *, overwrite: bool = False, **options: Any) -> Any:
    return bayesid.compare(
        bayesid.Study(study, data=bayesid.simulate(study)), out, overwrite=overwrite, **options
    )


def _portrait_scores(portrait: Any) -> Scores:
    values = portrait.trajectory[portrait.plane[0]]
    cycles = {f"period_{length}": portrait.cycle == length for length in (1, 2, 5)}
    return {
        **cycles,
        "aperiodic": portrait.cycle is None,
        "both_wells": values.min() < -0.5 and values.max() > 0.5,
    }


def _density_scores(densities: Any) -> Scores:
    layers, last = densities.summary()["layers"], len(densities.times) - 1
    given = [layer["non_gaussian"] for layer in layers[last + 1 :]] or [np.nan]
    return {
        "dip": layers[last]["dip"],
        "non_gaussian": layers[last]["non_gaussian"],
        "given_non_gaussian": min(given),
    }


def _comparison_scores(comparison: Any) -> Scores:
    """`error` is the RMS relative error of the means. `shift` and `width` are against MCMC, in its sds."""
    truth = np.array(
        [comparison.study.settings.simulate.at[name] for name in comparison.study.parameters.unknown]
    )
    tables = {
        method.replace("-", "_"): np.array(
            [[row["mean"], row["sd"]] for row in facts["parameters"].values()]
        ).T
        for method, facts in comparison.summary().items()
    }
    scores = {}
    for method, (mean, sd) in tables.items():
        scores[f"{method}_error"] = np.sqrt(np.mean((mean / truth - 1) ** 2))
        scores[f"{method}_shift"] = np.max(np.abs(mean - tables["mcmc"][0]) / tables["mcmc"][1])
        scores[f"{method}_width"] = np.exp(np.mean(np.log(sd / tables["mcmc"][1])))
    return scores


def twin_scores(twins: Any) -> dict[str, Array]:
    """For each variant, the first state's error, and each parameter's final relative error and sd.

    An error counts as 2 at most, and so does a failed pass: else one runaway record would decide a mean.
    """
    errors, scores = twins.errors(), {}
    for variant, label in enumerate(twins.labels):
        name = re.sub(r" \w+=|-", "_", label)
        scores[name] = np.fmin(errors[:, variant, 0], 2.0)
        for index, parameter in list(enumerate(twins.names))[twins.states :]:
            size = np.abs(twins.truth[:, -1, index])
            scores[f"{name}_{parameter}"] = np.fmin(errors[:, variant, index] / size, 2.0)
            scores[f"{name}_{parameter}_sd"] = np.fmin(twins.sd[:, variant, -1, index] / size, 2.0)
    return scores


# A twin experiment makes its own repetitions, so it has no function for one record.
STEPS: dict[str, tuple[Callable[..., Any], Callable[[Any], Scores] | None]] = {
    "portrait": (bayesid.portrait, _portrait_scores),
    "density": (bayesid.density, _density_scores),
    "compare": (compare_simulated, _comparison_scores),
    "twin": (bayesid.twin, None),
}
