"""The KDE particle filter's sums."""

import time

import numpy as np
from scipy.stats import gaussian_kde

from bayesid.likelihood.filters.kde_pf import kernel_sums
from benchmarks.timing import one_core, race

DIMENSION, POINTS = 5, 8000


def sums() -> None:
    """a weighted density at 8000 points in five dimensions, one core"""
    random = np.random.default_rng(0)
    points = random.standard_normal((DIMENSION, DIMENSION)) @ random.standard_normal((DIMENSION, POINTS))
    weights = random.dirichlet(np.ones(POINTS))
    scipys = gaussian_kde(points, weights=weights)

    def ours() -> np.ndarray:
        root = np.linalg.cholesky(scipys.covariance)
        whitened = np.linalg.solve(root, points)
        return (
            kernel_sums(whitened, weights, whitened)
            / np.sqrt(2 * np.pi) ** DIMENSION
            / root.diagonal().prod()
        )

    with one_core():
        (slow, known), (fast, found) = race(
            {"scipy": lambda: scipys(points), "ours": ours}, clock=time.process_time
        ).values()
    print(f"bayesid {1e9 * fast / POINTS**2:.3f} ns a pair, {slow / fast:.1f} times as fast as SciPy")
    print(f"largest relative difference {np.abs(found[0] / known[0] - 1).max():.1e}")
