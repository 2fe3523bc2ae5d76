"""Metropolis–Hastings over a noisy likelihood.

The current point keeps its estimate until a move is accepted, so the chain's target is exactly
the prior times the estimate's mean. Three accelerations leave that target as it is:

- *Jumps* are proposed from the fitted mixture, whatever the current point.
- *Screening* tests a proposal on the cheap guide first, and then corrects for having done so
  (delayed acceptance).
- *Correlation* renews the filter's noise in only one stretch of the record, so that most of it
  cancels in the ratio.
"""

import math

import numpy as np

from bayesid.arrays import Array
from bayesid.samplers.chain import Chain, Target
from bayesid.samplers.tuning import Tuning

# The guide's say is bounded, so that it can slow the chain where it is wrong but never bar a region.
SCREENING_BOUND = 4.0


def start(chain: Chain, target: Target, tuning: Tuning) -> None:
    walker = chain.dispersed_start(target, tuning.shape, tuning.stretches)
    if tuning.screening:
        walker.log_guide = target.log_guide(walker.position)
    chain.walkers = [walker]


def step(chain: Chain, target: Target, tuning: Tuning, warming_up: bool) -> tuple[bool, bool]:
    """Returns whether the proposal was accepted, and whether it was a jump."""
    here = chain.walkers[0].position
    if chain.random.random() < tuning.jump_share:
        there = tuning.shape.draw(chain.random, 1)[0]
        back, forth = tuning.shape.log_density(np.array([here, there]))
        return _try_move(chain, target, tuning, there, float(back - forth)), True
    accepted = _try_move(chain, target, tuning, here + _walk(chain, tuning), 0.0)
    if warming_up:  # Robbins and Monro's recursion
        chain.walks += 1
        chain.log_scale += (accepted - tuning.acceptance) / (chain.walks + 3) ** 0.6
    return accepted, False


def _walk(chain: Chain, tuning: Tuning) -> Array:
    shape, d = tuning.shape, tuning.shape.dimension
    scale = math.exp(chain.log_scale) * 2.38 / math.sqrt(d)  # the best for a Gaussian target, at first
    if tuning.proposal == "uniform":
        return scale * shape.factors[shape.heaviest].diagonal().min() * chain.random.uniform(-2, 2, d)
    return scale * np.einsum("ij,j->i", shape.factors[shape.heaviest], chain.random.standard_normal(d))


def _try_move(chain: Chain, target: Target, tuning: Tuning, there: Array, log_proposal_ratio: float) -> bool:
    current, log_prior = chain.walkers[0], target.log_prior(there)
    log_ratio = log_proposal_ratio + log_prior - current.log_prior
    log_guide = 0.0
    if tuning.screening and log_prior > -math.inf:
        log_guide = target.log_guide(there)
        screen = log_ratio + (log_guide - current.log_guide if log_guide != current.log_guide else 0.0)
        screen = min(max(screen, -SCREENING_BOUND), SCREENING_BOUND)
        if not _passes(chain, screen):
            return False
        log_ratio -= screen
    seeds = current.seeds.copy()
    seeds[chain.random.integers(len(seeds))] = chain.new_seeds(1)[0]
    proposal = chain.evaluate(target, there, log_prior, seeds)
    if not _passes(chain, log_ratio + proposal.log_likelihood - current.log_likelihood):
        return False
    proposal.log_guide = log_guide
    chain.walkers[0] = proposal
    return True


def _passes(chain: Chain, log_probability: float) -> bool:
    return -chain.random.standard_exponential() < log_probability
