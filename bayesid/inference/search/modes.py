"""The posterior's modes, as groups of a mixture's components that no deep valley separates.

A path joins the nearest particles of two components, and may be bent a little towards higher density. Its lowest
point estimates the saddle between them. From the highest saddle down, two groups are joined unless the saddle lies
far below the lower one's median log density. So a ridge is one mode, however it bends and however many components it
takes.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from bayesid.core.arrays import Array
from bayesid.inference.search.policy import MODES
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import DIFFERENCE_STEP

PATH_FRACTIONS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # where along a path the density is evaluated
BENDS = 3  # Newton steps that move those points sideways
PROBE, FURTHEST = 0.01, 0.1  # a trial step and the longest step, as shares of the path's length
NEIGHBOURS, MOST_POINTS = 6, 128  # for each component: the others that it gets a path to, and its particles


def modes_of_components(
    mixture: Mixture, positions: Array, log_densities: Array, log_density: Callable[[Array], Array]
) -> Array:
    """The number of the mode that each of the mixture's components belongs to.

    `positions` are posterior draws, `log_densities` is the log posterior density at them, and `log_density` evaluates
    it anywhere.
    """
    count, owners = len(mixture.weights), mixture.owners(positions)
    members = [np.flatnonzero(owners == own) for own in np.unique(owners)]
    members = [own[:: -(-len(own) // MOST_POINTS)] for own in members]
    scaled, links = positions / (positions.std(axis=0) + 1e-300), []
    for mine in members:
        gaps = [(cdist(scaled[mine], scaled[theirs]), theirs) for theirs in members if theirs is not mine]
        for gap, theirs in sorted(gaps, key=lambda pair: pair[0].min())[:NEIGHBOURS]:
            start, end = np.unravel_index(gap.argmin(), gap.shape)
            links.append((mine[start], theirs[end]))
    labels, medians = np.arange(count), np.full(count, -np.inf)
    for mine in members:
        medians[owners[mine[0]]] = np.median(log_densities[mine])
    pairs, depth = np.array(links, int).reshape(-1, 2), MODES.valley + math.sqrt(mixture.dimension / 2)
    for bends in (0, BENDS):
        if not len(pairs := pairs[np.ptp(labels[owners[pairs]], axis=1) > 0]):
            break
        saddles = _lowest_between(
            positions[pairs[:, 0]],
            positions[pairs[:, 1]],
            log_density,
            DIFFERENCE_STEP * mixture.least_widths,
            bends,
        )
        for index in np.argsort(-saddles, kind="stable"):
            lower, higher = sorted(labels[owners[pairs[index]]], key=medians.__getitem__)
            if saddles[index] > medians[lower] - depth:
                labels[labels == lower] = higher
    return np.unique(labels, return_inverse=True)[1]


@np.errstate(all="ignore")
def _lowest_between(
    starts: Array, ends: Array, log_density: Callable[[Array], Array], difference_steps: Array, bends: int
) -> Array:
    """The least log density on the path from each start to its end.

    Each bend moves the path's points uphill at right angles to it, by a Newton step.
    """
    d, chords = starts.shape[1], np.tile(ends - starts, (len(PATH_FRACTIONS), 1))
    points = np.tile(starts, (len(PATH_FRACTIONS), 1)) + PATH_FRACTIONS.repeat(len(starts))[:, None] * chords
    lengths, log_densities = np.linalg.norm(chords, axis=1, keepdims=True), log_density(points)
    for _ in range(bends if d > 1 else 0):
        perturbed = log_density((points[:, None] + np.diag(difference_steps)).reshape(-1, d)).reshape(-1, d)
        gradients = (perturbed - log_densities[:, None]) / difference_steps
        gradients -= chords * (gradients * chords).sum(axis=1, keepdims=True) / lengths**2
        probe = np.nan_to_num(PROBE * lengths * gradients / np.linalg.norm(gradients, axis=1, keepdims=True))
        rise = (gradients * probe).sum(axis=1)
        curvature = np.maximum(
            2 * (log_densities + rise - log_density(points + probe)), rise * PROBE / FURTHEST
        )
        moved = points + np.nan_to_num(rise / curvature)[:, None] * probe
        better = (found := log_density(moved)) > log_densities
        points = np.where(better[:, None], moved, points)
        log_densities = np.where(better, found, log_densities)
    return log_densities.reshape(len(PATH_FRACTIONS), -1).min(axis=0)
