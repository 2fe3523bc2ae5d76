"""Reproducible random streams. Each derives from the study's seed and from what it is for, never from a rank."""

import zlib

import numpy as np

from bayesid.core.arrays import Array


def stream(seed: int, purpose: str, *numbers: int) -> np.random.Generator:
    """The generator for one `purpose`, independent of all others. `numbers` tell apart several, as of chains."""
    key = (zlib.crc32(purpose.encode()), *numbers)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def new_seeds(random: np.random.Generator, count: int = 1) -> Array:
    """Seeds for the generator of compiled code, which draws an ensemble's noise."""
    return random.bit_generator.random_raw(count)
