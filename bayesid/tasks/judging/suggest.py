"""What a model lacks, as changes to its study. The search is in `criticism/selection.py`."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from bayesid.core.errors import InputError
from bayesid.core.files import write_file
from bayesid.core.findings import PROBLEM
from bayesid.core.messages import listed
from bayesid.core.parallel.team import Team, collective
from bayesid.core.settings import to_tree
from bayesid.criticism.amendments import Amendment
from bayesid.criticism.candidates import changes_for
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.residuals import misfit_findings
from bayesid.criticism.selection import NO_CANDIDATES, Selection
from bayesid.inference.run.provenance import way_from
from bayesid.results.checks.misfit import stability_findings
from bayesid.results.loading import RunOrFit, as_run_or_fit
from bayesid.results.suggestions import Suggestion, Suggestions
from bayesid.study import Study


@collective
def suggest(result: RunOrFit) -> Suggestions:
    """Find what the model of a run or a fit lacks: terms, kinds of noise, lags, or another start.

    Each suggestion's mended study is written into the result's folder, if it has one.
    """
    result = as_run_or_fit(result)
    study, fit, folder = result.study, result.laplace_fit, result.folder
    if study.model.is_indexed:
        raise InputError(
            f"{NO_CANDIDATES}; add any that you suspect to the study, and compare the runs by `bayesid rank`"
        )
    if not fit:
        doubt = (
            "the EKF finds no such peak, so no candidate can be tried; use optional terms, or `bayesid rank`"
        )
        return Suggestions([], 0, [doubt])
    with Team(study, study.settings.run.workers) as team:
        amendments = (selection := Selection(team, fit)).stepwise()
    found = [_suggestion(study, fit, amendment) for amendment in amendments]
    if folder:
        found = [replace(one, file=_save(one.study, folder)) for one in found]
    last = amendments[0].fit if amendments else fit
    faults = [*misfit_findings(last.study, last.forecasts), *stability_findings(last)]
    when = "even after the first change" if amendments else "no candidate mends this"
    warnings = [f"{when}: {replace(fault, remedy='').warning}" for fault in faults if fault.level == PROBLEM]
    if amendments and study.model.program:
        warnings.append(
            "only the sensors were tried, so a change may only make up for something that the solver's model lacks"
        )
    if amendments and selection.has_untested_filter:
        warnings.append(
            "no particle filter could test the EKF here, so a change may only make up for the EKF's error; "
            "`bayesid check` measures that error on a run"
        )
    for number, rival in enumerate(amendments[1:], 2):
        if disputed := amendments[0].disputed_by(rival, fit):
            warnings.append(
                f"the record cannot tell change 1 from change {number}, and they disagree on {listed(disputed)}; "
                "choose by the physics, or add a record with other amplitudes"
            )
    return Suggestions(found, selection.tried, warnings)


def _suggestion(study: Study, fit: LaplaceFit, amendment: Amendment) -> Suggestion:
    candidates = [candidate.around(amendment.fit.estimates) for candidate in amendment.candidates]
    changes, effects = changes_for(study, candidates), amendment.effects(fit)
    rows = {
        name: effects.get(name, {"best": best, "sd": sd})
        for name, (best, sd) in amendment.fit.estimates.items()
    }
    gain = amendment.log_evidence - fit.log_evidence
    return Suggestion(amendment.words, changes, Study(study, set=changes), gain, rows, amendment.moved(fit))


def _save(study: Study, folder: Path) -> Path:
    """Write a study file whose paths lead from `folder`. It takes the first name that no other text has."""
    tree = to_tree(study.settings, defaults=False)

    def moved(node: Any, key: str = "") -> Any:
        if isinstance(node, dict):
            return {name: moved(value, "file" if key == "python" else name) for name, value in node.items()}
        if isinstance(node, list):
            return [moved(item) for item in node]
        is_relative = (
            key == "file"
            and isinstance(node, str)
            and not (node.startswith(("~", "<")) or Path(node).is_absolute())
        )
        return way_from(folder.resolve(), study.folder.resolve() / node) if is_relative else node

    tree = {**tree, "data": moved(tree.get("data", [{}]))}
    for kind in tree["model"].keys() & {"python", "fmu"}:
        tree["model"][kind] = moved(tree["model"][kind], kind)
    if program := tree["model"].get("program"):
        program["folder"] = moved(program.get("folder", "."), "file")
    tree["data"] = tree["data"][0] if len(tree["data"]) == 1 else tree["data"]
    text = tomli_w.dumps(tree).encode()
    names = (folder / f"mended{f'-{number}' * (number > 1)}.toml" for number in itertools.count(1))
    path = next(path for path in names if not path.exists() or path.read_bytes() == text)
    write_file(path, text)
    return path
