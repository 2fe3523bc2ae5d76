"""emcee's moves, with a whole ensemble of walkers for each chain.

Walkers of one ensemble depend on each other, so R-hat among them means nothing. Here the
ensembles are independent, and a draw is one walker's position after all have had their turn.
"""

import functools
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.samplers.chain import Chain, Target, Walker
from bayesid.samplers.tuning import Tuning

DIFFERENTIAL_SHARE = 0.8  # the rest are stretch moves


@functools.cache
def _moves() -> tuple[Any, Any]:
    from emcee.moves import DEMove, StretchMove

    return DEMove(), StretchMove()


def start(chain: Chain, target: Target, tuning: Tuning) -> None:
    count = max(2 * tuning.shape.dimension + 2, 8)
    chain.walkers = [chain.dispersed_start(target, tuning.shape, 1) for _ in range(count)]


def step(chain: Chain, target: Target, tuning: Tuning, warming_up: bool) -> tuple[bool, bool]:
    from emcee.model import Model
    from emcee.state import State

    tried: dict[bytes, Walker] = {}

    def log_densities(positions: Array) -> tuple[Array, None]:
        walkers = [
            chain.evaluate(target, x.copy(), target.log_prior(x), chain.new_seeds(1)) for x in positions
        ]
        tried.update((walker.position.tobytes(), walker) for walker in walkers)
        return np.array([walker.log_density for walker in walkers]), None

    state = State(
        np.array([walker.position for walker in chain.walkers]),
        log_prob=np.array([walker.log_density for walker in chain.walkers]),
    )
    move = _moves()[chain.random.random() >= DIFFERENTIAL_SHARE]
    # The legacy generator keeps a spare normal, so each step gets a new one on the chain's own bits.
    model = Model(None, log_densities, map, np.random.RandomState(chain.random.bit_generator))
    state, accepted = move.propose(model, state)
    for index in np.flatnonzero(accepted):
        chain.walkers[index] = tried[state.coords[index].tobytes()]
    return bool(accepted[0]), False
