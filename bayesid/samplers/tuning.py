"""The sampler's settings that all chains share, and their adaptation during the warm-up.

The chains meet at a few fixed iterations and pool what they have seen. The meetings do not depend on the ranks or the
clock, so neither do the draws. After the last one nothing adapts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.stored import from_stored_names, to_stored_names
from bayesid.samplers.chain import Chain
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.proposals import MOVES, SHORT_PCN, Move
from bayesid.samplers.spike_slab import mixture_from_tree

_STORED_NAMES = {
    "independence_share": "jump_share",
    "extra_moves": "jumps",
    "later_extra_moves": "later_jumps",
    "ridge_coordinates": "straight",
    "mixture": "shape",
    "ess": "worth",
    "hmc_from": "flows_from",
}


@dataclass(frozen=True)
class WarmUpPolicy:
    """The thresholds by which the warm-up adapts a `Tuning`."""

    # When the chains pool their draws, as shares of the warm-up. The first is early, to mend a poor start soon.
    poolings: tuple[float, ...] = (0.15, 0.4, 0.75, 1.0)
    # A pooling before this iteration is left out, since so few draws would teach nothing.
    shortest_window: int = 10
    # The share of independence moves until the last pooling. It is even, so that both kinds of move are measured.
    first_independence_share: float = 0.5
    # Above this share, nearly every round is an independence move, and it is cheaper to batch several with a move.
    high_independence_share: float = 0.75
    # The least share of independence moves that are not useless, so that a chain can still cross the posterior.
    least_independence_share: float = 0.1
    # The largest share of independence moves. The random walk stays, for the places that the mixture fits badly.
    most_independence_share: float = 0.85
    # Independence moves that are accepted less often than this waste likelihoods.
    # They end, unless there are modes to cross between.
    useless_independence_acceptance: float = 0.01
    # About the best that they attain. The nearer they are to it, the less a refit may move the mixture.
    best_independence_acceptance: float = 0.75
    # In draws. Beyond this, the draws would be too few for their ESS, so more moves go into each.
    longest_autocorrelation: float = 3.5
    # It is longer with HMC, since those moves are expensive, and the longest of many estimates errs upwards.
    longest_autocorrelation_with_hmc: float = 5.0
    # Thinning is halved if the autocorrelation is this many times below its limit. Over two, so it stays halved.
    thinning_slack: float = 2.5
    # How many times its guessed cost HMC may take: the most leapfrog steps, over those of an untuned trajectory.
    most_hmc_overrun: int = 7


WARM_UP = WarmUpPolicy()


@dataclass(frozen=True)
class Tuning:
    """The transition kernel that all chains share: its proposal mixture, its moves and its thinning.

    A *round* is one move with its extra independence moves, all in one batch of likelihoods.
    Checkpoints store the fields by name, but for `_STORED_NAMES`.
    """

    mixture: Mixture
    kind: str = "metropolis"  # a key of `advance.KINDS`
    moves: tuple[str, ...] = (Move.RANDOM_WALK,)  # one is chosen for each round; a population makes them all
    attainable: float = 1.0  # the highest acceptance rate, since the likelihood's noise alone rejects some
    independence_share: float = 0.0  # of the rounds, which have an independence move in place of their move
    extra_moves: int = 0  # extra independence moves in each round, one less than a power of two
    later_extra_moves: int = 0  # extra ones that take the place of `independence_share`, if that ends high
    thin: int = 1  # moves for each draw, a power of two
    least_thin: int = 1
    most_thin: int = 1
    hmc_from: int = 0  # the `thin` at which a gradient move would cost no more than the others; 0 for never
    group: int = 1  # chains in a batch
    screening: bool = False  # delayed acceptance, with the surrogate as its first stage
    stretches: int = 1  # of the record, each with its own seed; a proposal renews one of them
    ess: float = 0.0  # that the mixture was fitted with, which is its weight against the chains' draws
    ridge_coordinates: dict[str, Any] | None = None  # in which the posterior's ridges are straight

    @property
    def accelerations(self) -> list[str]:
        """Those that are in use, by the names that `sampler.accelerations` has for them."""
        used = {
            "jumps": self.independence_share > 0 or self.extra_moves > 0 or Move.INDEPENDENCE in self.moves,
            "screening": self.screening,
            "correlation": self.stretches > 1,
            "local": Move.PCN in self.moves,
            "gradient": Move.HMC in self.moves,
        }
        return [name for name, on in used.items() if on]

    def with_hmc(self) -> "Tuning":
        """This tuning with HMC in most rounds, in place of most of the independence moves, and a round to a draw."""
        extra_moves, moves = min(self.extra_moves, 1), (*self.moves, *[Move.HMC] * 2 * len(self.moves))
        most_rounds = max(self.most_thin // self.hmc_from, 2) if self.hmc_from else 1
        thin = 1 + extra_moves
        return replace(
            self,
            moves=moves,
            extra_moves=extra_moves,
            thin=thin,
            least_thin=thin,
            most_thin=thin * most_rounds,
            hmc_from=0,
        )

    def wanted_acceptance(self, move: str) -> float:
        """The acceptance rate that a move's step size is tuned to. It is lower where the likelihood is noisy."""
        return MOVES[move].acceptance * min(1.6 * self.attainable, 1.0)

    def to_tree(self) -> dict[str, Any]:
        return to_stored_names({**vars(self), "mixture": self.mixture.to_tree()}, _STORED_NAMES)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Tuning":
        tree = from_stored_names(tree, _STORED_NAMES)
        return cls(**{**tree, "mixture": mixture_from_tree(tree["mixture"]), "moves": tuple(tree["moves"])})


def poolings(warmup: int) -> list[int]:
    """The iterations at which the chains pool their draws, in a warm-up of this length."""
    return [round(share * warmup) for share in WARM_UP.poolings if share * warmup >= WARM_UP.shortest_window]


def pool(tuning: Tuning, chains: Sequence[Chain], history: Array, since: int, last: bool) -> Tuning:
    """Adapt the tuning to the chains' pooled draws, and give all chains the mean of their log step sizes.

    It refits the mixture, sets the thinning by the autocorrelation time, may bring in HMC, and sets the share of
    independence moves. Only Metropolis chains adapt.

    Args:
        history: The draws so far, as chains × iterations.
        since: The iteration of the meeting before this one.
        last: Whether the warm-up ends here.
    """
    if tuning.kind != "metropolis":
        return tuning
    leads, recent = chains[:: tuning.group], history[:, history.shape[1] * 2 // 5 :]
    log_scales = {
        name: float(np.mean([lead.log_scales.get(name, 0.0) for lead in leads]))
        for name in leads[0].log_scales
    }
    autocorrelation = _autocorrelation_time(history[:, max(since, history.shape[1] // 3) :])
    draws = recent.ravel()
    rate = float(draws["accepted"][draws["jumped"]].mean()) if draws["jumped"].any() else 0.0
    if Move.UNIFORM_WALK not in tuning.moves:
        # A few draws would only spoil a mixture that works.
        trust = 1 / max(1 - rate / WARM_UP.best_independence_acceptance, 0.2) ** 2
        inertia = tuning.ess + trust * (2 * tuning.mixture.dimension + 2)
        mixture = tuning.mixture.refit(draws["position"], np.full(len(draws), 0.5 / autocorrelation), inertia)
        tuning = replace(tuning, mixture=mixture)
    longest = (
        WARM_UP.longest_autocorrelation_with_hmc
        if Move.HMC in tuning.moves
        else WARM_UP.longest_autocorrelation
    )
    if autocorrelation > longest:
        thin = tuning.thin * 2 ** math.ceil(
            math.log2(min(autocorrelation / longest, 2 if Move.HMC in tuning.moves else 4))
        )
        tuning = replace(tuning, thin=min(thin, tuning.most_thin))
        if not last and _wants_hmc(tuning, thin, log_scales):  # they need a window to be tuned in
            tuning = tuning.with_hmc()
    elif autocorrelation < longest / WARM_UP.thinning_slack:
        tuning = replace(tuning, thin=max(tuning.thin // 2, tuning.least_thin))
    if tuning.independence_share and draws["jumped"].any():
        # An accepted independence move is an independent draw; the random walk needs about 3 d steps for one.
        walk_rate = 1 / (3 * tuning.mixture.dimension)
        share = (
            min(
                max(rate / (rate + walk_rate), WARM_UP.least_independence_share),
                WARM_UP.most_independence_share,
            )
            if last
            else WARM_UP.first_independence_share
        )
        useless = last and rate < WARM_UP.useless_independence_acceptance and len(tuning.mixture.weights) == 1
        tuning = replace(tuning, independence_share=0.0 if useless else share)
        if share > WARM_UP.high_independence_share and tuning.later_extra_moves:
            tuning = replace(tuning, independence_share=0.0, extra_moves=tuning.later_extra_moves)
    for chain in chains:
        chain.log_scales = dict(log_scales)
        if Move.UNIFORM_WALK not in tuning.moves:  # a new mixture needs large corrections again
            chain.walks = 0
    return tuning


def _wants_hmc(tuning: Tuning, thin: int, log_scales: dict[str, float]) -> bool:
    """Whether to bring in HMC, now that the other moves would need to be thinned by `thin`.

    Its cost is a guess until it is tuned. Where a bad guess would be expensive, other moves go first.
    """
    are_cheap = WARM_UP.most_hmc_overrun * tuning.hmc_from <= tuning.most_thin
    fits_badly = log_scales.get(Move.PCN, 0.0) < math.log(SHORT_PCN)
    return 0 < tuning.hmc_from <= thin and (are_cheap or fits_badly or thin > 2 * tuning.most_thin)


def _autocorrelation_time(draws: Array) -> float:
    """The longest integrated autocorrelation time of any coordinate or its size. It grows if chains lie apart."""
    series = draws["position"] - draws["position"].mean(axis=(0, 1))
    series = np.concatenate([series, np.abs(series) - np.abs(series).mean(axis=(0, 1))], axis=2)
    variances = (series**2).mean(axis=(0, 1)) + 1e-300
    times, alive = np.ones(len(variances)), np.ones(len(variances), bool)
    for lag in range(1, min(series.shape[1] // 2, 50)):
        correlations = (series[:, lag:] * series[:, :-lag]).mean(axis=(0, 1)) / variances
        alive &= correlations > 0.05
        times += 2 * correlations * alive
    return float(times.max())
