"""The kinds of chain: Metropolis–Hastings, emcee, SMC and importance sampling.

Each is a step function, which moves a group of chains in place and gives one block of draws: chains × draws.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers import emcee_moves
from bayesid.samplers.chain import Chain, as_draws
from bayesid.samplers.metropolis import try_move
from bayesid.samplers.proposals import MOVES, Move, MoveContext
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import fresh_seeds, new_walkers

GENERATION_SIZE = 125  # the draws that a population gives at a time


def _metropolis(group: Sequence[Chain], context: MoveContext, tuning: Tuning, warming_up: bool) -> Array:
    """A block of Metropolis–Hastings rounds, with step sizes that adapt during the warm-up.

    A round is one move, chosen at random, and its extra independence moves. The state after every `thin` of these
    moves is a draw.
    """
    lead, walkers = group[0], np.concatenate([chain.walkers for chain in group], dtype=group[0].walkers.dtype)
    turns, accepted = 1 + tuning.jumps, []
    for _ in range(max(tuning.thin // turns, 1)):
        is_independence = context.random.random() < tuning.jump_share
        name = (
            Move.INDEPENDENCE if is_independence else tuning.moves[context.random.integers(len(tuning.moves))]
        )
        scale = math.exp(lead.log_scales.get(name, 0.0))
        path, passed = try_move(walkers, name, scale, context, tuning.jumps, tuning.screening)
        walkers = path[-1]
        accepted.append(passed)
        if warming_up and not is_independence:  # Robbins and Monro's recursion
            lead.walks += 1
            error = (passed[0].mean() - tuning.wanted_acceptance(name)) / (lead.walks + 3) ** 0.6
            lead.log_scales[name] = float(min(math.log(scale) + error, math.log(MOVES[name].largest_scale)))
    for index, chain in enumerate(group):
        chain.walkers = walkers[index : index + 1]
    kept = np.arange(turns)[::-1][:: tuning.thin][::-1]
    moved = np.concatenate(accepted).reshape(len(kept), -1, len(group)).any(axis=1)
    return as_draws(path[kept].T, np.transpose(moved), is_independence | (kept > 0))


def _smc(group: Sequence[Chain], context: MoveContext, tuning: Tuning, warming_up: bool) -> Array:
    """A further generation of the SMC search's last stage, all of which is kept (Dau and Chopin 2022)."""
    (chain,), moved = group, np.zeros(GENERATION_SIZE, bool)
    for name in tuning.moves:
        path, passed = try_move(chain.walkers, name, math.exp(chain.log_scales.get(name, 0.0)), context)
        chain.walkers, moved = path[0], moved | passed[0]
    return as_draws(chain.walkers, moved, False)[None]


def _importance(group: Sequence[Chain], context: MoveContext, tuning: Tuning, warming_up: bool) -> Array:
    """Independent draws from the mixture itself, for importance sampling.

    The mixture over the prior stands in for the likelihood, until the correction weighs the draws.
    """
    positions = context.mixture.draw(context.random, GENERATION_SIZE)
    log_prior = context.target.log_prior(positions)
    stand_in = context.mixture.log_density(positions) - log_prior
    walkers = new_walkers(positions, fresh_seeds(context.random, GENERATION_SIZE), log_prior, stand_in)
    return as_draws(walkers, True, True)[None]


class Kind(NamedTuple):
    """A kind of chain: its step, and how many walkers it has."""

    step: Callable[[Sequence[Chain], MoveContext, Tuning, bool], Array]
    walkers: Callable[[int], int]  # in a chain, for a dimension


KINDS = {
    "metropolis": Kind(_metropolis, lambda dimension: 1),
    "emcee": Kind(emcee_moves.step, lambda dimension: max(2 * dimension + 2, 8)),
    "smc": Kind(_smc, lambda dimension: GENERATION_SIZE),
    "importance": Kind(_importance, lambda dimension: 0),
}


def in_order_of_descent(draws: Array, kind: str, first: int) -> Array:
    """Reorder an SMC run's draws so that each particle's are side by side, and the ESS sees how alike they are.

    `first` is the iteration of the first draw. The draws of any other kind stay as they are.
    """
    walkers = (first + np.arange(draws.shape[1])) % GENERATION_SIZE
    return draws[:, np.argsort(walkers, kind="stable")] if kind == "smc" else draws
