"""Advancing chains of any kind. A kind is a module with `start` and `step`."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.samplers import metropolis, walkers
from bayesid.samplers.chain import Chain, Target, draw_type
from bayesid.samplers.tuning import Tuning

KINDS: dict[str, Any] = {"metropolis": metropolis, "emcee": walkers}


def advance(
    chains: Sequence[Chain],
    target: Target,
    tuning: Tuning,
    warmup: int,
    until: int,
    seconds: float = math.inf,
) -> list[Array]:
    """Step the chains in turn, up to iteration `until` or for about `seconds`. Returns each one's new draws."""
    kind, deadline = KINDS[tuning.kind], time.monotonic() + seconds
    draws: dict[int, list[tuple[Any, ...]]] = {chain.number: [] for chain in chains}
    for iteration in range(min(chain.iteration for chain in chains), until):
        for chain in (chain for chain in chains if chain.iteration == iteration):
            if not chain.walkers:
                kind.start(chain, target, tuning)
            accepted, jumped = kind.step(chain, target, tuning, iteration < warmup)
            chain.iteration += 1
            first = chain.walkers[0]
            draws[chain.number].append(
                (first.position, first.log_prior, first.log_likelihood, accepted, jumped)
            )
            if out_of_time := time.monotonic() >= deadline:
                break
        if out_of_time:
            break
    return [np.array(draws[chain.number], draw_type(tuning.shape.dimension)) for chain in chains]
