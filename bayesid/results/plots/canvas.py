"""The look that all figures share."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from bayesid.core.arrays import Array
from bayesid.core.files import write_file

# Okabe and Ito's colours, which stay distinct under colour blindness. Lines differ in style too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STYLES = ("-", "--", "-.", ":")
GREY = "#666666"
MOST_POINTS = 4000  # in one line
LEFT, RIGHT, BELOW, ABOVE = 0.95, 0.15, 0.5, 0.1  # the margins of plain axes, in inches


class Picture(Figure):
    """A figure that Jupyter shows even though pyplot has never seen it."""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            self.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 2})
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()

    def save(self, path: Path) -> None:
        write_file(path, self.png())


def panels(
    rows: int,
    columns: int = 1,
    size: tuple[float, float] = (9.0, 2.2),
    is_plain: bool = False,
    **options: Any,
) -> tuple[Picture, Any]:
    """A figure and its rows × columns of axes. `size` is that of one.

    Plain axes have only numbers and a label along each side. They get fixed margins, since fitting the margins to the
    labels takes longer than all the drawing.
    """
    width, height = size[0] * columns, size[1] * rows + 0.5
    figure = Picture(figsize=(width, height), layout=None if is_plain else "constrained")
    if is_plain:
        figure.subplots_adjust(
            left=LEFT / width,
            right=1 - RIGHT / width,
            bottom=(0.2 + BELOW) / height,
            top=1 - (0.3 + ABOVE) / height,
            wspace=(LEFT + RIGHT) / (size[0] - LEFT - RIGHT),
            hspace=(BELOW + ABOVE) / (size[1] - BELOW - ABOVE),
        )
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
        one.ticklabel_format(scilimits=(-3, 5))
        if is_plain:  # each tick is several objects to make and to measure
            one.locator_params(nbins=5)
            one.yaxis.set_label_coords(0, 0.5, offset_copy(one.transAxes, figure, x=0.2 - LEFT))
    return figure, axes


def tiles(
    count: int, across: int = 3, size: tuple[float, float] = (3.3, 2.5)
) -> tuple[Picture, Sequence[Any]]:
    """A figure with `count` axes in rows of `across`, and those axes as a flat list."""
    across = min(across, count)
    figure, axes = panels(-(-count // across), across, size)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def legend(figure: Figure, columns: int = 5) -> None:
    """One legend above all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {
            label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries
        }
    place: Any = "outside upper center" if figure.get_layout_engine() else "upper center"
    if entries:
        figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def line(index: int) -> dict[str, Any]:
    """The colour and the style of the line with this number."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": STYLES[index % len(STYLES)]}


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib does not take it for mathematics."""
    return text.replace("$", r"\$")


def sparse(count: int) -> slice:
    """A slice that thins `count` points to between `MOST_POINTS` and twice that, and leaves fewer as they are."""
    return slice(None, None, max(1, count // MOST_POINTS))


def density_curve(values: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """A histogram, lightly smoothed, over all but the farthest tails."""
    from scipy.ndimage import gaussian_filter1d

    low, high = np.quantile(values, [0.0005, 0.9995], weights=weights, method="inverted_cdf")
    heights, edges = np.histogram(values, 100, (low, high), density=True, weights=weights)
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, 2.5, mode="reflect")
