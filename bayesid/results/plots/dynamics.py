"""Pictures of a model's own behaviour, and of twin experiments."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from matplotlib.colors import PowerNorm

from bayesid.core.arrays import Array
from bayesid.results.plots.canvas import COLOURS, Picture, legend, line, literal, panels, tiles
from bayesid.results.plots.series import band, measured

MOST_VARIANTS = 6


def phase_portrait(
    time: Array, trajectory: Mapping[str, Array], section: Mapping[str, Array], plane: Sequence[str]
) -> Picture:
    """A path over time and in the phase plane, with its Poincaré map. A map of many points gets its own panel."""
    count = len(section[plane[0]])
    figure, axes = tiles(len(plane) + (count > 100 and len(plane) > 1), size=(3.8, 3.2))
    axes[0].plot(time, trajectory[plane[0]], color=COLOURS[0], linewidth=0.8, label="path")
    axes[0].set(xlabel="time", ylabel=plane[0])
    for one in axes[1:]:
        one.set(xlabel=plane[0], ylabel=plane[1])
    if len(plane) > 1:
        axes[1].plot(*(trajectory[name] for name in plane), color=COLOURS[0], linewidth=0.6)
        if count:
            size = 1 if count > 100 else 8
            axes[-1].plot(
                *(section[name] for name in plane),
                ".",
                color=COLOURS[1],
                markersize=size,
                label="Poincaré map",
            )
    legend(figure)
    return figure


def density_layers(
    grid: Mapping[str, Array], values: Array, marginals: Array, labels: Sequence[str]
) -> Picture:
    """Each layer's marginal, above its joint density if the plane has two states."""
    names = list(grid)
    across = min(len(labels), 5 if len(labels) in (5, 9, 10) else 3 if len(labels) == 6 else 4)
    figure, axes = panels(len(names) * -(-len(labels) // across), across, (2.8, 1.9), sharex=True)
    for index in range(axes.size // len(names)):
        stack = axes[index // across * len(names) :, index % across][: len(names)]
        if index >= len(labels):
            for spare in stack:
                spare.remove()
            continue
        stack[0].fill_between(
            grid[names[0]], marginals[index], color=COLOURS[0], label=f"density of {names[0]}"
        )
        stack[0].set_title(literal(labels[index]), fontsize=10)
        stack[0].set(ylabel="density", ylim=(0, None))
        if len(names) > 1:
            relative = values[index].T / (values[index].max() or 1)
            mesh = stack[1].pcolormesh(*grid.values(), relative, cmap="Blues", norm=PowerNorm(0.5, 0, 1))
            stack[1].set_ylabel(names[1])
        stack[-1].set_xlabel(names[0])
        stack[-1].tick_params(labelbottom=True)
    if len(names) > 1:
        figure.colorbar(mesh, ax=figure.axes, label="joint density, over its peak", shrink=0.6, aspect=30)
    legend(figure)
    return figure


class TwinRuns(Protocol):
    """The fields of `Twins` that its figure needs."""

    time: Array
    names: list[str]
    labels: list[str]
    truth: Array
    mean: Array
    sd: Array
    first_measured: dict[str, Array]
    states: int


def twin_tracks(twins: TwinRuns, moving: Array, standard_error: Array) -> Picture:
    """Each variant's estimates against the truth, in the first repetition, with the `moving` error below.

    There is a row for each variant, and a column for the first state and for each of the first three parameters.
    """
    shown = [0, *range(twins.states, len(twins.names))][:4]
    labels = twins.labels[:MOST_VARIANTS]
    time = twins.time
    figure, axes = panels(len(labels) + 1, len(shown), (max(10 / len(shown), 3.6), 1.7), sharex=True)
    for (variant, column), one in np.ndenumerate(axes[:-1]):
        name = twins.names[shown[column]]
        truth, mean, sd = (
            twins.truth[0, :, shown[column]],
            *(x[0, variant, :, shown[column]] for x in (twins.mean, twins.sd)),
        )
        band(one, time, mean, mean - 3 * sd, mean + 3 * sd, ("estimate", "±3 sd"))
        one.plot(time, truth, color="black", linewidth=0.8, linestyle="--", label="truth")
        if name in twins.first_measured:
            measured(one, time, twins.first_measured[name])
        if not column and np.ptp(truth):
            one.set_ylim(truth.min() - 0.6 * np.ptp(truth), truth.max() + 0.6 * np.ptp(truth))
        one.set_ylabel(name)
        one.set_title(
            literal(labels[variant]) + " (failed)" * bool(np.isnan(mean[-1])), fontsize=10, loc="left"
        )
    legend(figure)
    for spare in axes[-1]:
        spare.remove()
    bottom = figure.add_subplot(axes[0, 0].get_gridspec()[-1, :])
    for index, label in enumerate(twins.labels):
        bottom.plot(time, moving[index], label=literal(label), **line(index))
        reach = 2 * standard_error[index]
        bottom.fill_between(
            time,
            np.maximum(moving[index] - reach, moving[index] / 3),
            moving[index] + reach,
            color=line(index)["color"],
            alpha=0.15,
            linewidth=0,
        )
    bottom.set(xlabel="time", ylabel=f"error in {twins.names[0]}", yscale="log")
    bottom.set_title(
        f"moving normalised RMS error: mean of {len(twins.truth)} records ± 2 standard errors",
        fontsize=10,
        loc="left",
    )
    bottom.spines[["top", "right"]].set_visible(False)
    figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
