"""Running the papers' experiments.

An experiment names a study and lists steps and claims. A step calls one public function with its
`options`, on the study changed by `set`. It runs once for the figures, with `full` laid over it if
asked; and then on many records for the scores, with `scoring` laid over that.
"""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.errors import InputError, nearest
from bayesid.core.files import FilePath, claim, write_file
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team, collective
from bayesid.core.stored import to_json
from bayesid.core.tables import Shown, Table
from bayesid.study import Study
from bayesid.tasks.reproduction.claims import judge
from bayesid.tasks.reproduction.steps import STEPS, Scores, twin_scores

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
RECORDS = 20  # simulated for each step that a claim refers to


@dataclass(repr=False)
class Reproduction(Shown):
    """Each experiment's claims, with their verdicts. It is what `reproduce` returns."""

    claims: dict[str, list[dict[str, Any]]]

    def summary(self) -> dict[str, Any]:
        return {"experiments": {name: {"claims": claims} for name, claims in self.claims.items()}}

    def table(self) -> Table:
        rows = [
            [
                name,
                one["text"],
                one["verdict"],
                _describe_test(one),
                "{:.3g} ({:.3g} to {:.3g})".format(one["value"], *one["interval"]),
            ]
            for name, claims in self.claims.items()
            for one in claims
        ]
        return Table(
            ["experiment", "the paper's claim", "verdict", "test", "measured (95% interval)"], rows, 5
        )

    def __repr__(self) -> str:
        return "\n".join(
            "{2:14}{0}: {1}\n{5:14}{3}; measured {4}".format(*row, "") for row in self.table().rows
        )


def _describe_test(claim: dict[str, Any]) -> str:
    """A claim's measure and its bounds, as an inequality."""
    bounds = [f"{sign} {claim[key]:g}" for key, sign in (("above", ">"), ("below", "<")) if key in claim]
    return f"`{claim['measure']}` {' and '.join(bounds)}"


def experiments() -> dict[str, str]:
    """Each experiment's name and title."""
    return {path.stem: _read(path.stem)["title"] for path in sorted(EXPERIMENTS.glob("*.toml"))}


@collective
def reproduce(name: str, out: FilePath, *, full: bool = False, overwrite: bool = False) -> Reproduction:
    """Run an experiment, or "all", and judge the paper's claims. It writes figures, numbers and a table.

    Args:
        full: Use the paper's sizes, which are meant for a cluster.
    """
    if name != "all" and name not in experiments():
        raise InputError(f"there is no experiment '{name}'; {nearest(name, [*experiments(), 'all'])}")
    folders = {one: Path(out) / one for one in experiments()} if name == "all" else {name: Path(out)}
    for folder in folders.values():
        claim(folder / "claims.md", overwrite)
    reproduction = Reproduction({one: _run(one, folder, full, overwrite) for one, folder in folders.items()})
    if name == "all":
        write_file(Path(out) / "claims.md", reproduction.table().markdown() + "\n")
    return reproduction


def _read(name: str) -> dict[str, Any]:
    return tomllib.loads((EXPERIMENTS / f"{name}.toml").read_text("utf-8"))


def _steps(experiment: dict[str, Any], full: bool) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Each step's label, the step as it runs for the figures, and as it runs for the scores."""
    for label, own in experiment["steps"].items():
        step = _merged(experiment.get("every_step", {}), own)
        step = _merged(step, step.get("full", {})) if full else step
        yield label, step, _merged(step, step.get("scoring", {}))


def _run(name: str, folder: Path, full: bool, overwrite: bool) -> list[dict[str, Any]]:
    """Run one experiment's steps, write its numbers and its table, and return its claims as judged."""
    experiment, numbers = _read(name), {}
    scores: dict[str, Any] = {}
    for label, step, scored in _steps(experiment, full):
        log.info("%s: %s", name, label)
        function, scorer = STEPS[step["do"]]
        study = Study(EXPERIMENTS / experiment["study"], set=step.get("set"))
        outcome = function(study, out=folder / label, overwrite=overwrite, **step.get("options", {}))
        numbers[label] = outcome.summary()
        if scorer is None:
            found = twin_scores(outcome)
        elif any(f"{label}_" in one["measure"] for one in experiment["claims"]):
            with Team((study, scored)) as team:
                rows = team.map(_score, range(RECORDS), f"scoring {RECORDS} records")
            found = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
        else:
            found = {}
        scores |= {f"{label}_{key}": values for key, values in found.items()}
    claims = [judge(one, scores) for one in experiment["claims"]]
    facts = {"title": experiment["title"], "full": full, "claims": claims, "steps": numbers, "scores": scores}
    write_file(folder / "numbers.json", to_json(facts, versioned=True))
    write_file(
        folder / "claims.md",
        f"# {experiment['title']}\n\n{Reproduction({name: claims}).table().markdown()}\n",
    )
    return claims


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, nested tables included."""
    both = {
        key for key, value in changes.items() if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return {**base, **changes, **{key: _merged(base[key], changes[key]) for key in both}}


def _score(context: tuple[Study, dict[str, Any]], number: int) -> Scores:
    """The scores of one step on the simulated record with this number."""
    study, step = context
    function, scorer = STEPS[step["do"]]
    assert scorer
    return scorer(
        function(Study(study, set={**step.get("set", {}), "seed": 1000 + number}), **step.get("options", {}))
    )
