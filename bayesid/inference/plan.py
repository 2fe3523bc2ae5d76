"""The plan of a run: every choice that is made before sampling, as one value that can be stored."""

from dataclasses import asdict, dataclass, field
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.findings import Finding
from bayesid.core.parallel.team import Team
from bayesid.likelihood.choice import check_can_sample
from bayesid.likelihood.spec import Spec
from bayesid.model.stepping import Stepping
from bayesid.samplers.tuning import Tuning
from bayesid.study import Study


@dataclass(frozen=True)
class Plan:
    """Which likelihood the chains sample over, by which moves, and how their draws are corrected.

    Checkpoints and results store its fields by name.
    """

    filter: Spec  # that the chains sample over
    tuning: Tuning
    noise: float = 0.0  # sd of that filter's log-likelihood
    findings: tuple[Finding, ...] = ()
    correction: Spec | None = None  # the filter whose importance weights then correct the draws
    failed_corrections: int = 0  # of this run's earlier plans
    search: dict[str, Any] = field(default_factory=dict)  # the search's summary, from `search_facts`
    stepping: Stepping | None = None  # of the final filter; earlier formats did not record it
    steps: int = 0  # over all records

    @property
    def final_filter(self) -> Spec:
        """The filter whose posterior the result has: that of the correction, if there is one."""
        return self.correction or self.filter

    def describe_steps(self) -> str:
        return self.stepping.describe(self.steps) if self.stepping else ""

    def to_tree(self) -> dict[str, Any]:
        return {
            **vars(self),
            "filter": self.filter.to_tree(),
            "tuning": self.tuning.to_tree(),
            "findings": [finding.to_tree() for finding in self.findings],
            "correction": self.correction and self.correction.to_tree(),
            "stepping": self.stepping and asdict(self.stepping),
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Plan":
        """The plan that `to_tree` stored.

        Its specs get the stored steps, since a later release might choose others, and so another likelihood.
        """
        stepping = Stepping(**tree["stepping"]) if tree.get("stepping") else None
        parts = {
            "filter": Spec.from_tree(tree["filter"], stepping),
            "tuning": Tuning.from_tree(tree["tuning"]),
            "findings": tuple(map(Finding.from_tree, tree["findings"])),
            "correction": tree.get("correction") and Spec.from_tree(tree["correction"], stepping),
            "stepping": stepping,
        }
        return cls(**{**tree, **parts})


def check_plannable(study: Study) -> None:
    """Raise `InputError`, before any work, for a study that no plan could sample."""
    study.require_unknowns()
    sampler = study.settings.sampler
    team = Team(workers=study.settings.run.workers)  # ranks, unlike workers, may each have a machine
    check_can_sample(study, 1 if team.helpers else min(team.size, sampler.chains))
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
