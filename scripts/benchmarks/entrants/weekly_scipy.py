"""The weekly counts: emcee over SciPy's `odeint`, which takes all the walkers as one system."""

import sys

import numpy as np
from scipy.integrate import odeint
from scipy.stats import nbinom

from benchmarks.entrants.ensemble import sample


def log_likelihood(points: np.ndarray, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    b, size = np.exp(points.T)

    def drift(states: np.ndarray, time: float) -> np.ndarray:
        healthy, ill = states.reshape(2, -1)
        new = b / 1e4 * healthy * ill
        return np.concatenate([-new, new - 0.2 * ill])

    path = odeint(drift, np.repeat([9990.0, 10.0], len(b)), [0, *times], rtol=1e-6)
    new = -np.diff(path[:, : len(b)], axis=0)
    return nbinom.logpmf(counts[:, None], size, size / (size + new)).sum(axis=0)


if __name__ == "__main__":
    times, counts = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1).T
    b, size = np.exp(sample(lambda points: log_likelihood(points, times, counts), (-1, 2), (0.5, 1)))
    np.savez(sys.argv[2], b=b, size=size)
