"""Pictures of posterior draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.model.priors import Prior
from bayesid.plots.canvas import COLOURS, GREY, Picture, density_curve, legend, line, panels, sparse, tiles

SHOWN_CHAINS = 4
MOST_PAIRED = 6


def _prior(axes: Any, prior: Prior | None) -> None:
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


def marginals_and_traces(draws: Mapping[str, Array], priors: Mapping[str, Prior]) -> Picture:
    figure, axes = panels(len(draws), 2, (4.8, 1.9), width_ratios=(2, 3))
    for (name, values), (left, right) in zip(draws.items(), axes, strict=True):
        left.fill_between(*density_curve(values.ravel()), color=COLOURS[5], alpha=0.6, label="posterior")
        _prior(left, priors.get(name))
        left.set_xlabel(name)
        shown = np.arange(values.shape[1])[sparse(4 * values.shape[1])]
        for number, chain in enumerate(values[:SHOWN_CHAINS]):
            right.plot(
                shown, chain[shown], color=COLOURS[number], linewidth=0.5, alpha=0.8, label=f"chain {number}"
            )
        right.set(xlabel="draw", ylabel=name)
    legend(figure, 6)
    return figure


def overlaid_marginals(
    methods: Mapping[str, Mapping[str, Array]], priors: Mapping[str, Prior], truth: Mapping[str, float]
) -> Picture:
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
    """Of many parameters, those most correlated with another. Needs two at least."""
    names, values = (
        list(draws),
        np.array([chains.ravel()[sparse(2 * chains.size)] for chains in draws.values()]),
    )
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.corrcoef(values)) - np.eye(len(names))
    shown = np.sort(np.argsort(-np.abs(correlation).max(axis=0))[:MOST_PAIRED])
    side = min(3.2, 9.5 / (len(shown) - 1))
    figure, axes = panels(len(shown) - 1, len(shown) - 1, (side, side * 0.85), sharex="col", sharey="row")
    for (row, column), one in np.ndenumerate(axes):
        if column > row:
            one.remove()
            continue
        across, up = shown[column], shown[row + 1]
        one.plot(values[across], values[up], ".", color=COLOURS[0], markersize=2, alpha=0.25)
        one.set_title(f"r = {correlation[across, up]:.2f}", fontsize=9, loc="right")
        one.set_xlabel(names[across], labelpad=14)  # below the axis's multiplier
        one.set_ylabel(names[up])
        one.locator_params(nbins=3)
        one.label_outer()
    return figure


def rank_histograms(ranks: Mapping[str, Array]) -> Picture:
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
