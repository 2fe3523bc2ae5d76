"""The log posterior density of a batch of positions: on one process, and shared out over a team.

A position is a set of unknowns on the unbounded scale on which the samplers move.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.journal import Journal
from bayesid.core.messages import Progress
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.integrate.failures import CAUSES
from bayesid.likelihood.choice import surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.walkers import fresh_seeds, new_walkers
from bayesid.study import Study

BLOCK_COST = 1.0  # counted seconds for each process, between two notes in the journal
TASK_COST = 0.02  # counted seconds of likelihoods that go to a rank together


@dataclass
class Posterior:
    """The log posterior density, or a tempered one on the way to it. It is the samplers' `Target`.

    It is the prior, times the likelihood of the first `earlier` rows, times that of the rest up to `rows` to the
    power `inverse_temperature`. A walker's `log_prior` has the first two factors.
    """

    study: Study
    spec: Spec
    earlier: int = 0
    rows: int | None = None
    inverse_temperature: float = 1.0
    # Uniform and log-uniform priors count as flat, where the transform's Jacobian would favour their middle.
    flat_priors: bool = False
    covering: bool = True  # optional terms have the smooth prior of the search, and not their true one
    evaluations: int = 0  # of the likelihood, so far
    failures: Counter[str] = field(default_factory=Counter)  # among those, by cause

    def __post_init__(self) -> None:
        self.parameters, self.batch = self.study.parameters, build(self.study, self.spec).batch

    def evaluate(self, positions: Array, seeds: Array) -> Array:
        """A walker at each position, with its row of `seeds`. No likelihood is run where the prior is zero."""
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
        """The unknowns' values on their own scales, and each one's log prior density on the unbounded scale."""
        values, log_priors = self.parameters.values_and_log_priors(positions, self.covering)
        if self.flat_priors:
            is_flat = [
                prior.is_plain and prior.law.name in ("uniform", "loguniform")
                for prior in self.parameters.priors.values()
            ]
            log_priors = np.where(is_flat & np.isfinite(log_priors), 0.0, log_priors)
        return values, log_priors

    def log_prior(self, positions: Array) -> Array:
        return self._values_and_log_priors(positions)[1].sum(axis=1)

    def log_surrogate(self, positions: Array) -> Array:
        """The log-likelihood of the cheap surrogate, for the first stage of delayed acceptance."""
        batch = build(self.study, surrogate(self.study, self.spec)).batch
        return batch(self.parameters.values(positions), np.zeros((len(positions), 1), np.uint64))[0]

    @np.errstate(invalid="ignore")
    def gradient(self, positions: Array, difference_steps: Array) -> Array:
        """The gradient of the log density at each position, by one-sided differences, which need it free of noise."""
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
    spec: Spec,
    positions: Array,
    seeds: np.random.Generator | Array,
    label: str,
    shown: bool = True,
) -> Array:
    """A walker at each position, evaluated in tasks by a team whose context is the study.

    `seeds` has a row for each position, or is a generator to draw them from. `label` is for the progress bar.
    """
    study: Study = team.context
    rows = fresh_seeds(seeds, len(positions)) if isinstance(seeds, np.random.Generator) else seeds
    width = build(study, spec).batch.width  # compiled here, the helpers find it in the cache
    size = width * math.ceil(TASK_COST / build(study, spec).cost() / width)
    # With few positions, one task takes them all, and shares out its ensemble.
    if min(build(study, spec).blocks, team.size) >= 2 * len(positions):
        size = max(len(positions), 1)
    tasks = [
        (spec, positions[first : first + size], rows[first : first + size])
        for first in range(0, max(len(positions), 1), size)
    ]
    return np.concatenate(team.map(_evaluate, tasks, label, shown))


def _evaluate(study: Study, task: tuple[Spec, Array, Array]) -> Array:
    spec, positions, seeds = task
    return Posterior(study, spec).evaluate(positions, seeds)


@dataclass
class Evaluator:
    """Evaluates the likelihoods that a decision rests on, over a team.

    Each batch has a purpose. With the spec's key, that names its random stream and its entry in the journal, so a
    resumed run recalls the batch and decides the same.
    """

    team: Team
    journal: Journal

    @property
    def study(self) -> Study:
        return self.team.context

    def random(self, purpose: str) -> np.random.Generator:
        """The random stream of that name."""
        return stream(self.study.settings.seed, purpose)

    def walkers(
        self,
        purpose: str,
        spec: Spec,
        positions: Array,
        seeds: Array | None = None,
    ) -> Array:
        """A walker at each position: its log prior, its log-likelihood by `spec`, and the seeds that made that."""
        name, shown = f"{purpose}, by {spec.key}", f"running {spec.describe()}"
        source = self.random(name) if seeds is None else seeds
        return self.journal.recall(name, lambda: evaluate(self.team, spec, positions, source, shown))

    def log_likelihoods(self, purpose: str, spec: Spec, positions: Array) -> Array:
        """The log-likelihood by `spec` at each position."""
        return self.walkers(purpose, spec, positions)["log_likelihood"]

    def in_blocks(self, name: str, spec: Spec, positions: Array, seeds: Array, label: str = "") -> Array:
        """The log-likelihood at each position, with its row of `seeds`, noted in the journal every second or so.

        A later call of this `name` with further positions goes on from these.
        """
        block = self.team.size * self.affordable(spec, BLOCK_COST, 1, len(positions))
        known = self.journal.entries.get(name, np.empty(0))
        with Progress(
            label or f"running {spec.describe()}", len(positions), len(known), is_steady=False
        ) as progress:
            while len(known) < len(positions):
                part = slice(len(known), len(known) + block)
                found = evaluate(self.team, spec, positions[part], seeds[part], label, shown=False)
                self.journal.note(name, known := np.concatenate([known, found["log_likelihood"]]))
                progress.update(len(known))
        return known[: len(positions)]

    def affordable(self, spec: Spec, cost: float, fewest: int, most: int) -> int:
        """How many likelihoods `cost` counted seconds buy, within the limits."""
        return int(np.clip(cost / build(self.study, spec).cost(), fewest, most))
