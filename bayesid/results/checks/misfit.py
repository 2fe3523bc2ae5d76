"""Misfit that the innovations need not show, since noise terms can hide it, and the parameters that it affects."""

import numpy as np

from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.core.messages import listed
from bayesid.core.parallel.team import Team
from bayesid.criticism.amendments import Amendment
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.policy import SCORES, SELECTION
from bayesid.criticism.residuals import remedy_for
from bayesid.criticism.selection import NO_CANDIDATES, Selection
from bayesid.criticism.stability import divisions, instabilities
from bayesid.results.result import Result

BETWEEN = {
    "stretches": "stretches of the record",
    "records": "the records",
    "amplitudes": "small and large motions",
}


def stability_findings(fit: LaplaceFit | None) -> list[Finding]:
    """A problem if any parameter differs between parts of the data. Too few rows are not tested."""
    if not (fit and divisions(fit)):
        return []
    if not (unstable := instabilities(fit)):
        return [Finding("stability", PASSED, "No parameter differs between stretches, records or amplitudes")]
    worst, *others = unstable
    statement = (
        f"The estimates of {worst.name} scatter between {BETWEEN[worst.division]} {worst.scatter:.1f} times as far as "
        "their error bars allow"
    )
    if others:
        statement += f", and those of {listed([f'{one.name} {one.scatter:.1f}' for one in others])} times"
    figures = {"parameters": [one.name for one in unstable], "scatter": [one.scatter for one in unstable]}
    return [Finding("stability", PROBLEM, statement, remedy_for(fit.study), figures)]


def lacking_findings(team: Team, fit: LaplaceFit | None) -> list[Finding]:
    """A problem for the best candidate that moves an unknown, and for each that adds to it and moves others."""
    if not fit:
        statement = (
            "The EKF finds no peak like this run's, so only the forecast errors were tested for misfit"
        )
        return [Finding("lacking", CAUTION, statement, "compare runs on two halves of data.rows")]
    if fit.study.model.is_indexed:
        return [
            Finding(
                "lacking",
                CAUTION,
                NO_CANDIDATES[0].upper() + NO_CANDIDATES[1:],
                "add any that you suspect, and run again",
            )
        ]
    selection, findings, named = Selection(team, fit), list[Finding](), set[str]()
    better, so_far = selection.single(), None
    for amendment in sorted(better, key=lambda one: len(one.candidates)):
        is_news = {*(moved := amendment.moved(fit))} - named
        if is_news and (both := selection.joined(so_far, amendment) if so_far else amendment):
            findings.append(_lacking(amendment, fit, PROBLEM, describe_moves(amendment.effects(fit), moved)))
            named, so_far = {*named, *moved}, both
    if better and not findings:
        return [_lacking(better[0], fit, CAUTION, "move no parameter")]
    return findings or [
        Finding("lacking", PASSED, f"None of {selection.tried} further terms and errors improves it")
    ]


def _lacking(amendment: Amendment, fit: LaplaceFit, level: str, effect: str) -> Finding:
    gain = amendment.log_evidence - fit.log_evidence
    statement = f"Adding {amendment.words} would gain {gain:.0f} in log evidence, and {effect}"
    figures = {"parameters": amendment.moved(fit), "log_bayes_factor": gain}
    return Finding("lacking", level, statement, "`bayesid suggest` gives the change", figures)


def describe_moves(effects: dict[str, dict[str, float]], moved: list[str]) -> str:
    """How an amendment would move some unknowns, as in "move k by 3 sd and widen c 2-fold"."""
    shifted = [name for name in moved if abs(effects[name]["shift"]) > SELECTION.shift]
    shifts = [f"{name} by {abs(effects[name]['shift']):.1f} sd" for name in shifted]
    widths = [f"{name} {effects[name]['sd_ratio']:.1f}-fold" for name in moved if name not in shifted]
    clauses = [f"{verb} {listed(parts)}" for verb, parts in (("move", shifts), ("widen", widths)) if parts]
    return ", and ".join(clauses)


def affected_findings(result: Result, findings: list[Finding]) -> list[Finding]:
    """Where the model does not fit, a note on which unknowns that affects, and which it was not seen to."""
    faults = [one for one in findings if one.topic == "model fit" and one.level == PROBLEM]
    if (
        not (faults and result.laplace_fit) or result.study.model.is_indexed
    ):  # no terms were tried, which might show it
        return []
    named = {name for fault in faults for name in fault.figures.get("parameters", ())}
    factors = {name: result.robust_sd[name] / result.parameters[name]["sd"] for name in result.names.shared}
    affected = [
        name for name in factors if name in named or np.nan_to_num(factors[name]) > SCORES.notable_ratio
    ]
    others = [name for name in factors if name not in affected]
    sentences = [
        f"The misfit affects {listed(affected)}"
        if affected
        else "The misfit was not seen to affect any unknown"
    ]
    if affected and others:
        sentences.append(f"no test shows it in {listed(others)}")
    figures = {"affected": affected, "unaffected": others}
    return [Finding("affected", CAUTION, ", and ".join(sentences), "", figures)]
