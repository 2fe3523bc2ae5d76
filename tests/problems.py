"""Posteriors that are hard to find or to cover, each with its answer by quadrature over a closed form."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special, stats

import bayesid

LEVELS = [0.02, 0.25, 0.5, 0.75, 0.98]


class Problem(NamedTuple):
    study: dict
    data: dict
    quantiles: dict
    log_evidence: float

    def study_with(self, changes=None):
        records = len(self.study["data"]) if isinstance(self.study["data"], list) else 1
        return bayesid.Study(self.study, data=[self.data] * records, set=changes)

    def worst_shift(self, result):
        return max(shift(result.draws[name], known) for name, known in self.quantiles.items())


def shift(draws, quantiles):
    """The largest gap, in normal scores, between where a known quantile falls among the draws and where it should."""
    shares = np.clip([np.mean(draws < value) for value in quantiles], 1e-4, 1 - 1e-4)
    return np.abs(stats.norm.ppf(shares) - stats.norm.ppf(LEVELS)).max()


def _problem(model, parameters, data, grids, log_mass, tables=None):
    """`log_mass` is prior × likelihood × volume, for the cells at `grids`."""
    weights, quantiles = np.exp(log_mass - log_mass.max()).ravel(), {}
    for name, grid in grids.items():
        values, cells = np.unique(np.broadcast_to(grid, log_mass.shape), return_inverse=True)
        mass = np.bincount(cells.ravel(), weights) / weights.sum()
        quantiles[name] = np.interp(LEVELS, np.cumsum(mass) - mass / 2, values).tolist()
    study = {
        "model": {"scheme": "rk4", "start": 0.0, **model},
        "parameters": parameters,
        "data": tables or {"time": "t"},
    }
    return Problem(study, data, quantiles, float(special.logsumexp(log_mass)))


def _cells(low, high, count):
    width = (high - low) / count
    return low + width * (np.arange(count) + 0.5), np.log(width)


def rotor(seed, speed=4.1, dt=0.02):
    """Seen less than twice a turn, so that an alias lies where the prior is far higher."""
    random = np.random.default_rng(seed)
    t = np.cumsum(1.85 + random.uniform(-0.05, 0.05, 30)).round(2)
    x, y = np.array([np.cos(speed * t), np.sin(speed * t)]) + 0.3 * random.standard_normal((2, 30))
    w, log_width = _cells(0, 40, 200_000)
    fits = stats.norm.logpdf(x, np.cos(np.outer(w, t)), 0.3) + stats.norm.logpdf(
        y, np.sin(np.outer(w, t)), 0.3
    )
    model = {
        "dt": dt,
        "drift": {"p": "-w * q", "q": "w * p"},
        "initial": {"p": 1.0, "q": 0.0},
        "observe": {"x": "normal(p, 0.3)", "y": "normal(q, 0.3)"},
    }
    log_mass = fits.sum(axis=1) + stats.lognorm.logpdf(w, 1) + log_width
    return _problem(model, {"w": "lognormal(0, 1)"}, {"t": t, "x": x, "y": y}, {"w": w}, log_mass)


def tone(seed, tones=((7.2, 0.5),), rows=400):
    """One tone is fitted to any number, each a frequency and an amplitude. The amplitudes integrate exactly."""
    random, t = np.random.default_rng(seed), 0.1 * np.arange(1, rows + 1)
    y = sum(size * np.cos(w * t + random.uniform(0, 7)) for w, size in tones) + random.standard_normal(rows)
    w, log_width = _cells(0.5, 20, 40 * rows)
    basis = np.stack([np.cos(np.outer(w, t)), np.sin(np.outer(w, t))], axis=1)
    precision, pull = basis @ basis.swapaxes(1, 2) + np.eye(2), basis @ y
    gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1) - np.linalg.slogdet(
        precision
    )[1]
    model = {
        "dt": 0.01,
        "drift": {"u": "v", "v": "-w^2 * u"},
        "initial": {"u": "a", "v": "b * w"},
        "observe": {"y": "normal(u, 1)"},
    }
    parameters = {"w": "uniform(0.5, 20)", "a": "normal(0, 1)", "b": "normal(0, 1)"}
    log_mass = stats.norm.logpdf(y).sum() + gain / 2 + log_width - np.log(19.5)
    return _problem(model, parameters, {"t": t, "y": y}, {"w": w}, log_mass)


def swapped_rates(seed, rates=(1.25, 0.24)):
    def response(ka, ke, t):
        return 10 * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)

    t = 0.5 * np.arange(1, 25)
    y = response(*rates, t) + 0.15 * np.random.default_rng(seed).standard_normal(24)
    logs, log_width = _cells(-3, 1.5, 900)
    ka, ke = np.exp(logs)[:, None], np.exp(logs + 1e-6)
    log_mass = sum(
        stats.norm.logpdf(value, response(ka, ke, time), 0.15) for time, value in zip(t, y, strict=True)
    )
    log_mass += stats.norm.logpdf(logs)[:, None] + stats.norm.logpdf(logs, -1.2) + 2 * log_width
    model = {
        "dt": 0.05,
        "drift": {"a": "-ka * a", "b": "a - ke * b"},
        "initial": {"a": 10.0, "b": 0.0},
        "observe": {"y": "normal(b, 0.15)"},
    }
    parameters = {"ka": "lognormal(0, 1)", "ke": "lognormal(-1.2, 1)"}
    return _problem(model, parameters, {"t": t, "y": y}, {"ka": ka, "ke": ke}, log_mass)


def ridge(seed, rate=0.6, factors="ab", noise=0.05):
    """Only the product of the factors is measured. Each is uniform, so log(10 / factor) is exponential."""
    t, count = 0.125 * np.arange(1, 41), len(factors)
    y = 10 * np.exp(-rate * t) + noise * np.random.default_rng(seed).standard_normal(40)
    (logs, log_width), (own, own_width) = (
        _cells(*np.log(rate) + np.array([-1, 1]) * noise, 200),
        _cells(0, 12, 6000),
    )
    fits = stats.norm.logpdf(y, 10 * np.exp(-np.outer(np.exp(logs), t)), noise).sum(axis=1)
    others = count * np.log(10) - logs[:, None] - own
    log_mass = fits[:, None] - own + stats.gamma.logpdf(others, count - 1) + log_width + own_width
    model = {
        "dt": 2 / 10**count,  # a longer step makes a false mode
        "drift": {"x": f"-{' * '.join(factors)} * x"},
        "initial": {"x": 10.0},
        "observe": {"y": f"normal(x, {noise})"},
    }
    grids = dict.fromkeys(factors, 10 * np.exp(-own))
    return _problem(model, dict.fromkeys(factors, "uniform(0, 10)"), {"t": t, "y": y}, grids, log_mass)


@functools.cache
def specimens(seed, count=30, spread=0.35, noise=0.3):
    """Rates around one mean: a funnel. Given the mean and the spread, each specimen integrates by itself."""
    random, t = np.random.default_rng(seed), 0.5 * np.arange(1, 6)
    true = np.exp(-0.7 + spread * random.standard_normal(count))
    y = 10 * np.exp(-np.outer(true, t)) + noise * random.standard_normal((count, 5))
    (mu, mu_width), (tau, tau_width), (z, z_width) = (
        _cells(-1.3, -0.1, 300),
        _cells(0, 3 * spread + noise / 5, 200),
        _cells(-6, 6, 1500),
    )
    logs = np.linspace(-9, 8, 8001)
    fits = np.exp(stats.norm.logpdf(y[:, None], 10 * np.exp(-np.outer(np.exp(logs), t)), noise).sum(axis=2))
    log_mass = stats.norm.logpdf(mu)[:, None] + stats.halfnorm.logpdf(tau) + mu_width + tau_width
    places = np.rint((np.outer(tau, z) + 9) / 17 * 8000).astype(int).clip(0, 8000)
    masses = np.array([np.bincount(own, stats.norm.pdf(z), len(logs)) for own in places])
    for row, mean in zip(log_mass, mu, strict=True):
        shifted = np.column_stack([np.interp(mean + logs, logs, own) for own in fits])
        row += (np.log(masses @ shifted + 1e-300) + z_width).sum(axis=1)
    model = {
        "dt": 0.05,
        "drift": {"x": "-exp(mu + tau*z) * x"},
        "initial": {"x": 10.0},
        "observe": {"y": f"normal(x, {noise})"},
    }
    parameters = {
        "mu": "normal(0, 1)",
        "tau": "halfnormal(1)",
        "z": 0.0,
        **{f"z{n}": "normal(0, 1)" for n in range(count)},
    }
    tables = [{"time": "t", "rows": [5 * n, 5 * n + 5], "parameters": {"z": f"z{n}"}} for n in range(count)]
    data = {"t": np.tile(t, count), "y": y.ravel()}
    return _problem(model, parameters, data, {"mu": mu[:, None], "tau": tau}, log_mass, tables)


def two_dampings(seed, viscous=0.035, quadratic=0.0):
    """Either would explain the swing, so the posterior is an L. The swing is smooth in both, and is interpolated."""

    def swings(c1, c2):
        def slopes(time, state):
            u, v = state.reshape(2, -1)
            return np.concatenate([v, -40 * np.sin(u) - c1 * v - c2 * v * np.abs(v)])

        return integrate.solve_ivp(
            slopes, (0, t[-1]), np.repeat([0.5, 0], len(c1)), "DOP853", t, rtol=1e-9, atol=1e-10
        ).y[: len(c1)]

    t, nodes = 0.1 * np.arange(1, 151), np.linspace(0, 0.12, 13)
    y = swings(np.array([viscous]), np.array([quadratic]))[0] + 0.03 * np.random.default_rng(
        seed
    ).standard_normal(150)
    table = swings(*(part.ravel() for part in np.meshgrid(nodes, nodes, indexing="ij"))).reshape(13, 13, -1)
    logs, log_width = _cells(np.log(1e-5), np.log(0.12), 1500)
    weights = interpolate.CubicSpline(nodes, np.eye(13))(np.exp(logs))
    log_mass = sum(
        stats.norm.logpdf(value, weights @ table[..., row] @ weights.T, 0.03) for row, value in enumerate(y)
    )
    model = {
        "dt": 0.01,
        "drift": {"u": "v", "v": "-40*sin(u) - c1*v - c2*v*abs(v)"},
        "initial": {"u": 0.5, "v": 0.0},
        "observe": {"y": "normal(u, 0.03)"},
    }
    grids, log_prior = (
        {"c1": np.exp(logs)[:, None], "c2": np.exp(logs)},
        2 * (log_width - np.log(np.log(1e5))),
    )
    return _problem(
        model, dict.fromkeys(grids, "loguniform(1e-5, 1)"), {"t": t, "y": y}, grids, log_mass + log_prior
    )
