"""What all chains share, and how the warm-up improves it.

The chains meet at a few fixed iterations and pool what they have seen. The meetings do not depend
on the ranks or the clock, so neither do the draws. After the last one nothing adapts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.samplers.chain import Chain
from bayesid.samplers.mixture import Mixture

MEETINGS = (0.15, 0.4, 0.75, 1.0)  # as shares of the warm-up
SHORTEST_WINDOW = 10
FIRST_JUMP_SHARE = 0.5
MOST_JUMPS = 0.85  # the random walk stays, for the places that the mixture fits badly
USELESS_JUMPS, BEST_JUMPS = 0.01, 0.75  # acceptance


@dataclass(frozen=True)
class Tuning:
    shape: Mixture
    kind: str = "metropolis"
    proposal: str = "gaussian"
    acceptance: float = 0.25  # that the random walk is tuned to
    jump_share: float = 0.0
    screening: bool = False
    stretches: int = 1  # of the record, each with its own seed; a proposal renews one of them

    @property
    def accelerations(self) -> list[str]:
        used = {"jumps": self.jump_share > 0, "screening": self.screening, "correlation": self.stretches > 1}
        return [name for name, on in used.items() if on]

    def to_tree(self) -> dict[str, Any]:
        return {**vars(self), "shape": self.shape.to_tree()}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Tuning":
        return cls(**{**tree, "shape": Mixture(**tree["shape"])})


def meetings(warmup: int) -> list[int]:
    return [round(share * warmup) for share in MEETINGS if share * warmup >= SHORTEST_WINDOW]


def pool(tuning: Tuning, chains: Sequence[Chain], history: Array, last: bool) -> Tuning:
    """Learn from `history`, chains × iterations so far, and give every chain the same step size."""
    log_scale = float(np.mean([chain.log_scale for chain in chains]))
    recent = history[:, history.shape[1] // 3 :].ravel()
    accepted, jumped = recent["accepted"], recent["jumped"]
    rate = float(accepted[jumped].mean()) if jumped.any() else 0.0
    if tuning.kind == "metropolis" and tuning.proposal == "gaussian":
        old, d = tuning.shape, tuning.shape.dimension
        independent = (accepted & jumped).sum() / 2 + (accepted & ~jumped).sum() / d
        trust = 1 / max(1 - rate / BEST_JUMPS, 0.2) ** 2  # a few draws would only spoil a shape that works
        shape = old.refit(recent["position"], np.full(len(recent), independent / len(recent)), trust)
        log_scale += float(old.log_widths[old.heaviest] - shape.log_widths[shape.heaviest])
        tuning = replace(tuning, shape=shape)
    if jumped.any():
        # An accepted jump is an independent draw; the random walk needs about 3 d steps for one.
        walk_rate = 1 / (3 * tuning.shape.dimension)
        share = min(max(rate / (rate + walk_rate), 0.1), MOST_JUMPS) if last else FIRST_JUMP_SHARE
        tuning = replace(tuning, jump_share=0.0 if last and rate < USELESS_JUMPS else share)
    for chain in chains:
        chain.log_scale, chain.walks = log_scale, 0
    return tuning
