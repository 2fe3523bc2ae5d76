"""The outcome of `suggest`."""

import shlex
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from bayesid.core.tables import Shown, Table, rounded
from bayesid.results.checks.misfit import describe_moves
from bayesid.study import Study


@dataclass(frozen=True)
class Suggestion:
    """One change to a study that the evidence is clearly for.

    Attributes:
        description: What it adds, in words.
        set: The change, as `Study` takes it.
        study: The study with that change.
        log_bayes_factor: Its gain in log evidence, by Laplace's approximation.
        parameters: The `best` value and `sd` of each unknown after it. Those that were there before also have their
            `shift` in their earlier sds, and their `sd_ratio`.
    """

    description: str
    set: dict[str, Any]
    study: Study
    log_bayes_factor: float
    parameters: dict[str, dict[str, float]]
    moved: list[str]
    file: Path | None = None

    @property
    def words(self) -> list[str]:
        """The change as `--set` takes it."""
        return [f"{key}={value}" for key, value in self.set.items()]

    def summary(self) -> dict[str, Any]:
        facts = {
            key: getattr(self, key) for key in ("description", "log_bayes_factor", "parameters", "moved")
        }
        return {**facts, "set": self.words, "file": self.file and str(self.file)}

    def table(self) -> Table:
        rows = [
            [name, rounded(row["best"], row["sd"]), f"{row['sd']:#.2g}".removesuffix(".")]
            + ([f"{row['shift']:+.1f} sd"] if "shift" in row else ["new"])
            for name, row in self.parameters.items()
        ]
        return Table(["parameter", "best", "sd", "shift"], rows)


@dataclass(repr=False)
class Suggestions(Shown):
    """What a model lacks. It is what `suggest` returns.

    Attributes:
        suggestions: The alternatives, the best first. It is empty if nothing is lacking.
    """

    suggestions: list[Suggestion]
    tried: int
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        found = [suggestion.summary() for suggestion in self.suggestions]
        return {"suggestions": found, "tried": self.tried, "warnings": self.warnings}

    def __repr__(self) -> str:
        lines = (
            []
            if self.suggestions or not self.tried
            else [f"None of {self.tried} candidates improves the model."]
        )
        for number, one in enumerate(self.suggestions, 1):
            effect = describe_moves(one.parameters, one.moved) or "move no parameter"
            lines += [f"{number}. {'Add' if number == 1 else 'Or add'} {one.description}."]
            lines += [f"   That gains {one.log_bayes_factor:.0f} in log evidence, and would {effect}."]
            if number == 1:
                lines += ["", *(f"   {line}" for line in str(one.table()).splitlines()), ""]
                lines += [f"   --set {shlex.quote(word)}" for word in one.words]
            lines += [f"   The mended study is {one.file}"] * bool(one.file) + [""]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)]).rstrip()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
