"""Problems of first passage, each with an independent answer by a closed form or a fine grid."""

import functools

import numpy as np
from scipy import linalg, stats

import bayesid

QUICK = {"sampler": {"chains": 4, "draws": 1000, "warmup": 200}}
TIMES = np.arange(1.0, 41.0)


def fitted(model, parameters, values, times=TIMES):
    study = {"model": {"start": 0.0, **model}, "parameters": parameters, "data": {"time": "t"}, **QUICK}
    return bayesid.run(bayesid.Study(study, data={"t": times, "y": values}))


def relaxing(sigma, level, until, start=0.0):
    """The probability that dx = −x dt + sigma dW reaches a level."""
    return diffusing(np.negative, sigma, (-4 * sigma, level), until, start)


def diffusing(drift, sigma, ends, until, start, cells=1500):
    """The probability of reaching the upper end, by the backward equation on a grid. The lower end is a wall."""
    x, h = np.linspace(*ends, cells + 1, retstep=True)
    x, diffusion = x[:-1], sigma**2 / 2 / h**2
    up, down = (diffusion * np.exp(side * drift(x + side / 2) / sigma**2) for side in (h, -h))
    down[0] = 0.0
    bands = np.array([np.append(0, -up[:-1]), up + down, np.append(-down[1:], 0)])
    answers = []
    for steps in (200, 400):  # implicit Euler steps, extrapolated
        passed, matrix = np.zeros(cells), bands * until / steps + [[0], [1], [0]]
        for _ in range(steps):
            passed[-1] += up[-1] * until / steps
            passed = linalg.solve_banded((1, 1), matrix, passed)
        answers.append(np.interp(start, x, passed))
    return 2 * answers[1] - answers[0]


@functools.cache
def relaxation():
    """A run on that process, with sigma unknown, and a quadrature of its exact posterior."""
    random, kept, x = np.random.default_rng(1), np.exp(-1.0), [0.0]
    for _ in TIMES:
        x.append(kept * x[-1] + np.sqrt((1 - kept**2) / 2) * random.standard_normal())
    model = {"drift": {"x": "-x"}, "diffusion": {"x": "sigma"}, "initial": {"x": 0.0}}
    result = fitted(model | {"observe": {"y": "normal(x, 1e-4)"}}, {"sigma": "lognormal(0, 1)"}, x[1:])
    sigmas, kicks = np.exp(np.linspace(-0.7, 0.9, 33)), np.array(x[1:]) - kept * np.array(x[:-1])
    logs = [
        stats.norm.logpdf(kicks, 0, s * np.sqrt((1 - kept**2) / 2)).sum() - np.log(s) ** 2 / 2 for s in sigmas
    ]
    weights = np.exp(logs - np.max(logs))
    return result, sigmas, weights / weights.sum(), x[-1]


def relaxation_answer(level, until, start=0.0):
    _, sigmas, weights, _ = relaxation()
    return weights @ [relaxing(sigma, level, until, start) for sigma in sigmas]


@functools.cache
def ramp():
    """A run on x = rate × t without process noise, and with an unknown sd: the rate follows Student's t."""
    values = 0.5 * TIMES + np.random.default_rng(2).standard_normal(len(TIMES))
    model = {"drift": {"x": "rate"}, "initial": {"x": 0.0}, "observe": {"y": "normal(x, sd)"}}
    result = fitted(model, {"rate": "uniform(0, 1)", "sd": "loguniform(0.01, 100)"}, values)
    rate, freedom = TIMES @ values / (TIMES @ TIMES), len(TIMES) - 1
    scale = np.sqrt(((values - rate * TIMES) ** 2).sum() / freedom / (TIMES @ TIMES))
    return result, stats.t(freedom, rate, scale)


@functools.cache
def oscillator():
    """A run on u″ + u′ + 4u = f, which leaves nothing in doubt."""
    model = {
        "drift": {"u": "v", "v": "f - v - k*u"},
        "inputs": {"f": 0.0},
        "initial": {"u": 0.0, "v": 0.0},
        "observe": {"y": "normal(u, 1)"},
    }
    return fitted(model, {"k": "normal(4, 1e-6)"}, np.zeros(len(TIMES)))


def rice(level, until, start=None):
    """The oscillator's P(u > level) under coloured(1, 0.5), by Rice's rate of crossings, which suits high levels.

    It is stationary, or else starts still at u = `start`.
    """
    drift = np.array([[0, 1, 0], [-4, -1, 1], [0, 0, -2]])
    steady = linalg.solve_continuous_lyapunov(drift, -np.diag([0, 0, 4]))
    mean, covariance = (
        (np.zeros(3), steady) if start is None else (np.array([start, 0, 0]), np.diag([0, 0, 1]))
    )
    total, h = stats.norm.sf(level / steady[0, 0] ** 0.5) * (start is None), 0.01
    step = linalg.expm(drift * h)
    for _ in range(round(until / h)):
        mean, covariance = step @ mean, steady + step @ (covariance - steady) @ step.T
        gain = covariance[0, 1] / covariance[0, 0]
        speed, sd = mean[1] + gain * (level - mean[0]), np.sqrt(covariance[1, 1] - gain * covariance[0, 1])
        upwards = sd * stats.norm.pdf(speed / sd) + speed * stats.norm.cdf(speed / sd)
        total += h * upwards * stats.norm.pdf(level, mean[0], covariance[0, 0] ** 0.5)
    return total


@functools.cache
def autoregression():
    """A run on the map x ← x / 2 + normal(0, 1), which leaves nothing in doubt."""
    model = {
        "dt": 1.0,
        "next": {"x": "normal(a*x, 1)"},
        "initial": {"x": 0.0},
        "observe": {"y": "normal(x, 1)"},
    }
    return fitted(model, {"a": "normal(0.5, 1e-6)"}, np.zeros(len(TIMES)))


def autoregression_answer(level, steps):
    edges = np.linspace(-8, level, 2001)
    x = (edges[1:] + edges[:-1]) / 2
    moves, mass, passed = (
        np.diff(stats.norm.cdf(edges, x[:, None] / 2)),
        np.diff(stats.norm.cdf(edges)),
        stats.norm.sf(level),
    )
    for _ in range(steps - 1):
        passed, mass = passed + mass @ stats.norm.sf(level - x / 2), mass @ moves
    return passed
