"""Posterior summaries and convergence checks: R-hat, ESS, stuck chains and failed likelihoods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import PROBLEM, Finding
from bayesid.model.parameters import RARE_TERM
from bayesid.samplers.diagnostics import effective_draws, r_hat

MOST_NAMED = 12  # parameters in one message


@dataclass(frozen=True)
class ConvergencePolicy:
    """The thresholds by which a run's chains are judged."""

    # Chains that agree have an R-hat below this. It is the usual limit for the rank-normalised, split statistic.
    r_hat_limit: float = 1.01
    # The least bulk ESS. It gives a mean to a twentieth of its sd, and with less R-hat itself is unreliable.
    least_ess: int = 400
    # A chain that spends more than this share of its draws at one point is stuck, since that point sways its moments.
    stuck_share: float = 0.2
    # A stay of up to this many draws is never called stuck, since a short chain may have one by chance.
    longest_harmless_stay: int = 100
    # An inclusion probability with a smaller standard error is known well enough to call its term surely rare.
    precise_inclusion_se: float = 0.015
    # A failed likelihood rejects its proposal, so more than this share of them may cut off part of the posterior.
    most_failure_share: float = 0.2


CONVERGENCE = ConvergencePolicy()


@np.errstate(all="ignore")  # a derived quantity may be infinite
def describe_draws(draws: Array) -> dict[str, float]:
    """One quantity's mean, sd, quantiles, R-hat and ESS. `draws` is chains × draws."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95]).tolist() if draws.size else [np.nan] * 3
    return {
        "mean": float(draws.mean()) if draws.size else np.nan,
        "sd": float(draws.std(ddof=1)) if draws.size > 1 else np.nan,
        "q05": low,
        "median": median,
        "q95": high,
        "r_hat": r_hat(draws),
        "ess_bulk": effective_draws(draws),
        "ess_tail": effective_draws(draws, tails=True),
    }


def describe_term(draws: Array) -> dict[str, float]:
    """`describe_draws` for an optional term, with its inclusion probability, and its mean and sd where it is in."""
    is_in = draws != 0
    share = float(is_in.mean()) if draws.size else np.nan
    error = math.sqrt(share * (1 - share) / effective_draws(1.0 * is_in)) if 0 < share < 1 else 0.0
    mean, sd = (float(draws[is_in].mean()), float(draws[is_in].std())) if share > 0 else (np.nan, np.nan)
    return {
        **describe_draws(draws),
        "inclusion": share,
        "inclusion_se": error,
        "mean_if_in": mean,
        "sd_if_in": sd,
    }


def judged(parameters: Mapping[str, Mapping[str, float]]) -> dict[str, Mapping[str, float]]:
    """The summaries by which convergence is judged.

    Terms that are surely rare are left out, since their few visits say nothing of the chains.
    """
    return {
        name: row
        for name, row in parameters.items()
        if not (
            row.get("inclusion", 1) < RARE_TERM and row["inclusion_se"] < CONVERGENCE.precise_inclusion_se
        )
    }


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)


def convergence_findings(parameters: Mapping[str, Mapping[str, float]], accepted: Array) -> list[Finding]:
    """The problems that the chains show: a high R-hat, a low ESS, or a long run of rejections.

    `parameters` has each one's `describe_draws`, and `accepted` is chains × draws.
    """
    findings, parameters = [], judged(parameters)
    if apart := [name for name, row in parameters.items() if not row["r_hat"] < CONVERGENCE.r_hat_limit]:
        worst = float(np.max([parameters[name]["r_hat"] for name in apart]))
        detail = (
            f"R-hat is {worst:.3f}, and should be under {CONVERGENCE.r_hat_limit}"
            if worst > 0
            else "R-hat is undefined"
        )
        statement = f"Not converged: the chains disagree about {_listed(apart)} ({detail})"
        remedy = "raise sampler.draws, and if that does not help, sampler.warmup"
        findings.append(Finding("convergence", PROBLEM, statement, remedy, {"r_hat": worst}))
    if scarce := [name for name, row in parameters.items() if row["ess_bulk"] < CONVERGENCE.least_ess]:
        fewest = min(parameters[name]["ess_bulk"] for name in scarce)
        statement = (
            f"The draws of {_listed(scarce)} are worth as few as {fewest:.0f} independent ones, and "
            f"{CONVERGENCE.least_ess} are wanted"
        )
        findings.append(Finding("convergence", PROBLEM, statement, "raise sampler.draws", {"ess": fewest}))
    stays = [int(np.diff(np.flatnonzero(np.concatenate([[True], row, [True]]))).max()) for row in accepted]
    limit = max(CONVERGENCE.stuck_share * accepted.shape[1], CONVERGENCE.longest_harmless_stay)
    if stuck := sum(stay > limit for stay in stays):
        statement = f"{stuck} of the chains stuck at one point, for up to {max(stays)} draws"
        remedy = "raise filter.members if the likelihood is noisy, or else sampler.warmup"
        findings.append(Finding("convergence", PROBLEM, statement, remedy, {"longest_stay": max(stays)}))
    return findings


def failure_findings(failures: Mapping[str, int], evaluations: int) -> list[Finding]:
    """A problem if too many of the likelihood's evaluations failed. `failures` counts them by cause."""
    if sum(failures.values()) <= CONVERGENCE.most_failure_share * evaluations:
        return []
    share, cause = sum(failures.values()) / evaluations, max(failures, key=failures.__getitem__)
    statement = f"{share:.0%} of the likelihoods failed, mostly because {cause}"
    remedy = "remove or lower any model.dt, or narrow the priors"
    return [Finding("failures", PROBLEM, statement, remedy, {"share": share})]
