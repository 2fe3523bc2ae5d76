"""The state of a run once it has a plan, which is what a checkpoint stores."""

from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.plan import Plan
from bayesid.samplers.chain import Chain, draw_type


@dataclass
class RunState:
    """The plan, the chains, and all their draws so far, with those of the warm-up."""

    plan: Plan
    chains: list[Chain]
    pooled: int = 0  # the iteration at which the warm-up last pooled the chains' draws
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
        """The iterations so far, summed over the chains."""
        return sum(chain.iteration for chain in self.chains)

    def add(self, chain: int, draws: Array) -> None:
        self.packed[chain] += draws.tobytes()

    def draws(self, chain: int, first: int = 0) -> Array:
        """One chain's draws, from iteration `first` on."""
        kind = draw_type(self.plan.tuning.mixture.dimension)
        return np.frombuffer(self.packed[chain][first * kind.itemsize :], kind)

    def history(self) -> Array:
        """The draws as chains × iterations, as far as all chains have got."""
        reached = self.reached
        return np.stack([self.draws(chain.number)[:reached] for chain in self.chains])
