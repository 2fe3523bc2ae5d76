"""The outcome of `check`."""

from typing import Any

from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.core.tables import Shown, Table

_ORDER = (PROBLEM, CAUTION, PASSED)


class Verdict(Shown):
    """The findings of all checks on a run, and whether it is to be trusted. It is what `check` returns.

    Attributes:
        trusted: Whether no check found a problem.
        findings: Each problem and caution in plain words, the problems first.
    """

    def __init__(self, checks: list[Finding], facts: dict[str, Any]) -> None:
        self.checks, self.facts = sorted(checks, key=lambda check: _ORDER.index(check.level)), facts
        self.trusted: bool = all(check.level != PROBLEM for check in checks)
        self.findings: list[str] = [check.text for check in self.checks if check.level != PASSED]

    @classmethod
    def from_summary(cls, summary: dict[str, Any]) -> "Verdict":
        """The verdict that gave this `summary`, as it is kept in `check.json`."""
        facts = {
            key: value
            for key, value in summary.items()
            if key.startswith(("log_evidence", "filter_", "step_", "robust_sd"))
        }
        return cls([Finding.from_tree(check) for check in summary["checks"]], facts)

    def summary(self) -> dict[str, Any]:
        checks = [check.to_tree() for check in self.checks]
        return {"trusted": self.trusted, "findings": self.findings, **self.facts, "checks": checks}

    @property
    def headline(self) -> str:
        """The verdict in a few words. Without a log evidence only the quick checks have run, so it promises less."""
        if not self.trusted:
            return "Do not trust this answer yet"
        if "log_evidence" not in self.facts:
            return "No fault found so far"
        return "This answer can be trusted" + ", with cautions" * bool(self.findings)

    def table(self) -> Table:
        return Table(
            ["", "check", "finding"], [[check.level, check.topic, check.text] for check in self.checks], 3
        )

    def remarks(self) -> list[str]:
        if "log_evidence" not in self.facts:
            return ["The errors of the filter and of the step are not yet measured: run `bayesid check`."]
        value, error, source = (self.facts[f"log_evidence{part}"] for part in ("", "_se", "_filter"))
        if value is None or error is None:
            return ["The log evidence could not be estimated."]
        return [f"Log evidence {value:.2f} ± {error:.2f}, by {source}."]

    def __repr__(self) -> str:
        lines = [f"{check.level:8}{check.topic}: {check.text}." for check in self.checks]
        return "\n".join([f"{self.headline}.", *lines, *self.remarks()])

    def _repr_html_(self) -> str:
        return f"<p><b>{self.headline}.</b></p>{super()._repr_html_()}"
