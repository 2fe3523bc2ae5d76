"""The kinds of step in an experiment, and the scores that each gives for one simulated record."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

import bayesid
from bayesid.core.arrays import Array

Scores = dict[str, Any]
LARGEST_ERROR = 2.0  # that a twin experiment's record can score


def compare_simulated(study: Any, out: Any = None, *, overwrite: bool = False, **options: Any) -> Any:
    """`compare`, on a record that is simulated from the study itself."""
    return bayesid.compare(
        bayesid.Study(study, data=bayesid.simulate(study)), out, overwrite=overwrite, **options
    )


def _portrait_scores(portrait: Any) -> Scores:
    """Whether the motion has a period of 1, 2 or 5 or none, and whether it visits both wells of a double well."""
    values = portrait.trajectory[portrait.plane[0]]
    cycles = {f"period_{length}": portrait.cycle == length for length in (1, 2, 5)}
    return {
        **cycles,
        "aperiodic": portrait.cycle is None,
        "both_wells": values.min() < -0.5 and values.max() > 0.5,
    }


def _density_scores(densities: Any) -> Scores:
    """The shape of the density at the last time, and the least non-Gaussian share among the conditional ones."""
    layers, last = densities.summary()["layers"], len(densities.times) - 1
    given = [layer["non_gaussian"] for layer in layers[last + 1 :]] or [np.nan]
    return {
        "dip": layers[last]["dip"],
        "non_gaussian": layers[last]["non_gaussian"],
        "given_non_gaussian": min(given),
    }


def _comparison_scores(comparison: Any) -> Scores:
    """Each method's accuracy, and its agreement with MCMC.

    `error` is the RMS relative error of the means, `shift` is their largest distance from MCMC's in its sds, and
    `width` is the geometric mean of the sds over MCMC's.
    """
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

    An error is capped at `LARGEST_ERROR`, which a failed pass gets too: else one runaway record would decide a mean.
    """
    errors, scores = twins.errors(), {}
    for variant, label in enumerate(twins.labels):
        name = re.sub(r" \w+=|-", "_", label)
        scores[name] = np.fmin(errors[:, variant, 0], LARGEST_ERROR)
        for index, parameter in list(enumerate(twins.names))[twins.states :]:
            size = np.abs(twins.truth[:, -1, index])
            scores[f"{name}_{parameter}"] = np.fmin(errors[:, variant, index] / size, LARGEST_ERROR)
            scores[f"{name}_{parameter}_sd"] = np.fmin(twins.sd[:, variant, -1, index] / size, LARGEST_ERROR)
    return scores


# Each kind of step: the function that runs it, and the one that scores its outcome.
# A twin experiment makes its own repetitions, so it has no function for one record.
STEPS: dict[str, tuple[Callable[..., Any], Callable[[Any], Scores] | None]] = {
    "portrait": (bayesid.portrait, _portrait_scores),
    "density": (bayesid.density, _density_scores),
    "compare": (compare_simulated, _comparison_scores),
    "twin": (bayesid.twin, None),
}
