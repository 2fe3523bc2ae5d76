"""Which of a mixture's components make up one mode.

Two are joined if a short path between their nearest particles crosses no valley. So a ridge is one
mode, however it bends and however many components it takes.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesid.arrays import Array
from bayesid.samplers.mixture import Mixture

VALLEY = 3.0  # in log-density, below the lower end of the path
ALONG = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
NEIGHBOURS, MOST_POINTS = 5, 4000


def modes_of_components(
    shape: Mixture, positions: Array, heights: Array, log_density: Callable[[Array], Array]
) -> Array:
    """A label for each component. `heights` is the log-density at `positions`, which are posterior draws."""
    count, every = len(shape.weights), -(-len(positions) // MOST_POINTS)
    positions, heights = positions[::every], heights[::every]
    squares = shape.squared_distances(positions)
    owners = shape.log_parts(squares).argmax(axis=0)
    members = {own: np.flatnonzero(owners == own) for own in np.unique(owners)}
    links = []
    for own, mine in members.items():
        nearest = [theirs[squares[own, theirs].argmin()] for other, theirs in members.items() if other != own]
        for end in sorted(nearest, key=squares[own].__getitem__)[:NEIGHBOURS]:
            gaps = np.linalg.solve(shape.factors[own], (positions[mine] - positions[end]).T)
            links.append((mine[(gaps**2).sum(axis=0).argmin()], end))
    joined = np.eye(count, dtype=bool)
    if links:
        starts, ends = np.array(links).T
        paths = positions[starts] + ALONG[:, None, None] * (positions[ends] - positions[starts])
        lowest = log_density(paths.reshape(-1, shape.dimension)).reshape(len(ALONG), -1).min(axis=0)
        level = lowest > np.minimum(heights[starts], heights[ends]) - VALLEY
        joined[owners[starts[level]], owners[ends[level]]] = True
    return connected_components(joined, directed=False)[1]
