"""The thresholds by which a run is planned, each with its reason. Costs are in counted seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlanPolicy:
    """Which sampler and moves a run takes, and how many moves go into a batch and into a draw."""

    # Chains over a likelihood without noise may give way to importance sampling if they would cost more than this.
    expensive_chains: float = 20.0
    # The same limit where records have their own unknowns, since each distinct draw then costs again.
    expensive_chains_with_specimens: float = 3.0
    # The fewest draws, over all chains, of a run in which they may do so.
    many_draws: int = 8000
    # Delayed acceptance is chosen if the surrogate likelihood is this many times cheaper.
    screening_gain: float = 5
    # Correlated pseudo-marginal moves are tried if the log-likelihood's sd is above this.
    correlation_from_noise: float = 1
    # They are chosen if they leave less than this share of that sd.
    correlation_remaining_noise: float = 0.7
    # They cut a record into this many stretches, and renew the random numbers of one.
    stretches: int = 8
    # The most chains that share a batch of likelihoods, and the most moves of one chain that fill a batch.
    group: int = 8
    most_per_round: int = 32
    # Independence moves that may join another move's batch, which shares out the overhead of a cheap likelihood.
    later_extra_moves: int = 7
    # If more independence moves than this are accepted, one chain can fill the lanes with them, and so have a rank.
    good_independence_acceptance: float = 0.2
    # A draw is thinned to hold this many accepted independence moves, while it costs no more than `cheap_draw`.
    accepted_per_draw: int = 4
    cheap_draw: float = 1e-4
    # Draws of one smooth peak are not thinned if more independence moves than this are accepted.
    high_independence_acceptance: float = 0.6
    # The warm-up may thin until a draw costs this much, or as much as this many likelihoods, whichever is more.
    most_draw_cost: float = 1.5e-3
    most_draw_likelihoods: int = 8
    # The share of the posterior that an independence sampler may take longer than a draw to leave.
    sticky_share: float = 0.005


@dataclass(frozen=True)
class TermsPolicy:
    """What is spent on adapting the proposal mixture to optional terms."""

    # The rounds of moves, after each of which the mixture is fitted again.
    rounds: int = 10
    # What all rounds together may cost. It sets the number of walkers, up to `most_walkers`.
    budget: float = 8.0
    most_walkers: int = 512
    # The components that the modes share, at least one each. They are few, since each costs a matrix inverse per draw.
    most_components: int = 3
    # The most modes of the search that get a component.
    most_modes: int = 8


PLAN, TERMS = PlanPolicy(), TermsPolicy()
