"""The search's result: what its independent populations found together, and whether they agree.

A mode that only one population found suggests others that none did. So the search has *converged* only when every
mode that matters was found twice, and no population has far more evidence than the pool. Stored results and messages
say "settled" for that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, PROBLEM, Finding
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.inference.posterior import evaluate
from bayesid.inference.search.modes import modes_of_components
from bayesid.inference.search.policy import MODES, SMC
from bayesid.inference.search.population import SEARCHING, Population
from bayesid.inference.search.ridges import ridge_findings
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import bridged_evidence
from bayesid.study import Study

MOST_POINTS = 4000  # of a population, for any one measurement
PILOT_NAME = "scout"  # in the journal
MOST_LISTED = 4  # modes, in a finding


@dataclass(frozen=True)
class SmcResult:
    """What the search found: draws from the posterior, its modes and its evidence."""

    pooled: Population  # at the posterior
    labels: Array  # the mode of each of its walkers; mode 0 is the heaviest
    log_evidence: float  # by bridge sampling between the pooled walkers and their mixture
    evidences: Array  # each population's own log evidence
    found: Array  # populations × modes: whether the one found the other
    particles: int  # in the largest populations

    @property
    def name(self) -> str:
        """Its name in the journal."""
        return self.pooled.name

    @property
    def weights(self) -> Array:
        """Each mode's share of the posterior, heaviest first."""
        return np.bincount(self.labels) / len(self.labels)

    @property
    def notable_modes(self) -> int:
        """The number of modes that are heavy enough to report."""
        return int((self.weights >= MODES.notable_weight).sum())

    @property
    def has_converged(self) -> bool:
        """Whether nearly all the mass is in modes that were found twice, and no population has far more evidence."""
        found_once = self.weights[self.found.sum(axis=0) < 2].sum()
        excess = MODES.evidence_excess + MODES.evidence_excess_per_unknown * self.pooled.mixture.dimension
        return bool(
            found_once < 2 * MODES.notable_weight and self.evidences.max() < self.log_evidence + excess
        )

    @property
    def unanimous(self) -> bool:
        """Whether it has converged, and every population has found every major mode."""
        return bool(self.has_converged and self.found[:, self.weights > MODES.major_weight].all())

    @property
    def is_pilot(self) -> bool:
        """Whether it is a pilot's, and cannot stand for a full search. One that met a single smooth peak can."""
        is_plain = self.pooled.is_smooth and self.unanimous and not self.labels.any()
        return self.name.startswith(PILOT_NAME) and not is_plain

    @property
    def heaviest(self) -> Array:
        """The positions of the walkers in the heaviest mode."""
        return self.pooled.walkers["position"][self.labels == 0]

    def best_of(self, mode: int) -> Array:
        """The position of the walker with the highest density in a mode."""
        walkers = self.pooled.walkers[self.labels == mode]
        return walkers["position"][log_density(walkers).argmax()]

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Walkers of the pooled population in a random order. They repeat only if there are fewer than `count`."""
        return self.pooled.walkers[np.resize(random.permutation(len(self.labels)), count)]

    def positions(self, count: int, random: np.random.Generator) -> Array:
        """The positions of such a sample."""
        return self.sample(count, random)["position"]

    def starts(self, count: int, random: np.random.Generator) -> Array:
        """Starting positions for chains, spread so that R-hat shows if they cannot pass between the places that matter.

        Each notable mode gets one, and so does any notable mass that the mixture leaves uncovered. The rest are
        random.
        """
        places = [self.labels == mode for mode in range(self.notable_modes)]
        if (uncovered := self.pooled.excess_log_weights > SMC.uncovered).mean() > MODES.notable_weight:
            places.insert(1, uncovered)
        chosen = self.pooled.walkers[[random.choice(np.flatnonzero(place)) for place in places]]
        return np.concatenate([chosen, self.sample(count, random)])["position"][:count]


def compare_populations(
    team: Team, journal: Journal, pooled: Population, populations: Sequence[Population]
) -> SmcResult:
    """The search's result: the pooled population's modes and evidence, and which of `populations` found each mode."""
    measured = journal.recall(f"{pooled.name}, measured", lambda: _evidence_and_modes(team, pooled))
    mixture, positions, modes = pooled.mixture, pooled.walkers["position"], measured["modes"]
    labels, usual = modes[mixture.owners(positions)], mixture.log_density(positions)
    # A population has found a mode if some particle lies no further out than most of that mode's own.
    edges = np.full(modes.max() + 1, math.inf)
    edges[: labels.max() + 1] = [np.quantile(usual[labels == mode], 0.1) for mode in range(labels.max() + 1)]
    found = np.zeros((len(populations), len(edges)), bool)
    for row, population in zip(found, populations, strict=True):
        positions = population.walkers["position"][:: -(-len(population.walkers) // MOST_POINTS)]
        own = modes[mixture.owners(positions)]
        row[own[mixture.log_density(positions) >= edges[own]]] = not population.extinct
    evidences = np.array([population.log_evidence for population in populations])
    return SmcResult(
        pooled,
        labels,
        measured["log_evidence"],
        evidences,
        found[:, : labels.max() + 1],
        populations[-1].size,
    )


def _evidence_and_modes(team: Team, pooled: Population) -> dict[str, Any]:
    """The log evidence by bridge sampling, and the mode of each of the mixture's components, with 0 the heaviest."""
    mixture, walkers, random = pooled.mixture, pooled.walkers, stream(team.context.settings.seed, pooled.name)

    def log_posterior(positions: Array) -> Array:
        return log_density(evaluate(team, pooled.spec, positions, random, SEARCHING, shown=False))

    count = min(2 * pooled.size, MOST_POINTS)
    draws, points = random.choice(walkers, count, replace=False), mixture.draw(random, count)
    at_draws = log_density(draws) - mixture.log_density(draws["position"])
    log_evidence = bridged_evidence(at_draws, log_posterior(points) - mixture.log_density(points))[0]
    modes = modes_of_components(mixture, walkers["position"], log_density(walkers), log_posterior)
    weights = np.bincount(modes[mixture.owners(walkers["position"])], minlength=modes.max() + 1)
    return {"log_evidence": log_evidence, "modes": np.argsort(np.argsort(-weights, kind="stable"))[modes]}


def search_facts(study: Study, smc: SmcResult) -> dict[str, Any]:
    """The summary of the search that a plan stores."""
    parameters = study.parameters
    places = [parameters.values(smc.best_of(mode)).tolist() for mode in range(smc.notable_modes)]
    return {
        "settled": smc.has_converged,
        "modes": [
            {"weight": float(weight), "at": dict(zip(parameters.unknown, place, strict=True))}
            for weight, place in zip(smc.weights, places, strict=False)
        ],
        "log_evidence": smc.log_evidence,
        "filter": smc.pooled.spec.describe(),
        "populations": len(smc.evidences),
        "particles": smc.particles,
    }


def search_findings(study: Study, smc: SmcResult) -> list[Finding]:
    """What the user is told of the search: that it did not converge, or found several modes or a ridge."""
    findings = []
    if not smc.has_converged:
        low, high = float(smc.evidences.min()), float(smc.evidences.max())
        statement = (
            f"The search did not settle: its {len(smc.evidences)} populations found different posteriors "
            f"(log evidence {low:.1f} to {high:.1f}), so a better mode may have been missed"
        )
        remedy = f"narrow the priors, or set sampler.particles to {2 * smc.particles} or more"
        findings.append(Finding("search", PROBLEM, statement, remedy, {"log_evidence": [low, high]}))
    if study.parameters.optional:  # the modes and ridges are those of the model with every term
        return findings
    if smc.notable_modes > 1:
        weights = smc.weights[: smc.notable_modes].tolist()
        places = "; ".join(
            f"{100 * weight:.2g}% near {study.parameters.describe(smc.best_of(mode))}"
            for mode, weight in enumerate(weights[:MOST_LISTED])
        )
        statement = (
            f"The posterior has {smc.notable_modes} separate modes "
            f"({places}{'; …' * (smc.notable_modes > MOST_LISTED)}), "
            "so a mean may fall between them"
        )
        remedy = "look at the marginals, or narrow the priors in [parameters] to choose one"
        findings.append(Finding("modes", CAUTION, statement, remedy, {"weights": weights}))
    return [*findings, *ridge_findings(study.parameters, smc.heaviest)]
