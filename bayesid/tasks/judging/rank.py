"""Comparing models that were fitted to the same data, by their Bayes factors."""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.messages import log
from bayesid.core.parallel.team import collective
from bayesid.core.tables import Shown, Table
from bayesid.results.fit_result import FitResult
from bayesid.results.loading import RunOrFit, as_run_or_fit
from bayesid.results.result import Result
from bayesid.tasks.judging.check import check


@dataclass(repr=False)
class Ranking(Shown):
    """Models in the order of their evidence, one dict for each and the best first. It is what `rank` returns."""

    models: list[dict[str, Any]]

    def summary(self) -> dict[str, Any]:
        return {"models": self.models}

    def table(self) -> Table:
        rows = [
            [
                model["name"],
                f"{model['log_evidence']:.2f} ± {model['log_evidence_se']:.2f}",
                f"{model['log_bayes_factor']:.2f}",
                f"{model['probability']:.3g}",
                "untested" if model["fit"] else "yes" if model["trusted"] else "no",
            ]
            for model in self.models
        ]
        return Table(["run", "log evidence", "against the best", "probability", "trusted"], rows)

    def remarks(self) -> list[str]:
        return [
            "The probabilities take the models as equally likely beforehand, and depend on the priors' widths.",
            *["Nothing has tested a fit's evidence, so confirm a close result by `run`."]
            * any(model["fit"] for model in self.models),
        ]


@collective
def rank(results: Sequence[RunOrFit]) -> Ranking:
    """Order runs or fits by their evidence, running `check` on any run that has not had it."""
    if isinstance(results, str) or not isinstance(results, Sized) or len(results) < 2:
        raise InputError("ranking needs two or more runs or fits; name their folders")
    opened = [as_run_or_fit(result) for result in results]
    names = [str(result.folder or f"result {index}") for index, result in enumerate(opened)]
    measurements = [_measurements(result) for result in opened]
    for name, own in zip(names[1:], measurements[1:], strict=True):
        if own.shape != measurements[0].shape or not np.allclose(own, measurements[0], rtol=1e-12, atol=0):
            raise InputError(
                f"{name} and {names[0]} were fitted to different data, so their evidence cannot be compared; "
                "fit both to the same rows and columns"
            )
    figures = [_figures(name, result) for name, result in zip(names, opened, strict=True)]
    evidence, errors = (
        np.array([own[key] for own in figures], float) for key in ("log_evidence", "log_evidence_se")
    )
    factors = np.nan_to_num(evidence - np.nanmax(evidence), nan=-math.inf, neginf=-math.inf)
    models = [
        {
            "name": names[index],
            "log_evidence": float(evidence[index]),
            "log_evidence_se": float(errors[index]),
            "log_bayes_factor": float(factors[index]),
            "probability": float(np.exp(factors[index]) / np.exp(factors).sum()),
            "trusted": figures[index].get("trusted", False),
            "fit": isinstance(opened[index], FitResult),
        }
        for index in np.argsort(-factors, kind="stable")
    ]
    return Ranking(models)


def _figures(name: str, result: Result) -> dict[str, Any]:
    """The log evidence and its error: from a fit's search, or from the verdict on a run."""
    if isinstance(result, FitResult):
        return result.plan.search
    if not result.checked:
        log.info("Checking %s", name)
        check(result)
    return result.checked


def _measurements(result: Result) -> Array:
    """Every measured value with its time, whatever the columns are called and however they are ordered."""
    columns = list(result.study.model.observations)
    pairs = np.concatenate(
        [np.column_stack([one.time, one.columns[name]]) for one in result.study.records for name in columns]
    )
    pairs = pairs[~np.isnan(pairs[:, 1])]
    return pairs[np.lexsort(pairs.T)]
