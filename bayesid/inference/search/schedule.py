"""How many moves of each kind a stage gets, from how far they took the particles in the stage before.

A move's *progress* along an axis is its mean squared step over twice the variance there: one for a
move that forgets its start. The slowest axis decides, and the log-likelihood counts as an axis.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bayesid.samplers.proposals import MOVES, SHORT_GLIDE, leap_count

FEWEST_PAIRS, MOST_PAIRS, MOST_FLOWS = 2, 24, 4
WANTED_PROGRESS = 1.2
POOR_JUMPS, MOST_DETAIL = 0.55, 4  # the acceptance below which the mixture gets more detail
FLOWS_FROM = 6  # unknowns; with fewer, a mixture can follow any shape


@dataclass(frozen=True)
class Recipe:
    pairs: int = 3  # of a glide and a jump
    flows: int = 0
    log_scales: dict[str, float] = field(default_factory=lambda: {"glide": -0.3, "flow": -1.0})
    acceptance: dict[str, float] = field(default_factory=dict)  # in the stage before
    thoroughness: float = 1.0
    most_pairs: int = MOST_PAIRS
    detail: int = 1  # of the mixture, against the usual

    @classmethod
    def first(cls, particles_per_unknown: float, thoroughness: float) -> "Recipe":
        """A large population has more distinct particles to spare, and so needs less mixing."""
        most = MOST_PAIRS * math.sqrt(10 / particles_per_unknown)
        return cls(thoroughness=thoroughness, most_pairs=int(np.clip(most, 2 * FEWEST_PAIRS, MOST_PAIRS)))

    @property
    def moves(self) -> tuple[str, ...]:
        places = [((n + 0.5) / self.pairs, name) for n in range(self.pairs) for name in ("glide", "jump")]
        return tuple(
            name for _, name in sorted([*places, *((n / self.flows, "flow") for n in range(self.flows))])
        )

    def cost(self, gradient_cost: float) -> float:
        """In likelihoods for each particle."""
        return 2 * self.pairs + (self.flows and self.flows * self.flow_cost(gradient_cost))

    def flow_cost(self, gradient_cost: float) -> float:
        return 1 + gradient_cost * (1 + 0.75 * leap_count(math.exp(self.log_scales["flow"])))

    def improved(
        self, acceptance: dict[str, float], progress: dict[str, np.ndarray], gradient_cost: float
    ) -> "Recipe":
        """`gradient_cost` is infinite where the likelihood has noise."""
        log_scales = dict(self.log_scales)
        for name in log_scales.keys() & acceptance.keys():
            log_scales[name] = min(log_scales[name] + 1.5 * (acceptance[name] - MOVES[name].acceptance), 0.0)
        wanted, by_pair = WANTED_PROGRESS * self.thoroughness, progress["glide"] + progress["jump"]
        pairs, flow_cost = wanted / max(by_pair.min(), 1e-6), self.flow_cost(gradient_cost)
        # A trial, where the mixture fits badly and it would add less than half to the cost.
        flows = float(
            pairs > flow_cost and log_scales["glide"] < math.log(SHORT_GLIDE) and len(by_pair) > FLOWS_FROM
        )
        if "flow" in progress:
            instead = wanted / max((progress["flow"] + FEWEST_PAIRS * by_pair).min(), 1e-6)
            if instead * (flow_cost + 2 * FEWEST_PAIRS) < 2 * pairs:
                flows, pairs = instead, FEWEST_PAIRS * instead
        return replace(
            self,
            pairs=int(np.clip(round(pairs), FEWEST_PAIRS, self.most_pairs * self.thoroughness)),
            flows=min(math.ceil(flows), int(MOST_FLOWS * self.thoroughness)),
            log_scales=log_scales,
            acceptance=acceptance,
            detail=min(2 * self.detail, MOST_DETAIL) if acceptance["jump"] < POOR_JUMPS else self.detail,
        )
