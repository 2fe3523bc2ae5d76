"""Everything that a run needs in order to go on."""

from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.plan import Plan
from bayesid.samplers.chain import Chain, draw_type


@dataclass
class RunState:
    plan: Plan
    chains: list[Chain]
    pooled: int = 0  # the iteration of the latest warm-up meeting
    seconds: float = 0.0  # of wall time, over all attempts
    # Each chain's draws. A list of the arrays that arrive, often of one draw, would take far more memory.
    packed: list[bytearray] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.packed = self.packed or [bytearray() for _ in self.chains]

    @property
    def reached(self) -> int:
        """The iteration that every chain has got to."""
        return min(chain.iteration for chain in self.chains)

    @property
    def iterations(self) -> int:
        return sum(chain.iteration for chain in self.chains)

    def add(self, chain: int, draws: Array) -> None:
        self.packed[chain] += draws.tobytes()

    def draws(self, chain: int, first: int = 0) -> Array:
        kind = draw_type(self.plan.tuning.mixture.dimension)
        return np.frombuffer(self.packed[chain][first * kind.itemsize :], kind)

    def history(self) -> Array:
        """Chains × iterations, as far as all have got."""
        reached = self.reached
        return np.stack([self.draws(chain.number)[:reached] for chain in self.chains])
