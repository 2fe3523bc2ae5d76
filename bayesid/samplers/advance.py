"""The sampling loop: it starts a group of chains of any kind, and advances it."""

import math
import time
from collections.abc import Sequence

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError
from bayesid.samplers.chain import Chain, draw_type
from bayesid.samplers.kinds import KINDS
from bayesid.samplers.proposals import MoveContext
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import Target, fresh_seeds, log_density

START_TRIES = 200  # draws from the mixture for each walker, before a chain gives up


def advance(
    group: Sequence[Chain], target: Target, tuning: Tuning, warmup: int, until: int, seconds: float = math.inf
) -> Array:
    """Advance a group of chains in place, and give their new draws as chains × draws.

    It stops at the end of the first block that reaches iteration `until`, or after about `seconds`. Step sizes adapt
    before iteration `warmup`.
    """
    lead, deadline = group[0], time.monotonic() + seconds
    context = MoveContext(target, tuning.mixture, lead.random, tuning.straight)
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
