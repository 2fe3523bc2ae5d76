"""Solvers whose responses have closed forms, and their posteriors by importance sampling, without bayesid."""

import contextlib
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats
from support import study_file

import bayesid


@dataclass
class Problem:
    """A response, measured with white noise of unknown size. Each prior is lognormal: (median, sd of the logarithm)."""

    response: object
    time: np.ndarray
    priors: dict
    modes: list  # values near each, of which the first are the truth
    noise: float
    seed: int = 1
    data: dict = field(init=False)

    def __post_init__(self):
        self.priors = {**self.priors, "noise": (self.noise, 0.7)}
        self.modes = [np.log([*mode, self.noise]) for mode in self.modes]
        random = np.random.default_rng(self.seed)
        self.data = {
            name: x + random.normal(0, self.noise, len(x)) for name, x in self.at(self.modes[0]).items()
        }

    def at(self, logs):
        return self.response(self.time, SimpleNamespace(**dict(zip(self.priors, np.exp(logs), strict=True))))

    def log_likelihood(self, logs):
        errors = np.concatenate([self.data[name] - values for name, values in self.at(logs).items()])
        return -errors @ errors / 2 / np.exp(2 * logs[-1]) - len(errors) * (logs[-1] + np.log(2 * np.pi) / 2)

    def log_prior(self, logs):
        medians, sds = np.transpose(list(self.priors.values()))
        return (-(((logs - np.log(medians)) / sds) ** 2) / 2 - np.log(sds * np.sqrt(2 * np.pi))).sum(axis=-1)

    def study(self, function=None, **changes):
        tree = {
            "model": {
                "program": {"function": function or self.response},
                "observe": {name: f"normal({name}, noise)" for name in self.data},
            },
            "parameters": {
                name: f"lognormal({np.log(median)}, {sd})" for name, (median, sd) in self.priors.items()
            },
            "data": {"time": "t"},
        }
        return bayesid.Study(tree, data={"t": self.time, **self.data}, set=changes)

    def posterior(self, count=4000):
        """Draws of the logarithms, their weights, and the log evidence. Each mode's proposal adapts twice."""
        random, draws, log_weights = np.random.default_rng(0), [], []

        def log_density(logs):
            return self.log_likelihood(logs) + self.log_prior(logs)

        for start in self.modes:
            peak = optimize.minimize(lambda x: -log_density(x), start).x
            steps = 1e-5 * np.eye(len(peak))
            jacobian = (
                np.array(
                    [
                        np.concatenate([*self.at(peak + step).values()])
                        - np.concatenate([*self.at(peak).values()])
                        for step in steps
                    ]
                )
                / 1e-5
            )
            precision = jacobian @ jacobian.T / np.exp(2 * peak[-1]) + np.diag(
                [sd**-2 for _, sd in self.priors.values()]
            )
            precision[-1, -1] += 2 * jacobian.shape[1]
            covariance = np.linalg.inv(precision)
            for _ in range(3):
                proposal = stats.multivariate_t(peak, covariance, df=6, seed=random)
                own = proposal.rvs(count)
                logs = np.array([log_density(x) for x in own]) - proposal.logpdf(own) - np.log(count)
                peak, covariance = special.softmax(logs) @ own, np.cov(own.T, aweights=special.softmax(logs))
            draws.append(own)
            log_weights.append(logs)
        log_weights = np.concatenate(log_weights)
        return np.concatenate(draws), special.softmax(log_weights), special.logsumexp(log_weights)

    def errors_of(self, logs, reference):
        """The largest shift of a mean in sds, and of an sd as a logarithm, in some draws of the logarithms."""
        draws, weights, _ = reference
        mean = weights @ draws
        sd = np.sqrt(weights @ (draws - mean) ** 2)
        return np.abs((logs.mean(axis=0) - mean) / sd).max(), np.abs(np.log(logs.std(axis=0) / sd)).max()

    def logs_of(self, result):
        return np.log([result.draws[name].ravel() for name in self.priors]).T


def command_study(folder, *options, **changes):
    """`oscillator` as a study file in a folder, over the command `ring_down.py`. It logs its runs in "log" there."""
    problem = oscillator()
    shutil.copy(Path(__file__).with_name("ring_down.py"), folder)
    words = [sys.executable, "-SE", "ring_down.py", str(folder / "log"), "{k}", "{c}", "{end}", *options]
    table = {"command": words, "files": ["ring_down.py"], "output": {"file": "response.csv", "time": "time"}}
    study = bayesid.Study(problem.study(), set={"sampler.draws": 500, "sampler.warmup": 200})
    tree = study.settings.model_dump()
    tree["model"]["program"] = table
    with contextlib.chdir(folder):
        return study_file(bayesid.Study(tree, data=study.given, set=changes), folder)


def logged(folder, word="start"):
    """The arguments of each run of that command that has got as far as a word: "start" or "done"."""
    lines = (folder / "log").read_text().splitlines() if (folder / "log").exists() else []
    return [line.removeprefix(word) for line in lines if line.startswith(word)]


def ring_down(t, p):
    return {"u": np.exp(-p.c * t / 2) * np.cos(np.sqrt(p.k) * t)}


def oscillator(seed=1):
    return Problem(
        ring_down, 0.1 * np.arange(1, 81), {"k": (5, 0.4), "c": (0.4, 0.5)}, [[4, 0.3]], 0.04, seed
    )


def bell(seed=1):
    """Eighty cycles under a wide prior: one narrow peak among a hundred."""
    return Problem(
        ring_down, 0.1 * np.arange(1, 801), {"k": (25, 0.7), "c": (0.03, 0.7)}, [[40, 0.02]], 0.1, seed
    )


def frame_response(t, p):
    """Two floors of a shear frame of five unit masses, after a blow to its roof."""

    def chain(letter):
        links = np.array([getattr(p, f"{letter}{storey}") for storey in range(1, 6)])
        return np.diag(links + np.append(links[1:], 0)) - np.diag(links[1:], 1) - np.diag(links[1:], -1)

    rates, shapes = np.linalg.eig(np.block([[np.zeros((5, 5)), np.eye(5)], [-chain("k"), -chain("c")]]))
    motion = (shapes[[6, 9]] * np.linalg.solve(shapes, np.eye(10)[9])) @ np.exp(np.outer(rates, t))
    return {"second": motion[0].real, "roof": motion[1].real}


def frame(seed=1):
    """Ten unknowns in the solver: the stiffness and the damping of each storey."""
    priors = {f"k{n}": (100, 0.3) for n in range(1, 6)} | {f"c{n}": (0.4, 0.5) for n in range(1, 6)}
    truth = [
        m * np.exp(sd * z)
        for (m, sd), z in zip(priors.values(), np.random.default_rng(seed).normal(size=10), strict=True)
    ]
    return Problem(frame_response, 0.04 * np.arange(1, 201), priors, [truth], 0.01, seed)


def two_tanks(t, p):
    return {"level": p.size * (np.exp(-p.a * t) - np.exp(-p.b * t)) / (p.b - p.a + 1e-12)}


def two_modes(seed=1):
    """The rates can be swapped, and the priors favour one order."""
    priors = {"a": (0.6, 0.9), "b": (0.9, 0.9), "size": (2, 0.5)}
    return Problem(two_tanks, 0.2 * np.arange(1, 61), priors, [[0.3, 2, 2], [2, 0.3, 2]], 0.02, seed)
