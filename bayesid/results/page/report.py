"""Writing a run's report."""

from pathlib import Path

from bayesid.core.files import write_file
from bayesid.results.checks.forecasts import one_step_forecasts
from bayesid.results.checks.quick import quick_findings
from bayesid.results.result import Result
from bayesid.results.verdict import Verdict

REPORT_FILE = "report.html"


def write_report(result: Result, path: Path) -> Verdict:
    """Write the report to `path`, and return the verdict that it shows.

    If `check` has not run, the verdict rests on the quick checks and on what the run found of its own steps.
    """
    from bayesid.results.page.render import render

    fits = one_step_forecasts(result)
    if result.checked:
        verdict = Verdict.from_summary(result.checked)
    else:
        step = [finding for finding in result.findings if finding.kind == "step"]
        verdict = Verdict([*step, *quick_findings(result, fits)], {})
    write_file(path, render(result, verdict, fits))
    return verdict
