"""The thresholds by which a model is criticised, and what is spent on that."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ResidualPolicy:
    """When the innovations show a fault. It must be sizeable too, since a long record makes any flaw significant."""

    significance: float = 0.001  # the p-value of each test, shared among the observed columns
    sizeable_correlation: float = 0.15  # of the innovations, at their strongest lag
    # In place of those limits for the columns of a field, since so many values also make the error bars narrow. It is
    # still above what the local filter's own faults give.
    sizeable_in_a_field: float = 0.025
    sizeable_scale: float = 1.2  # the factor by which the innovations' size may be off, either way
    # The same factor under a law that is not Gaussian, where a median gives the size. It is `loose_scale` plus
    # `loose_scale_slack` over the number of values.
    loose_scale: float = 2.0
    loose_scale_slack: float = 10
    sizeable_coverage: float = 0.08  # how far from 90% the coverage of the 90% bands may be
    sizeable_excess: float = 2.0  # in its sds, how far a few rows may raise the estimate of a noise level
    gross_scale: float = 30  # innovations this many times too large suggest that the file has other units
    fewest_values: int = 8  # a column with fewer is not tested, and gets a caution
    most_lags: int = 20  # of the autocorrelations
    outlier: float = 5  # times the median size, at which innovations are clipped for their autocorrelations
    short_record: int = 500  # up to this many values, Ljung–Box's χ² law would give false alarms
    sign_flips: int = 10_000  # random sign patterns, for its p-value there
    periodic: float = 0.1  # the share of a noisy input's variance that may be in sinusoids
    fewest_members: int = 512  # of any noisy filter that gives innovations
    finer_members: int = 4  # times the local filter's own, for its innovations


@dataclass(frozen=True)
class ScorePolicy:
    """How the rows' scores are found and summed."""

    step: float = 0.1  # of a difference, in sds
    most_numbers: int = 30_000_000  # in the forecasts' derivatives; beyond that, only the first rows count
    outlier: float = 3.5  # in sds, from which a Gaussian filter leaves out a value whose law has heavy tails
    cosines: int = 16  # in a long-run variance. More would be steadier, and would miss slower patterns
    rows_per_cosine: int = 4  # at least
    parts: int = 8  # into which the rows are divided, to compare a parameter between them
    rows_per_part: int = 30  # at least, and so many for each unknown
    rows_per_unknown: int = 5
    notable_ratio: float = 1.5  # of a robust sd to the posterior's, from which both are shown
    widest: float = 10.0  # times its prior's width, beyond which an sd shows that the Hessian has failed
    path_rows: int = 600  # at which the states are noted, to scale candidates by


@dataclass(frozen=True)
class SelectionPolicy:
    """Which candidates are tried and taken. Evidence is in nats."""

    clear: float = 1.0  # the gain in log evidence that is needed, beyond the log of the number of candidates
    shift: float = 1.0  # in sds, from which a candidate moves a parameter
    widening: float = 1.5  # or the factor by which it changes its sd
    near: float = 2.0  # in sds, how far the EKF's peak may be from the posterior's mean, to be believed
    most_terms: int = 120  # that are screened at once
    most_variables: int = 4  # of an equation, beyond which their products are left out
    screening_seconds: float = 10.0  # counted, after which only the first rows are screened
    aliased: float = 1e-5  # the share of a term's information that must be its own
    room: float = 10.0  # times its estimate, to which a prior is narrowed
    reach: float = 5.0  # the sds that a narrowed log-uniform prior takes in beyond that
    narrowing_odds: float = 2.0  # against a term that has had that
    singles: int = 3  # the best terms by score, which are each fitted alone
    # Of one suggestion. A real record never runs out of them, and each makes the next run slower and harder to read.
    most_parts: int = 6
    most_places: int = 3  # equations, columns or parameters for which each kind of noise is tried
    # The counted cost of a likelihood beyond which the search is over the first rows, and the fewest of those.
    likelihood_seconds: float = 5e-4
    fewest_rows: int = 8000
    exact_draws: int = 32  # at which a particle filter tests the EKF's evidence
    rounds: int = 4
    runner_up: float = 0.9  # the share of a round's best gain from which a candidate is tried in its place
    decisive: float = 3.0  # the lead in log evidence from which a record tells two amendments apart
    degree_odds: float = 5.0  # against a term of a high degree
    # A remedy is left out if its likelihood costs more than all of these: so many times the study's, so many times
    # that of the amendment which it changes, and so many counted seconds.
    costliest: float = 40.0
    dearer: float = 2.0
    cheap: float = 0.005
    step_error: float = 0.5  # new steps are halved until that changes the log-likelihood less
    starts: int = 32  # draws of a candidate's own unknowns, from the best of which its fit begins
    most_offered: int = 3


RESIDUALS, SCORES, SELECTION = ResidualPolicy(), ScorePolicy(), SelectionPolicy()
