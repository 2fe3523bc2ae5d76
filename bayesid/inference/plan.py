"""How a run is to sample, as one plain value."""

from dataclasses import asdict, dataclass, field
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.findings import Finding
from bayesid.core.parallel.team import Team
from bayesid.core.settings import FilterSettings
from bayesid.likelihood.choice import check_ensemble_fits
from bayesid.model.stepping import Stepping
from bayesid.samplers.tuning import Tuning
from bayesid.study import Study


@dataclass(frozen=True)
class Plan:
    filter: FilterSettings  # that the chains sample over
    tuning: Tuning
    noise: float = 0.0  # sd of that filter's log-likelihood
    findings: tuple[Finding, ...] = ()
    correction: FilterSettings | None = None  # the unbiased filter that then weighs the draws
    failed_corrections: int = 0  # of this run's earlier plans
    search: dict[str, Any] = field(default_factory=dict)  # what it found
    stepping: Stepping | None = None  # of the final filter; earlier formats did not record it
    steps: int = 0  # over all records

    @property
    def final_filter(self) -> FilterSettings:
        """The one whose posterior the result has."""
        return self.correction or self.filter

    def describe_steps(self) -> str:
        return self.stepping.describe(self.steps) if self.stepping else ""

    def impose_steps(self, study: Study) -> None:
        """A later release might choose others, and so another likelihood than the draws have."""
        if self.stepping:
            study.steppings[False] = self.stepping

    def to_tree(self) -> dict[str, Any]:
        return {
            **vars(self),
            "filter": self.filter.model_dump(),
            "tuning": self.tuning.to_tree(),
            "findings": [finding.to_tree() for finding in self.findings],
            "correction": self.correction and self.correction.model_dump(),
            "stepping": self.stepping and asdict(self.stepping),
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Plan":
        parts = {
            "filter": FilterSettings().but(**tree["filter"]),
            "tuning": Tuning.from_tree(tree["tuning"]),
            "findings": tuple(map(Finding.from_tree, tree["findings"])),
            "correction": tree.get("correction") and FilterSettings().but(**tree["correction"]),
            "stepping": tree.get("stepping") and Stepping(**tree["stepping"]),
        }
        return cls(**{**tree, **parts})


def check_plannable(study: Study) -> None:
    """Refuse, before any work, what could not be planned."""
    study.require_unknowns()
    sampler = study.settings.sampler
    if (settled := study.settled_filter()).kind == "kde-pf":
        raise InputError('kde-pf serves `track` and `compare`; for sampling set filter.kind = "pf"')
    team = Team(workers=study.settings.run.workers)  # ranks, unlike workers, may each have a machine
    check_ensemble_fits(study.model, settled.members, 1 if team.helpers else min(team.size, sampler.chains))
    if study.parameters.optional and not sampler.has_automatic_moves:
        raise InputError(
            "optional terms need moves of their own; remove sampler.kind, sampler.proposal and sampler.accelerations"
        )
    if sampler.kind != "metropolis" and (
        sampler.proposal != "gaussian" or sampler.accelerations not in ("auto", [])
    ):
        raise InputError(
            f"{sampler.kind} has its own moves; remove sampler.proposal and sampler.accelerations"
        )
