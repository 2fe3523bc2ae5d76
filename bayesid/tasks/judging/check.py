"""Whether to trust a run, and the report that says so."""

from pathlib import Path

from bayesid.checks.evidence import log_evidence
from bayesid.checks.misfit import misfit_findings, one_step_fits
from bayesid.checks.reweighting import Reweighting
from bayesid.checks.sampling import prior_findings, sampling_findings
from bayesid.errors import InputError
from bayesid.files import claim, write_file
from bayesid.findings import PROBLEM, Finding
from bayesid.parallel.team import Team, collective
from bayesid.results.loading import ResultSource, as_result
from bayesid.results.result import CHECK_FILE, Result
from bayesid.results.verdict import Verdict
from bayesid.storage.strict_json import to_json
from bayesid.streams import stream
from bayesid.study import FilePath

REPORT_FILE = "report.html"
DRAWS, FEWEST_DRAWS = 1000, 100


@collective
def check(result: ResultSource, *, draws: int = DRAWS) -> Verdict:
    """Measure the errors of the filter and the step, test the fit and the sampling, and find the evidence.

    The outcome is kept in the run's folder as `check.json`, and the report there is renewed.

    Args:
        draws: How many to reweight. Each costs about five likelihoods.
    """
    result = as_result(result)
    if draws < FEWEST_DRAWS:
        raise InputError(f"--draws {draws} is too few to reweight; give {FEWEST_DRAWS} or more")
    study = result.study
    with Team(study, study.settings.run.workers) as team:
        reweighting = Reweighting(team, result, draws, stream(study.settings.seed, "check"))
        exact = reweighting.unbiased_filter()
        findings = [reweighting.filter_error(exact), reweighting.step_error()]
        evidence, doubts = log_evidence(reweighting, exact or result.plan.filter)
    verdict = Verdict([*findings, *_quick_findings(result), *doubts], {**evidence, **reweighting.details})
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


def write_report(result: Result, path: Path) -> None:
    """Without a check's outcome, the verdict rests on the findings that cost next to nothing."""
    from bayesid.page.render import render

    if result.checked:
        verdict = Verdict.from_summary(result.checked)
    else:
        step = [
            Finding("step error", PROBLEM, f"H{text[1:]}")
            for text in result.plan.warnings
            if text.startswith("halving")
        ]
        verdict = Verdict([*step, *_quick_findings(result)], {})
    write_file(path, render(result, verdict, one_step_fits(result)))


def _quick_findings(result: Result) -> list[Finding]:
    return [
        *misfit_findings(result, one_step_fits(result)),
        *sampling_findings(result),
        *prior_findings(result),
    ]
