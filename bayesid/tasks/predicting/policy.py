"""The thresholds by which `predict` decides."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PredictionPolicy:
    """How many paths `predict` simulates, how it starts them, and when it gives up."""

    most_paths: int = 400
    fewest_paths: int = 40  # however long the record
    most_values: float = 2e7  # paths × rows × columns, since all paths are held in memory
    most_cost: float = 60.0  # counted seconds, for all paths
    most_asked_values: float = 5e8  # the same, where the user gives the number of paths
    trial_runs: int = 4  # of a program, one of which must succeed before the rest are made
    fewest_finite: float = 0.5  # the share of the paths that must not blow up
    # A diffuse start gives each state this many times the sd that it had over the fitted record.
    diffuse_width: float = 2.0
    # The user is told of --warm if a band starts `wide_start` times as wide as it ends, and the initial state alone
    # gives over `initial_share` of that width.
    wide_start: float = 2
    initial_share: float = 0.5


@dataclass(frozen=True)
class CoveragePolicy:
    """When a 90% band's share of the measurements is explained to the user."""

    least: float = 0.8
    most: float = 0.97
    fewest_rows: int = 20
    by_chance: float = 0.025  # if more of the model's own paths are as far out, on the same side
    early: float = 0.2  # the share of the rows that a wrong start may spoil


@dataclass(frozen=True)
class ResolutionPolicy:
    """How closely a formula is followed between the rows."""

    draws: int = 3  # of the pilot, each with two paths
    first_points: int = 2**11  # along a pilot path, or `finer` in each gap if that is more
    finer: int = 4  # the factor by which a pilot's points grow, while they are too few
    most_points: float = 2e6
    most_values: float = 5e7  # points × states
    # The error that a peak may have, as a share of the sd that the posterior and the noise give the formula. That for a
    # limit moves a probability of 1e-6 by a tenth at most, and the error is usually far below its bound.
    of_the_spread: float = 0.1
    of_the_spread_for_a_limit: float = 0.02
    # But it is kept between these shares of the formula's range.
    of_the_range: tuple[float, float] = (2e-5, 2e-4)
    of_the_noise: float = 0.005  # unless this share of the noise's sd is more
    # The same for a model of many states, where no bridge makes up for the noise that is missed, and points are slow.
    of_the_noise_of_many: float = 0.2
    most_points_of_many: float = 2e4
    # Under direct noise, a step must be Brownian: it may bring this share of the noise's whole variance, and the drift
    # must leave most of that.
    step_variance: float = 0.12
    least_left: float = 0.7


@dataclass(frozen=True)
class LimitPolicy:
    """The effort that goes into the probability of passing a limit."""

    error: float = 0.1  # relative, at which it stops unless the user asks for another
    error_of_the_noise_alone: float = 0.25  # that figure is only for comparison
    groups: int = 16  # of the draws, each with estimates of its own, whose scatter gives the error
    most_draws: int = 4000
    most_size: int = 1000  # of one level's sample
    least_size: int = 100
    usual_levels: int = 6  # for planning the size
    cost: float = 80.0  # counted seconds, beyond which it stops with a larger error
    filtering_cost: float = 20.0  # counted seconds for the draws' states
    overhead: float = 1.5e-4  # counted seconds of a path, beside its steps
    most_rounds: int = 1000
    least_moving_share: float = 0.2  # of the steps move the parameters too, however expensive the likelihood
    most_thinning: int = (
        4  # where the posterior brings all the variance, since chains are slow to reach its tails
    )
    pilot_share: float = 0.25  # of a sample's size, in the pilot that finds each moment's spread
    few_draws: int = 10  # a probability under so many draws' share lies in a tail that they hardly show
    gaussian_within: float = 5.0  # standard errors, for a start's skewness and kurtosis
    flat_share: float = (
        0.5  # a formula that changes in fewer of the pilot's paths at some moment has a flat part
    )
    notable_share: float = 0.05  # of the passing paths, for a warning on how they pass
    far: float = (
        30.0  # sds of the peak. A limit beyond that is only to be bounded, by samples of the least size
    )
    large_error: float = 0.3  # gets a warning


PREDICTION, COVERAGE, RESOLUTION, LIMIT = (
    PredictionPolicy(),
    CoveragePolicy(),
    ResolutionPolicy(),
    LimitPolicy(),
)
