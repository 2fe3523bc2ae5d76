"""Random numbers on lanes.

Each lane runs its own xoshiro128 (Blackman and Vigna), seeded through SplitMix64. Words are its ++
output. Normals take the cheaper + output, whose flaw is one that the Mersenne Twister has in every
bit: its lowest bits obey a long linear recurrence.

Normals come from the Box–Muller transform in float32, two from each word: a radius from the word's
size, times a point that its lowest 16 bits choose. The point lies on a regular polygon rather than
on the circle, which takes a table and a multiply-add in place of a sine and a cosine.

The normals' distribution function is right to about 1e-5, and they reach beyond 6 sd.
"""

import math

import numpy as np

from bayesid.compiler.elementary import exponent_of, fitted_polynomial, look_up, mantissa_of
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import PACK, WIDTH, Lanes, convert, load, polynomial, reinterpret, store
from bayesid.core.arrays import Array

BATCH = 2 * PACK  # normals are made in this many at a time; buffers must leave room for that

# log₂ on [1, 2]. Its constant term is applied as a factor on the argument, which is scaled anyway.
_LOG = fitted_polynomial(np.log2, 5, 1, 2)
MINUS_LOG_OVER_MANTISSA = tuple(-coefficient for coefficient in _LOG[1:])
LOG_MARGIN = 2e-5  # more than the polynomial's error, so that no square of a radius is negative
WORD_SCALE = 2 ** (_LOG[0] - LOG_MARGIN - 32)

SIDES = 32
HALF_SIDE = math.tan(math.pi / SIDES)  # over the distance from the centre to a side's middle
# This gives the polygon a mean square of 2 log 2, which turns the radius's log₂ into 2 log.
_DISTANCE = math.sqrt(2 * math.log(2) / (1 + HALF_SIDE**2 / 3))
# The few words with the longest radii are consecutive, so a stride spreads them around the circle.
# A quarter of a side's turn puts the axes where the points are as dense as on a circle.
_MIDDLES = _DISTANCE * np.exp(2j * np.pi * (13 * np.arange(SIDES) + 0.25) / SIDES)
MIDDLE_X, MIDDLE_Y = tuple(_MIDDLES.real.tolist()), tuple(_MIDDLES.imag.tolist())


def new_generator() -> Array:
    """A generator's state: four 32-bit words for each lane. It must be seeded before use."""
    return np.zeros(4 * PACK, np.uint32)


@compiled
def seed_generator(generator: Array, seed: np.uint64) -> None:
    """Fill every lane's state from one seed, by SplitMix64."""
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
    """Load the state of the lanes from `lane` on into registers."""
    first, second = load(generator, lane), load(generator, PACK + lane)
    return first, second, load(generator, 2 * PACK + lane), load(generator, 3 * PACK + lane)


@inlined
def _close(generator: Array, lane: int, state: tuple[Lanes, ...]) -> None:
    """Store what `_open` loaded."""
    for place, word in enumerate(state):
        store(generator, place * PACK + lane, word)


@inlined
def _step(state: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """The state transition of xoshiro128."""
    a, b, c, d = state
    d ^= b
    # Two three-way exclusive ors are two instructions; sharing c ^ a would make them three.
    return a ^ d, b ^ c ^ a, c ^ (b << 9) ^ a, (d << 11) | (d >> 21)


@compiled
def fill_words(generator: Array, words: Array, count: int) -> None:
    """Write `count` uniform 32-bit words, rounded up to whole packs."""
    for lane in range(0, PACK, WIDTH):
        state = _open(generator, lane)
        for index in range(0, count, PACK):
            total = state[0] + state[3]
            store(words, index + lane, ((total << 7) | (total >> 25)) + state[0])
            state = _step(state)
        _close(generator, lane, state)


@inlined
def _radius(word: Lanes) -> Lanes:
    """The radius for Box–Muller: √(−log₂ u), for the uniform u = (word + ½) / 2³²."""
    scaled = convert(word, np.float32) * WORD_SCALE + WORD_SCALE / 2
    mantissa = mantissa_of(scaled)
    return math.sqrt(mantissa * polynomial(mantissa, MINUS_LOG_OVER_MANTISSA) - exponent_of(scaled))


@inlined
def _point(word: Lanes) -> tuple[Lanes, Lanes]:
    """The direction for Box–Muller, as a point on the polygon.

    Five bits choose the polygon's side, and the next eleven a place along it.
    """
    # A float between 2 and 2 + 2⁻⁶. The 0x4000 moves the smallest words, which make the far tails,
    # from the corners to near where the polygon crosses the circle.
    place = reinterpret((word & 0xFFE0) ^ 0x40004010, np.float32)
    along = place * (2**7 * HALF_SIDE) - (2**8 + 1) * HALF_SIDE
    x, y = look_up(MIDDLE_X, word), look_up(MIDDLE_Y, word)
    return x - y * along, y + x * along


@compiled
def fill_normals(generator: Array, normals: Array, count: int) -> None:
    """Write `count` standard normals in float32, rounded up to a multiple of `BATCH`."""
    for lane in range(0, PACK, WIDTH):
        state = _open(generator, lane)
        for index in range(0, count, BATCH):
            word, state = state[0] + state[3], _step(state)
            radius, (x, y) = _radius(word), _point(word)
            store(normals, index + lane, radius * x)
            store(normals, index + PACK + lane, radius * y)
        _close(generator, lane, state)
