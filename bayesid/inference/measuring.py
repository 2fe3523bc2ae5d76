"""Likelihoods that a choice rests on. Each batch has a name, which seeds it and keeps it in the journal."""

from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team
from bayesid.core.settings import FilterSettings
from bayesid.core.streams import stream
from bayesid.inference.posterior import evaluate
from bayesid.likelihood.choice import describe, label
from bayesid.study import Study


@dataclass
class Evaluator:
    team: Team
    journal: Journal

    @property
    def study(self) -> Study:
        return self.team.context

    def random(self, purpose: str) -> np.random.Generator:
        return stream(self.study.settings.seed, purpose)

    def walkers(
        self,
        purpose: str,
        settings: FilterSettings,
        positions: Array,
        seeds: Array | None = None,
    ) -> Array:
        name, shown = f"{purpose}, by {label(settings)}", f"running {describe(settings)}"
        source = self.random(name) if seeds is None else seeds
        return self.journal.recall(name, lambda: evaluate(self.team, settings, positions, source, shown))

    def affordable(self, settings: FilterSettings, cost: float, fewest: int, most: int) -> int:
        """How many likelihoods that many counted seconds buy."""
        return int(np.clip(cost / self.study.cost(settings), fewest, most))
