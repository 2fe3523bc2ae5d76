"""Pictures of a misfit: the unexplained force, the errors' spectrum, and each parameter along the record."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayesid.core.arrays import Array
from bayesid.criticism.force import Curve, unexplained_forces
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.stability import Parts, divisions
from bayesid.results.plots.canvas import COLOURS, GREY, Picture, legend, literal, panels

MOST_SPECTRA, MOST_PARAMETERS, ACROSS = 3, 9, 3
BANDS = 60  # of a spectrum, each about as wide as the last on a logarithmic axis
EXPECTED: dict[str, Any] = {
    "color": GREY,
    "alpha": 0.2,
    "linewidth": 0,
    "label": "if the model is right (95%)",
}


def causes(fit: LaplaceFit) -> Picture | None:
    """A panel for each curve of force, each observed column and each unknown, or None if the rows are too few."""
    drawings: list[Callable[[Any], None]] = [partial(_force, curve) for curve in unexplained_forces(fit)]
    longest = max(fit.forecasts, key=lambda one: len(one.time))
    for name, values in list(zip(fit.study.model.observations, longest.innovations.T, strict=True))[
        :MOST_SPECTRA
    ]:
        if (is_there := np.isfinite(values)).sum() >= 16 and np.ptp(longest.time[is_there]):
            drawings.append(partial(_spectrum, name, longest.time[is_there], values[is_there]))
    for parts in (parts for parts in divisions(fit) if parts.division == "stretches"):
        shown = np.sort(np.argsort(-parts.scatter)[:MOST_PARAMETERS])
        drawings += [partial(_along, fit, parts, int(index)) for index in shown]
    if not drawings:
        return None
    figure, axes = panels(-(-len(drawings) // ACROSS), ACROSS, (3.2, 2.3), is_plain=True)
    for draw, one in zip(drawings, axes.flat, strict=False):
        draw(one)
    for spare in axes.flat[len(drawings) :]:
        spare.remove()
    legend(figure)
    return figure


def _force(curve: Curve, axes: Any) -> None:
    axes.fill_between(curve.values, -2 * curve.sd, 2 * curve.sd, **EXPECTED)
    axes.plot(curve.values, curve.force, color=COLOURS[0], label="found")
    axes.set(xlabel=curve.against, ylabel=f"unexplained\nforce on {curve.equation}")


def _spectrum(name: str, time: Array, values: Array, axes: Any) -> None:
    """The periodogram, averaged over bands that widen with the frequency. White innovations have one."""
    power = (np.abs(np.fft.rfft(values)) ** 2 / len(values))[1:]
    starts = np.unique(np.geomspace(1, len(power), BANDS, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=len(power))
    frequency = (starts + (counts + 1) / 2) / np.ptp(time)
    axes.fill_between(
        frequency, *(special.gammaincinv(counts, share) / counts for share in (0.025, 0.975)), **EXPECTED
    )
    axes.plot(frequency, np.add.reduceat(power, starts) / counts, color=COLOURS[0], label="found")
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="cycles per unit of time",
        ylabel=f"spectrum of\nerrors in {literal(name)}",
    )
    axes.minorticks_off()


def _along(fit: LaplaceFit, parts: Parts, index: int, axes: Any) -> None:
    """One unknown's estimate from each stretch alone. A shift is turned into a value by the slope at the fit."""
    name, scores = fit.study.parameters.unknown[index], fit.scores
    (best, sd), records = fit.estimates[name], fit.study.records
    middles = [rows[len(rows) // 2] for rows in parts.rows]
    time = [records[scores.record[row]].time[scores.row[row]] for row in middles]
    reach = 2 * sd * parts.sds[:, index]
    axes.fill_between(time, best - reach, best + reach, **EXPECTED)
    axes.plot(time, best + sd * parts.shifts[:, index], "o-", color=COLOURS[0], markersize=4, label="found")
    axes.set(xlabel="time", ylabel=f"{name} in each stretch")
