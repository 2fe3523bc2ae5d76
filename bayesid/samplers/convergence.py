"""What the chains themselves say about whether to believe them."""

import math
from collections.abc import Mapping

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import PROBLEM, Finding
from bayesid.model.parameters import RARE_TERM
from bayesid.samplers.diagnostics import effective_draws, r_hat

R_HAT_LIMIT = 1.01
FEWEST_EFFECTIVE = 400
STUCK_SHARE = 0.2  # of a chain's draws, spent at one point
CLOSE_INCLUSION = 0.015  # a standard error
MOST_NAMED = 12
MANY_FAILURES = 0.2  # of the likelihoods


@np.errstate(all="ignore")  # a derived quantity may be infinite
def describe_draws(draws: Array) -> dict[str, float]:
    """`draws` is chains × draws."""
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
    """An optional term's draws, with its probability of being in, and its mean and sd where it is."""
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
    """Without the terms that are surely rare, whose few visits say nothing of the chains."""
    return {
        name: row
        for name, row in parameters.items()
        if not (row.get("inclusion", 1) < RARE_TERM and row["inclusion_se"] < CLOSE_INCLUSION)
    }


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)


def convergence_findings(parameters: Mapping[str, Mapping[str, float]], accepted: Array) -> list[Finding]:
    findings, parameters = [], judged(parameters)
    if apart := [name for name, row in parameters.items() if not row["r_hat"] < R_HAT_LIMIT]:
        worst = float(np.max([parameters[name]["r_hat"] for name in apart]))
        detail = (
            f"R-hat is {worst:.3f}, and should be under {R_HAT_LIMIT}" if worst > 0 else "R-hat is undefined"
        )
        statement = f"Not converged: the chains disagree about {_listed(apart)} ({detail})"
        remedy = "raise sampler.draws, and if that does not help, sampler.warmup"
        findings.append(Finding("convergence", PROBLEM, statement, remedy, {"r_hat": worst}))
    if scarce := [name for name, row in parameters.items() if row["ess_bulk"] < FEWEST_EFFECTIVE]:
        fewest = min(parameters[name]["ess_bulk"] for name in scarce)
        statement = (
            f"The draws of {_listed(scarce)} are worth as few as {fewest:.0f} independent ones, and "
            f"{FEWEST_EFFECTIVE} are wanted"
        )
        findings.append(Finding("convergence", PROBLEM, statement, "raise sampler.draws", {"ess": fewest}))
    stays = [int(np.diff(np.flatnonzero(np.concatenate([[True], row, [True]]))).max()) for row in accepted]
    if stuck := sum(stay > max(STUCK_SHARE * accepted.shape[1], 100) for stay in stays):
        statement = f"{stuck} of the chains stuck at one point, for up to {max(stays)} draws"
        remedy = "raise filter.members if the likelihood is noisy, or else sampler.warmup"
        findings.append(Finding("convergence", PROBLEM, statement, remedy, {"longest_stay": max(stays)}))
    return findings


def failure_findings(failures: Mapping[str, int], evaluations: int) -> list[Finding]:
    if sum(failures.values()) <= MANY_FAILURES * evaluations:
        return []
    share, cause = sum(failures.values()) / evaluations, max(failures, key=failures.__getitem__)
    statement = f"{share:.0%} of the likelihoods failed, mostly because {cause}"
    remedy = "remove or lower any model.dt, or narrow the priors"
    return [Finding("failures", PROBLEM, statement, remedy, {"share": share})]
