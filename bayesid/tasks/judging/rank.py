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
from bayesid.results.loading import ResultSource, as_result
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
                "yes" if model["trusted"] else "no",
            ]
            for model in self.models
        ]
        return Table(["run", "log evidence", "against the best", "probability", "trusted"], rows)

    def remarks(self) -> list[str]:
        return [
            "The probabilities take the models as equally likely beforehand, and depend on the priors' widths."
        ]


@collective
def rank(results: Sequence[ResultSource]) -> Ranking:
    """Order runs by their evidence, running `check` on those that have not had it."""
    if isinstance(results, str) or not isinstance(results, Sized) or len(results) < 2:
        raise InputError("ranking needs two or more runs; name their folders")
    opened = [as_result(result) for result in results]
    names = [str(result.folder or f"result {index}") for index, result in enumerate(opened)]
    measurements = [_measurements(result) for result in opened]
    for name, own in zip(names[1:], measurements[1:], strict=True):
        if own.shape != measurements[0].shape or not np.allclose(own, measurements[0], rtol=1e-12, atol=0):
            raise InputError(
                f"{name} and {names[0]} were fitted to different data, so their evidence cannot be compared; "
                "fit both to the same rows and columns"
            )
    for name, result in zip(names, opened, strict=True):
        if not result.checked:
            log.info("Checking %s", name)
            check(result)
    evidence, errors = (
        np.array([result.checked[key] for result in opened], float)
        for key in ("log_evidence", "log_evidence_se")
    )
    factors = np.nan_to_num(evidence - np.nanmax(evidence), nan=-math.inf, neginf=-math.inf)
    models = [
        {
            "name": names[index],
            "log_evidence": float(evidence[index]),
            "log_evidence_se": float(errors[index]),
            "log_bayes_factor": float(factors[index]),
            "probability": float(np.exp(factors[index]) / np.exp(factors).sum()),
            "trusted": opened[index].checked["trusted"],
        }
        for index in np.argsort(-factors, kind="stable")
    ]
    return Ranking(models)


def _measurements(result: Result) -> Array:
    """Every measured value with its time, whatever the columns are called and however they are ordered."""
    columns = list(result.study.model.observations)
    pairs = np.concatenate(
        [np.column_stack([one.time, one.columns[name]]) for one in result.study.records for name in columns]
    )
    pairs = pairs[~np.isnan(pairs[:, 1])]
    return pairs[np.lexsort(pairs.T)]
