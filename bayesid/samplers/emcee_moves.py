"""emcee's moves, with a whole ensemble of walkers for each chain.

Walkers of one ensemble depend on each other, so R-hat among them means nothing. Here the
ensembles are independent, and a draw is one walker's position after all have had their turn.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.chain import Chain, as_draws
from bayesid.samplers.proposals import MoveContext
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import fresh_seeds, log_density

DIFFERENTIAL_SHARE = 0.8  # of the steps are differential evolution; the rest are stretch moves


@functools.cache
def _moves() -> tuple[Any, Any]:
    """emcee's differential-evolution move and its stretch move, imported on first use."""
    from emcee.moves import DEMove, StretchMove

    return DEMove(), StretchMove()


def step(group: Sequence[Chain], context: MoveContext, tuning: Tuning, warming_up: bool) -> Array:
    """Update every walker of one chain's ensemble by one of emcee's moves. The first walker is the draw."""
    from emcee.model import Model
    from emcee.state import State

    (chain,), target, random = group, context.target, context.random
    tried: dict[bytes, Any] = {}

    def log_densities(positions: Array) -> tuple[Array, None]:
        walkers = target.evaluate(positions, fresh_seeds(random, len(positions)))
        tried.update((walker["position"].tobytes(), walker) for walker in walkers)
        return log_density(walkers), None

    state = State(chain.walkers["position"].copy(), log_prob=log_density(chain.walkers))
    move = _moves()[random.random() >= DIFFERENTIAL_SHARE]
    # The legacy generator keeps a spare normal, so each step gets a new one on the chain's own bits.
    model = Model(None, log_densities, map, np.random.RandomState(random.bit_generator))
    state, accepted = move.propose(model, state)
    for index in np.flatnonzero(accepted):
        chain.walkers[index] = tried[state.coords[index].tobytes()]
    return as_draws(chain.walkers[None, :1], accepted[0], False)
