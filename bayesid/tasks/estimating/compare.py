"""MCMC, the augmented EnKF and the KDE particle filter on one study."""

from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath, write_file
from bayesid.core.messages import log
from bayesid.core.parallel.team import collective
from bayesid.core.settings import to_tree
from bayesid.core.stored import to_json
from bayesid.core.tables import Shown, Table, rounded
from bayesid.data.store import read_stored
from bayesid.inference.plan import check_plannable
from bayesid.likelihood.choice import only_tracks
from bayesid.likelihood.tracking import check_can_track
from bayesid.results.result import Result
from bayesid.results.tracking import Tracking
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.estimating.run import run
from bayesid.tasks.estimating.track import track

LABELS = {"mcmc": "MCMC", "enkf": "augmented EnKF", "kde-pf": "KDE particle filter"}
MEMBERS = 10_000  # of the augmented filters, where the study says "auto"


class Comparison(Shown):
    """The estimates of three methods on one study. It is what `compare` returns.

    Attributes:
        results: A `Result` under "mcmc", and a `Tracking` under each of "enkf" and "kde-pf".
    """

    def __init__(self, study: Study, results: dict[str, Result | Tracking]) -> None:
        self.study, self.results = study, results

    def summary(self) -> dict[str, Any]:
        keys = ("parameters", "seconds", "warnings")
        return {
            method: {key: result.summary()[key] for key in keys} for method, result in self.results.items()
        }

    def plot(self) -> Any:
        """A Matplotlib figure of the three methods' marginals."""
        from bayesid.results.plots.draws import overlaid_marginals

        draws = {LABELS[method]: result.draws for method, result in self.results.items()}
        return overlaid_marginals(draws, self.study.parameters.priors, self.study.settings.simulate.at)

    def table(self) -> Table:
        rows = [
            [
                LABELS[method],
                *(
                    f"{rounded(row['mean'], row['sd'])} ± {row['sd']:.2g}"
                    for row in map(facts["parameters"].get, self.study.parameters.unknown)
                ),
                f"{facts['seconds']:.1f}",
            ]
            for method, facts in self.summary().items()
        ]
        return Table(["method", *self.study.parameters.unknown, "seconds"], rows)

    def remarks(self) -> list[str]:
        return [
            f"warning: {LABELS[method]}: {text}"
            for method, one in self.results.items()
            for text in one.warnings
        ]


@collective
def compare(
    study: StudySource, out: FilePath | None = None, *, members: int | None = None, overwrite: bool = False
) -> Comparison:
    """Estimate the unknowns in three ways. Called again, it resumes the MCMC and keeps finished passes.

    Args:
        out: Gets a folder for each method, `comparison.png` and `comparison.json`.
        members: Of the two augmented filters. By default `filter.members`, or 10,000 if that is "auto".
    """
    study, folder = as_study(study), None if out is None else Path(out)
    study.require_few_states("compare")
    chosen = study.settings.filter
    sampled = (
        Study(study, set={"filter.kind": "auto", "filter.members": "auto"}) if only_tracks(chosen) else study
    )
    check_plannable(sampled)
    if study.parameters.optional:
        raise InputError(
            "the augmented filters cannot follow an optional term; give it a plain prior, or use `run`"
        )
    if len(study.records) > 1:
        raise InputError(
            "the augmented filters follow one record, and the study has several; keep one [[data]]"
        )
    size = members if members is not None else MEMBERS if chosen.members == "auto" else chosen.members
    passes = {
        kind: Study(study, set={"filter.kind": kind, "filter.members": size}) for kind in ("enkf", "kde-pf")
    }
    for one in passes.values():
        check_can_track(one)
    results: dict[str, Result | Tracking] = {
        "mcmc": run(sampled, folder and folder / "mcmc", overwrite=overwrite)
    }
    for kind, one in passes.items():
        log.info("Filtering with the %s", LABELS[kind])
        kept = None if overwrite or not folder else _same_pass(one, folder / kind / "track.nc")
        results[kind] = kept or track(one, folder and folder / kind, overwrite=overwrite)
    comparison = Comparison(study, results)
    if folder:
        write_file(folder / "comparison.json", to_json(comparison.summary(), versioned=True))
        comparison.plot().save(folder / "comparison.png")
    return comparison


def _same_pass(study: Study, path: Path) -> Tracking | None:
    """The filtering pass stored at `path`, if it was made with the same settings.

    The MCMC's folder has already vouched for the model's code and the data.
    """
    if not path.exists():
        return None
    stored = read_stored(path, "track")
    same = all(
        stored.facts["study"][key] == to_tree(study.settings)[key]
        for key in ("filter", "track", "model", "parameters")
    )
    return Tracking(stored) if same else None
