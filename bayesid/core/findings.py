"""Diagnostics as values: what a run or a check has to say. Their words are made from them, and never read back."""

from dataclasses import dataclass, field
from typing import Any

PROBLEM = "problem"  # the answer is not to be trusted
CAUTION = "caution"  # worth knowing, but no fault was shown
PASSED = "passed"

# Each kind, and the topic that it is shown under.
TOPICS = {
    "data": "data",
    "filter": "filter error",
    **dict.fromkeys(("step", "lost", "rounding"), "step error"),
    **dict.fromkeys(("fit", "stability", "lacking", "affected"), "model fit"),
    "solver": "solver runs",
    "evidence": "evidence",
    **dict.fromkeys(
        ("convergence", "search", "modes", "failures", "noise", "screening", "specimens"), "sampling"
    ),
    **dict.fromkeys(("prior", "uninformed", "ridge", "trade-off", "derived"), "priors"),
}


@dataclass(frozen=True)
class Finding:
    """One diagnostic: its `kind` (a key of `TOPICS`), its severity `level`, and the `figures` behind it."""

    kind: str
    level: str
    statement: str
    remedy: str = ""  # names the setting to change
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def topic(self) -> str:
        return TOPICS[self.kind]

    @property
    def text(self) -> str:
        """The statement, followed by the remedy unless the check passed."""
        return f"{self.statement}; {self.remedy}" if self.remedy and self.level != PASSED else self.statement

    @property
    def warning(self) -> str:
        """The text, to follow "warning: "."""
        return self.text[0].lower() + self.text[1:]

    def to_tree(self) -> dict[str, Any]:
        """The fields as JSON values, with the topic and the text added for whoever reads the file."""
        return {"topic": self.topic, "text": self.text, **vars(self)}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Finding":
        return cls(**{key: value for key, value in tree.items() if key not in ("topic", "text")})
