"""Densities of the state on a grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError
from bayesid.core.tables import Shown, Table
from bayesid.data.store import Stored


@dataclass(repr=False)
class Densities(Shown):
    """The state's density at some times, and given some measurements. It is what `density` returns.

    Attributes:
        grid: The centres of the bins, for each state of the plane.
        values: Layers × bins (× bins). There is a layer for each time, and then one for each measurement.
        labels: What each layer is.
    """

    times: Array
    grid: dict[str, Array]
    values: Array
    labels: list[str]
    outside: float  # the greatest share of paths that blew up or left the grid

    @classmethod
    def from_counts(
        cls,
        times: Array,
        edges: dict[str, Array],
        counts: Array,
        samples: int,
        given: Sequence[Mapping[str, float]],
    ) -> "Densities":
        """Normalise histograms (layers × bins) of `samples` paths.

        A time's layer is divided by all of the paths, so mass that left the grid stays missing. A measurement's layer
        holds weights, and is divided by their sum.
        """
        totals = counts.reshape(len(counts), -1).sum(axis=1)
        labels = [f"t = {time:g}" for time in times]
        labels += [
            f"{labels[-1]}, given " + ", ".join(f"{key} = {x:g}" for key, x in row.items()) for row in given
        ]
        if not (totals[len(times) :] > 0).all():
            raise BayesidError(
                f"no path could explain the measurement ({labels[totals.argmin()]}); check its value"
            )
        outside, totals[: len(times)] = 1 - totals[: len(times)].min() / samples, samples
        cell = math.prod(edge[1] - edge[0] for edge in edges.values())
        grid = {name: (edge[1:] + edge[:-1]) / 2 for name, edge in edges.items()}
        return cls(times, grid, (counts.T / totals).T / cell, labels, float(outside))

    def marginals(self) -> Array:
        """The marginal density of the plane's first state, as layers × bins."""
        _, *others = self.grid.values()
        return self.values.sum(axis=2) * (others[0][1] - others[0][0]) if others else self.values

    def summary(self) -> dict[str, Any]:
        centres = next(iter(self.grid.values()))
        layers = [
            {"label": label, **_density_figures(centres, row)}
            for label, row in zip(self.labels, self.marginals(), strict=True)
        ]
        return {"state": next(iter(self.grid)), "layers": layers, "outside": self.outside}

    def plot(self) -> Any:
        """A Matplotlib figure of every layer."""
        from bayesid.results.plots.dynamics import density_layers

        return density_layers(self.grid, self.values, self.marginals(), self.labels)

    @property
    def stored(self) -> Stored:
        stored = Stored("density", {"summary": self.summary(), "times": self.times.tolist()})
        stored.add("grid", ("bin",), self.grid)
        stored.add("density", ("layer", "bin", "second_bin")[: self.values.ndim], {"density": self.values})
        return stored

    def table(self) -> Table:
        facts, keys = self.summary(), ("mean", "sd", "dip", "non_gaussian")
        rows = [[layer["label"], *(f"{layer[key]:.3g}" for key in keys)] for layer in facts["layers"]]
        return Table([f"density of {facts['state']}", "mean", "sd", "dip", "non-Gaussian share"], rows)

    def remarks(self) -> list[str]:
        return [f"Up to {self.outside:.2%} of the paths blew up or left the grid."] * (self.outside > 1e-3)


@np.errstate(all="ignore")
def _density_figures(centres: Array, density: Array) -> dict[str, float]:
    """The mean and sd of a density in one dimension, and two measures of its shape.

    `dip` is the depth of the deepest valley over the height of the highest peak, after smoothing. `non_gaussian` is
    the share of the probability that must move to make the Gaussian of the same mean and sd (total variation
    distance).
    """
    from scipy.ndimage import gaussian_filter1d

    shares = density / density.sum()
    mean = shares @ centres
    sd = np.sqrt(shares @ (centres - mean) ** 2)
    smooth = gaussian_filter1d(shares, len(shares) / 80)
    rim = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
    gaussian = (
        np.exp(-(((centres - mean) / sd) ** 2) / 2)
        * (centres[1] - centres[0])
        / (sd * math.sqrt(2 * math.pi))
    )
    facts = mean, sd, (rim - smooth).max() / smooth.max(), np.maximum(shares - gaussian, 0).sum()
    return dict(zip(("mean", "sd", "dip", "non_gaussian"), map(float, facts), strict=True))
