"""The errors of a run over a program. The run has measured them all by true runs, so that `check` makes none."""

from bayesid.core.findings import PASSED, Finding
from bayesid.core.messages import listed
from bayesid.results.checks.reweighting import Reweighting


def solver_findings(reweighting: Reweighting) -> list[Finding]:
    """The run's findings on the steps, and a pass with its figures for each topic on which it has none."""
    result, facts = reweighting.result, reweighting.result.runs
    findings = [finding for finding in result.findings if finding.kind == "step"]
    # A budget may end before these are measured.
    is_untold = not findings and facts["interpolation_shift"] is not None
    if is_untold and facts["step_shift"] is None:
        statement = (
            f"Interpolating the output moves the posterior by {facts['interpolation_shift']:.2f} sd. The solver's own "
            "mesh, steps and tolerances are not tested, and only you can refine them"
        )
        findings.append(Finding("step", PASSED, statement))
    elif is_untold:
        statement = f"Halving the solver's steps moves the posterior by {facts['step_shift']:.2f} sd"
        findings.append(Finding("step", PASSED, statement, figures={"shift": facts["step_shift"]}))
    if not any(finding.kind == "solver" for finding in result.findings):
        failures = listed([f"{count} {cause}" for cause, count in facts["failures"].items()])
        statement = (
            f"The emulator was within {facts['emulator_error']:.2g} of the log density at runs that it had not seen. "
            f"Of {facts['count']} runs, "
            + (f"{failures}, all far from the posterior" if failures else "none failed")
        )
        findings.append(Finding("solver", PASSED, statement, figures=facts))
    return findings
