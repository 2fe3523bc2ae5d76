"""Pictures of fields: over space and time for one index, and as snapshots for more."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.gathering import Gathered
from bayesid.results.plots.canvas import literal

SNAPSHOTS = 4
MOST_PIXELS = 1000  # rows or cells in a picture
ROW_HEIGHT = 2.3  # inches


def draw_fields(part: Any, time: Array, shown: Mapping[str, tuple[Gathered, str]]) -> None:
    """Draw fields one above the other in a part of a figure. Each has its label, and the name of its colour map."""
    for row, (label, (field, colours)) in zip(
        part.subfigures(len(shown), squeeze=False).flat, shown.items(), strict=True
    ):
        finite = field.values[np.isfinite(field.values)]
        low, high = np.quantile(finite, [0.002, 0.998]) if len(finite) else (0.0, 1.0)
        low, high = (-max(-low, high), max(-low, high)) if colours == "RdBu_r" else (low, high)
        style = {"cmap": colours, "vmin": low, "vmax": high}
        axes, image = (_over_time if len(field.field.indices) == 1 else _snapshots)(row, time, field, style)
        row.colorbar(image, ax=axes, label=literal(label), pad=0.015, aspect=12)


def _over_time(row: Any, time: Array, field: Gathered, style: dict[str, Any]) -> tuple[Any, Any]:
    rows, cells = (slice(None, None, -(-size // MOST_PIXELS)) for size in field.values.shape)
    axes = row.subplots()
    image = axes.pcolormesh(
        time[rows], field.cells[cells] + 1, field.values[rows, cells].T, shading="nearest", **style
    )
    axes.set(xlabel="time", ylabel=field.field.indices[0].name)
    return axes, image


def _snapshots(row: Any, time: Array, field: Gathered, style: dict[str, Any]) -> tuple[Any, Any]:
    """At some even times. A third index is shown at its middle."""
    axes, (first, second, *_) = row.subplots(1, SNAPSHOTS, sharey=True), field.field.indices
    for one, place in zip(axes, np.linspace(0, len(time) - 1, SNAPSHOTS + 1)[1:].astype(int), strict=True):
        values = field._replace(values=field.values[place]).shaped
        values = values[..., values.shape[2] // 2] if values.ndim > 2 else values
        image = one.pcolormesh(np.arange(first.size) + 1, np.arange(second.size) + 1, values.T, **style)
        one.set_title(f"t = {time[place]:g}", fontsize="medium")
        one.set_xlabel(first.name)
    axes[0].set_ylabel(second.name)
    return axes, image
