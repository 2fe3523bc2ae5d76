"""Whether sixteen digits are enough for a record, judged by the sizes of its values and of its forecasts' sds."""

import math

import numpy as np

from bayesid.checks.misfit import Fit
from bayesid.findings import PROBLEM, Finding
from bayesid.planning.step import STEP_SHIFT
from bayesid.results.result import Result

ROUNDING = 2.0**-53  # of a value, in one step
VAGUEST = (
    1e15  # a forecast's sd over one of the next: the factors of a covariance then lose 10⁻⁴ in log-likelihood
)


@np.errstate(all="ignore")
def rounding_findings(result: Result, fits: list[Fit]) -> list[Finding]:
    study, findings = result.study, []
    steps = study.steps(result.plan.final_filter) / len(fits)
    for index, column in enumerate(study.model.observations):
        known = [np.isfinite(fit.innovations[:, index]) for fit in fits]
        sds = np.concatenate([fit.sd[rows, index] for fit, rows in zip(fits, known, strict=True)])
        values = np.concatenate([fit.measured[rows, index] for fit, rows in zip(fits, known, strict=True)])
        if len(sds) < 2:
            continue
        # At worst every step rounds the same way. With noise, each row sets the state right again.
        drift = ROUNDING * (steps if study.model.deterministic else max(steps * len(fits) / len(sds), 1))
        if (shift := drift * math.sqrt(np.sum((values / sds) ** 2))) > STEP_SHIFT:
            statement = (
                f"'{column}' is up to {np.abs(values / sds).max():.0e} times as large as its errors, so rounding may "
                f"move the posterior by {shift:.2g} sd"
            )
            remedy = (
                "write the model for the deviation from a nominal value, and subtract that by data.offset"
            )
            findings.append(
                Finding("rounding", PROBLEM, statement, remedy, {"column": column, "shift": shift})
            )
        lags = range(1, min(len(study.model.states) + 1, len(sds)))
        if (fall := max(float((sds[:-lag] / sds[lag:]).max()) for lag in lags)) > VAGUEST:
            statement = f"The forecast of '{column}' narrows {fall:.0e}-fold at once, which rounding spoils"
            remedy = (
                "narrow the distributions in model.initial; a thousand times the state's size is vague enough"
            )
            findings.append(
                Finding("rounding", PROBLEM, statement, remedy, {"column": column, "narrowing": fall})
            )
    return findings
