"""What the draws say of the sampler, of the priors, and of how much the data tell."""

import numpy as np

from bayesid.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.pilot.members import TOO_NOISY
from bayesid.results.result import Result

UNINFORMED = 0.9  # the posterior's width over the prior's
TRADE_OFF = 0.95  # correlation
PRIOR_TAIL = 0.0005


def sampling_findings(result: Result) -> list[Finding]:
    found = [Finding("sampling", PROBLEM, text[0].upper() + text[1:]) for text in result.sampling_warnings]
    plan = result.plan
    if plan.noise > TOO_NOISY:
        found.append(
            Finding(
                "sampling",
                CAUTION,
                f"The log-likelihood is noisy (sd {plan.noise:.2g}); raise filter.members",
            )
        )
    if len(plan.tuning.shape.weights) > 1:
        found.append(
            Finding(
                "sampling",
                CAUTION,
                "The posterior has separate modes, so a mean may fall between them; "
                "narrow the priors in [parameters] to choose one",
            )
        )
    rows = result.parameters.values()
    r_hat, ess = max(row["r_hat"] for row in rows), min(row["ess_bulk"] for row in rows)
    agreed = f"R-hat at most {r_hat:.3f}, ESS at least {ess:.0f}"
    return found or [Finding("sampling", PASSED, f"The chains agree: {agreed}")]


@np.errstate(all="ignore")
def prior_findings(result: Result) -> list[Finding]:
    parameters, found = result.study.parameters, []
    values = result.thinned(20_000)[0]
    low, high = np.quantile(parameters.positions(values), [0.1587, 0.8413], axis=0)
    centres, widths = parameters.prior_shape
    for index, (name, prior) in enumerate(parameters.priors.items()):
        median = float(np.median(values[:, index]))
        if prior.tail(median) < PRIOR_TAIL:
            text = f"The data pull {name} to {median:.4g}, which its prior hardly allows; widen parameters.{name}"
            found.append(Finding("priors", PROBLEM, text))
        elif (
            high[index] - low[index] > 2 * UNINFORMED * widths[index]
            and low[index] < centres[index] < high[index]
        ):
            text = (
                f"The data say almost nothing of {name}; fix parameters.{name} at a number, or measure more"
            )
            found.append(Finding("priors", CAUTION, text))
    correlations = np.atleast_2d(np.corrcoef(values.T))
    for first, second in np.argwhere(np.triu(np.abs(correlations) > TRADE_OFF, 1)):
        one, other = parameters.unknown[first], parameters.unknown[second]
        text = (
            f"{one} and {other} trade off (correlation {correlations[first, second]:.3f}): the data fix a combination "
            f"of them better than either; if one is known, fix it in [parameters]"
        )
        found.append(Finding("priors", CAUTION, text))
    return found or [
        Finding("priors", PASSED, "The data inform every parameter, and are not at odds with the priors")
    ]
