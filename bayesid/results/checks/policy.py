"""The thresholds by which a run is judged, and what is spent on judging it.

How far a filter, a step or rounding may move the posterior is not here. The checks share those limits with the run
itself, as `ACCURACY` in `inference/refinement/policy.py`. Those on the fit are in `criticism/policy.py`.
"""

from dataclasses import dataclass

from bayesid.inference.refinement.policy import Budget


@dataclass(frozen=True)
class CheckPolicy:
    """What makes a finding a caution or a problem. Shifts are in posterior sds."""

    # The forecasts (`forecasts.py`).
    # The gain in log density for each measurement, by which the EKF must beat particles to give the forecasts.
    clearly_better: float = 0.05

    # Reweighting (`reweighting.py`).
    filter_margin: float = 2  # times 1/√ESS, added to the limits on a filter's error for Monte Carlo error
    notable_widening: float = 0.1  # a log ratio of sds beyond this is mentioned in the finding
    precise_shift: float = 0.03  # the standard error of a shift, below which the first few draws are enough
    rough_evidence: float = 0.3  # the standard error of the log evidence, from which it gets a caution

    # The steps (`steps.py`).
    shift_margin: float = 3  # standard errors that a mean's shift must exceed, to count as the steps' doing
    tail_margin: float = 5  # standard errors added to the limit on the shift of a 2% point
    noisy_margin: float = 2  # standard errors added to a shift, where noise leaves the weights unreliable
    # If better steps lower the log evidence by more than this, the fit was owed to the steps' error.
    worse_fit: float = 5.0
    beyond_reach: float = 3.0  # a log weight so large that reweighting the run's draws could not make it good
    most_hidden: float = 0.01  # the share of the posterior over good steps that may lie beyond that reach
    edge: float = 1.5  # draws are moved this many times as far from their mean, to try the posterior's edge
    most_integrator_failures: float = 0.02  # the share of those points that may fail by any one cause
    # Members lost, as shares of the ensemble summed over the rows: about what they take from the log-likelihood.
    most_lost: float = 0.5

    # Rounding (`rounding.py`). A forecast's sd over that of one of the next, at which the factors of a covariance
    # lose 10⁻⁴ in log-likelihood.
    most_narrowing: float = 1e15

    # The priors (`quick.py`).
    prior_tail: float = 0.0005  # a posterior median in a smaller tail of the prior is at odds with it
    uninformed: float = 0.9  # the posterior's width over the prior's, above which the data have said little
    trade_off: float = 0.95  # the correlation beyond which two parameters get a caution


@dataclass(frozen=True)
class CheckCostPolicy:
    """What the checks spend. Costs are in counted seconds: estimates of the work, not readings of a clock."""

    forecast_particles: int = 2048  # of the bootstrap filter that forecasts in place of a guided one
    first_look_seconds: float = 10.0  # for the draws that are reweighted first
    fewest_first_look: int = 100  # and the fewest of those, whatever they cost
    evidence_seconds: float = 5.0  # for the draws from the mixture in bridge sampling
    fewest_evidence_points: int = 200  # and the fewest of those
    more_members: int = 4  # times the members, for a second try where noise may have made the weights uneven
    costliest_search: float = 20.0  # a search for hidden mass that would cost more is left out
    hidden_mass_draws: int = 500  # from that search, at which the two sets of steps are compared
    edge_points: Budget = Budget(0.5, 20, 500)  # at which the integrator is tried
    prior_draws: int = 20_000  # the most posterior draws that are set against the priors


CHECK, CHECK_COST = CheckPolicy(), CheckCostPolicy()
