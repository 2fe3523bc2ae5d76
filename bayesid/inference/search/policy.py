"""The thresholds that steer the search, each with its reason. Costs are in counted seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EffortPolicy:
    """How many populations the search runs, and how large they are."""

    # The limits on a population's size in the first round. Where the cost decides, it is a multiple of the first.
    fewest_particles: int = 32
    most_particles: int = 2048
    # A second lower limit, since a covariance has to be fitted to the particles.
    particles_per_unknown: int = 10
    # The size of a pilot's populations, if that is within the lower limits and a quarter of the first round's.
    pilot_particles: int = 64
    # They are larger if the first round's are over this many times as large, since a stage's overhead then dominates.
    pilot_divisor: int = 16
    # A pilot is all the search there is if no stage accepted fewer of its independence moves than this, or needed a
    # mixture of more components. False peaks, further modes and ridges bring the first figure below a tenth.
    smooth_acceptance: float = 0.4
    smooth_components: int = 2
    # Each unknown's sd must also be below this share of its prior's, since a plateau may hide a narrow peak.
    informed: float = 0.75
    # A pilot's particles need to move only this share of the usual distance in a stage.
    pilot_thoroughness: float = 0.5
    # The first round may cost this much, or as much as this many likelihoods, whichever is more.
    budget: float = 3.0
    budget_in_likelihoods: int = 6000
    # If four populations of the smallest size would cost more than this, there are only two.
    expensive: float = 60.0
    # What mixing the pooled population may cost, where that buys it more than twice the particles of the others.
    pooled_budget: float = 1.5
    # For each round, the size of its populations and the thoroughness of their moves, against the first round's.
    rounds: tuple[tuple[int, float], ...] = ((1, 1.0), (2, 1.5), (6, 2.0))
    # A third round that is expected to cost more is left out, and the search reports that it has not converged.
    longest_third_round: float = 120.0


@dataclass(frozen=True)
class SmcPolicy:
    """How one population is tempered and moved."""

    # The states that each particle keeps from its moves in a stage, so that the likelihoods on the way are not wasted.
    kept_states: int = 4
    # What each of those counts for against an independent draw, since they are correlated.
    ess_per_state: float = 0.5
    # From this stage on the inverse temperature goes straight to one, so that every population ends.
    most_stages: int = 400
    # The limits on the stages that the pooled population takes at the posterior.
    fewest_mixing_stages: int = 2
    most_mixing_stages: int = 6
    # A walker whose log importance weight is this far above the median lies where the mixture seldom proposes.
    uncovered: float = 3.0
    # Mixing ends once a smaller share of the walkers is uncovered.
    few_uncovered: float = 0.002
    # A mixture is fitted to this many resampled points, or this many for each unknown, whichever is more.
    fitted_points: int = 1500
    fitted_per_unknown: int = 100
    # The most components of a mixture with the usual detail.
    most_components: int = 16
    # The pooled population's mixture has this many times the points and the components, since the chains get it.
    final_detail: int = 3
    # If fewer independence moves are accepted the mixture fits badly, so its detail doubles, up to `most_detail`.
    poor_independence_acceptance: float = 0.55
    most_detail: int = 4
    # The progress that a stage's moves should add up to along every coordinate. One independent draw makes 1.
    wanted_progress: float = 1.2
    # The limits on a stage's pairs of a pCN and an independence move, and on its HMC moves, at a thoroughness of one.
    fewest_pairs: int = 2
    most_pairs: int = 24
    most_hmc_moves: int = 4
    # HMC is considered from this many unknowns on. With fewer, a mixture can follow any posterior.
    hmc_from_unknowns: int = 6


@dataclass(frozen=True)
class LaplacePolicy:
    """When a Laplace importance step takes the place of tempering."""

    # A peak is narrow if the population's sds over the prior's have a geometric mean below this.
    narrow: float = 0.05
    # It is alone if the mixture has no more components than this, and its independence moves are accepted this often.
    most_components: int = 2
    good_independence_acceptance: float = 0.1
    # A level would take many stages if its first raises the inverse temperature by less than this.
    tiny_increment: float = 0.01
    # The same limit once `long_record` rows are in, when each stage costs more.
    small_increment: float = 0.25
    long_record: int = 500
    # The least ESS for each importance draw. Below it the Gaussian fits too badly, and tempering goes on.
    least_efficiency: float = 0.1
    # A population has fallen behind if its peak's log density exceeds its best walker's by this, plus one per unknown.
    far_below: float = 5.0
    # The most optimisations by which such a population looks for its peak, and the most iterations of any one.
    most_optimisations: int = 4
    most_iterations: int = 60
    # The slope for each sd at which one ends, and the same where a further one will follow if it has risen.
    slope: float = 0.005
    rough_slope: float = 0.05
    # A Hessian whose differences spanned more of its own sds than this is taken again.
    wide_differences: float = 3.0
    # An optimisation also ends once so many evaluations running have raised the log density by less than `no_gain`.
    patience: int = 8
    no_gain: float = 1e-3


@dataclass(frozen=True)
class ModePolicy:
    """What counts as a mode or a ridge, and when the populations agree."""

    # The dip in log density that separates two modes, beyond the sd that the log density has within a Gaussian one.
    valley: float = 3.0
    # A mode with this share of the posterior is reported, and starts a chain.
    notable_weight: float = 0.005
    # The populations are unanimous only if each has found every mode with a larger share than this.
    major_weight: float = 0.05
    # Chance explains a population's log evidence up to this far above the pool's, plus so much for each unknown.
    evidence_excess: float = 3.0
    evidence_excess_per_unknown: float = 0.3
    # A parameter is on a ridge if its sd given the other members, over its sd alone, is below this.
    thin_ridge: float = 0.15
    # And one member's posterior must be wider than this share of its prior. Otherwise the record fixes them all.
    loose: float = 0.25
    # A ridge up to this thick still holds chains at its ends, if the positions bend it to `bent` times as thick.
    thin_bent_ridge: float = 0.3
    bent: float = 1.1
    # The most parameters in one ridge.
    most_ridge_members: int = 5


EFFORT, SMC, LAPLACE, MODES = EffortPolicy(), SmcPolicy(), LaplacePolicy(), ModePolicy()
