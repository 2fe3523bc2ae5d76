"""Tiles: parts of a model that are small enough to take a whole explicit step within the processor's cache.

A tile has its own states, and a halo of those that its stages reach. The halo's rates are worked out again by each tile
that needs them, so the result is that of a step over all states. A model that would gain nothing is one tile.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesid.core.arrays import Array
from bayesid.integrate.stencils.loops import CompiledStencils, Loops
from bayesid.model.stencils import Stencil, StencilModel

_STAGES = {"euler": 1, "rk4": 4}


@dataclass(frozen=True)
class TilePolicy:
    """How a model is cut into tiles."""

    least_states: int = 2000  # below which all arrays of a step nearly stay in the cache anyway
    states: int = 400  # in a tile, whose arrays then take half a megabyte
    most_halo: float = 0.2  # of the states; beyond it the repeated work costs more than the cache saves
    group: int = 64  # sources that share a seed, so that a tile draws little more than its own noise


TILES = TilePolicy()


class Tile(NamedTuple):
    """One part of a model. Its loops and entries count the rows of `own` and then those of `halo`."""

    own: Array
    halo: Array
    rates: Loops
    strengths: Loops  # of the entries of G that are not zero
    entries: Array  # each one's state, and its source among those of the `groups`; a state's stand together
    groups: Array


class Tiling:
    """A model's tiles, with the compiled stencils that they share. `group` is the number of sources in a group."""

    def __init__(self, model: StencilModel) -> None:
        parts = _parts(model)
        self.group = TILES.group if len(parts) > 1 else max(model.sources, 1)
        rates, noises = (
            [_in_each(one, parts, model.size) for one in own] for own in (model.rates, model.noises)
        )
        entries, groups, rows = [], [], []
        for number in range(len(parts)):
            own = [np.array([each[number].targets, each[number].sources]) for each in noises]
            states, sources = np.hstack([np.empty((2, 0), np.int64), *own])
            used, place = np.unique(sources // self.group, return_inverse=True)
            order = np.argsort(states, kind="stable")
            entries.append(np.column_stack([states, place * self.group + sources % self.group])[order])
            groups.append(used)
            rows.append(np.split(np.argsort(order), np.cumsum([one.shape[1] for one in own]))[:-1])
        self._compiled = (
            _compiled(model, rates, [[one.targets for one in each] for each in rates]),
            _compiled(model, noises, list(zip(*rows, strict=True))),
        )
        self.tiles = []
        for number, part in enumerate(parts):
            drift, strengths = (one.only(slice(number, None, len(parts))) for one in self._compiled)
            own_rows, halo = np.split(part.held, [part.own])
            self.tiles.append(Tile(own_rows, halo, drift, strengths, entries[number], groups[number]))

    def set_parameters(self, parameters: Array) -> None:
        for one in self._compiled:
            one.set_parameters(parameters)


class _Part(NamedTuple):
    held: Array  # its own states, and then its halo from the inside out
    own: int
    moving: int  # how many of them need their rates, which the outermost do not


def _parts(model: StencilModel) -> list[_Part]:
    """Runs of states that lie side by side, with their halos."""
    size, stages = model.size, _STAGES.get(str(model.stepping.scheme))
    whole = [_Part(np.arange(size), size, size)]
    if not stages or size < TILES.least_states:
        return whole
    stencils = *model.rates, *model.noises
    pairs = [np.array([one.targets, states]) for one in stencils for states in one.reads.values()]
    places = np.hstack([np.empty((2, 0), np.int64), *pairs])
    reads = sparse.csr_array((np.ones(places.shape[1], bool), tuple(places)), (size, size))
    parts, room = [], TILES.most_halo * size
    for own in np.array_split(np.lexsort((np.arange(size), *model.positions.T[::-1])), size // TILES.states):
        held = np.sort(own)
        for _ in range(stages):
            moving, held = len(held), np.concatenate([held, np.setdiff1d(reads[held].indices, held)])
        parts.append(_Part(held, len(own), moving))
        if (room := room - len(held) + len(own)) < 0:
            return whole
    return parts


def _in_each(stencil: Stencil, parts: list[_Part], size: int) -> list[Stencil]:
    """A stencil as each part has it: in those cells whose rates it needs, and with its own numbers for the states."""
    found, cell_of, row_of = [], np.full(size, -1), np.empty(size, np.int64)
    cell_of[stencil.targets] = np.arange(len(stencil.targets))
    for held, _, moving in parts:
        cells, row_of[held] = np.sort(cell_of[held[:moving]]), np.arange(len(held))
        cells = cells[cells >= 0]
        reads = {symbol: row_of[states[cells]] for symbol, states in stencil.reads.items()}
        places = {index: values[cells] for index, values in stencil.places.items()}
        sources = stencil.sources[cells] if len(stencil.sources) else stencil.sources
        found.append(Stencil(stencil.meaning, row_of[stencil.targets[cells]], reads, places, sources))
    return found


def _compiled(
    model: StencilModel, stencils: list[list[Stencil]], rows: Sequence[Sequence[Array]]
) -> CompiledStencils:
    """One kernel for each stencil, with a loop for each part. Both arguments are stencils × parts."""
    joined = [
        replace(
            each[0],
            reads={symbol: np.concatenate([one.reads[symbol] for one in each]) for symbol in each[0].reads},
            places={index: np.concatenate([one.places[index] for one in each]) for index in each[0].places},
        )
        for each in stencils
    ]
    runs = [np.array([len(one) for one in each]) for each in rows]
    return CompiledStencils(model, joined, [np.concatenate(each) for each in rows], runs)
