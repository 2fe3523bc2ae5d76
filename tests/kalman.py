"""A forced linear oscillator and its exact answer, by textbook code that shares nothing with the package.

It has two observed columns, irregular times, and gaps in whole rows and in parts of rows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.stats import multivariate_normal

import bayesid

DT, ROWS = 0.05, 30
DRIFT = np.array([[0.0, 1.0], [-2.0, -0.4]])
DIFFUSION = np.array([[0.1, 0.0], [0.2, 0.5]])
SENSORS, NOISE = np.array([[1.0, 0.0], [0.5, 1.0]]), np.diag([0.2, 0.4]) ** 2
START_MEAN, START_COVARIANCE = np.array([1.0, 0.0]), np.diag([0.3, 0.0]) ** 2

STUDY = {
    "model": {
        "dt": DT,
        "start": 0.0,
        "drift": {"u": "v", "v": "f - c*v - k*u"},
        "diffusion": {"u": {"shared": 0.1}, "v": {"shared": 0.2, "own": "sigma"}},
        "inputs": {"f": "sin(1.3*t)"},
        "initial": {"u": "normal(1, 0.3)", "v": 0.0},
        "observe": {"a": "normal(u, noise)", "b": "normal(0.5*u + v, 0.4)"},
    },
    "parameters": {"c": 0.4, "k": 2.0, "sigma": 0.5, "noise": 0.2},
    "data": {"time": "t"},
    "run": {"workers": 1},
}


class Answer(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # rows × states
    sd: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_sd: np.ndarray


def study(changes=None, rows=ROWS):
    times, values = record()
    data = {"t": times[:rows], "a": values[:rows, 0], "b": values[:rows, 1]}
    return bayesid.Study(STUDY, data=data, set=changes)


def transition(begin, end):
    """Euler's steps over one gap, composed: x ← matrix x + push + normal(0, covariance)."""
    steps = math.ceil((end - begin) / DT)
    h = (end - begin) / steps
    matrix, push, covariance, step = np.eye(2), np.zeros(2), np.zeros((2, 2)), np.eye(2) + DRIFT * h
    for time in begin + h * np.arange(steps):
        matrix, push = step @ matrix, step @ push + [0, math.sin(1.3 * time) * h]
        covariance = step @ covariance @ step.T + DIFFUSION @ DIFFUSION.T * h
    return matrix, push, covariance


@functools.cache
def record():
    random = np.random.default_rng(0)
    times, values = np.cumsum(random.uniform(0.1, 0.6, ROWS)), np.empty((ROWS, 2))
    state = random.multivariate_normal(START_MEAN, START_COVARIANCE)
    for row, gap in enumerate(zip([0, *times], times, strict=False)):
        matrix, push, covariance = transition(*gap)
        state = random.multivariate_normal(matrix @ state + push, covariance)
        values[row] = random.multivariate_normal(SENSORS @ state, NOISE)
    values[[3, 11, 12], 0] = values[[5, 12, 20], 1] = np.nan
    return times, values


@functools.cache
def exact(rows=ROWS):
    times, values = record()
    mean, covariance, total, forecasts, filtered = START_MEAN, START_COVARIANCE, 0.0, [], []
    for begin, end, measured in zip([0, *times], times, values[:rows], strict=False):
        matrix, push, noise = transition(begin, end)
        mean, covariance = matrix @ mean + push, matrix @ covariance @ matrix.T + noise
        forecasts.append((matrix, mean, covariance))
        if (seen := ~np.isnan(measured)).any():
            sensors = SENSORS[seen]
            spread = sensors @ covariance @ sensors.T + NOISE[np.ix_(seen, seen)]
            total += multivariate_normal.logpdf(measured[seen], sensors @ mean, spread)
            gain = covariance @ sensors.T @ np.linalg.inv(spread)
            mean = mean + gain @ (measured[seen] - sensors @ mean)
            covariance = covariance - gain @ spread @ gain.T
        filtered.append((mean, covariance))
    return Answer(total, *_means_and_sds(filtered), *_means_and_sds(_smoothed(filtered, forecasts)))


def _smoothed(filtered, forecasts):
    smoothed = [filtered[-1]]
    for (mean, covariance), (matrix, ahead, spread) in zip(filtered[-2::-1], forecasts[:0:-1], strict=True):
        gain, (later, later_spread) = covariance @ matrix.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), covariance + gain @ (later_spread - spread) @ gain.T)
        )
    return smoothed


def _means_and_sds(beliefs):
    return np.array([mean for mean, _ in beliefs]), np.sqrt([spread.diagonal() for _, spread in beliefs])
