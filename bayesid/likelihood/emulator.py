"""An emulator of a program's responses, which stands in for its runs wherever the posterior is."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.kriging import Kriging


@dataclass(frozen=True, eq=False)
class ResponseEmulator:
    """A kriging predictor for each record and each peak of the posterior. It is a plain value that a spec can hold.

    It predicts the response and not the likelihood, so it serves for any sensor and any value of a sensor's unknowns.
    """

    names: tuple[tuple[str, ...], ...]  # of the parameters that each record's predictors take
    predictors: tuple[tuple[Kriging, ...], ...]  # records × peaks
    outputs: int
    halvings: int = 0  # of the solver's steps
    facts: dict[str, Any] = field(default_factory=dict)  # on its runs and its test, as JSON values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResponseEmulator) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        """A checksum of the predictors."""
        arrays = (one.coefficients.tobytes() + one.mean.tobytes() for own in self.predictors for one in own)
        return hashlib.sha256(json.dumps(self.names).encode() + b"".join(arrays)).hexdigest()[:12]

    def responses(self, record: int, names: tuple[str, ...], parameters: Array) -> Array:
        """Sets × rows × outputs, each by the nearest peak's predictor.

        `parameters` is sets × all parameters, which have these `names`, as the record sees them.
        """
        points, predictors = self._points(record, names, parameters), self.predictors[record]
        if len(predictors) == 1:
            return predictors[0](points).reshape(len(points), -1, self.outputs)
        owners = np.argmin([one.reach(points) for one in predictors], axis=0)
        found = np.empty((len(points), len(predictors[0].mean)))
        for owner in np.unique(owners):
            found[owners == owner] = predictors[owner](points[owners == owner])
        return found.reshape(len(points), -1, self.outputs)

    def penalties(self, record: int, names: tuple[str, ...], parameters: Array) -> Array:
        """What is taken off each set's log-likelihood, so that it falls as a Gaussian does beyond all the runs."""
        points = self._points(record, names, parameters)
        return np.min(
            [one.rim**2 * np.maximum(one.reach(points) ** 2 - 1, 0) for one in self.predictors[record]], 0
        )

    def _points(self, record: int, names: tuple[str, ...], parameters: Array) -> Array:
        return parameters[:, [names.index(name) for name in self.names[record]]]

    @property
    def size(self) -> int:
        """The number of coefficients that one likelihood uses, with each evaluation of a kernel as some more."""
        return sum(
            own[0].coefficients.size + own[0].components.size + 40 * len(own[0].knots)
            for own in self.predictors
        )

    def to_tree(self) -> dict[str, Any]:
        predictors = [[one.to_tree() for one in own] for own in self.predictors]
        return {
            "names": self.names,
            "predictors": predictors,
            "outputs": self.outputs,
            "halvings": self.halvings,
            "facts": self.facts,
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "ResponseEmulator":
        predictors = tuple(tuple(map(Kriging.from_tree, own)) for own in tree["predictors"])
        return cls(
            tuple(map(tuple, tree["names"])), predictors, tree["outputs"], tree["halvings"], tree["facts"]
        )
