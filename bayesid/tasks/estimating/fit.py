"""A first look: the best point, by the search alone."""

import math
from dataclasses import replace
from typing import NamedTuple

from bayesid.arrays import Array
from bayesid.checks.misfit import fits_at, misfit_findings
from bayesid.errors import BayesidError
from bayesid.filters.choice import describe, filter_facts, guide_for, is_noisy
from bayesid.findings import PROBLEM, Finding
from bayesid.journal import Journal
from bayesid.parallel.team import Team, collective
from bayesid.planning.measuring import Measuring
from bayesid.planning.notice import Notice
from bayesid.planning.route import Router
from bayesid.planning.step import step_findings
from bayesid.posterior import Posterior
from bayesid.results.best_fit import BestFit
from bayesid.samplers.walkers import log_density
from bayesid.search.effort import GROWTH, expected_cost
from bayesid.search.report import search_findings
from bayesid.search.summit import gaussian_at, summit
from bayesid.settings import FilterSettings
from bayesid.storage.output import Output
from bayesid.streams import stream
from bayesid.study import FilePath, Study, StudySource, as_study

ROUNDS = 2
SEARCH_COST, FEWEST_ROWS = 8.0, 1000  # counted seconds, beyond which the search sees only a record's start
GAUSSIAN_DRAWS = 20_000


class _Peak(NamedTuple):
    top: Array  # a walker
    positions: Array  # draws from around it
    log_evidence: float
    findings: list[Finding]


@collective
def fit(study: StudySource, out: FilePath | None = None, *, overwrite: bool = False) -> BestFit:
    """Find the best point with approximate error bars, for trying out equations.

    A model with process noise gets the EKF, or the UKF if the study names that. Nothing corrects its error.

    Args:
        out: The folder for `fit.nc` and `fit.png`.
    """
    study = as_study(study)
    study.require_unknowns()
    settings = guide_for(study.model) if is_noisy(settled := study.settled_filter()) else settled
    output, peak = Output(out, "fit", overwrite), _peak(study, settings)
    best, draws = study.parameters.values(peak.top["position"]), study.parameters.by_name(peak.positions)
    rows = {
        name: {"best": float(value), "mean": float(own.mean()), "sd": float(own.std())}
        for value, (name, own) in zip(best, draws.items(), strict=True)
    }
    fits = fits_at(study, settings, best)
    faults = [finding for finding in misfit_findings(study, fits) if finding.level == PROBLEM]
    facts = {
        "log_likelihood": float(peak.top["log_likelihood"]),
        "log_evidence": peak.log_evidence,
        "log_evidence_filter": describe(settings),
        "filter": filter_facts(settings),
    }
    outcome = BestFit(rows, facts, [*peak.findings, *faults], fits[0].time, fits[0].bands(study))
    output.write(outcome)
    return outcome


def _peak(study: Study, settings: FilterSettings) -> _Peak:
    """On a long record the search sees the start, and its peak is then followed as the rest comes in."""
    levels, searched = [max(len(record.time) for record in study.records)], study
    while expected_cost(searched, settings) > SEARCH_COST and levels[0] // GROWTH >= FEWEST_ROWS:
        levels.insert(0, levels[0] // GROWTH)
        searched = _shortened(study, levels[0])
    with Team(searched, study.settings.run.workers) as team:
        measuring = Measuring(team, Journal())
        survey = Router(measuring, Notice(team, samples=False)).required_search(settings, ROUNDS)
        findings = [*search_findings(searched, survey), *step_findings(measuring, survey)]
    shape = survey.pooled.shape
    top = summit(Posterior(searched, settings), shape, survey.best_of(0))
    if searched is study:
        return _Peak(top, survey.heaviest, survey.log_evidence, findings)
    for rows in levels[1:]:
        posterior, shape = Posterior(study, settings, rows=rows), shape.widened(GROWTH**-0.5)
        top = summit(posterior, shape, top["position"])
        shape = gaussian_at(posterior, shape, top["position"])
    if not math.isfinite(log_density(top)):
        raise BayesidError(
            f"the best point for the first {levels[0]} rows fails on the rest; use `bayesid run`, or fewer data.rows"
        )
    normals = stream(study.settings.seed, "fit").standard_normal((GAUSSIAN_DRAWS, shape.dimension))
    volume = shape.dimension * (shape.log_widths[0] + math.log(2 * math.pi) / 2)
    findings = [
        replace(
            one, statement=f"On the first {levels[0]} rows: {one.statement[0].lower()}{one.statement[1:]}"
        )
        for one in findings
    ]
    return _Peak(
        top, top["position"] + normals @ shape.factors[0].T, float(log_density(top) + volume), findings
    )


def _shortened(study: Study, rows: int) -> Study:
    records = [
        replace(
            one, time=one.time[:rows], columns={name: values[:rows] for name, values in one.columns.items()}
        )
        for one in study.records
    ]
    return Study(study, data=records)
