"""The checks that cost next to nothing: of the fit, the sampler, the priors, and how much the data tell."""

import numpy as np

from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.criticism.forecasts import Forecasts
from bayesid.criticism.policy import RESIDUALS
from bayesid.criticism.residuals import misfit_findings
from bayesid.data.inputs import without_gaps
from bayesid.data.wiener import periodic_share
from bayesid.results.checks.misfit import stability_findings
from bayesid.results.checks.policy import CHECK, CHECK_COST
from bayesid.results.checks.rounding import rounding_findings
from bayesid.results.result import Result
from bayesid.samplers.convergence import judged
from bayesid.study import Study


def quick_findings(result: Result, fits: list[Forecasts]) -> list[Finding]:
    """The findings of every check that needs no more than a few filtering passes."""
    return [
        *(finding for finding in result.findings if finding.kind in ("data", "solver")),
        *_periodic_input_findings(result.study),
        *misfit_findings(result.study, fits),
        *stability_findings(result.laplace_fit),
        *loss_findings(fits),
        *rounding_findings(result, fits),
        *_sampling_findings(result),
        *_prior_findings(result),
    ]


def _periodic_input_findings(study: Study) -> list[Finding]:
    """A problem for each noisy input that is periodic, since its errors then last, which no `coloured` process does."""
    findings = []
    for name, source in study.model.measured.items():
        columns = (
            one.logged[source.column].values if source.column in one.logged else one.columns[source.column]
            for one in study.records
        )
        if source.noise and max(periodic_share(without_gaps(one)) for one in columns) > RESIDUALS.periodic:
            statement = f"The noisy input {name} is periodic, so the error bars leave out the errors of its amplitudes"
            remedy = f"write it as a formula in t with unknown amplitudes, and put '{source.column}' in model.observe"
            findings.append(Finding("fit", PROBLEM, statement, remedy, {"column": source.column}))
    return findings


def _sampling_findings(result: Result) -> list[Finding]:
    """The run's own findings on its search and its chains, or else a pass that quotes R-hat and the ESS."""
    rows = judged(result.unknowns).values()
    r_hat = max((row["r_hat"] for row in rows), default=1.0)
    ess = min((row["ess_bulk"] for row in rows), default=result.statistics["lp"].size)
    agreed = f"The chains agree: R-hat at most {r_hat:.3f}, ESS at least {ess:.0f}"
    found = [finding for finding in result.findings if finding.topic == "sampling"]
    if not result.plan.search:
        statement = "The run was begun by a release without the global search, and may have missed a mode"
        found.append(Finding("search", CAUTION, statement, "run it again with --overwrite"))
    return found or [Finding("convergence", PASSED, agreed, figures={"r_hat": r_hat, "ess": ess})]


@np.errstate(all="ignore")
def _prior_findings(result: Result) -> list[Finding]:
    """The findings on the priors: a conflict with the data, an uninformed parameter, or a pair that trades off.

    The last two are not repeated for parameters that the run has already found on a ridge.
    """
    parameters, values = result.study.parameters, result.thinned(CHECK_COST.prior_draws)[0]
    found = [finding for finding in result.findings if finding.kind in ("ridge", "derived")]
    on_ridges = {name for ridge in found for name in ridge.figures.get("parameters", ())}
    # One sd either side of the median, if the posterior were Gaussian.
    low, high = np.quantile(parameters.positions(values), [0.1587, 0.8413], axis=0)
    centres, widths = parameters.centres_and_widths
    for index, (name, prior) in enumerate(parameters.priors.items()):
        median, figures = float(np.median(values[:, index])), {"parameter": name}
        as_wide = high[index] - low[index] > 2 * CHECK.uninformed * widths[index]
        if median == 0 and name in parameters.optional:
            continue
        if prior.tail(median) < CHECK.prior_tail:
            statement = f"The data pull {name} to {median:.4g}, which its prior hardly allows"
            found.append(Finding("prior", PROBLEM, statement, f"widen parameters.{name}", figures))
        elif as_wide and low[index] < centres[index] < high[index] and name not in on_ridges:
            remedy = f"fix parameters.{name} at a number, or measure more"
            found.append(
                Finding("uninformed", CAUTION, f"The data say almost nothing of {name}", remedy, figures)
            )
    correlations = np.atleast_2d(np.corrcoef(values.T))
    for first, second in np.argwhere(np.triu(np.abs(correlations) > CHECK.trade_off, 1)):
        pair = [parameters.unknown[first], parameters.unknown[second]]
        correlation = float(correlations[first, second])
        if not on_ridges.issuperset(pair):
            statement = (
                f"{' and '.join(pair)} trade off (correlation {correlation:.3f}): the data fix a combination "
                "of them better than either"
            )
            remedy = "if one is known, fix it in [parameters]"
            about = {"parameters": pair, "correlation": correlation}
            found.append(Finding("trade-off", CAUTION, statement, remedy, about))
    return found or [
        Finding("prior", PASSED, "The data inform every parameter, and are not at odds with the priors")
    ]


def loss_findings(fits: list[Forecasts]) -> list[Finding]:
    """A problem if the filter lost many members. Each counts as impossible, even if only its steps failed it."""
    if (lost := sum(fit.lost for fit in fits)) <= CHECK.most_lost:
        return []
    statement = (
        f"The filter loses members so often ({lost:.2g} ensembles over the record) that the answer leans "
        "towards parameters that lose fewer"
    )
    remedy = (
        "keep the states within their domain by [model.bounds] or max(x, 0), and remove or lower any model.dt"
    )
    return [Finding("lost", PROBLEM, statement, remedy, {"lost": lost})]
