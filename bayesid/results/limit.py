"""The probability that a prediction passes a limit."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Probability(NamedTuple):
    """A Monte Carlo estimate of a probability."""

    value: float
    error: float  # its standard error
    below: float | None  # an upper bound, if no path passed
    paths: int  # that it took

    def summary(self) -> dict[str, Any]:
        return {"probability": self.value, "error": self.error, "below": self.below, "paths": self.paths}

    def __str__(self) -> str:
        if self.below is not None:
            return f"below {self.below:.1g}"
        if self.value == 1:
            return f"1, in all {self.paths:,} paths"
        if self.value >= 0.01:
            return f"{self.value:.3g} ± {self.error:.1g}"
        return f"{self.value:.1e} ± {self.error:.1e}"


@dataclass(frozen=True)
class Limit:
    """The chance that a condition holds at any moment of a prediction, what that is owed to, and when it first does."""

    condition: str
    formula: str  # its name among the prediction's, and the level that it must pass
    level: float
    probability: Probability  # over the posterior and the noise
    noise_alone: Probability | None  # at the posterior's centre; None if there is no noise, or no path passed
    posterior_share: float | None  # of the variance of the formula's peak, if that varies in usual paths
    time: dict[str, float] | None  # quantiles, among the paths that pass

    def summary(self) -> dict[str, Any]:
        return {
            "condition": self.condition,
            **self.probability.summary(),
            "noise_alone": self.noise_alone and self.noise_alone.summary(),
            "posterior_share": self.posterior_share,
            "time": self.time,
        }

    def remarks(self) -> list[str]:
        lines = [f"The probability that {self.condition} at any moment is {self.probability}."]
        if self.time:
            when = "If so, that first happens at t = {median:.4g}, with 90% between {q05:.4g} and {q95:.4g}."
            lines.append(when.format(**self.time))
        if self.noise_alone:
            lines.append(
                f"By the noise alone, with the parameters known, the probability is {self.noise_alone}."
            )
        if self.posterior_share == 1:
            lines.append("No noise acts on the peak, so the probability is owed to the posterior alone.")
        elif self.posterior_share is not None:
            percent = round(100 * self.posterior_share)
            ours, theirs = (
                f"{n}%" if 0 < n < 100 else "over 99%" if n else "under 1%" for n in (percent, 100 - percent)
            )
            lines.append(f"The posterior brings {ours} of the peak's variance, and the noise {theirs}.")
        return lines
