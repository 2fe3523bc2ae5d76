"""Whether to trust a run, and the report that says so."""

from pathlib import Path

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath, claim, write_file
from bayesid.core.findings import Finding
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team, collective
from bayesid.core.stored import to_json
from bayesid.inference.posterior import Evaluator
from bayesid.results.checks.forecasts import one_step_forecasts
from bayesid.results.checks.large import large_findings
from bayesid.results.checks.misfit import affected_findings, lacking_findings
from bayesid.results.checks.quick import quick_findings
from bayesid.results.checks.reweighting import Reweighting, log_evidence
from bayesid.results.checks.solver import solver_findings
from bayesid.results.checks.steps import step_findings
from bayesid.results.loading import ResultSource, as_result
from bayesid.results.page.report import REPORT_FILE, write_report
from bayesid.results.result import CHECK_FILE
from bayesid.results.verdict import Verdict

DRAWS, FEWEST_DRAWS = 1000, 100  # to reweight: by default, and the fewest that may be asked for


@collective
def check(result: ResultSource, *, draws: int = DRAWS) -> Verdict:
    """Measure the errors of the filter and the step, test the fit and the sampling, and find the evidence.

    The outcome is kept in the run's folder as `check.json`, and the report there is renewed.

    Args:
        draws: How many to reweight, at most. Each costs about five likelihoods.
    """
    result = as_result(result)
    if draws < FEWEST_DRAWS:
        raise InputError(f"--draws {draws} is too few to reweight; give {FEWEST_DRAWS} or more")
    study = result.study
    with Team(study, study.settings.run.workers) as team:
        reweighting = Reweighting(Evaluator(team, Journal()), result, draws)
        if study.model.is_large:
            (evidence, findings), doubts = large_findings(reweighting), list[Finding]()
        else:
            of_steps = solver_findings if study.model.program else step_findings
            findings = [reweighting.filter_error(), *of_steps(reweighting)]
            evidence, doubts = log_evidence(reweighting)
        lacking = lacking_findings(team, result.laplace_fit)
    findings += [*quick_findings(result, one_step_forecasts(result)), *lacking, *doubts]
    findings += affected_findings(result, findings)
    verdict = Verdict(findings, {**evidence, **reweighting.details, "robust_sd": result.robust_sd})
    result.checked = verdict.summary()
    if result.folder:
        write_file(
            result.folder / CHECK_FILE, to_json({**result.checked, "draws_digest": result.digest}, True)
        )
        write_report(result, result.folder / REPORT_FILE)
    return verdict


@collective
def report(result: ResultSource, out: FilePath | None = None, *, overwrite: bool = False) -> Path:
    """Write one self-contained HTML page, after running `check` if that has not been done. Returns its path.

    Args:
        out: The file to write. By default it is `report.html` in the run's folder.
    """
    result = as_result(result)
    if out is not None:
        claim(path := Path(out), overwrite)
    elif result.folder:
        path = result.folder / REPORT_FILE
    else:
        raise InputError("this result has no folder; name a file for the report")
    if not result.checked:
        check(result)
    write_report(result, path)
    return path
