"""A chain's whole state as one plain value, and the record that is kept of each draw."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.samplers.walkers import walker_type


@dataclass
class Chain:
    """All that is needed to resume one Markov chain exactly.

    Chains that share a batch move as a group. Its first chain holds the stream, the scales and the counts.
    """

    number: int
    random: np.random.Generator
    walkers: Array  # a Metropolis chain has one; at iteration zero they are only suggestions
    iteration: int = 0
    log_scales: dict[str, float] = field(default_factory=dict)  # of each move's step size
    walks: int = 0  # moves tuned on since the mixture last changed; the index of the Robbins–Monro gain
    evaluations: int = 0
    failures: dict[str, int] = field(default_factory=dict)

    def to_tree(self) -> dict[str, Any]:
        """The state as JSON values, with the generator's own state. The keys are the fields' names."""
        walkers = [{name: one[name].tolist() for name in one.dtype.names} for one in self.walkers]
        return {**vars(self), "random": self.random.bit_generator.state, "walkers": walkers}

    @classmethod
    def from_tree(cls, tree: dict[str, Any], dimension: int, stretches: int) -> "Chain":
        """The inverse of `to_tree`. `dimension` and `stretches` give the walkers' dtype."""
        random = np.random.Generator(np.random.PCG64(0))
        random.bit_generator.state = tree["random"]
        kind = walker_type(dimension, stretches)
        walkers = np.array([tuple(one[name] for name in kind.names or ()) for one in tree["walkers"]], kind)
        return cls(**{**tree, "random": random, "walkers": walkers})


@functools.cache
def draw_type(dimension: int) -> np.dtype[Any]:
    """The structured dtype of a draw, which is what is kept of one iteration.

    "accepted" says that the chain moved, and "jumped" that the last move tried was an independence move.
    """
    floats = [("position", "<f8", (dimension,)), ("log_prior", "<f8"), ("log_likelihood", "<f8")]
    return np.dtype([*floats, ("accepted", "?"), ("jumped", "?")])


def as_draws(walkers: Array, accepted: Array | bool, jumped: Array | bool) -> Array:
    """Walkers as draws, with their two flags."""
    draws = np.empty(walkers.shape, draw_type(walkers["position"].shape[-1]))
    for name in ("position", "log_prior", "log_likelihood"):
        draws[name] = walkers[name]
    draws["accepted"], draws["jumped"] = accepted, jumped
    return draws
