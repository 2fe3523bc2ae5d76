"""A study's log-density of a batch of positions. Below it, lanes and ranks share a batch out."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel.team import Team
from bayesid.core.settings import FilterSettings
from bayesid.integrate.failures import CAUSES
from bayesid.likelihood.choice import guide_for
from bayesid.samplers.walkers import fresh_seeds, new_walkers
from bayesid.study import Study

TASK_COST = 0.02  # counted seconds of likelihoods that go to a rank together


@dataclass
class Posterior:
    """The posterior's log-density, or a tempered one on the way to it.

    It is the prior, times the likelihood of the first `earlier` rows, times that of the rest up to `rows` to the
    power `inverse_temperature`. A walker's `log_prior` has the first two factors.
    """

    study: Study
    settings: FilterSettings
    earlier: int = 0
    rows: int | None = None
    inverse_temperature: float = 1.0
    as_written: bool = (
        False  # a flat prior is then flat, where its position's density would favour the middle
    )
    covering: bool = True  # optional terms have the smooth prior of the search, and not their true one
    evaluations: int = 0
    failures: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.parameters, self.batch = self.study.parameters, self.study.batch(self.settings)

    def evaluate(self, positions: Array, seeds: Array) -> Array:
        values, log_priors = self._values_and_log_priors(positions)
        log_prior, log_likelihood = log_priors.sum(axis=1), np.full(len(positions), -math.inf)
        if len(possible := np.flatnonzero(log_prior > -math.inf)):
            values = values[possible]
            found, causes = self.batch(values, seeds[possible], self.rows)
            self.evaluations += len(possible)
            if causes.any():
                self.failures.update(
                    {CAUSES[cause]: int(n) for cause, n in enumerate(np.bincount(causes)) if cause and n}
                )
            if self.earlier:
                before = self.batch(values, seeds[possible], self.earlier)[0]
                log_prior[possible] += before
                found -= np.where(causes, 0.0, before)
            log_likelihood[possible] = self.inverse_temperature * found
        return new_walkers(positions, seeds, log_prior, log_likelihood)

    def _values_and_log_priors(self, positions: Array) -> tuple[Array, Array]:
        values, log_priors = self.parameters.values_and_log_priors(positions, self.covering)
        if self.as_written:
            is_flat = [
                prior.is_plain and prior.law.name in ("uniform", "loguniform")
                for prior in self.parameters.priors.values()
            ]
            log_priors = np.where(is_flat & np.isfinite(log_priors), 0.0, log_priors)
        return values, log_priors

    def log_prior(self, positions: Array) -> Array:
        return self._values_and_log_priors(positions)[1].sum(axis=1)

    def log_surrogate(self, positions: Array) -> Array:
        surrogate = self.study.batch(guide_for(self.study.model).stepping_as(self.settings))
        return surrogate(self.parameters.values(positions), np.zeros((len(positions), 1), np.uint64))[0]

    @np.errstate(invalid="ignore")
    def gradient(self, positions: Array, difference_steps: Array) -> Array:
        values, log_priors = self._values_and_log_priors(np.array([positions, positions + difference_steps]))
        differences = (
            log_priors[1]
            - log_priors[0]
            + self.inverse_temperature * self.batch.differences(values[0], values[1], self.rows)
        )
        if self.earlier and self.inverse_temperature < 1:
            differences += (1 - self.inverse_temperature) * self.batch.differences(
                values[0], values[1], self.earlier
            )
        self.evaluations += len(positions) * self.batch.gradient_cost
        return differences / difference_steps


def evaluate(
    team: Team,
    settings: FilterSettings,
    positions: Array,
    seeds: np.random.Generator | Array,
    label: str,
    shown: bool = True,
) -> Array:
    """A walker at each position, by a team whose context is the study. `seeds` has a row for each."""
    study: Study = team.context
    rows = fresh_seeds(seeds, len(positions)) if isinstance(seeds, np.random.Generator) else seeds
    width = study.batch(settings).width  # compiled here, the helpers find it in the cache
    size = width * math.ceil(TASK_COST / study.cost(settings) / width)
    tasks = [
        (settings, positions[first : first + size], rows[first : first + size])
        for first in range(0, max(len(positions), 1), size)
    ]
    return np.concatenate(team.map(_evaluate, tasks, label, shown))


def _evaluate(study: Study, task: tuple[FilterSettings, Array, Array]) -> Array:
    settings, positions, seeds = task
    return Posterior(study, settings).evaluate(positions, seeds)
