"""Pictures of posterior draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.priors import Prior
from bayesid.results.plots.canvas import (
    COLOURS,
    GREY,
    Picture,
    density_curve,
    legend,
    line,
    literal,
    panels,
    sparse,
    tiles,
)

SHOWN_CHAINS = 4
MOST_PAIRED, MOST_LABELS = 6, 30  # parameters in the pair plot; records named along an axis
LARGEST = np.finfo(float).max / 1e8  # nearer to overflow, Matplotlib's own arithmetic fails


def _prior(axes: Any, prior: Prior | None) -> None:
    """Draw the prior's density behind a marginal, without changing the vertical scale, and label the axis."""
    if prior:
        low, high = axes.get_xlim()
        values = np.linspace(low - (high - low) / 6, high + (high - low) / 6, 200)
        top = axes.get_ylim()[1]
        with np.errstate(all="ignore"):
            axes.plot(values, prior.density(values), color=GREY, linestyle=":", label="prior")
        axes.set_ylim(0, top)
    axes.set_ylim(bottom=0)
    axes.set_ylabel("density")
    axes.locator_params(axis="x", nbins=4)


def posterior(
    draws: Mapping[str, Array],
    priors: Mapping[str, Prior],
    inclusion: Mapping[str, float],
    intervals: Mapping[str, Any],
    labels: Sequence[str],
) -> Picture:
    """The main figure of a run: a marginal and a trace for each of `draws`.

    Below them are a row of the optional terms' inclusion probabilities, and a row of `intervals` for each quantity
    that the records have their own of.
    """
    wide = bool(inclusion) + len(intervals)
    figure, axes = panels(len(draws) + wide, 2, (4.8, 1.9), not wide, width_ratios=(2, 3))
    for (name, values), (left, right) in zip(draws.items(), axes, strict=False):
        _marginal_and_trace(left, right, name, values, priors.get(name), name in inclusion)
    rows = [figure.add_subplot(axes[0, 0].get_gridspec()[row, :]) for row in range(len(draws), len(axes))]
    for spare in axes[len(draws) :].flat:
        spare.remove()
    for one in rows:
        one.spines[["top", "right"]].set_visible(False)
    if inclusion:
        one = rows.pop(0)
        one.bar(list(inclusion), list(inclusion.values()), 0.6, color=COLOURS[0])
        one.axhline(0.5, color=GREY, linestyle=":", label="prior")
        one.set(ylabel="inclusion", ylim=(0, 1.02))
        one.tick_params(axis="x", labelrotation=45 * (sum(map(len, inclusion)) > 70))
    for (name, points), one in zip(intervals.items(), rows, strict=True):
        _intervals(one, name, np.array(points), labels)
    legend(figure, 7)
    return figure


@np.errstate(all="ignore")
def _marginal_and_trace(
    left: Any, right: Any, name: str, values: Array, prior: Prior | None, is_term: bool
) -> None:
    """Draw one quantity's density on the `left` and its first chains on the `right`.

    The density of an optional term leaves out the draws in which it is zero.
    """
    values = np.where(np.abs(values) < LARGEST, values, np.nan)
    sound = values[np.isfinite(values) & ((values != 0) | (not is_term))]
    if sound.size and np.ptp(sound) > 1e-12 * np.abs(sound).max():
        left.fill_between(*density_curve(sound), color=COLOURS[5], alpha=0.6, label="posterior")
    _prior(left, prior)
    left.set_xlabel(name + ", where it is in" * is_term)
    shown = np.arange(values.shape[1])[sparse(4 * values.shape[1])]
    for number, chain in enumerate(values[:SHOWN_CHAINS]):
        right.plot(
            shown, chain[shown], color=COLOURS[number], linewidth=0.5, alpha=0.8, label=f"chain {number}"
        )
    right.set(xlabel="draw", ylabel=name)


def _intervals(axes: Any, name: str, points: Array, labels: Sequence[str]) -> None:
    """Draw each record's 90% interval. `points` has each record's 5% point, median and 95% point."""
    places, (low, median, high), every = np.arange(len(labels)), points.T, -(-len(labels) // MOST_LABELS)
    size = 1.5 if len(labels) <= 60 else 0.7
    axes.vlines(places, low, high, color=COLOURS[0], linewidth=size, label="90% interval")
    axes.plot(places, median, "_", color=COLOURS[6], markersize=4 * size, markeredgewidth=0.6)
    shown = [literal(label) for label in labels[::every]]
    axes.set_xticks(places[::every], shown, rotation=90 * (sum(map(len, shown)) > 75))
    axes.set(xlabel="record", ylabel=name)


def overlaid_marginals(
    methods: Mapping[str, Mapping[str, Array]], priors: Mapping[str, Prior], truth: Mapping[str, float]
) -> Picture:
    """A panel for each unknown, with every method's marginal, the prior, and the true value if that is known."""
    figure, axes = tiles(len(priors))
    for (name, prior), one in zip(priors.items(), axes, strict=True):
        for index, (method, draws) in enumerate(methods.items()):
            one.plot(*density_curve(draws[name].ravel()), label=method, **line(index))
        if name in truth:
            one.axvline(truth[name], color="black", linewidth=0.8, label="true value")
        _prior(one, prior)
        one.set_xlabel(name)
    legend(figure)
    return figure


def pairs(draws: Mapping[str, Array]) -> Picture:
    """A pair plot of two or more parameters. Of many, it shows those most correlated with another."""
    names = list(draws)
    values = np.array([chains.ravel()[sparse(2 * chains.size)] for chains in draws.values()])
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.corrcoef(values)) - np.eye(len(names))
    shown = np.sort(np.argsort(-np.abs(correlation).max(axis=0))[:MOST_PAIRED])
    count = len(shown) - 1
    side = min(3.2, 9.5 / count)
    figure, axes = panels(count, count, (side, side * 0.85), is_plain=count <= 3, sharex="col", sharey="row")
    for (row, column), one in np.ndenumerate(axes):
        if column > row:
            one.remove()
            continue
        across, up = shown[column], shown[row + 1]
        one.plot(values[across], values[up], ".", color=COLOURS[0], markersize=2, alpha=0.25)
        one.set_title(f"r = {correlation[across, up]:.2f}", fontsize=9, loc="right", y=1.0)
        one.set_xlabel(names[across], labelpad=14)  # below the axis's multiplier
        one.set_ylabel(names[up])
        one.locator_params(nbins=3)
        one.label_outer()
    return figure


def rank_histograms(ranks: Mapping[str, Array]) -> Picture:
    """The rank histograms of simulation-based calibration, each with the range that uniform ranks would give."""
    from scipy.stats import binom

    figure, axes = tiles(len(ranks))
    for (name, values), one in zip(ranks.items(), axes, strict=True):
        one.axhspan(
            *binom.interval(0.99, len(values), 0.1),
            color=GREY,
            alpha=0.2,
            linewidth=0,
            label="99% range if calibrated",
        )
        one.hist(values, bins=10, range=(0, 1), color=COLOURS[0], rwidth=0.8, label="simulated records")
        one.set(xlabel=f"rank of the true {name}", ylabel="records")
    legend(figure)
    return figure
