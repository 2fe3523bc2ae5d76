"""The exact likelihood of a model without noise: the density of the measurements along its one trajectory."""

from bayesid.likelihood.filters.pf import ParticleFilter


class Trajectory(ParticleFilter):
    """The "filter" of a model without noise, which follows its one trajectory and draws nothing.

    It borrows the particle filter's compiled loop, with the trajectory as the one member.
    """

    kind, title = "trajectory", "exact likelihood of a model without noise"
    is_noisy = False
