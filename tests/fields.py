"""Models of many states, with records and answers that are made without bayesid."""

import numpy as np
from scipy import linalg, stats

import bayesid
from bayesid.integrate.stencils.paths import StencilPaths
from bayesid.integrate.time_grids import time_grids

LORENZ = "(x[i+1] - x[i-2]) * x[i-1] - d * x[i] + F"
LORENZ_TRUTH = {"F": 8.0, "d": 1.0}
HEAT_TRUTH = {"kappa": 20.0, "loss": 0.3}


def lorenz_rates(x, F=8.0, d=1.0):
    return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - d * x + F


def lorenz_in_code(t, x, p):
    return lorenz_rates(x, p.F, p.d)


def rk4(rates, x, h):
    a = rates(x)
    b = rates(x + h / 2 * a)
    c = rates(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c))


def columns(time, values, cells):
    return {"t": time, **{f"y{cell + 1}": own for cell, own in zip(cells, values.T, strict=True)}}


def lorenz_record(size, rows, seed, noise=0.5, forcing=8.0, steps=10, start=None):
    """The true states, and a table with each of them measured every 0.05 with unit noise."""
    random, h = np.random.default_rng(seed), 0.05 / steps
    x, states = random.normal(2, 3, size) if start is None else start, []
    for _ in range(rows):
        for _ in range(steps):
            before, after = noise * np.sqrt(h / 2) * random.standard_normal((2, size))
            x = rk4(lambda x: lorenz_rates(x, forcing), x + before, h) + after
        states.append(x)
    states = np.array(states)
    return states, columns(
        0.05 * np.arange(1, rows + 1), states + random.standard_normal(states.shape), range(size)
    )


def lorenz(size, data, changes=None):
    model = {
        "start": 0.0,
        "indices": {"i": {"size": size, "ring": True}},
        "drift": {"x[i]": LORENZ},
        "diffusion": {"x[i]": 0.5},
        "initial": {"x[i]": "normal(2, 3)"},
        "observe": {"y[i]": "normal(x[i], 1)"},
    }
    tree = {
        "model": model,
        "parameters": {"F": "normal(7, 2)", "d": "lognormal(0, 0.3)"},
        "data": {"time": "t"},
    }
    return bayesid.Study(tree, data=data, set={"run.workers": 1, **(changes or {})})


def followed(study, values, stepping, members=1):
    """States × rows × members, as bayesid steps them."""
    parameters = study.parameters.vector_at(values)
    (grid,) = time_grids(study.model, stepping, study.records, parameters[None])
    paths = StencilPaths(grid.model, members)
    paths.start(parameters, np.array([7], np.uint64), 1)
    return paths.follow(grid.discretise(parameters), 0, len(grid.steps))


def sakov_and_oke(rows, members, seed=1):
    """The twin experiment of Sakov and Oke (2008): 40 states without process noise. Gives the truth and the study."""
    states, data = lorenz_record(40, rows, seed, noise=0.0, steps=1, start=np.eye(40)[0])
    changes = {
        "parameters": LORENZ_TRUTH,
        "model.diffusion": {},
        "model.initial": {"x[i]": "normal(0, sqrt(0.001))", "x[1]": "normal(1, sqrt(0.001))"},
        "model.dt": 0.05,
        "model.scheme": "rk4",
        "filter.members": members,
    }
    return states, lorenz(40, data, changes)


def analysis_rmse(means, states, burn_in=400):
    return np.sqrt(np.mean((means - states) ** 2, axis=1))[burn_in:].mean()


class Rod:
    """Heat in a rod under random heating. One end is insulated and has a heater, and the other is held at zero."""

    GAP, NOISE = 0.5, 0.1

    def __init__(self, size=50, rows=40, every=5, seed=1):
        self.size, self.cells, self.time = size, np.arange(0, size, every), self.GAP * np.arange(1, rows + 1)
        random, (transition, noise, x) = np.random.default_rng(seed), self.matrices(**HEAT_TRUTH)
        x[: size - 1], states = random.standard_normal(size - 1), []
        for _ in range(rows):
            x = transition @ x + random.multivariate_normal(0 * x, noise, method="eigh")
            states.append(x[self.cells])
        self.measured = np.array(states) + self.NOISE * random.standard_normal((rows, len(self.cells)))

    def matrices(self, kappa, loss):
        """Over a gap, and the start. Two further states are the sine and the cosine of the time."""
        n = self.size
        rates = np.zeros((n + 2, n + 2))
        rates[:n, :n] = kappa * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) - loss * np.eye(n)
        rates[0, 0], rates[0, n], rates[n - 1] = -kappa - loss, 5.0, 0.0
        rates[n, n + 1], rates[n + 1, n] = 1.0, -1.0
        transition, noise = linalg.expm(self.GAP * rates), np.zeros_like(rates)
        values, axes = np.linalg.eigh(rates[: n - 1, : n - 1])
        noise[: n - 1, : n - 1] = axes * np.expm1(2 * values * self.GAP) / (2 * values) @ axes.T
        return transition, noise, np.eye(n + 2)[-1]

    def filtered(self, kappa, loss):
        """The log-likelihood, and the last mean and sd, by the textbook Kalman filter."""
        transition, noise, mean = self.matrices(kappa, loss)
        covariance, total = np.diag(np.arange(len(mean)) < self.size - 1).astype(float), 0.0
        for row in self.measured:
            mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
            seen, values = self.cells[~np.isnan(row)], row[~np.isnan(row)]
            spread = covariance[np.ix_(seen, seen)] + self.NOISE**2 * np.eye(len(seen))
            total += stats.multivariate_normal.logpdf(values, mean[seen], spread)
            gain = np.linalg.solve(spread, covariance[seen]).T
            mean, covariance = mean + gain @ (values - mean[seen]), covariance - gain @ covariance[seen]
        return total, mean[: self.size], np.sqrt(np.abs(covariance.diagonal()[: self.size]))

    def study(self, changes=None):
        last = f"T[{self.size}]"
        model = {
            "start": 0.0,
            "indices": {"i": self.size},
            "drift": {
                "T[i]": "kappa * (T[i-1] - 2*T[i] + T[i+1]) - loss * T[i]",
                "T[1]": "kappa * (T[2] - T[1]) - loss * T[1] + 5 * sin(t)",
                last: 0.0,
            },
            "diffusion": {"T[i]": 1.0, last: 0.0},
            "initial": {"T[i]": "normal(0, 1)", last: 0.0},
            "observe": {"y[i]": f"normal(T[i], {self.NOISE})"},
        }
        parameters = {"kappa": "lognormal(3, 0.5)", "loss": "lognormal(-1.5, 0.7)"}
        tree = {"model": model, "parameters": parameters, "data": {"time": "t"}}
        data = columns(self.time, self.measured, self.cells)
        return bayesid.Study(tree, data=data, set={"run.workers": 1, **(changes or {})})
