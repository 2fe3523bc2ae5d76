"""The search for the highest peak: where the climbs begin.

A few begin at likely draws from the prior. If they disagree there are several peaks, and more begin where differential
evolution has taken those draws. Last, each unknown is scanned across its prior with the others held at the best peak.
That finds a peak's twin, such as a damage at the mirror image of its place, or a root of the other sign.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.large.peak import Gaussian, climb, log_densities
from bayesid.inference.large.policy import PEAK
from bayesid.inference.posterior import Evaluator
from bayesid.likelihood.spec import Spec


class Peaks(NamedTuple):
    """The distinct peaks that were reached, with the highest first. There are none if the likelihood always fails."""

    found: list[Gaussian]
    is_settled: bool = False  # the highest was reached twice, or from one that was, by a scan


def find_peaks(evaluator: Evaluator, spec: Spec) -> Peaks:
    parameters, (centres, widths) = evaluator.study.parameters, evaluator.study.parameters.centres_and_widths
    count = max(evaluator.affordable(spec, *PEAK.prior), size := PEAK.population * len(centres))
    draws = np.vstack([centres, parameters.random_positions(evaluator.random("starts"), count)])
    found, ends = log_densities(evaluator, "starts", spec, draws), list[Gaussian]()

    def climb_from(starts: Iterable[Array], factor: Array) -> Gaussian | None:
        for start in starts:
            ends.append(climb(evaluator, spec, Gaussian(f"climb {len(ends)}", start, factor), ends))
        return max(ends, key=lambda peak: peak.log_evidence, default=None)

    wide = np.diag(PEAK.widest_differences * widths)
    best = climb_from(_spread_out(draws, found, widths, PEAK.first_climbs), wide)
    if any(peak is not best for peak in ends):
        population, found = _evolved(evaluator, spec, draws[np.argsort(-found)[:size]])
        best = climb_from(_spread_out(population, found, widths, PEAK.later_climbs), wide)
    is_settled, scanned = sum(peak is best for peak in ends) > 1, None
    while best and best is not scanned:
        scanned, best = best, climb_from(_scan(evaluator, spec, best), best.factor)
        is_settled |= best is not scanned
    distinct = {peak.name: peak for peak in ends}.values()
    return Peaks(sorted(distinct, key=lambda peak: -peak.log_evidence), is_settled)


def _scan(evaluator: Evaluator, spec: Spec, peak: Gaussian) -> list[Array]:
    """The highest few other local maxima, as each unknown alone goes through the quantiles of its prior."""
    draws = evaluator.study.parameters.random_positions(evaluator.random("scan"), 50 * PEAK.scan_points)
    grid = np.quantile(draws, (np.arange(PEAK.scan_points) + 0.5) / PEAK.scan_points, axis=0)
    # Unknowns × points × positions.
    lines = np.where(np.eye(len(peak.mean), dtype=bool)[:, None], grid, peak.mean)
    found = log_densities(evaluator, f"scan from {peak.name}", spec, np.concatenate(lines)).reshape(
        len(lines), -1
    )
    maxima = []
    for axis, (line, heights) in enumerate(zip(lines, found, strict=True)):
        own = np.searchsorted(grid[:, axis], peak.mean[axis])
        padded = np.pad(np.insert(heights, own, math.inf), 1, constant_values=-math.inf)
        is_highest = np.delete((padded[1:-1] > padded[:-2]) & (padded[1:-1] > padded[2:]), own)
        maxima += [
            (height, point) for height, point in zip(heights[is_highest], line[is_highest], strict=True)
        ]
    return [point for _, point in sorted(maxima, key=lambda pair: -pair[0])[: PEAK.first_climbs]]


def _spread_out(draws: Array, found: Array, widths: Array, count: int) -> Iterator[Array]:
    """The likeliest draw, and then others of the likeliest third, each as far as can be from the earlier ones."""
    likeliest = draws[np.argsort(-found)[: min(len(draws) // 3, np.isfinite(found).sum())]]
    distances = np.full(len(likeliest), math.inf)
    for _ in range(min(count, len(likeliest))):
        yield (start := likeliest[distances.argmax()])
        distances = np.minimum(distances, np.linalg.norm((likeliest - start) / widths, axis=1))


def _evolved(evaluator: Evaluator, spec: Spec, population: Array) -> tuple[Array, Array]:
    """A population after some generations of differential evolution (Storn and Price 1997), and its log densities."""
    from scipy.optimize import differential_evolution

    generations, (centres, widths) = itertools.count(), evaluator.study.parameters.centres_and_widths
    outcome = differential_evolution(
        lambda columns: -log_densities(evaluator, f"generation {next(generations)}", spec, columns.T),
        np.column_stack([centres - PEAK.farthest * widths, centres + PEAK.farthest * widths]),
        strategy="rand1bin",
        maxiter=PEAK.generations,
        tol=0,
        seed=evaluator.random("evolution"),
        polish=False,
        init=population,
        updating="deferred",
        vectorized=True,
    )
    return outcome.population, -outcome.population_energies
