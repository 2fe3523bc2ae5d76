"""The thresholds by which each record's own unknowns are integrated out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpecimenPolicy:
    """How hard the peaks of each integrand are sought, and when its quadrature has converged.

    An sd is that of the Gaussian fitted to the peak. A higher quadrature level (`Spec.quadrature`) tightens several.
    """

    # The sketches
    # Particles for each record: at least the first, and the second for each unknown.
    # Each quadrature level adds a sketch with twice as many.
    fewest_particles: int = 96
    particles_per_unknown: int = 24
    # Tempering stages for each new stretch of rows.
    most_stages: int = 40
    # Gaussians in one record's sketch.
    most_components: int = 4

    # The peaks
    # Further starts, scattered over the prior, for each dimension and each quadrature level.
    scattered_starts: int = 12
    # Peaks that are sought in one integral.
    most_peaks: int = 4
    # Newton's moves towards one peak, and the trust radius of the first, in sds.
    most_moves: int = 14
    first_radius: float = 30.0
    # The ascent has converged if a move promises less than this gain in log density...
    converged_gain: float = 0.2
    # ...and the log of each curvature, in the present sds, is within this of zero: a factor of about two.
    converged_curvature: float = 0.7
    # A peak or a start is dropped if its log mass is this far below the best peak's.
    negligible: float = 9.0
    # A point within so many sds of a peak belongs to it.
    apart: float = 3.0
    # A start is still worth an ascent if its log density is this far above what each peak so far gives there.
    unexplained: float = 3.0

    # The quadrature
    # Rules that are tried in turn, from the one of the quadrature level.
    most_rules: int = 4
    # The change of a log integral at which a rule is accepted: the first against Laplace's approximation, and a
    # later one against the rule before. Each quadrature level divides them by three.
    laplace_tolerance: float = 0.03
    rule_tolerance: float = 0.01

    # The draws of a record's own unknowns
    # Candidates of importance resampling, for each dimension.
    candidates: int = 16
    # They are four times as many if over this share of the integrals needed a third rule, and so are not Gaussian.
    hard_share: float = 0.02

    # The integrals, and the points, that are evaluated in one go. These bound the memory.
    most_integrals: int = 4096
    most_points: int = 200_000


SPECIMENS = SpecimenPolicy()
