"""The thresholds that say when the sampling and the correction stop, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RunPolicy:
    """When a run tests for convergence, and how many of its draws the correction weights."""

    # `target_ess` is tested after this many draws, and whenever they have grown by this factor.
    # The counts are fixed, so that where a run ends depends on neither the clock nor the ranks.
    first_test: int = 100
    test_growth: float = 1.25
    # Without `target_ess`, the correction aims at an ESS of this share of the draws, and at least `least_ess`.
    ess_share: float = 0.15
    least_ess: int = 1000
    # It aims at no more than this share of the chains' own ESS, since the rest would take ever more weights.
    most_of_chains_ess: float = 0.7
    # The fewest draws of a chain that are weighted, since each chain is resampled by itself.
    fewest_per_chain: int = 16
    # A response surface for the log-weights is tried if they would cost more than this many counted seconds.
    surface_from_cost: float = 5.0
    # It is fitted to this many points, or this many for each of its coefficients, whichever is more.
    surface_points: int = 256
    surface_points_per_term: int = 5
    # It is used if its leave-one-out RMS error is below this, which bounds any shift of the posterior, in sds.
    surface_error: float = 0.1
    # It is cut off this far beyond the log-weights that were seen, since a quadratic extrapolates badly.
    surface_reach: float = 2.0


RUN = RunPolicy()
