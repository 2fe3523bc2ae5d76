"""A forecast or a free run, beside what was measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.tables import Shown, Table
from bayesid.data.gathering import Gathered, gathered
from bayesid.data.store import Stored
from bayesid.model.indices import Field


@dataclass(repr=False)
class Prediction(Shown):
    """The posterior predictive mean and 90% band, beside the measurements. It is what `predict` returns.

    Each dict has an array over the scored rows for each observed column. `lower` and `upper` enclose 90% of new
    measurements, allowing for the parameters and both noises.
    """

    time: Array
    measured: dict[str, Array]
    mean: dict[str, Array]
    lower: dict[str, Array]
    upper: dict[str, Array]
    warnings: list[str]
    fields: Sequence[Field] = ()

    def summary(self) -> dict[str, Any]:
        rmse, coverage = {}, {}
        measured, mean, lower, upper = map(self._gathered, (self.measured, self.mean, self.lower, self.upper))
        for column, values in measured.items():
            if (seen := ~np.isnan(values)).any():
                rmse[column] = float(np.sqrt(np.mean((values - mean[column])[seen] ** 2)))
                coverage[column] = float(
                    np.mean(((values >= lower[column]) & (values <= upper[column]))[seen])
                )
        return {"rmse": rmse, "coverage": coverage, "rows": len(self.time), "warnings": self.warnings}

    def _gathered(self, columns: dict[str, Array]) -> dict[str, Array]:
        """The columns, with those of a field as one."""
        return {
            name: x.values if isinstance(x, Gathered) else x
            for name, x in gathered(columns, self.fields).items()
        }

    def plot(self) -> Any:
        """A Matplotlib figure of the bands and the measurements."""
        from bayesid.results.plots.series import bands

        parts = self.measured, self.mean, self.lower, self.upper
        columns: dict[str, Any] = {name: tuple(part[name] for part in parts) for name in self.mean}
        return bands(self.time, columns, "predicted mean", self.fields)

    @property
    def stored(self) -> Stored:
        stored = Stored("prediction", {"summary": self.summary()})
        stored.note_fields(self.fields)
        stored.add("constant_data", ("row",), {"time": self.time})
        stored.add("observed_data", ("row",), self.measured)
        for part in ("mean", "lower", "upper"):
            stored.add(f"predicted_{part}", ("row",), getattr(self, part))
        return stored

    def table(self) -> Table:
        facts = self.summary()
        if not facts["rmse"]:
            parts = [self._gathered(part) for part in (self.mean, self.lower, self.upper)]
            rows = [
                [name + ", on average" * (x.ndim > 1), *(f"{part[name][-1].mean():.4g}" for part in parts)]
                for name, x in parts[0].items()
            ]
            return Table([f"at t = {self.time[-1]:g}", "mean", "5%", "95%"], rows)
        rows = [
            [name, f"{rmse:.4g}", f"{facts['coverage'][name]:.0%}"] for name, rmse in facts["rmse"].items()
        ]
        return Table(["column", "RMSE", "inside the 90% band"], rows)

    def remarks(self) -> list[str]:
        span = f"{len(self.time)} rows, from t = {self.time[0]:g} to {self.time[-1]:g}."
        return [span, *(f"warning: {warning}" for warning in self.warnings)]
