"""The thresholds by which a likelihood is chosen and judged, each with its reason.

*Counted seconds* are estimates of time from a count of operations (`likelihood/cost.py`), so they repeat exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class AccuracyPolicy:
    """How far an approximation may move the posterior. Shifts are in posterior sds."""

    wanted: float = 0.1  # about the Monte Carlo error of a short run, so refining further would not show
    # After a halving with so small a shift, all later ones add up to less than `wanted`, even at order one half.
    negligible: float = 0.03
    step_shift: float = 0.3  # steps, quadrature or rounding that move the answer further are not trusted
    notable_filter_shift: float = 0.3  # a filter's error beyond this gets a caution
    # Beyond this it is not trusted. The limit is wider than the steps', since it is measured less precisely.
    filter_shift: float = 0.5
    width_ratio: float = 1.4  # nor is a filter whose sds are off by a larger factor
    evidence_share: float = 0.2  # of a change in the log evidence, that counts as a shift
    clear: float = 2.8  # standard errors, beyond which a shift is not put down to noise
    clear_at_first_look: float = 3.0  # the same for a given step under a noisy filter; `check` looks closer
    unseen_halvings: int = 2  # made without measuring, to cover a shift that noise could hide
    few_failures: float = 0.005  # of the draws, that may fail by only one of two likelihoods without noise
    few_noisy_failures: float = 0.2  # the same with noise, which makes some fail by chance
    # The range of one halving's effect over the one before, from which the later ones are summed. A scheme of order
    # two has the first, and the second keeps the sum finite.
    ratios: tuple[float, float] = (0.25, 0.9)
    misleading: float = 0.7  # draws that a refinement moves this far no longer show where the posterior is
    nearby: float = 10.0  # but a single peak that moves no further can be followed without a new search
    # The searches that one axis may ask for. The filter's may need this many, and with finer steps each costs more.
    most_searches: int = 4
    finest_quadrature: int = 1  # each level multiplies the points in every record's integral


@dataclass(frozen=True)
class NoisePolicy:
    """How noisy a likelihood may be. The first five are sds of the log-likelihood."""

    for_chains: float = 0.5  # pseudo-marginal chains then accept nearly as often as exact ones
    for_weights: float = 0.9  # importance weights bear more, since nothing can stick
    for_search: float = 1.2  # and tempering more still, since it raises the noise to a power below one
    usable: float = 1.2  # for weights, where no better can be had
    too_noisy: float = 2.0  # beyond this a chain sticks, and a filter cannot judge another
    tolerance: float = 1.25  # times the wanted sd, since that is itself measured to about an eighth
    hopeless: float = 1000  # times the members that can be afforded: needing more, an ensemble stops growing
    cheap: float = 2e-3  # counted seconds for a likelihood, below which nothing is taken for hopeless
    many_members: int = 4096  # an ensemble this large is sized again where the posterior really is
    # The pairs of estimates that are made first. If they show a noise this many times the wanted one, no more are.
    first_pairs: int = 4
    far_too_noisy: float = 5.0
    most_growth: int = 4  # times the members at once, since a large noise falls faster than 1 / √N
    guided_deficit: float = 1.0  # a guided log-likelihood this far below the bootstrap's has missed a path
    bootstrap_preference: float = 1.5  # it may cost this many times the guided filter, which can miss a path


@dataclass(frozen=True)
class SurrogatePolicy:
    """When the posterior of a cheap likelihood may stand in for that of a better one."""

    # The largest ratio of the better density to the cheap one that reweighting can still make good.
    largest_ratio: float = 20.0
    most_lost: float = 0.01  # of the better posterior beyond that reach, if weights are to correct the draws
    most_lost_to_track: float = 0.15  # the same, if they are only to give starts and proposals
    least_efficiency: float = 0.2  # effective draws for each that is weighed; below it chains cost less
    missed: float = 2.0  # the log evidence that a surrogate must lack, for a mere pilot search to condemn it
    far_off: float = 50.0  # lacking this much, its draws say nothing of where the posterior is
    fewest_effective: int = 4  # a trial whose ESS is lower has too few points to start a search from
    # Of a trial's points: from the cheap posterior, to weigh it; and from a wider mixture and the prior, to find
    # what it lacks.
    shares: tuple[float, float, float] = (0.5, 0.42, 0.08)
    widening: float = (
        1.2  # the wider one's sds grow by this over √dimension, so its weights stay even in many
    )


class Budget(NamedTuple):
    """What one measurement may cost in counted seconds, and the limits on its points whatever they cost."""

    seconds: float
    fewest: int
    most: int


@dataclass(frozen=True)
class CostPolicy:
    """What is spent on measuring. A likelihood without noise needs few points, and a noisy one many."""

    noise: Budget = Budget(0.7, 8, 32)  # pairs of estimates
    prior: Budget = Budget(1.0, 32, 256)  # draws from the prior, of which the likeliest are kept
    tracking_trial: Budget = Budget(1.5, 64, 128)  # enough to see whether a surrogate has lost the posterior
    correction_trial: Budget = Budget(1.5, 64, 512)  # enough to see a shift of `wanted`
    mixture: Budget = Budget(1.0, 256, 1000)  # draws that a proposal mixture is fitted to again
    halving: Budget = Budget(0.3, 32, 512)
    noisy_halving: Budget = Budget(4.0, 96, 2048)
    given_steps: Budget = Budget(0.2, 64, 512)  # only a first look, since `check` goes on from it
    quadrature: Budget = Budget(0.5, 24, 256)
    # Counted seconds for one likelihood, beyond which no chain could use finer steps.
    costliest_steps: float = 2.0
    # And beyond which a further halving would add minutes to the sampling. It is then made only while the shifts
    # are too large to trust, and falling.
    expensive_steps: float = 4e-3
    # The same for a guided filter, whose weights would then take many minutes. `check` still measures the EKF's error.
    costliest_guided: float = 0.02


ACCURACY, NOISE, SURROGATE, COST = AccuracyPolicy(), NoisePolicy(), SurrogatePolicy(), CostPolicy()
