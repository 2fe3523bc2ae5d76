"""The thresholds of the frugal route, each with its reason. An unknown here is one that the solver is given."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClimbPolicy:
    """How the peaks are searched for. Distances are in the priors' widths."""

    # A wave adds to a design over the prior, and climbs from it.
    points_per_unknown: int = 24
    climbs: int = 12
    first_points: int = 16  # if all of these fail, the fault is taken to be the set-up's
    unseen: float = 0.1  # the share of climbs that may each end at a false peak of its own
    # Waves end within so many runs of each record, or within this share of a budget, since the emulator needs the rest.
    allowance_per_unknown: int = 350
    least_allowance: int = 1100
    share_of_budget: float = 0.7
    most_peaks: int = 8  # that are emulated
    rows_per_unknown: int = 3  # at least, in the first stretch of a climb that takes the record in gradually
    first_differences: float = 0.01
    widest_differences: float = (
        0.05  # later ones span a posterior sd, and so are well above a solver's own noise
    )
    first_radius: float = 1.0  # of the trust region
    most_radius: float = 3.0
    good_agreement: float = 0.6  # the share of the predicted gain at which the radius grows
    poor_agreement: float = 0.25  # and below which it shrinks
    attempts: int = 4  # steps from one Jacobian
    least_gain: float = 0.5  # in log density. The emulator covers several sds, so a peak need not be exact
    patience: float = 50.0  # a climb that would need more such gains to reach the highest peak is given up
    most_iterations: int = 40
    first_steps: float = 0.01  # of its range: how far a halving may change the response that the search uses


@dataclass(frozen=True)
class DesignPolicy:
    """How the emulator's runs are chosen and its test is judged. An RMS error in log density bounds a mean's shift."""

    test_draws: int = 64  # from the posterior, in each round. `predict` uses those of the last
    tail_draws: int = 24  # from a tempered one
    points_per_term: float = 2.0  # of a quadratic, in a round at least
    growth: float = 1.3  # of the runs, from round to round
    most_rounds: int = 10
    most_points: int = 1200  # in one predictor, whose fit takes their cube
    reach: float = 3.0  # beyond a typical draw's radius, in sds; runs within twice that of a peak are fitted
    least_progress: float = 0.8  # two rounds that leave more of the error have met the solver's own noise
    hopeless: float = (
        0.25  # if this share of a test's draws fail, no further round could make the answer trusted
    )
    outside: float = (
        0.005  # a failure counts as within the posterior unless this share of it has a lower density
    )


CLIMB, DESIGN = ClimbPolicy(), DesignPolicy()
