"""The outcome of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesid.core.arrays import Array
from bayesid.core.findings import Finding
from bayesid.core.tables import Shown, Table, rounded
from bayesid.data.store import Stored
from bayesid.model.indices import Field
from bayesid.results.fit_result import FitResult

FIT_FILE, CAUSES_FILE = "fit.nc", "causes.png"
# Before the names of the groups that hold all records, since the fit's own groups are of the first record.
RECORDS, OF_DRAWS = "records_", ("posterior", "sample_stats")


@dataclass(repr=False)
class BestFit(Shown):
    """The MAP estimate with approximate sds, and the forecasts there. It is what `fit` returns.

    Attributes:
        best: Each unknown's value at the posterior's highest point.
        sd: Each one's approximate sd, within that mode.
    """

    parameters: dict[str, dict[str, float]]
    facts: dict[str, Any]
    findings: list[Finding]
    time: Array  # of the first record
    columns: dict[str, tuple[Array, Array, Array, Array]]  # measured, forecast, and the ends of its band
    result: FitResult | None = None  # unless the time ran out
    folder: Path | None = None
    fields: Sequence[Field] = ()

    @property
    def best(self) -> dict[str, float]:
        return {name: row["best"] for name, row in self.parameters.items()}

    @property
    def sd(self) -> dict[str, float]:
        return {name: row["sd"] for name, row in self.parameters.items()}

    def summary(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "warnings": [one.warning for one in self.findings],
            **self.facts,
        }

    def plot(self) -> Any:
        """A Matplotlib figure of the measurements, and of the model at the best point."""
        from bayesid.results.plots.series import bands

        return bands(self.time, self.columns, "forecast at the best point", self.fields)

    def plot_causes(self) -> Any:
        """A figure of the unexplained force, the errors' spectrum and each parameter along the record, or None."""
        from bayesid.results.plots.causes import causes

        return self.result and self.result.laplace_fit and causes(self.result.laplace_fit)

    @property
    def stored(self) -> Stored:
        stored = Stored("fit", {"summary": self.summary()})
        stored.note_fields(self.fields)
        stored.add("constant_data", ("row",), {"time": self.time})
        for part, group in enumerate(
            ("observed_data", "predicted_mean", "predicted_lower", "predicted_upper")
        ):
            stored.add(group, ("row",), {name: parts[part] for name, parts in self.columns.items()})
        if self.result:
            whole = self.result.stored
            stored.facts |= whole.facts
            for name, arrays in whole.groups.items():
                stored.add(name if name in OF_DRAWS else RECORDS + name, whole.axes[name], arrays)
        return stored

    def table(self) -> Table:
        rows = [
            [name, rounded(row["best"], row["sd"]), f"{row['sd']:#.2g}".removesuffix(".")]
            for name, row in self.parameters.items()
        ]
        return Table(["parameter", "best", "sd"], rows)

    def remarks(self) -> list[str]:
        facts = self.facts
        how = (
            f"Log-likelihood {facts['log_likelihood']:.2f} and log evidence {facts['log_evidence']:.1f}, "
            f"by {facts['log_evidence_filter']}. The sds are approximate; `bayesid run` gives the posterior."
        )
        return [*[how] * (not facts["provisional"]), *(f"warning: {one.warning}" for one in self.findings)]
