"""Pseudo-marginal Metropolis–Hastings for a batch of walkers, over a likelihood that may be noisy.

A walker keeps its estimate until a move is accepted, so its target is exactly the prior times the estimate's mean.
These leave that target as it is:

- *Extra independence moves* ride in the same batch as a move, since their proposals do not depend on where it ends.
- *Delayed acceptance* ("screening") tests a proposal on a cheap surrogate likelihood first, and then corrects for
  having done so.
- *Block updates of the noise* ("correlation") renew the filter's random numbers in only one stretch of the record, so
  that most of its noise cancels in the ratio.
"""

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.proposals import MOVES, MoveContext
from bayesid.samplers.walkers import fresh_seeds, log_density

# The first stage's log ratio is bounded, so that a wrong surrogate can slow the chain but never bar a region.
SCREENING_BOUND = 4.0


@np.errstate(invalid="ignore")
def try_move(
    walkers: Array,
    name: str,
    scale: float,
    context: MoveContext,
    extra_moves: int = 0,
    screening: bool = False,
) -> tuple[Array, Array]:
    """Try the move `name` on each walker, and then `extra_moves` independence moves, with one batch of likelihoods.

    A proposal x′ is accepted with probability min(1, π(x′) q(x | x′) / π(x) q(x′ | x)), where π is the prior times
    the likelihood's estimate. With `screening` there are no independence moves.

    Gives the walkers after each move, and which were accepted, both as moves × walkers.
    """
    target, mixture, random, _ = context
    count, seeds = len(walkers), walkers["seeds"].copy()
    proposed, log_ratio = MOVES[name].propose(np.ascontiguousarray(walkers["position"]), scale, context)
    seeds[:, random.integers(seeds.shape[1])] = fresh_seeds(random, count)[:, 0]
    thresholds = -random.standard_exponential((1 + extra_moves, count))
    if screening:
        return _screened(walkers, proposed, seeds, log_ratio, thresholds[0], context)
    if extra_moves:
        proposed = np.concatenate([proposed, mixture.draw(random, extra_moves * count)])
        seeds = np.concatenate([seeds, fresh_seeds(random, extra_moves * count, seeds.shape[1])])
    pool = np.concatenate([walkers, target.evaluate(proposed, seeds)], dtype=walkers.dtype)
    places, log_densities = np.arange(len(pool)).reshape(-1, count), log_density(pool)
    passed = thresholds[0] < log_ratio + log_densities[places[1]] - log_densities[:count]
    path = [np.where(passed, places[1], places[0])]
    if extra_moves:
        log_weights = log_densities - mixture.log_density(pool["position"])
        for place, bar in zip(places[2:], log_weights[places[2:]] - thresholds[1:], strict=True):
            path.append(np.where(log_weights[path[-1]] < bar, place, path[-1]))
    chosen = np.array(path)
    return pool[chosen], chosen == places[1:]


def _screened(
    walkers: Array,
    proposed: Array,
    seeds: Array,
    log_ratio: Array | float,
    thresholds: Array,
    context: MoveContext,
) -> tuple[Array, Array]:
    """The two stages of delayed acceptance. Only proposals that pass the first get a likelihood.

    The first accepts by the Metropolis–Hastings ratio r₁ of the surrogate, which is bounded, and the second by r /
    r₁, where r is the true ratio. `thresholds` are the log uniforms of the second stage.
    """
    target, after, surrogates = context.target, walkers.copy(), context.target.log_surrogate(proposed)
    differences = np.where(surrogates == walkers["log_guide"], 0.0, surrogates - walkers["log_guide"])
    screen = log_ratio + target.log_prior(proposed) - walkers["log_prior"] + differences
    screen = screen.clip(-SCREENING_BOUND, SCREENING_BOUND)
    passed = -context.random.standard_exponential(len(walkers)) < screen
    if passed.any():
        after[passed] = target.evaluate(proposed[passed], seeds[passed])
        after["log_guide"] = surrogates
        passed &= thresholds < log_ratio - screen + log_density(after) - log_density(walkers)
    return np.where(passed, after, walkers)[None], passed[None]
