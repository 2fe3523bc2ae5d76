"""The sampling loop: `advance` starts a group of chains and moves it on, by the step of its kind of sampler."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError
from bayesid.samplers import emcee_moves
from bayesid.samplers.chain import Chain, as_draws, draw_type
from bayesid.samplers.metropolis import try_move
from bayesid.samplers.proposals import MOVES, Move, MoveContext
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import Target, fresh_seeds, log_density, new_walkers

GENERATION_SIZE = 125  # the draws that a population gives at a time
START_TRIES = 200  # draws from the mixture for each walker, before a chain gives up


def _metropolis(group: Sequence[Chain], context: MoveContext, tuning: Tuning, warming_up: bool) -> Array:
    """A block of Metropolis–Hastings rounds, with step sizes that adapt during the warm-up.

    A round is one move, chosen at random, and its extra independence moves. The state after every `thin` of these
    moves is a draw.
    """
    lead, walkers = group[0], np.concatenate([chain.walkers for chain in group], dtype=group[0].walkers.dtype)
    turns, accepted = 1 + tuning.extra_moves, []
    for _ in range(max(tuning.thin // turns, 1)):
        is_independence = context.random.random() < tuning.independence_share
        name = (
            Move.INDEPENDENCE if is_independence else tuning.moves[context.random.integers(len(tuning.moves))]
        )
        scale = math.exp(lead.log_scales.get(name, 0.0))
        path, passed = try_move(walkers, name, scale, context, tuning.extra_moves, tuning.screening)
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


def grouped_by_particle(draws: Array, kind: str, first: int) -> Array:
    """Reorder an SMC run's draws so that each particle's are side by side, and the ESS sees how alike they are.

    `first` is the iteration of the first draw. The draws of any other kind stay as they are.
    """
    walkers = (first + np.arange(draws.shape[1])) % GENERATION_SIZE
    return draws[:, np.argsort(walkers, kind="stable")] if kind == "smc" else draws


def advance(
    group: Sequence[Chain], target: Target, tuning: Tuning, warmup: int, until: int, seconds: float = math.inf
) -> Array:
    """Advance a group of chains in place, and give their new draws as chains × draws.

    It stops at the end of the first block that reaches iteration `until`, or after about `seconds`. Step sizes adapt
    before iteration `warmup`.
    """
    lead, deadline = group[0], time.monotonic() + seconds
    context = MoveContext(target, tuning.mixture, lead.random, tuning.ridge_coordinates)
    blocks = [np.empty((len(group), 0), draw_type(tuning.mixture.dimension))]
    if not lead.iteration:
        for chain in group:
            _start(chain, context, tuning)
    while lead.iteration < until:
        blocks.append(KINDS[tuning.kind].step(group, context, tuning, lead.iteration < warmup))
        for chain in group:
            chain.iteration += blocks[-1].shape[1]
        if time.monotonic() >= deadline:
            break
    return np.concatenate(blocks, axis=1, dtype=blocks[0].dtype)


def _start(chain: Chain, context: MoveContext, tuning: Tuning) -> None:
    """Give a chain its first walkers, each with a finite log density.

    They are at the suggested positions. Where there are none, or the likelihood fails, they are drawn from the
    mixture.
    """
    target, mixture, random, _ = context
    count = KINDS[tuning.kind].walkers(mixture.dimension)
    positions = np.concatenate([chain.walkers["position"], mixture.draw(random, count - len(chain.walkers))])
    chain.walkers = walkers = target.evaluate(positions, fresh_seeds(random, count, tuning.stretches))
    for _ in range(START_TRIES):
        if not len(failed := np.flatnonzero(~np.isfinite(log_density(walkers)))):
            if tuning.screening:
                walkers["log_guide"] = target.log_surrogate(walkers["position"])
            return
        seeds = fresh_seeds(random, len(failed), tuning.stretches)
        walkers[failed] = target.evaluate(mixture.draw(random, len(failed)), seeds)
    raise BayesidError(
        f"chain {chain.number} found no start with a likelihood in {START_TRIES} tries; "
        "remove or lower any model.dt, narrow the priors or raise filter.members"
    )
