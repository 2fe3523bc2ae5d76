"""The thresholds by which a filter's implementation is chosen, and by which its iterations stop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BatchPolicy:
    """How a batch of parameter sets is evaluated: in SIMD lanes, in the columns of one call, or in turn."""

    # The most states for which a trajectory with exact steps takes a set in each lane. In a larger model the
    # columns of its matrices fill the lanes.
    largest_path_in_lanes: int = 50
    # The same for a filter that carries a covariance.
    largest_belief_in_lanes: int = 5
    # About the most numbers in the initial beliefs of one compiled call. It bounds a large batch's memory.
    most_numbers: int = 1 << 18
    # About the most steps of its packs in one call, which nothing can interrupt.
    most_steps: int = 1 << 21
    # Sets that count as costing no more than one, where a model's own code takes a set in each column.
    columns: int = 256
    # That code is first tried both ways, on so many sets and rows, since it may be written for one set alone.
    trial_sets: int = 5
    trial_rows: int = 30
    # The relative difference within which the two ways agree.
    trial_tolerance: float = 1e-9


@dataclass(frozen=True)
class DoublingPolicy:
    """When the Kalman filter of `steady.py` solves for its steady state, and when it trusts the result."""

    # With fewer states or fewer rows, it is cheaper to wait for the covariance to converge.
    fewest_states: int = 40
    fewest_rows: int = 100
    # Rows that are first filtered as usual, and so take in any vague start.
    first_rows: int = 3
    # Doublings after which the covariance is taken to have no steady state.
    most_doublings: int = 24
    # The relative change of every variance in one doubling at which the covariance has converged.
    tolerance: float = 1e-12
    # Rows that the correction for the start takes in one matrix product.
    block_rows: int = 256
    # The start is forgotten once the innovations' Jacobian in it is this small, against its first block.
    forgotten: float = 1e-9
    # The condition number of I + ΔW from which rounding might tell, so that the plain filter takes over.
    worst_condition: float = 1e7


@dataclass(frozen=True)
class TwistingPolicy:
    """When the smoother of `twisting.py` stops. Distances are squared, as for that module's `CONVERGED`."""

    # A path that takes more passes tends to converge to a wrong branch of a chaotic record.
    most_passes: int = 6
    # The distance for each row that is tolerated after the last pass: a kink keeps a good path from converging.
    tolerated: float = 0.01
    # A long record is first smoothed over a sample: its leading rows, one part in so many.
    sample_share: int = 16
    # The fewest rows in such a sample.
    smallest_sample: int = 128
    # The sample does not speak for the record if a later correction by the EKF is this many times the largest in the
    # sample's second half.
    larger_jump: float = 4.0
    # Gauss–Newton moves towards the mode of the initial state's proposal, in each pass.
    most_draw_moves: int = 20


BATCHES, DOUBLING, TWISTING = BatchPolicy(), DoublingPolicy(), TwistingPolicy()
