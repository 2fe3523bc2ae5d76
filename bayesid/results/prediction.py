"""A forecast or a free run, beside what was measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.tables import Shown, Table, rounded
from bayesid.data.gathering import Gathered, gathered
from bayesid.data.store import Stored
from bayesid.model.indices import Field
from bayesid.results.limit import Limit

# What is found for each path of a formula: its key, and its name in a table. The peak is the greatest absolute value.
QUANTITIES = {"peak": "peak", "max": "maximum", "min": "minimum", "rms": "RMS", "last": "last value"}
MOST_STORED_VALUES = 1_000_000  # of one formula's sample paths


def band_of(paths: Array) -> tuple[Array, Array]:
    """The ends of the interval that holds a further path with a probability of 90%. Paths are along the first axis."""
    ordered = np.moveaxis(paths, 0, -1).copy()
    ordered.sort()  # which is far quicker than NumPy's quantiles
    ends = []
    for level in (0.05, 0.95):
        place = float(np.clip(level * (len(paths) + 1) - 1, 0, len(paths) - 1))
        below, above = ordered[..., math.floor(place)], ordered[..., math.ceil(place)]
        ends.append(below + place % 1 * (above - below))
    return ends[0], ends[1]


@dataclass(repr=False)
class Prediction(Shown):
    """The outcome of `predict`: bands beside the measurements, sample paths of any formulas, and any limit.

    Attributes:
        time: That of the rows. Each array of `measured`, `mean`, `lower` and `upper` is over them.
        lower, upper: For each observed column, the ends of a band that holds 90% of new measurements.
        paths: For each formula, its sample paths × rows, without measurement noise.
        quantities: For each formula, its "peak", "max", "min", "rms" and "last" in each path. Peaks between rows count.
    """

    time: Array
    measured: dict[str, Array]
    mean: dict[str, Array]
    lower: dict[str, Array]
    upper: dict[str, Array]
    warnings: list[str]
    fields: Sequence[Field] = ()
    start: str = ""
    paths: dict[str, Array] = field(default_factory=dict)
    quantities: dict[str, dict[str, Array]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    limit: Limit | None = None

    def summary(self) -> dict[str, Any]:
        rmse, coverage = {}, {}
        measured, mean, lower, upper = map(self._gathered, (self.measured, self.mean, self.lower, self.upper))
        for column, values in measured.items():
            if (seen := ~np.isnan(values)).any():
                rmse[column] = float(np.sqrt(np.mean((values - mean[column])[seen] ** 2)))
                coverage[column] = float(
                    np.mean(((values >= lower[column]) & (values <= upper[column]))[seen])
                )
        return {
            "rmse": rmse,
            "coverage": coverage,
            "rows": len(self.time),
            "start": self.start,
            "of": {
                name: {key: _described(x) for key, x in own.items()} for name, own in self.quantities.items()
            },
            "limit": self.limit and self.limit.summary(),
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def _gathered(self, columns: dict[str, Array]) -> dict[str, Array]:
        """The columns, with those of a field as one."""
        return {
            name: x.values if isinstance(x, Gathered) else x
            for name, x in gathered(columns, self.fields).items()
        }

    def plot(self) -> Any:
        """A Matplotlib figure of the bands and the measurements, and of each formula's band and a few of its paths."""
        from bayesid.results.plots.series import Sampled, bands

        parts = self.measured, self.mean, self.lower, self.upper
        shown = [name for name in self.mean if not self.paths or np.isfinite(self.measured[name]).any()]
        columns: dict[str, Any] = {name: tuple(part[name] for part in parts) for name in shown}
        levels = {self.limit.formula: self.limit.level} if self.limit else {}
        sampled = {
            name: Sampled(paths, *band_of(paths), levels.get(name)) for name, paths in self.paths.items()
        }
        return bands(self.time, columns, "predicted mean", self.fields, sampled)

    @property
    def stored(self) -> Stored:
        stored = Stored("prediction", {"summary": self.summary()})
        stored.note_fields(self.fields)
        stored.add("constant_data", ("row",), {"time": self.time})
        stored.add("observed_data", ("row",), self.measured)
        for part in ("mean", "lower", "upper"):
            stored.add(f"predicted_{part}", ("row",), getattr(self, part))
        thinning = {name: -(-paths.size // MOST_STORED_VALUES) for name, paths in self.paths.items()}
        stored.add(
            "sample_paths",
            ("path", "row"),
            {name: self.paths[name][::step] for name, step in thinning.items()},
        )
        for key in QUANTITIES:
            stored.add(f"path_{key}", ("path",), {name: own[key] for name, own in self.quantities.items()})
        return stored

    def table(self) -> Table:
        facts = self.summary()
        if facts["of"]:
            rows = [
                [
                    name * (key == "peak"),
                    QUANTITIES[key],
                    *(
                        rounded(row[at], max(row["sd"], 1e-4 * abs(row[at])))
                        for at in ("median", "q05", "q95")
                    ),
                ]
                for name, own in facts["of"].items()
                for key, row in own.items()
            ]
            return Table(["formula", "quantity", "median", "5%", "95%"], rows, 2)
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
        facts = self.summary()
        scores = [
            f"The RMSE of {name} is {rmse:.4g}, and its 90% band holds {facts['coverage'][name]:.0%} of the rows."
            for name, rmse in facts["rmse"].items()
            if facts["of"]
        ]
        return [
            *(self.limit.remarks() if self.limit else ()),
            *scores,
            f"{len(self.time)} rows, from t = {self.time[0]:g} to {self.time[-1]:g}. The paths start {self.start}.",
            *(f"{note[0].upper()}{note[1:]}." for note in self.notes),
            *(f"warning: {warning}" for warning in self.warnings),
        ]


def _described(values: Array) -> dict[str, float]:
    low, high = band_of(values)
    figures = {
        "mean": values.mean(),
        "sd": values.std(),
        "median": np.median(values),
        "q05": low,
        "q95": high,
    }
    return {key: float(figure) for key, figure in figures.items()}
