"""The thresholds by which the tasks decide. Those of `check` and `predict` have files of their own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TaskPolicy:
    """The thresholds of the tasks, each named after its task."""

    least_attempt: float = 10.0  # seconds that a run may take for its first progress, whatever its time limit
    # The share of a time limit, up to `longest_fit_ending` seconds, that is kept for the forecasts.
    fit_ending: float = 0.1
    longest_fit_ending: float = 2.0
    fit_rounds: int = 2  # of the search, at most, since `fit` is only a first look
    loglik_tolerance: float = 1e-3  # steps have converged once halving them changes the log-likelihood less
    calibration_significance: float = 0.01  # for all tests together, among which it is divided (Bonferroni)
    calibration_failures: float = 0.5  # the share of the records that may fail to be fitted
    portrait_longest_cycle: int = 32  # the longest period that is looked for, in points of the Poincaré map
    portrait_same_point: float = 1e-3  # points closer than this share of the motion's range count as one
    density_fewest_finite: float = 0.05  # the share of the pilot paths that must not blow up


TASK = TaskPolicy()
