"""Members that a filter lost. Each is charged as impossible, which is wrong if only its steps failed it."""

from bayesid.core.findings import PROBLEM, Finding
from bayesid.results.checks.misfit import Fit

MOST_LOST = 0.5  # shares of the ensemble, summed over the rows: about what it takes from the log-likelihood


def loss_findings(fits: list[Fit]) -> list[Finding]:
    if (lost := sum(fit.lost for fit in fits)) <= MOST_LOST:
        return []
    statement = (
        f"The filter loses members so often ({lost:.2g} ensembles over the record) that the answer leans "
        "towards parameters that lose fewer"
    )
    remedy = (
        "keep the states within their domain by [model.bounds] or max(x, 0), and remove or lower any model.dt"
    )
    return [Finding("lost", PROBLEM, statement, remedy, {"lost": lost})]
