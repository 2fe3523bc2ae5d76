"""A study's log-density over positions, in the form that the samplers want."""

import math
from collections.abc import Sequence

import numpy as np

from bayesid.arrays import Array
from bayesid.filters.base import CAUSES
from bayesid.filters.choice import guide_for
from bayesid.filters.likelihood import NO_SEEDS, Estimate, new_seeds
from bayesid.parallel.team import Team
from bayesid.settings import FilterSettings
from bayesid.study import Study


class Posterior:
    def __init__(
        self, study: Study, settings: FilterSettings, halved: bool = False, predictions: bool = False
    ) -> None:
        self.study, self.parameters = study, study.parameters
        self.likelihood = study.likelihood(settings, halved, predictions)
        self._decoded: tuple[Array | None, Array, float] = None, np.empty(0), 0.0

    def log_prior(self, position: Array) -> float:
        return self._decode(position)[1]

    def estimate(self, position: Array, seeds: Array = NO_SEEDS, rows: int | None = None) -> Estimate:
        return self.likelihood(self._decode(position)[0], seeds, rows)

    def log_likelihood(self, position: Array, seeds: Array) -> tuple[float, str]:
        estimate = self.estimate(position, seeds)
        return estimate.value, CAUSES.get(estimate.cause, "")

    def log_guide(self, position: Array) -> float:
        return self.study.likelihood(guide_for(self.study.model))(self._decode(position)[0]).value

    def _decode(self, position: Array) -> tuple[Array, float]:
        if position is not self._decoded[0]:
            values, log_prior = self.parameters.values_and_log_prior(position)
            self._decoded = position, self.parameters.vector(values), log_prior
        return self._decoded[1:]


def log_likelihoods(
    team: Team,
    settings: FilterSettings,
    positions: Array | Sequence[Array],
    seeds: np.random.Generator | Array,
    label: str,
    halved: bool = False,
) -> Array:
    """An estimate at each position, by a team whose context is the study. `seeds` has a row for each."""
    rows = new_seeds(seeds, len(positions))[:, None] if isinstance(seeds, np.random.Generator) else seeds
    team.context.likelihood(settings, halved)  # compiled here, the helpers find it in the cache
    tasks = [(settings, halved, position, row) for position, row in zip(positions, rows, strict=True)]
    return np.array(team.map(_log_likelihood, tasks, label))


def log_priors(study: Study, positions: Array) -> Array:
    return np.array([study.parameters.values_and_log_prior(position)[1] for position in positions])


def _log_likelihood(study: Study, task: tuple[FilterSettings, bool, Array, Array]) -> float:
    settings, halved, position, seeds = task
    posterior = Posterior(study, settings, halved)
    return (
        posterior.estimate(position, seeds).value if posterior.log_prior(position) > -math.inf else -math.inf
    )
