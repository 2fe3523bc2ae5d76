"""Covariance localisation: a sensor updates only the states near it, by a weight that falls with the distance.

An ensemble of N members shows false correlations of about 1 / √N between any two states. Over thousands of states those
would swamp the true ones, which are mostly local. The weight is Gaspari and Cohn's (1999), which is close to
exp(−d² / 2 r²) for the radius r, and is zero beyond 3.65 r.

Distances are those between the states' positions. Two states that have no axis in common count as being in one place.
Formulas without indices have no positions, and their distance is the number of links from one state to the other.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bayesid.core.arrays import Array
from bayesid.core.resources import check_room
from bayesid.integrate.stencils.matrices import SparseRows
from bayesid.model.stencils import StencilModel

HALF_WIDTH = math.sqrt(10 / 3)  # of Gaspari and Cohn's function, in radii
REACH = 1.8 * HALF_WIDTH  # in radii; beyond it the weight is under a thousandth
BYTES_PER_PAIR = 80  # of a sensor and a state, while the weights are worked out
MOST_LINKED = 1000  # states, among which links are counted


def gaspari_cohn(distances: Array, radius: float) -> Array:
    """The weight at each distance."""
    z = np.minimum(distances / (HALF_WIDTH * radius), 2.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1.0))
    return np.where(z < 1, near, far)


class Geometry:
    """Where a model's states and sensors lie. A sensor is as near to a state as the nearest one that it reads."""

    def __init__(self, model: StencilModel) -> None:
        self.size, self.columns = model.own_size, len(model.columns)
        self.positions, self.periods = model.positions[: self.size], np.array(model.periods)
        pairs = [np.array([one.targets, states]) for one in model.sensors for states in one.reads.values()]
        column, state = np.hstack([np.empty((2, 0), int), *pairs])
        column, state = column[state < self.size], state[state < self.size]
        is_placed = np.isfinite(self.positions).sum(axis=1) > 0
        # A state that lies nowhere, such as an offset, does not move a sensor that reads others too.
        counts = is_placed[state] | ~np.isin(column, column[is_placed[state]])
        self.read = column[counts], state[counts]
        self.links = None
        if model.rates and not is_placed.any() and self.size <= MOST_LINKED:
            from scipy.sparse.csgraph import shortest_path

            touching = np.eye(model.size)
            for one in model.rates:
                touching[one.targets, [*one.reads.values()] or one.targets] = 1.0
            self.links = shortest_path(touching[: self.size, : self.size], directed=False, unweighted=True)

    @functools.cached_property
    def _places(self) -> Array:
        """The distinct positions."""
        return np.unique(np.nan_to_num(self.positions), axis=0) if len(self.periods) else np.empty((1, 0))

    @functools.cached_property
    def spacing(self) -> float:
        """The usual distance from a state to the next."""
        from scipy.spatial import KDTree

        places = self._places
        return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 1.0

    @functools.cached_property
    def extent(self) -> float:
        """The greatest distance between two states. It is zero if nothing can be localised."""
        if self.links is not None:
            return float(self.links[np.isfinite(self.links)].max())
        spans = [
            np.ptp(axis[~np.isnan(axis)]) if not np.isnan(axis).all() else 0.0 for axis in self.positions.T
        ]
        return float(np.linalg.norm(np.where(self.periods > 0, self.periods / 2, spans)))

    def pairs(self, radius: float) -> int:
        """About how many pairs of a sensor and a state have a weight."""
        axes, across = np.isfinite(self.positions).any(axis=0).sum(), 2 * REACH * radius / self.spacing + 1
        return int(self.columns * self.size * min(across**axes / len(self._places), 1))

    def weights(self, radius: float) -> sparse.csr_array:
        """Columns × states."""
        parts = [(np.empty(0, int), np.empty(0, int), np.empty(0)), *self._pairs_within(REACH * radius)]
        column, state, distances = map(np.concatenate, zip(*parts, strict=True))
        nearest_first = np.argsort(distances, kind="stable")
        kept = nearest_first[np.unique((column * self.size + state)[nearest_first], return_index=True)[1]]
        values = gaspari_cohn(distances[kept], radius)
        return sparse.csr_array((values, (column[kept], state[kept])), (self.columns, self.size))

    def _pairs_within(self, reach: float) -> Iterator[tuple[Array, Array, Array]]:
        """The columns and the states that are within reach of each other, with their distances."""
        column, read = self.read
        if self.links is not None:
            near, state = np.nonzero(self.links[read] < reach)
            yield column[near], state, self.links[read[near], state]
            return
        has = np.column_stack([~np.isnan(self.positions), np.zeros(self.size, bool)])
        for sensors_have, states_have in (
            (a, b) for a in np.unique(has[read], axis=0) for b in np.unique(has, axis=0)
        ):
            sensors = np.flatnonzero((has[read] == sensors_have).all(axis=1))
            states, axes = (
                np.flatnonzero((has == states_have).all(axis=1)),
                np.flatnonzero(sensors_have & states_have),
            )
            trees = [self._tree(own, axes) for own in (read[sensors], states)]
            count = trees[0].count_neighbors(trees[1], reach)
            check_room(
                BYTES_PER_PAIR * count, f"{count:,} pairs of a sensor and a state", "lower filter.radius"
            )
            found = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
            yield column[sensors[found["i"]]], states[found["j"]], found["v"]

    def _tree(self, states: Array, axes: Array) -> Any:
        """A k-d tree of some states' positions along some axes."""
        from scipy.spatial import KDTree

        places = np.column_stack([self.positions[states][:, axes], np.zeros(len(states))])
        periods = np.append(self.periods[axes], 0.0)
        wrapped = np.where(periods > 0, places % np.where(periods > 0, periods, 1.0), places)
        return KDTree(wrapped, boxsize=periods if periods.any() else None)


geometry_of = functools.lru_cache(4)(Geometry)


@functools.lru_cache(4)
def taper(model: StencilModel, radius: float) -> SparseRows:
    """The weight of each column's update on each state. It is one on any unknowns that are followed."""
    geometry = geometry_of(model)
    unknowns = np.ones((geometry.columns, model.size - geometry.size))
    return SparseRows.of(sparse.hstack([geometry.weights(radius), sparse.csr_array(unknowns)], "csr"))
