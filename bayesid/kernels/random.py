"""Random numbers on lanes.

Each lane runs its own xoshiro128++ (Blackman and Vigna), seeded through SplitMix64. Normals come
from the Box–Muller transform in float32: they are right to about 1e-6 and reach 6.6 sd.
"""

import math

import numpy as np

from bayesid.arrays import Array
from bayesid.kernels.cache import compiled, inlined
from bayesid.kernels.elementary import fitted_polynomial
from bayesid.kernels.lanes import PACK, WIDTH, Lanes, convert, load, polynomial, reinterpret, store

BATCH = 2 * PACK  # normals are made in this many at a time; buffers must leave room for that

ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
MINUS_TWO_LOG = fitted_polynomial(lambda x: -2 * np.log1p(x) / x, 6, math.sqrt(0.5) - 1, math.sqrt(2) - 1)
# These take a signed 32-bit integer, scaled to [−1, 1), as an angle in [−π/2, π/2).
SINE = fitted_polynomial(lambda square: np.sin(np.pi / 2 * np.sqrt(square)) / np.sqrt(square), 3, 0, 1)
COSINE = fitted_polynomial(lambda square: np.cos(np.pi / 2 * np.sqrt(square)), 4, 0, 1)


def new_generator() -> Array:
    """The four state words of each lane. It must be seeded before use."""
    return np.zeros(4 * PACK, np.uint32)


@compiled
def seed_generator(generator: Array, seed: np.uint64) -> None:
    counter = np.uint64(seed)
    for index in range(0, 4 * PACK, 2):
        counter += np.uint64(0x9E3779B97F4A7C15)
        mixed = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        mixed ^= mixed >> np.uint64(31)
        generator[index] = np.uint32(mixed)
        generator[index + 1] = np.uint32(mixed >> np.uint64(32))


@inlined
def _open(generator: Array, lane: int) -> tuple[Lanes, ...]:
    first, second = load(generator, lane), load(generator, PACK + lane)
    return first, second, load(generator, 2 * PACK + lane), load(generator, 3 * PACK + lane)


@inlined
def _close(generator: Array, lane: int, state: tuple[Lanes, ...]) -> None:
    for word in range(4):
        store(generator, word * PACK + lane, state[word])


@inlined
def _next(state: tuple[Lanes, ...]) -> tuple[Lanes, tuple[Lanes, ...]]:
    a, b, c, d = state
    total = a + d
    result = ((total << 7) | (total >> 25)) + a
    c ^= a
    d ^= b
    return result, (a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21))


@compiled
def fill_words(generator: Array, words: Array, count: int) -> None:
    for lane in range(0, PACK, WIDTH):
        state = _open(generator, lane)
        for index in range(0, count, PACK):
            word, state = _next(state)
            store(words, index + lane, word)
        _close(generator, lane, state)


@inlined
def _radius(word: Lanes) -> Lanes:
    """√(−2 log u) for the uniform u in the upper 31 bits."""
    uniform = convert(reinterpret(word >> 1, np.int32), np.float32) * 2.0**-31 + 2.0**-32
    offset = reinterpret(uniform, np.int32) - ROOT_HALF_BITS
    excess = reinterpret((offset & 0x7FFFFF) + ROOT_HALF_BITS, np.float32) - 1.0
    octaves = convert(offset >> 23, np.float32) * (-2 * math.log(2))
    return math.sqrt(octaves + excess * polynomial(excess, MINUS_TWO_LOG))


@compiled
def fill_normals(generator: Array, normals: Array, count: int) -> None:
    for lane in range(0, PACK, WIDTH):
        state = _open(generator, lane)
        for index in range(0, count, BATCH):
            word, state = _next(state)
            angle_word, state = _next(state)
            # The spare lowest bit gives the radius a sign, which makes the half circle whole.
            radius = reinterpret(reinterpret(_radius(word), np.uint32) ^ (word << 31), np.float32)
            angle = convert(reinterpret(angle_word, np.int32), np.float32) * 2.0**-31
            square = angle * angle
            store(normals, index + lane, radius * angle * polynomial(square, SINE))
            store(normals, index + PACK + lane, radius * polynomial(square, COSINE))
        _close(generator, lane, state)
