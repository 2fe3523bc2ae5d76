"""A fit in the place of a run, for the commands that need draws."""

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, Finding
from bayesid.core.journal import Journal
from bayesid.core.streams import stream
from bayesid.criticism.laplace_fit import LaplaceFit, Peak
from bayesid.data.store import DRAWS, Stored
from bayesid.inference.plan import Plan
from bayesid.inference.run.checkpoints import Checkpoints
from bayesid.inference.run.identity import identity
from bayesid.inference.run.provenance import put_study
from bayesid.inference.search.result import MOST_POINTS, SmcResult, search_facts
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.quantities import Names, quantities
from bayesid.results.result import Result
from bayesid.samplers.tuning import Tuning
from bayesid.samplers.walkers import log_density
from bayesid.study import Study

SEARCH_FOLDER = "search"  # within a fit's folder, with its journal


class FitResult(Result):
    """A `Result` whose draws are the particles of a fit's search, as one chain. Nothing has tested its filter."""

    @classmethod
    def of_search(
        cls, study: Study, spec: Spec, smc: SmcResult, peak: Array, findings: list[Finding], journal: Journal
    ) -> "FitResult":
        """The result of a search. `peak` is the best position, and the journal has the fit's folder."""
        walkers = smc.sample(min(len(smc.labels), MOST_POINTS), stream(study.settings.seed, "fit's draws"))[
            None
        ]
        stored = Stored("fit")
        stored.add("posterior", DRAWS, quantities(study, study.parameters.values(walkers["position"]), None))
        statistics = {"lp": log_density(walkers), "log_likelihood_estimate": walkers["log_likelihood"]}
        stored.add("sample_stats", DRAWS, statistics)
        stored.facts |= {
            "names": asdict(Names.of(study)),
            "plan": _plan(study, spec, smc, findings).to_tree(),
            "peak": peak.tolist(),
            "identity": identity(study),
        }
        put_study(stored, study, journal.folder)
        result = cls(stored, journal.folder, study)
        result.journal = journal.entries
        return result

    @cached_property
    def journal(self) -> dict[str, Any]:
        """The entries of the search's journal, which a run of the same study need not work out again."""
        files = Checkpoints(self.folder or Path(), SEARCH_FOLDER)
        entries = files.load_journal()
        return entries if files.identity == self.stored.facts["identity"] else {}

    def save_journal(self, folder: Path) -> None:
        files = Checkpoints(folder, SEARCH_FOLDER)
        files.identity = self.stored.facts["identity"]
        files.save_journal(self.journal)

    @cached_property
    def findings(self) -> list[Finding]:
        statement = (
            f"These draws are from a fit by {self.plan.filter.describe()}, and nothing has tested them"
        )
        return [*self.plan.findings, Finding("filter", CAUTION, statement, "`run` and `check` do that")]

    @cached_property
    def laplace_fit(self) -> LaplaceFit | None:
        peak = np.array(self.stored.facts["peak"])
        return Peak.within(self.study, self.plan.filter, self.plan.tuning.mixture, peak).laplace_fit

    def seen_by(self, record: int) -> list[Array]:
        return [*self.shared[0].T, *(self._own[:, record].T if self.names.own else ())]

    @cached_property
    def _own(self) -> Array:
        """Draws × records × their own unknowns. They are drawn only when needed, since a fit is to be quick."""
        shared, random = self.shared[0], stream(self.study.settings.seed, "own values")
        return build(self.study, self.plan.filter).draw_own(shared, np.ones(len(shared), int), random)


def _plan(study: Study, spec: Spec, smc: SmcResult, findings: list[Finding]) -> Plan:
    """What a run's plan would hold of a fit. The evidence's error is from the scatter of the search's populations."""
    evidences = smc.evidences[np.isfinite(smc.evidences)]
    error = float(evidences.std(ddof=1) / np.sqrt(len(evidences))) if len(evidences) > 1 else np.nan
    search = search_facts(study, smc) | {"log_evidence_se": error}
    tuning = Tuning(smc.pooled.mixture, "smc")
    return Plan(spec, tuning, findings=tuple(findings), search=search, stepping=build(study, spec).stepping)
