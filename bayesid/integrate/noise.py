"""An ensemble's Wiener increments, in units of their sd: Gaussian, two-point (±1), or by Latin hypercube.

They are made a few steps at a time, into one small buffer.
"""

from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import PACK, aligned_zeros, padded
from bayesid.compiler.random import BATCH, fill_normals, fill_words, new_generator, seed_generator
from bayesid.compiler.special import scipy_address
from bayesid.core.arrays import Array
from bayesid.integrate.kernels.generate import MAX_STEPS

GAUSSIAN, TWO_POINT, LATIN_HYPERCUBE = range(3)
BUFFER_WORDS = 4096  # half of a first-level cache
# Few normals fit in the buffer, so wide blocks for these few steps waste less on rows that are short.
GAUSSIAN_STEPS = 20


class Noise(NamedTuple):
    """An ensemble's random number generator and its buffer, as compiled code sees them."""

    generator: Array
    seeds: Array  # of equal stretches of the record
    rows_per_seed: int
    normals: Array
    words: Array  # the same memory as `normals`
    kind: int
    sources: int
    block: int  # members advanced in one call
    steps: int  # steps taken in one call
    normal_quantile: int  # the address of SciPy's, if needed


def new_noise(kind: int, members: int, sources: int, whole_ensemble: bool) -> Noise:
    """An unseeded `Noise`, with blocks of members and steps that are sized to stay in the processor's cache.

    With `whole_ensemble`, every call advances all members, as a Python model wants.
    """
    per_word = PACK if kind == TWO_POINT else 1
    budget = BUFFER_WORDS * per_word // max(sources, 1)  # member-steps that fit
    aim = MAX_STEPS if kind == TWO_POINT else GAUSSIAN_STEPS
    block, quantile = min(padded(members), max(PACK, budget // aim // PACK * PACK)), 0
    if whole_ensemble or kind == LATIN_HYPERCUBE:
        block = padded(members)
    if kind == LATIN_HYPERCUBE:
        quantile = scipy_address("ndtri")
    steps = min(max(budget // block, 1), MAX_STEPS)
    normals = aligned_zeros(
        (max(block * steps * sources // per_word, 2 * padded(members)) + BATCH,), np.float32
    )
    seeds = np.zeros(0, np.uint64)
    return Noise(
        new_generator(), seeds, 1, normals, normals.view(np.uint32), kind, sources, block, steps, quantile
    )


@inlined
def reseed_at(noise: Noise, row: int) -> None:
    """Begin a new stretch's stream, so that a sampler can change the noise of one stretch alone."""
    stretch = row // noise.rows_per_seed
    if row == stretch * noise.rows_per_seed and 0 < stretch < len(noise.seeds):
        seed_generator(noise.generator, noise.seeds[stretch])


@inlined
def uniform(word: np.uint32) -> float:
    """A 32-bit word as a uniform number strictly between 0 and 1."""
    return (word + 0.5) * 2.0**-32


@compiled
def _latin_hypercube(noise: Noise, normals: Array, members: int) -> None:
    """One normal from each of `members` equally likely intervals, in a random order."""
    words = noise.words[len(noise.words) - PACK :]
    for member in range(members):
        pair = 2 * member % PACK
        if pair == 0:
            fill_words(noise.generator, words, PACK)
        place = int(uniform(words[pair]) * (member + 1))  # Fisher and Yates's shuffle, inside out
        normals[member] = normals[place]
        normals[place] = call(noise.normal_quantile, ((member + uniform(words[pair + 1])) / members, 0))


@compiled
def draw_normals(noise: Noise, vectors: int, members: int) -> None:
    """Fill the buffer with `vectors` padded rows of standard normals, one for each member."""
    width = (members + PACK - 1) // PACK * PACK
    if noise.kind == LATIN_HYPERCUBE:
        for vector in range(vectors):
            _latin_hypercube(noise, noise.normals[vector * width :], members)
    else:
        fill_normals(noise.generator, noise.normals, vectors * width)


@inlined
def draw_increments(noise: Noise, steps: int, members: int) -> None:
    """Fill the buffer for one call of a stepper: steps × sources × padded members, of normals or bits."""
    if noise.kind == TWO_POINT:
        fill_words(noise.generator, noise.words, steps * noise.sources * ((members + PACK - 1) // PACK))
    elif noise.sources:
        draw_normals(noise, steps * noise.sources, members)
