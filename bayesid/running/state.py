"""Everything that a run needs in order to go on."""

from dataclasses import dataclass, field

import numpy as np

from bayesid.arrays import Array
from bayesid.pilot.plan import Plan
from bayesid.samplers.chain import Chain, draw_type


@dataclass
class RunState:
    plan: Plan
    chains: list[Chain]
    pooled: int = 0  # the iteration of the latest warm-up meeting
    seconds: float = 0.0  # of wall time, over all attempts
    pieces: list[list[Array]] = field(default_factory=list)  # each chain's draws, as they arrived

    def __post_init__(self) -> None:
        self.pieces = self.pieces or [[] for _ in self.chains]

    @property
    def reached(self) -> int:
        """The iteration that every chain has got to."""
        return min(chain.iteration for chain in self.chains)

    @property
    def iterations(self) -> int:
        return sum(chain.iteration for chain in self.chains)

    def joined(self, pieces: list[Array]) -> Array:
        kind = draw_type(self.plan.tuning.shape.dimension)
        return np.frombuffer(b"".join(piece.tobytes() for piece in pieces), kind)

    def history(self) -> Array:
        """Chains × iterations, as far as all have got."""
        reached = self.reached
        return np.stack([self.joined(pieces)[:reached] for pieces in self.pieces])
