"""Pictures of things over time."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.criticism.residuals import autocorrelations
from bayesid.data.gathering import Gathered, gathered
from bayesid.model.indices import Field
from bayesid.results.plots.canvas import COLOURS, GREY, MOST_POINTS, Picture, legend, literal, panels, sparse
from bayesid.results.plots.fields import ROW_HEIGHT, draw_fields

MOST_STATES, MOST_COLUMNS, MOST_CHANNELS, MOST_FIELDS = 6, 6, 12, 3
CLOSE_UP = 300  # rows
VAGUE = 20  # times the usual band: the first rows after a vague start, whose errors would flatten the rest


SAMPLE_PATHS = 5


class Sampled(NamedTuple):
    """A formula's sample paths × rows, the ends of their 90% band, and any limit."""

    paths: Array
    low: Array
    high: Array
    level: float | None


def band(axes: Any, time: Array, centre: Array, low: Array, high: Array, labels: tuple[str, str]) -> None:
    """Draw a line within a shaded band. `labels` names the line and then the band."""
    shown = sparse(len(time))
    axes.fill_between(
        time[shown], low[shown], high[shown], color=COLOURS[5], alpha=0.45, linewidth=0, label=labels[1]
    )
    axes.plot(time[shown], centre[shown], color=COLOURS[0], linewidth=1.1, label=labels[0])


def measured(axes: Any, time: Array, values: Array, label: str = "measured") -> None:
    """Draw measurements as dots."""
    shown = sparse(len(time))
    size = 4 if np.isfinite(values).sum() < 400 else 1.5
    axes.plot(time[shown], values[shown], ".", color=COLOURS[1], markersize=size, label=label)


def tracked(
    time: Array,
    means: Mapping[str, Any],
    sds: Mapping[str, Any],
    unknown: Collection[str],
    data: Mapping[str, Array],
    stage: str,
) -> Picture:
    """A panel for each of the first states and for each unknown, with its mean ± 3 sd, below pictures of any fields."""
    fields = [name for name, mean in means.items() if isinstance(mean, Gathered)][:MOST_FIELDS]
    plain = [name for name, mean in means.items() if not isinstance(mean, Gathered) and name not in unknown]
    names, pictures = [*plain[:MOST_STATES], *unknown], dict[str, tuple[Gathered, str]]()
    for name in fields:
        pictures |= {f"{name}: {stage} mean": (means[name], "viridis"), f"{name}: sd": (sds[name], "magma")}
    figure, axes = _panels_below(time, pictures, len(names), 1.7, sharex=True)
    for name, one in zip(names, axes.flat, strict=True):
        mean, sd = means[name], sds[name]
        band(one, time, mean, mean - 3 * sd, mean + 3 * sd, (f"{stage} mean", "±3 sd"))
        if name in data:
            measured(one, time, data[name])
        one.set_ylabel(name)
        one.set_xlabel("time" * (name == names[-1]))
    legend(figure)
    return figure


def _panels_below(
    time: Array, pictures: Mapping[str, tuple[Gathered, str]], rows: int, height: float, **options: Any
) -> tuple[Picture, Any]:
    """A figure with a column of so many axes, below any pictures of fields."""
    if not pictures:
        return panels(rows, size=(9.0, height), **options)
    heights = ROW_HEIGHT * len(pictures), height * rows + 1e-3
    figure = Picture(figsize=(9.0, sum(heights) + 0.4), layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=heights) if rows else (figure, None)
    above, below = parts
    draw_fields(above, time, pictures)
    axes: Any = (
        below.subplots(rows, squeeze=False, sharex=options.get("sharex", False))
        if below
        else np.empty((0, 1))
    )
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _wide(arrays: Mapping[str, Array], fields: Sequence[Field]) -> dict[str, Gathered]:
    """The fields among some columns that have too many for a panel each. A column of logarithms counts too."""
    found = gathered({name.removeprefix("log "): array for name, array in arrays.items()}, fields)
    return {
        name: one
        for name, one in found.items()
        if isinstance(one, Gathered) and len(one.cells) > MOST_COLUMNS
    }


def _narrow(columns: Collection[str], wide: Mapping[str, Gathered]) -> list[str]:
    """The first few columns that get a panel: all but those of the wide fields, of which the middle one stands in."""
    left_out = {
        one.field.names[cell] for one in wide.values() for cell in np.delete(one.cells, len(one.cells) // 2)
    }
    return [name for name in columns if name.removeprefix("log ") not in left_out][:MOST_COLUMNS]


def bands(
    time: Array,
    columns: Mapping[str, tuple[Array, Array, Array, Array]],
    centre: str,
    fields: Sequence[Field] = (),
    sampled: Mapping[str, Sampled] | None = None,
) -> Picture:
    """A panel for each column, given as its measured values, its centre, and the ends of its 90% band.

    A long record is shown as a close-up of its middle, and as its errors over the whole time. A field of many
    columns is shown as pictures of its centre and of the errors. The `sampled` formulas come last.
    """
    centres, pictures = (
        _wide({name: parts[1] for name, parts in columns.items()}, fields),
        dict[str, tuple[Gathered, str]](),
    )
    for name, errors in _wide({name: parts[0] - parts[1] for name, parts in columns.items()}, fields).items():
        pictures[f"{name}: {centre.split()[0]}"] = centres[name], "viridis"
        pictures |= {f"{name}: error": (errors, "RdBu_r")} if np.isfinite(errors.values).any() else {}
    names, long = _narrow(columns, centres), len(time) > MOST_POINTS / 2
    formulas, count = list((sampled or {}).items())[:MOST_COLUMNS], len(names) * (1 + long)
    figure, axes = _panels_below(time, pictures, count + len(formulas), 2.4, is_plain=True)
    for one, (name, own) in zip(axes[count:, 0], formulas, strict=True):
        _sample_paths(one, time, own)
        one.set(ylabel=literal(name), xlabel="time")
    for index, name in enumerate(names):
        values, middle, low, high = columns[name]
        rows = slice(len(time) // 2, len(time) // 2 + CLOSE_UP) if long else slice(None)
        one = axes[index * (1 + long), 0]
        band(one, time[rows], middle[rows], low[rows], high[rows], (centre, "90% band"))
        measured(one, time[rows], values[rows])
        one.set(ylabel=literal(name), xlabel="time (a close-up)" if long else "time")
        if long:
            vague = high - low > VAGUE * np.median(high - low)
            measured(axes[2 * index + 1, 0], time, np.where(vague, np.nan, values - middle))
            axes[2 * index + 1, 0].set(ylabel=f"error in {literal(name)}", xlabel="time")
    legend(figure)
    return figure


def _sample_paths(axes: Any, time: Array, sampled: Sampled) -> None:
    """Draw a few paths over their band. Thinning keeps the extremes, and a long record gets one path."""
    is_long = len(time) > MOST_POINTS / 2
    rows = np.union1d(_extremes(sampled.low), _extremes(sampled.high))
    ends = sampled.low[rows], sampled.high[rows]
    axes.fill_between(time[rows], *ends, color=COLOURS[5], alpha=0.45, linewidth=0, label="90% band")
    for path in sampled.paths[:: -(-len(sampled.paths) // (1 if is_long else SAMPLE_PATHS))]:
        rows = _extremes(path)
        axes.plot(time[rows], path[rows], color=GREY, linewidth=0.3 if is_long else 0.6, label="sample paths")
    if sampled.level is not None:
        axes.axhline(sampled.level, color=COLOURS[1], linestyle="--", linewidth=1.2, label="limit")


def residuals(time: Array, innovations: Mapping[str, Array], fields: Sequence[Field] = ()) -> Picture:
    """Each column's innovations over time, beside their autocorrelations. Of a wide field, the middle one's."""
    names = _narrow(innovations, _wide(innovations, fields))
    correlations = {name: autocorrelations(innovations[name]) for name in names}
    figure, axes = panels(len(names), 2, (4.5, 2.3), is_plain=True, width_ratios=(2, 1))
    for name, (left, right) in zip(names, axes, strict=True):
        measured(left, time, innovations[name], "innovation")
        limit = 2 / np.sqrt(max(np.isfinite(innovations[name]).sum(), 1))
        for one, reach in ((left, 2.0), (right, limit)):
            one.axhspan(-reach, reach, color=GREY, alpha=0.15, linewidth=0, label="where 95% should lie")
        left.set(xlabel="time", ylabel=f"{literal(name)}: innovation / sd")
        right.vlines(np.arange(len(correlations[name])) + 1, 0, correlations[name], COLOURS[0], linewidth=3)
        right.locator_params(axis="x", integer=True)
        right.set(xlabel="lag, in measurements", ylabel="autocorrelation")
    legend(figure)
    return figure


def channels(columns: Sequence[tuple[str, Array | None, Any]]) -> Picture:
    """A panel for each column of a data file, given as its label, its times and its values.

    Thinning keeps the extremes, and gaps are marked, since spikes and gaps are what one looks for.
    """
    figure, axes = panels(min(max(len(columns), 1), MOST_CHANNELS), size=(9.0, 1.7))
    for (label, time, values), one in zip(columns, axes.flat, strict=False):
        across, shown = np.arange(len(values)) if time is None else time, _extremes(values)
        one.plot(
            across[shown],
            values[shown],
            ".-",
            color=COLOURS[0],
            linewidth=0.7,
            markersize=3 * (len(values) < 400),
        )
        if len(gaps := across[np.isnan(values)]):
            gaps = gaps[sparse(len(gaps))]
            one.plot(
                gaps,
                np.full(len(gaps), 0.05),
                "|",
                color=COLOURS[1],
                transform=one.get_xaxis_transform(),
                label="gap",
            )
        one.set(ylabel=literal(label), xlabel="row" if time is None else "time")
    if len(columns) > MOST_CHANNELS:
        figure.suptitle(f"The first {MOST_CHANNELS} of {len(columns)} columns", x=0.01, ha="left")
    if any(np.isnan(values).any() for _, _, values in columns[:MOST_CHANNELS]):
        legend(figure)
    return figure


def _extremes(values: Array) -> Array:
    """The rows of the least and the greatest value in each of some thousand stretches."""
    size = -(-len(values) // (MOST_POINTS // 2)) or 1
    stretches = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    ends = (np.nan_to_num(sign * stretches, nan=-np.inf).argmax(axis=1) for sign in (1, -1))
    return np.unique(np.minimum([size * np.arange(len(stretches)) + end for end in ends], len(values) - 1))
