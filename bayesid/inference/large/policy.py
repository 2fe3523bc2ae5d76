"""The thresholds of the route for many states, each with its reason. Costs are in counted seconds."""

from dataclasses import dataclass

from bayesid.inference.refinement.policy import Budget


@dataclass(frozen=True)
class PeakPolicy:
    """How the peak is searched for. Distances are in posterior sds, unless they are said to be in the prior's."""

    prior: Budget = Budget(2.0, 32, 512)  # draws, of which the likeliest third give the starts
    first_inflation: float = 1.06  # for a model without process noise, until there is a peak to tune it at
    first_climbs: int = 3
    # If those disagree: the members for each unknown and the generations of differential evolution, how many prior
    # sds it may go from the prior's centre, and the climbs that follow it.
    population: int = 10
    generations: int = 20
    farthest: float = 5.0
    later_climbs: int = 4
    scan_points: int = 24  # for each unknown
    patience: float = (
        50.0  # a climb that would need more iterations at its last gain to reach a known peak is given up
    )
    most_iterations: int = 40
    widest_differences: float = (
        0.25  # in prior sds; far from the peak they span the roughness of a lost filter
    )
    longest_step: float = 2.0  # in prior sds
    step_shares: tuple[float, ...] = (5.0, 2.0, 1.0, 0.4, 0.1)  # of Newton's step, which are tried together
    most_growth: float = 5.0  # of a width in one iteration, where the density is flat or convex
    least_gain: float = 0.1  # in log density, below which a climb has ended
    most_stalls: int = 4  # iterations in a row with less, while the widths are still changing
    roughness_step: float = 1e-6  # in prior sds
    roughest: float = 0.5  # an sd of the log-likelihood, beyond which differences over one sd say nothing
    most_members_to_follow: int = 512
    same_peak: float = 4.0
    rival: float = 10.0  # a peak whose log evidence is less far below the highest may hold some of the mass


@dataclass(frozen=True)
class EnsemblePolicy:
    """How the errors of the local filter are measured, and how small they are made."""

    first_members: int = 64  # the first that are compared with twice as many; fewer are biased on any record
    most_members: int = 4096
    most_in_code: int = 512  # fewer, since the time that code takes cannot be counted
    costliest: float = 3.0  # of a likelihood, beyond which nothing is made finer
    wanted: float = 0.12  # the shift by the last doubling, which is also about the bias that is left
    # Independent ensembles are averaged until a shift has this standard error, within the budget for each measurement.
    standard_error: float = 0.07
    replicates: Budget = Budget(20.0, 4, 48)
    most_replicates_in_code: int = 12
    check_growth: int = 4  # times the members that `check` compares with. A bias falls as 1 / members


@dataclass(frozen=True)
class EmulationPolicy:
    """How the response surface is fitted and tested. Its RMS error in log density bounds the shift of a mean."""

    fewest_points: int = 20  # in a round, beside the probes
    points_per_term: float = 1.5
    growth: float = 1.4  # of the points, from round to round
    most_rounds: int = 6
    highest_degree: int = 5
    probes: float = 4.5  # sds from the centre along each axis, at which a long tail would show
    deepest: float = 25.0  # in log density below the bulk; lower points are left out of the fit
    wanted_error: float = 0.07
    draws: int = 8000  # from a surface, for its moments
    costliest_chains: float = (
        0.03  # a likelihood that the whole search and the chains can take, if all this fails
    )


PEAK, ENSEMBLE, EMULATION = PeakPolicy(), EnsemblePolicy(), EmulationPolicy()
