"""Log-weights at many draws from those at a few, where they lie on a quadratic and have next to no noise."""

import numpy as np

from bayesid.core.arrays import Array

FEWEST_POINTS, POINTS_PER_TERM = 256, 5
CLOSE = 0.1  # the RMS error in predicting each point from the others; it bounds any shift, in sds
REACH = 2.0  # beyond the log-weights that were seen, where the quadratic is cut off


def points_for_a_surface(dimension: int) -> int:
    return max(FEWEST_POINTS, POINTS_PER_TERM * (dimension + 1) * (dimension + 2) // 2)


@np.errstate(divide="ignore", invalid="ignore")  # a point that alone decides a term cannot be predicted
def smooth_surface(positions: Array, log_weights: Array, everywhere: Array) -> Array | None:
    """The fitted values at `everywhere`, if the fit is close. Positions have the unknowns on their last axis."""
    points, values = positions.reshape(-1, positions.shape[-1]), log_weights.ravel()
    if not np.isfinite(values).all():
        return None
    centre, scale = points.mean(axis=0), points.std(axis=0) + 1e-300
    first, second = np.triu_indices(1 + len(centre))

    def terms(places: Array) -> Array:
        standard = np.insert((places - centre) / scale, 0, 1.0, axis=-1)
        return standard[..., first] * standard[..., second]

    design = terms(points)
    inverse = np.linalg.pinv(design)
    coefficients, leverages = inverse @ values, np.einsum("pt,tp->p", design, inverse)
    errors = (values - design @ coefficients) / (1 - leverages)
    if not np.sqrt(np.mean(errors**2)) < CLOSE:
        return None
    fitted = np.array([terms(chain) @ coefficients for chain in everywhere])
    return fitted.clip(values.min() - REACH, values.max() + REACH)
