"""The outcome of a twin experiment, and its scores.

A state's normalised RMS error is √(mean (estimate − truth)² / variance of the truth). So 1 is no
better than always guessing the truth's average.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.tables import Shown, Table
from bayesid.data.store import Stored


@dataclass(repr=False)
class Twins(Shown):
    """The truth and each filter's estimates of it, over many simulated records. It is what `twin` returns.

    Attributes:
        names: The states, then the unknown parameters.
        labels: The name of each variant, which is one combination of the settings that were varied.
        truth: Repetitions × rows × names.
        mean, sd: Repetitions × variants × rows × names. They are NaN for a pass that failed.
        first_measured: The measurements of the first repetition, by column.
        window: The length of time over which the moving error is taken.
        states: How many of the names are states.
    """

    time: Array
    names: list[str]
    labels: list[str]
    truth: Array
    mean: Array
    sd: Array
    first_measured: dict[str, Array]
    window: float
    states: int

    @cached_property
    def _normalised_squared_errors(self) -> Array:
        truth = self.truth[:, None, :, : self.states]
        with np.errstate(all="ignore"):
            return (self.mean[..., : self.states] - truth) ** 2 / truth.var(axis=2, keepdims=True)

    def errors(self) -> Array:
        """Each state's normalised RMS error and each parameter's final error, as repetitions × variants × names."""
        final = np.abs(self.mean[:, :, -1] - self.truth[:, None, -1])[..., self.states :]
        return np.concatenate([np.sqrt(self._normalised_squared_errors.mean(axis=2)), final], axis=2)

    def moving_errors(self) -> Array:
        """The normalised RMS error over the `window` up to each row, as repetitions × variants × rows × states."""
        first = np.searchsorted(self.time, self.time - self.window, side="right")
        windows = [
            self._normalised_squared_errors[:, :, begin : end + 1].mean(axis=2)
            for end, begin in enumerate(first)
        ]
        return np.sqrt(np.stack(windows, axis=2))

    def summary(self) -> dict[str, Any]:
        errors, failed = self.errors(), np.isnan(self.mean[:, :, -1, 0]).sum(axis=0)
        variants = {
            label: {
                "error": dict(zip(self.names, mean.tolist(), strict=True)),
                "standard_error": dict(zip(self.names, error.tolist(), strict=True)),
                "failed": int(count),
            }
            for label, mean, error, count in zip(self.labels, *mean_and_error(errors), failed, strict=True)
        }
        return {"repetitions": len(errors), "variants": variants}

    def plot(self) -> Any:
        """A Matplotlib figure of the first repetition, and of the moving error over all of them."""
        from bayesid.results.plots.dynamics import twin_tracks

        return twin_tracks(self, *mean_and_error(self.moving_errors()[..., 0]))

    @property
    def stored(self) -> Stored:
        stored = Stored("twin", {"summary": self.summary(), "window": self.window})
        axes = ("repetition", "variant", "row")
        stored.add("constant_data", ("row",), {"time": self.time})
        stored.add(
            "truth", ("repetition", "row"), dict(zip(self.names, np.moveaxis(self.truth, -1, 0), strict=True))
        )
        for group, values in {"mean": self.mean, "sd": self.sd, "moving_error": self.moving_errors()}.items():
            stored.add(group, axes, dict(zip(self.names, np.moveaxis(values, -1, 0), strict=False)))
        return stored

    def table(self) -> Table:
        rows = [
            [
                label,
                *(f"{row['error'][x]:.3g} ± {row['standard_error'][x]:.2g}" for x in self.names),
                str(row["failed"]),
            ]
            for label, row in self.summary()["variants"].items()
        ]
        return Table(["variant", *(f"error in {name}" for name in self.names), "failed"], rows)

    def remarks(self) -> list[str]:
        return [
            f"Means over {len(self.truth)} repetitions, ± their standard errors. Failed passes are left out."
        ]


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """The mean over the first axis and its standard error, leaving out NaNs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1) / np.sqrt(
            (~np.isnan(values)).sum(axis=0)
        )
