"""The outcome of one filtering pass."""

from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.tables import Shown, Table, rounded
from bayesid.data.gathering import Gathered, gathered
from bayesid.data.store import Stored
from bayesid.likelihood.tracking import degeneracy_warnings
from bayesid.samplers.diagnostics import open_netcdf


class Tracking(Shown):
    """The estimates of the states and parameters at every row of a record. It is what `track` returns.

    Attributes:
        time: Of each row.
        mean, sd: For each state and unknown parameter, an array over the rows. They are smoothed if that
            was asked for, and otherwise filtered. A field is one array, with a further axis for each index.
        draws: Equally weighted values of each unknown parameter after the last row.
    """

    def __init__(self, stored: Stored) -> None:
        self.stored, groups = stored, stored.groups
        self.stage = "smoothed" if "smoothed_mean" in groups else "filtered"
        self.time: Array = groups["constant_data"]["time"]
        self._mean, self._sd = (
            gathered(groups[f"{self.stage}_{part}"], stored.fields) for part in ("mean", "sd")
        )
        self.mean: dict[str, Array] = _shaped(self._mean)
        self.sd: dict[str, Array] = _shaped(self._sd)
        self.unknown: list[str] = stored.facts["unknown"]
        self.draws: dict[str, Array] = {name: groups["posterior"][name] for name in self.unknown}

    def summary(self) -> dict[str, Any]:
        final = {
            name: {"mean": mean[-1].tolist(), "sd": self.sd[name][-1].tolist()}
            for name, mean in self.mean.items()
        }
        steps = self.stored.groups["steps"]
        return {
            "parameters": {name: final.pop(name) for name in self.unknown},
            "states": final,
            "log_likelihood": float(steps["log_likelihood"].sum()),
            "lost": int(steps["lost"].sum()),
            "warnings": self.warnings,
            **{key: self.stored.facts[key] for key in ("filter", "seconds")},
        }

    def to_arviz(self) -> Any:
        """The stored pass as ArviZ opens it. Its `posterior` is a sample from the filter after the last row."""
        return open_netcdf(self.stored.to_bytes())

    def plot(self) -> Any:
        """A Matplotlib figure of every mean with its ±3 sd band, and of each field's mean and sd."""
        from bayesid.results.plots.series import tracked

        data = self.stored.groups["observed_data"]
        return tracked(self.time, self._mean, self._sd, self.unknown, data, self.stage)

    @property
    def warnings(self) -> list[str]:
        """The warnings of members that blew up, and of an ensemble that has degenerated."""
        steps, settings, warnings = self.stored.groups["steps"], self.stored.facts["filter"], []
        if lost := int(steps["lost"].sum()):
            warnings.append(
                f"{lost} members blew up and were replaced, in {np.count_nonzero(steps['lost'])} of the rows; "
                "to lose fewer, remove or lower any model.dt, or narrow the priors and the initial state"
            )
        if self.unknown and "radius" in settings:
            warnings.append(
                "the local filter follows unknowns only roughly, and their sds may be several times too large or too "
                "small; `bayesid run` gives their posterior"
            )
        walking = self.stored.facts["study"]["track"]["walk"]
        static = {name: draws for name, draws in self.draws.items() if name not in walking}
        return [*warnings, *degeneracy_warnings(settings, self.time, steps["effective_size"], static)]

    def table(self) -> Table:
        final = {name: (mean[-1], self.sd[name][-1]) for name, mean in self.mean.items()}
        rows = [
            [
                f"{name}, {mean.size:,} cells",
                f"{mean.min():.3g} to {mean.max():.3g}",
                f"{sd.min():.2g} to {sd.max():.2g}",
            ]
            if mean.ndim
            else [name, rounded(mean, sd), f"{sd:.2g}"]
            for name, (mean, sd) in final.items()
        ]
        return Table([f"at t = {self.time[-1]:g}", "mean", "sd"], rows)

    def remarks(self) -> list[str]:
        likelihood = (
            f"Log-likelihood {self.summary()['log_likelihood']:.2f}, by {self.stored.facts['method']}."
        )
        return [likelihood, *(f"warning: {warning}" for warning in self.warnings)]


def _shaped(arrays: dict[str, Any]) -> dict[str, Array]:
    return {name: one.shaped if isinstance(one, Gathered) else one for name, one in arrays.items()}
