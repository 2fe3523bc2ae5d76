"""The moves of an SMC stage, adapted to how far each kind took the particles in the stage before.

A move's *progress* along a coordinate is its expected squared jump distance over twice the variance there: one for a
move that forgets its start. The slowest coordinate decides, and the log-likelihood counts as one.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bayesid.core.stored import from_stored_names, to_stored_names
from bayesid.inference.search.policy import SMC
from bayesid.samplers.proposals import MOVES, SHORT_PCN, Move, leapfrog_steps

_STORED_NAMES = {"hmc_moves": "flows"}


@dataclass(frozen=True)
class MoveSchedule:
    """How many moves of each kind a population's next stage has, and their log step sizes.

    The journal stores its fields by name, but for `_STORED_NAMES`.
    """

    pairs: int = 3  # of a pCN move and an independence move
    hmc_moves: int = 0
    log_scales: dict[str, float] = field(default_factory=lambda: {Move.PCN: -0.3, Move.HMC: -1.0})
    acceptance: dict[str, float] = field(default_factory=dict)  # in the stage before
    thoroughness: float = 1.0  # scales the wanted progress, and the limits on the moves
    most_pairs: int = SMC.most_pairs
    detail: int = 1  # scales the mixture's points and components

    def to_tree(self) -> dict[str, Any]:
        return to_stored_names(asdict(self), _STORED_NAMES)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "MoveSchedule":
        return cls(**from_stored_names(tree, _STORED_NAMES))

    @classmethod
    def first(cls, particles_per_unknown: float, thoroughness: float) -> "MoveSchedule":
        """The schedule of a new population.

        A large one has more distinct particles to spare, and so has a lower limit on its moves.
        """
        most = SMC.most_pairs * math.sqrt(10 / particles_per_unknown)
        return cls(
            thoroughness=thoroughness, most_pairs=int(np.clip(most, 2 * SMC.fewest_pairs, SMC.most_pairs))
        )

    @property
    def moves(self) -> tuple[str, ...]:
        """A stage's moves in order, with those of HMC spread evenly among the pairs."""
        places = [
            ((n + 0.5) / self.pairs, name)
            for n in range(self.pairs)
            for name in (Move.PCN, Move.INDEPENDENCE)
        ]
        return tuple(
            name
            for _, name in sorted([*places, *((n / self.hmc_moves, Move.HMC) for n in range(self.hmc_moves))])
        )

    def cost(self, gradient_cost: float) -> float:
        """The cost of a stage's moves, in likelihoods for each particle."""
        return 2 * self.pairs + (self.hmc_moves and self.hmc_moves * self.hmc_cost(gradient_cost))

    def hmc_cost(self, gradient_cost: float) -> float:
        """The expected cost of one HMC move, in likelihoods."""
        return 1 + gradient_cost * (1 + 0.75 * leapfrog_steps(math.exp(self.log_scales[Move.HMC])))

    def improved(
        self, acceptance: dict[str, float], progress: dict[str, np.ndarray], gradient_cost: float
    ) -> "MoveSchedule":
        """The next stage's schedule, from each move's acceptance rate and progress in this one.

        It tunes the step sizes, and takes the cheaper way to the wanted progress, with HMC or without.
        `gradient_cost` is infinite where the likelihood has noise, which rules HMC out.
        """
        log_scales = dict(self.log_scales)
        for name in log_scales.keys() & acceptance.keys():
            log_scales[name] = min(log_scales[name] + 1.5 * (acceptance[name] - MOVES[name].acceptance), 0.0)
        wanted = SMC.wanted_progress * self.thoroughness
        by_pair = progress[Move.PCN] + progress[Move.INDEPENDENCE]
        pairs, hmc_cost = wanted / max(by_pair.min(), 1e-6), self.hmc_cost(gradient_cost)
        # Try one HMC move, where the mixture fits badly and it would add less than half to the cost.
        hmc_moves = float(
            pairs > hmc_cost
            and log_scales[Move.PCN] < math.log(SHORT_PCN)
            and len(by_pair) > SMC.hmc_from_unknowns
        )
        if Move.HMC in progress:
            instead = wanted / max((progress[Move.HMC] + SMC.fewest_pairs * by_pair).min(), 1e-6)
            if instead * (hmc_cost + 2 * SMC.fewest_pairs) < 2 * pairs:
                hmc_moves, pairs = instead, SMC.fewest_pairs * instead
        return replace(
            self,
            pairs=int(np.clip(round(pairs), SMC.fewest_pairs, self.most_pairs * self.thoroughness)),
            hmc_moves=min(math.ceil(hmc_moves), int(SMC.most_hmc_moves * self.thoroughness)),
            log_scales=log_scales,
            acceptance=acceptance,
            detail=min(2 * self.detail, SMC.most_detail)
            if acceptance[Move.INDEPENDENCE] < SMC.poor_independence_acceptance
            else self.detail,
        )
