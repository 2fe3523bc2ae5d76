"""One tempered SMC sampler (Ching and Chen 2007), which keeps the states along its moves (Dau and Chopin 2022).

The record comes in by *levels*, each with four times the rows of the last, since a short stretch has a broad peak and
costs little. This is data tempering. Within a level, the inverse temperature of the new rows' likelihood goes from 0
to 1 in stages. A stage has three parts:

1. `reweight` raises the inverse temperature as far as leaves half of the ESS, fits a mixture to the weighted
   particles, and resamples. The mean weights multiply up to the evidence.
2. `move` takes those through Metropolis–Hastings moves, in pieces that any rank can take.
3. `gather` joins the pieces, and adapts the next stage's moves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.stored import from_stored_names, to_stored_names
from bayesid.core.streams import stream
from bayesid.inference.posterior import Posterior
from bayesid.inference.search.policy import EFFORT, SMC
from bayesid.inference.search.schedule import MoveSchedule
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.clustering import fewest_points, fit_mixture
from bayesid.samplers.metropolis import try_move
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import Move, MoveContext
from bayesid.samplers.tempering import temperature_step
from bayesid.samplers.walkers import fresh_seeds, log_density, new_walkers
from bayesid.samplers.weights import effective_size, log_mean, normalised, resampled
from bayesid.study import Study

SEARCHING = "searching"  # in progress bars
_STORED_NAMES = {"spec": "settings", "mixture": "shape", "inverse_temperature": "power", "schedule": "recipe"}


@dataclass(frozen=True)
class Population:
    """The whole state of one SMC sampler. The journal stores its fields by name, but for `_STORED_NAMES`."""

    name: str  # of its random streams
    spec: Spec
    size: int  # the particles that are resampled; there are more walkers, since each keeps several states
    levels: tuple[int, ...]  # the rows that are in, and then those of each level to come
    walkers: Array  # their log-likelihood is that of the level's new rows, not tempered
    mixture: Mixture  # fitted to the walkers, for the moves' proposals
    inverse_temperature: float = 0.0  # of the level's new rows
    stage: int = 0
    log_evidence: float = 0.0
    schedule: MoveSchedule = field(default_factory=MoveSchedule)
    final: bool = False  # it pools several populations at the posterior, and only needs mixing
    is_smooth: bool = False  # a simple mixture has fitted it well at every stage, so it has met only one peak

    @property
    def extinct(self) -> bool:
        """Whether the likelihood has failed for every particle."""
        return self.log_evidence == -math.inf

    @property
    def is_hasty(self) -> bool:
        """Whether it takes fewer moves than usual, as a pilot's populations do."""
        return self.schedule.thoroughness < 1

    @property
    def done(self) -> bool:
        """Whether it needs no more stages.

        An ordinary population ends at the posterior, or extinct. A pooled one mixes until its mixture covers nearly
        all of its walkers, within limits on the stages.
        """
        arrived = self.inverse_temperature == 1 and len(self.levels) == 2
        if not self.final:
            return self.extinct or arrived
        return self.stage >= SMC.fewest_mixing_stages and (
            self.stage >= SMC.most_mixing_stages
            or float(np.mean(self.excess_log_weights > SMC.uncovered)) < SMC.few_uncovered
        )

    @cached_property
    def excess_log_weights(self) -> Array:
        """Each walker's log importance weight, posterior over mixture, less the median weight.

        It is large where the mixture proposes too seldom, so that an independence sampler would stick. With a noisy
        likelihood two sds are taken off, as estimated from the lower half of the weights.
        """
        ratios = log_density(self.walkers) - self.mixture.log_density(self.walkers["position"])
        low, middle = np.quantile(ratios, [0.16, 0.5])
        return ratios - middle - (2 * (middle - low) if self.spec.is_noisy else 0.0)

    @property
    def rows_in(self) -> float:
        """The rows that it has taken in, with the level's new ones counted by their inverse temperature."""
        return self.levels[0] + self.inverse_temperature * (self.levels[1] - self.levels[0])

    def to_tree(self) -> dict[str, Any]:
        parts = {
            "spec": self.spec.but(response_emulator=None).to_tree(),
            "mixture": self.mixture.to_tree(),
            "schedule": self.schedule.to_tree(),
        }
        return to_stored_names(
            {part.name: getattr(self, part.name) for part in fields(self)} | parts, _STORED_NAMES
        )

    @classmethod
    def from_tree(cls, tree: dict[str, Any], spec: Spec) -> "Population":
        """The population that `to_tree` stored. The caller gives `spec`, which the journal's name for it implies."""
        tree = from_stored_names(tree, _STORED_NAMES)
        parts = {
            "spec": spec,
            "mixture": Mixture(**tree["mixture"]),
            "schedule": MoveSchedule.from_tree(tree["schedule"]),
            "levels": tuple(tree["levels"]),
        }
        return cls(**{**tree, **parts})


class Piece(NamedTuple):
    """Some of a population's particles after their moves, with the statistics that adapt the next stage's."""

    walkers: Array
    # By the kind of move, summed over the particles and averaged over the moves of that kind.
    accepted: dict[str, float]
    squared_steps: dict[str, Array]  # along each of `_coordinates`


def from_prior(
    study: Study, name: str, spec: Spec, size: int, levels: Sequence[int], thoroughness: float
) -> Population:
    """A new population of draws from the prior. It starts in an empty level, so its first stage only evaluates them."""
    parameters, random = study.parameters, stream(study.settings.seed, name)
    positions = parameters.random_positions(random, SMC.kept_states * size)
    walkers = new_walkers(positions, fresh_seeds(random, len(positions)))
    schedule = MoveSchedule.first(size / len(parameters.unknown), thoroughness)
    return Population(
        name,
        spec,
        size,
        (0, 0, *levels),
        walkers,
        prior_mixture(study),
        1.0,
        schedule=schedule,
        is_smooth=True,
    )


def prior_mixture(study: Study) -> Mixture:
    """A mixture of one component, with the prior's centre and widths."""
    centre, widths = study.parameters.centres_and_widths
    return Mixture([1.0], [centre], [np.diag(widths**2)])


def reweight(study: Study, population: Population) -> Population:
    """The first part of a stage: raise the inverse temperature, fit the mixture, and resample.

    Walkers whose likelihood has failed get no weight. If all have, the population is extinct.
    """
    if not population.levels[1]:
        return population
    walkers, random = population.walkers, stream(study.settings.seed, population.name, population.stage)
    walkers = walkers[alive := np.isfinite(walkers["log_likelihood"])]
    if not len(walkers):
        return replace(population, log_evidence=-math.inf)
    log_likelihoods, room = walkers["log_likelihood"], 1 - population.inverse_temperature
    increment = (
        room if population.stage >= SMC.most_stages else float(temperature_step(log_likelihoods, room))
    )
    weights = normalised(increment * log_likelihoods)
    return replace(
        population,
        walkers=walkers[random.permutation(resampled(weights, population.size, random))],
        mixture=_fit_proposal(study, population, walkers["position"], weights, random),
        inverse_temperature=1.0 if increment == room else population.inverse_temperature + increment,
        log_evidence=population.log_evidence + log_mean(increment * log_likelihoods) + math.log(alive.mean()),
    )


def _fit_proposal(
    study: Study, population: Population, positions: Array, weights: Array, random: np.random.Generator
) -> Mixture:
    """A mixture fitted to the weighted positions, or the population's present one if too few of them are distinct."""
    d, insist = positions.shape[1], population.schedule.detail > 1
    detail = population.schedule.detail * (SMC.final_detail if population.final else 1)
    chosen = positions[
        resampled(weights, detail * max(SMC.fitted_points, SMC.fitted_per_unknown * d), random)
    ]
    _, firsts, copies = np.unique(chosen[:, 0], return_index=True, return_counts=True)
    if len(firsts) < fewest_points(d):
        return population.mixture
    counts = copies * min(SMC.ess_per_state * effective_size(weights) / len(chosen), 1.0)
    return fit_mixture(
        chosen[firsts], counts, study.parameters.centres_and_widths[1], detail * SMC.most_components, insist
    )


def move(study: Study, task: tuple[Population, int]) -> Piece:
    """The second part of a stage: move one piece's particles, and keep a few states of each.

    The task has the population with only this piece's walkers, and the piece's number. If the stage ends a level, the
    walkers get the next level's likelihood.
    """
    population, number = task
    levels = population.levels
    inverse_temperature = population.inverse_temperature
    schedule = population.schedule
    walkers = population.walkers.copy()
    accepted: dict[str, float] = {}
    squared_steps: dict[str, Array] = {}
    if levels[1]:
        target = Posterior(study, population.spec, levels[0], levels[1], inverse_temperature)
        random = stream(study.settings.seed, population.name, population.stage, number)
        context, moves, path = MoveContext(target, population.mixture, random), schedule.moves, []
        walkers["log_likelihood"] *= inverse_temperature
        for name in moves:
            (after,), passed = try_move(walkers, name, math.exp(schedule.log_scales.get(name, 0.0)), context)
            steps = ((_coordinates(after) - _coordinates(walkers)) ** 2).sum(axis=0)
            accepted[name] = accepted.get(name, 0.0) + passed.sum() / moves.count(name)
            squared_steps[name] = squared_steps.get(name, 0.0) + steps / moves.count(name)
            path.append(walkers := after)
        walkers = np.concatenate(
            [path[len(path) * (n + 1) // SMC.kept_states - 1] for n in range(SMC.kept_states)]
        )
        walkers["log_likelihood"] /= inverse_temperature
        for steps in squared_steps.values():
            steps[-1] /= inverse_temperature**2
    if inverse_temperature == 1 and len(levels) > 2:
        _, firsts, copies = np.unique(walkers["position"][:, 0], return_index=True, return_inverse=True)
        distinct = walkers[firsts]
        following = Posterior(study, population.spec, levels[1], levels[2])
        walkers = following.evaluate(distinct["position"], distinct["seeds"])[copies]
    return Piece(walkers, accepted, squared_steps)


def _coordinates(walkers: Array) -> Array:
    """The coordinates along which a move's progress is measured: the position, and then the log-likelihood."""
    return np.column_stack([walkers["position"], walkers["log_likelihood"]])


def gradient_cost(study: Study, spec: Spec) -> float:
    """What a gradient costs in likelihoods. It is infinite for a noisy likelihood, which has none."""
    return math.inf if spec.is_noisy else build(study, spec).batch.gradient_cost


def gather(study: Study, population: Population, pieces: Sequence[Piece]) -> Population:
    """The last part of a stage: join the pieces, adapt the schedule, and enter the next level if this one is in."""
    schedule, size = population.schedule, population.size
    if names := list(pieces[0].accepted):
        variances = _coordinates(population.walkers).var(axis=0)
        progress = {
            name: np.divide(
                sum(piece.squared_steps[name] for piece in pieces),
                2 * size * variances,
                out=np.ones(len(variances)),
                where=variances > 0,
            )
            for name in names
        }
        acceptance = {name: float(sum(piece.accepted[name] for piece in pieces) / size) for name in names}
        schedule = schedule.improved(acceptance, progress, gradient_cost(study, population.spec))
        fits = acceptance[Move.INDEPENDENCE] > EFFORT.smooth_acceptance
        is_simple = population.final or len(population.mixture.weights) <= EFFORT.smooth_components
        population = replace(population, is_smooth=population.is_smooth and fits and is_simple)
    if population.inverse_temperature == 1 and len(population.levels) > 2:
        population = replace(population, levels=population.levels[1:], inverse_temperature=0.0)
    walkers = np.concatenate([piece.walkers for piece in pieces])
    return replace(population, walkers=walkers, stage=population.stage + 1, schedule=schedule)
