"""The cost of one likelihood."""

import importlib.util
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from support import EXAMPLES, TRUTH, measured_file

import bayesid
from bayesid.batch.likelihoods import InTurn
from bayesid.filters.likelihood import new_seeds
from benchmarks.plain import Plain
from benchmarks.timing import dense, one_core, race

MEMBERS = 5000
FLOORS = range(10)
SWAY = ["0", *(f"u{i}" for i in FLOORS), "0"]
RANDOM = np.random.default_rng(0)


def chain_drift(t: float, *states: Any) -> list[Any]:
    sway, speed = [0.0, *states[:10], 0.0], states[10:]
    pulls = [20 * (sway[i] - 2 * sway[i + 1] + sway[i + 2]) for i in FLOORS]
    return [
        *speed,
        *(np.sin(t) + pulls[i] - 0.3 * speed[i] - sway[i + 1] * sway[i + 1] * sway[i + 1] for i in FLOORS),
    ]


DUFFING = Plain(
    lambda t, u, v: (v, 0.3 * np.cos(1.25 * t) - 0.3 * v + u - u * u * u),
    {1: 0.015},
    (1, 0),
    0.013**0.5,
    0.005,
)
MODELS = {
    "pendulum": (
        {"a": "w", "w": "-9.8*sin(a) - 0.2*w"},
        Plain(lambda t, a, w: (w, -9.8 * np.sin(a) - 0.2 * w), {1: 0.1}, (2, 0), 0.1, 0.005),
    ),
    "Lorenz-63": (
        {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        Plain(
            lambda t, x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z),
            dict.fromkeys(range(3), 1.0),
            (1.5, -1.5, 25),
            0.5,
            0.005,
        ),
    ),
    "20 states": (
        {f"u{i}": f"v{i}" for i in FLOORS}
        | {f"v{i}": f"sin(t) + 20*({SWAY[i]} - 2*u{i} + {SWAY[i + 2]}) - 0.3*v{i} - u{i}^3" for i in FLOORS},
        Plain(chain_drift, {19: 0.5}, [0] * 20, 0.05, 0.005),
    ),
}


def ours(study: bayesid.Study, at: Mapping[str, float]) -> Callable[[], float]:
    likelihood, parameters = study.likelihood(study.settled_filter()), study.parameters.vector_at(at)
    return lambda: likelihood(parameters, new_seeds(RANDOM)).value


def show(contenders: Mapping[str, Callable[[], float]], steps: int, tolerance: float = 0.6) -> None:
    """The first contender is the baseline. All must find the same likelihood."""
    outcomes = race(contenders)
    costs = {
        name: 1e9 * seconds / steps / (256 if "256" in name else MEMBERS)
        for name, (seconds, _) in outcomes.items()
    }
    means = {name: float(np.mean(values)) for name, (_, values) in outcomes.items()}
    for name, cost in costs.items():
        ratio = next(iter(costs.values())) / cost
        print(
            f"{name:44}{cost:7.3f} ns a member-step {ratio:6.1f} × NumPy   log-likelihood {means[name]:.2f}"
        )
    if max(means.values()) - min(means.values()) > tolerance:
        sys.exit("the likelihoods differ, so these times mean nothing")


def duffing() -> None:
    """the dense record, 5000 members, one core"""
    record = dense({}).records[0]
    times, values = record.time, record.columns["u"]
    variants = {
        "bayesid EnKF": {},
        "bayesid EnKF, Gaussian increments": {"increments": "gaussian"},
        "bayesid EnKF, 256 members": {"members": 256},
        "bayesid particle filter": {"kind": "pf"},
    }
    with one_core():
        contenders = {"NumPy EnKF": partial(DUFFING.log_likelihood, times, values, MEMBERS, RANDOM)}
        for name, changes in variants.items():
            contenders[name] = ours(dense({"filter": {"kind": "enkf", "members": MEMBERS, **changes}}), TRUTH)
        if importlib.util.find_spec("pypomp"):
            from benchmarks import peers

            contenders |= peers.likelihoods(times, values, MEMBERS)
        show(contenders, 10_000)


def other_models() -> None:
    """other models with default increments, 5000 members, one core"""
    for name, (drift, plain) in MODELS.items():
        states = list(drift)
        model = {
            "dt": plain.dt,
            "start": 0.0,
            "drift": drift,
            "diffusion": {states[index]: strength for index, strength in plain.diffusion.items()},
            "initial": dict(zip(states, plain.initial, strict=True)),
            "observe": {"seen": f"normal({states[0]}, {plain.noise})"},
        }
        study = {
            "model": model,
            "data": {"time": "t"},
            "filter": {"members": MEMBERS},
            "simulate": {"every": 0.2, "until": 10},
        }
        record = bayesid.simulate(study)
        baseline = partial(
            plain.log_likelihood, record["t"].to_numpy(), record["seen"].to_numpy(), MEMBERS, RANDOM
        )
        with one_core():
            show(
                {f"{name}, NumPy": baseline, f"{name}, bayesid": ours(bayesid.Study(study, data=record), {})},
                2000,
            )


def batches() -> None:
    """a likelihood in a batch across the lanes, against one at a time, one core"""
    studies = {f"{kind.upper()}, dense record": dense({"filter.kind": kind}) for kind in ("ekf", "ukf")}
    studies["lynx and hare"] = bayesid.Study(EXAMPLES / "lynx-hare.toml", data=measured_file("lynx-hare.csv"))
    for name, study in studies.items():
        parameters, settings, seeds = study.parameters, study.settled_filter(), np.zeros((256, 1), np.uint64)
        values = parameters.draw(0.1 * RANDOM.standard_normal((len(seeds), len(parameters.unknown))))
        ways = {"alone": InTurn(study.likelihood(settings), parameters), "in lanes": study.batch(settings)}
        with one_core():
            (alone, known), (lanes, found) = race(
                {way: partial(one, values, seeds) for way, one in ways.items()}
            ).values()
        np.testing.assert_allclose(found[0][0], known[0][0], rtol=1e-9)
        print(
            f"{name:20}{1e6 * lanes / len(seeds):7.2f} µs, {alone / lanes:.0f} times as fast as one at a time"
        )
