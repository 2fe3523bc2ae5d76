"""The Wiener increments of a pack of members over a step, in units of their sd.

Halved steps divide the increment of the whole one by the Brownian bridge (Lévy's construction). So the same seed gives
the same path of the noise however fine the steps are, and a halving shows the error of the steps alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesid.compiler.calling import offset
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import aligned_zeros, convert, load_some, store, total
from bayesid.compiler.random import BATCH, fill_normals, new_generator, seed_generator
from bayesid.core.arrays import Array
from bayesid.integrate.stencils.loops import LANES, whole_packs


class Increments(NamedTuple):
    """The source of an ensemble's increments, as compiled code sees it."""

    seed: Array  # one number
    halvings: int
    generator: Array
    buffer: Array
    groups: Array  # of sources that are drawn, all of one size; each has a seed of its own
    normals: Array  # their sources × lanes, of the latest call
    shares: Array  # each member's weight in its pack's mean, which is taken off; all zero if the members are apart
    scale: float  # that makes up for the variance that is lost in that way


def new_increments(sources: int, members: int, halvings: int, centred: bool) -> Increments:
    """Unseeded increments in one group. `centred` ones sum to zero over each pack, and so never push its mean."""
    packs = np.arange(members) // LANES
    shares, freedom = np.zeros(whole_packs(members)), members - 1 - packs[-1]
    if centred := centred and freedom > 0:
        shares[:members] = 1 / np.bincount(packs)[packs]
    buffer, normals = aligned_zeros((sources * LANES + BATCH,), np.float32), aligned_zeros((sources, LANES))
    scale = math.sqrt((members - 1) / freedom) if centred else 1.0
    seed, groups = np.zeros(1, np.uint64), np.zeros(1, np.int64)
    return Increments(seed, halvings, new_generator(), buffer, groups, normals, shares, scale)


@compiled
def draw_increments(noise: Increments, step: int, pack: int) -> None:
    """Fill `noise.normals` for one step of one pack."""
    count = len(noise.normals) // len(noise.groups) * LANES
    for number in range(len(noise.groups)):
        seed = noise.seed[0] + np.uint64(pack) * np.uint64(0xA24BAED4963EE407)
        seed += np.uint64(noise.groups[number]) * np.uint64(0x9FB21C651E98DF25)
        _draw_group(noise, seed, step, pack, offset(noise.normals, number * count), count)


@inlined
def _draw_group(noise: Increments, seed: np.uint64, step: int, pack: int, out: Any, count: int) -> None:
    shares = load_some(noise.shares, pack * LANES, LANES)
    for level in range(noise.halvings + 1):
        within = noise.halvings + 1 - max(level, 1)  # the halvings of the interval that this level divides
        is_second = level > 0 and step >> (within - 1) & 1 == 1
        weight = (-noise.scale if is_second else noise.scale) / math.sqrt(1 << within)
        interval = np.uint64((step >> within) * 64 + level) * np.uint64(0xD1342543DE82EF95)
        seed_generator(noise.generator, seed + interval)
        fill_normals(noise.generator, noise.buffer, count)
        for index in range(0, count, LANES):
            normals = convert(load_some(noise.buffer, index, LANES), np.float64) * weight
            normals -= total(normals * shares)
            store(out, index, normals + load_some(out, index, LANES) if level else normals)
