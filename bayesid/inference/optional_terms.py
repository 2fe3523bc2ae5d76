"""The adaptation of the search's result to spike-and-slab priors, under which each optional term may be out.

The search's posterior has every term in. A population of its particles takes rounds of moves under the true prior,
births and deaths among them, and the proposal mixture is fitted to it again after each. The chains start where it
ends.
"""

import math

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import Progress
from bayesid.core.streams import stream
from bayesid.inference.policy import TERMS
from bayesid.inference.posterior import Evaluator, Posterior
from bayesid.inference.search.policy import SMC
from bayesid.inference.search.result import SmcResult
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.clustering import fewest_points, fit_mixture
from bayesid.samplers.metropolis import try_move
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import Move, MoveContext
from bayesid.samplers.spike_slab import TermMixture
from bayesid.samplers.walkers import fresh_seeds
from bayesid.study import Study

LABEL = "choosing terms"
PIECE = 32  # walkers in one task
MOVE_OVERHEAD = 5e-5  # counted seconds for a move, beside its likelihood


def adapt_to_terms(evaluator: Evaluator, spec: Spec, smc: SmcResult) -> tuple[TermMixture, Array]:
    """A proposal mixture over all the equations, and the positions at which the population ended."""
    study, name = evaluator.study, f"terms of {smc.name}"
    moves = (Move.BIRTH_OR_DEATH,) * (2 + math.ceil(len(study.parameters.terms) / 3)) + (
        Move.PCN,
        Move.INDEPENDENCE,
        Move.INDEPENDENCE,
    )
    count = np.clip(
        TERMS.budget
        / (build(study, spec).cost() + MOVE_OVERHEAD)
        / (TERMS.rounds * SMC.kept_states * len(moves)),
        PIECE,
        TERMS.most_walkers,
    )
    positions = smc.starts(2 * PIECE * math.ceil(count / PIECE / 2), evaluator.random(name))
    mixture = _first_mixture(study, smc)
    build(study, spec).compile()
    with Progress(LABEL, TERMS.rounds) as progress:
        for number in range(TERMS.rounds):
            tasks = [
                (spec, mixture, moves, positions[first : first + PIECE], f"{name}, {number}, {first}")
                for first in range(0, len(positions), PIECE)
            ]
            states = evaluator.journal.recall(
                f"{name}, {number}",
                lambda: np.concatenate(evaluator.team.map(_move, tasks, LABEL, shown=False), axis=1),  # noqa: B023
            )
            points, positions = states.reshape(-1, mixture.dimension), states[-1]
            mixture = mixture.refit(
                points,
                np.full(len(points), SMC.ess_per_state),
                0.4 * SMC.ess_per_state * len(points) * number**0.5,
            )
            progress.update(number + 1)
    return mixture, positions


def _first_mixture(study: Study, smc: SmcResult) -> TermMixture:
    """The mixture that the adaptation starts from, fitted to each of the search's notable modes with every term in.

    Each component costs a matrix inverse for each draw, so there are fewer than the search had.
    """
    positions, parts = smc.pooled.walkers["position"], []
    for mode in range(min(smc.notable_modes, TERMS.most_modes)):
        points, copies = np.unique(positions[smc.labels == mode], axis=0, return_counts=True)
        if len(points) >= fewest_points(positions.shape[1]):
            most = max(TERMS.most_components // smc.notable_modes, 1)
            parts.append(
                fit_mixture(points, SMC.ess_per_state * copies, study.parameters.centres_and_widths[1], most)
            )
    whole: list[Mixture] = parts or [smc.pooled.mixture]
    keys = "weights", "means", "covariances"
    joined = {key: np.concatenate([getattr(one, key) for one in whole]) for key in keys}
    return TermMixture(**joined, terms=study.parameters.terms)


def _move(study: Study, task: tuple[Spec, TermMixture, tuple[str, ...], Array, str]) -> Array:
    """Take some walkers through the moves a few times. Returns their positions after each pass."""
    spec, mixture, moves, positions, name = task
    target, random = Posterior(study, spec, covering=False), stream(study.settings.seed, name)
    walkers, states = target.evaluate(positions, fresh_seeds(random, len(positions))), []
    for _ in range(SMC.kept_states):
        for move in moves:
            (walkers,), _ = try_move(
                walkers, move, random.uniform(0.2, 1), MoveContext(target, mixture, random)
            )
        states.append(walkers["position"])
    return np.array(states)
