"""What the chains themselves say about whether to believe them."""

from collections.abc import Mapping

import numpy as np

from bayesid.arrays import Array
from bayesid.diagnostics import effective_draws, r_hat

R_HAT_LIMIT = 1.01
FEWEST_EFFECTIVE = 400
STUCK_SHARE = 0.2  # of a chain's draws, spent at one point
MANY_FAILURES = 0.2  # of the likelihoods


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


def convergence_warnings(parameters: Mapping[str, Mapping[str, float]], accepted: Array) -> list[str]:
    warnings = []
    if apart := [name for name, row in parameters.items() if not row["r_hat"] < R_HAT_LIMIT]:
        worst = np.max([parameters[name]["r_hat"] for name in apart])
        detail = (
            f"R-hat is {worst:.3f}, and should be under {R_HAT_LIMIT}" if worst > 0 else "R-hat is undefined"
        )
        warnings.append(
            f"not converged: the chains disagree about {', '.join(apart)} ({detail}); "
            "raise sampler.draws, and if that does not help, sampler.warmup"
        )
    if scarce := [name for name, row in parameters.items() if row["ess_bulk"] < FEWEST_EFFECTIVE]:
        fewest = min(parameters[name]["ess_bulk"] for name in scarce)
        warnings.append(
            f"the draws of {', '.join(scarce)} are worth as few as {fewest:.0f} independent ones, and "
            f"{FEWEST_EFFECTIVE} are wanted; raise sampler.draws"
        )
    stays = [np.diff(np.flatnonzero(np.concatenate([[True], row, [True]]))).max() for row in accepted]
    if stuck := [
        str(chain) for chain, stay in enumerate(stays) if stay > max(STUCK_SHARE * accepted.shape[1], 100)
    ]:
        warnings.append(
            f"{len(stuck)} of the chains stuck at one point, for up to {max(stays)} draws; raise filter.members "
            "if the likelihood is noisy, or else sampler.warmup"
        )
    return warnings


def failure_warnings(failures: Mapping[str, int], evaluations: int) -> list[str]:
    if sum(failures.values()) <= MANY_FAILURES * evaluations:
        return []
    return [
        f"{sum(failures.values()) / evaluations:.0%} of the likelihoods failed, mostly because "
        f"{max(failures, key=failures.__getitem__)}; lower model.dt, or narrow the priors"
    ]
