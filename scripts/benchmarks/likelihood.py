"""The cost of one likelihood."""

import importlib.util
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from support import EXAMPLES, TRUTH, measured_file

import bayesid
from bayesid.core.streams import new_seeds
from bayesid.likelihood.batches import InTurn
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build
from benchmarks.plain import DT
from benchmarks.plain_models import CHAIN, DUFFING, LORENZ, PENDULUM
from benchmarks.timing import dense, one_core, race

MEMBERS = 5000
FLOORS = range(10)
SWAY = ["0", *(f"u{i}" for i in FLOORS), "0"]
RANDOM = np.random.default_rng(0)
INCREMENTS = ("two-point", "gaussian")
MODELS = {
    "pendulum": ({"a": "w", "w": "-9.8*sin(a) - 0.2*w"}, PENDULUM),
    "Lorenz-63": ({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}, LORENZ),
    "20 states": (
        {f"u{i}": f"v{i}" for i in FLOORS}
        | {f"v{i}": f"sin(t) + 20*({SWAY[i]} - 2*u{i} + {SWAY[i + 2]}) - 0.3*v{i} - u{i}^3" for i in FLOORS},
        CHAIN,
    ),
}


def ours(study: bayesid.Study, at: Mapping[str, float]) -> Callable[[], float]:
    likelihood, parameters = build(study, first_spec(study)).passes(), study.parameters.vector_at(at)
    return lambda: likelihood(parameters, new_seeds(RANDOM)).value


def show(groups: Mapping[str, Mapping[str, Callable[[], float]]], steps: int, tolerance: float = 0.6) -> None:
    """The first contender of each group is its baseline. All, in all groups, must find the same likelihood."""
    everyone = {f"{group}, {name}": one for group, own in groups.items() for name, one in own.items()}
    outcomes = race(everyone, clock=time.process_time)
    costs = {
        name: 1e9 * seconds / steps / (256 if "256" in name else MEMBERS)
        for name, (seconds, _) in outcomes.items()
    }
    means = {name: float(np.mean(values)) for name, (_, values) in outcomes.items()}
    for group, own in groups.items():
        names = [f"{group}, {name}" for name in own]
        for name in names:
            print(
                f"{name:44}{costs[name]:7.3f} ns a member-step {costs[names[0]] / costs[name]:6.2f} × NumPy   "
                f"log-likelihood {means[name]:.2f}"
            )
    if not np.ptp(list(means.values())) <= tolerance:  # so that a NaN fails too
        sys.exit("the likelihoods differ, so these times mean nothing")


def duffing() -> None:
    """the dense record, 5000 members, one core"""
    record = dense({}).records[0]
    times, values = record.time, record.columns["u"]
    variants = {
        "bayesid EnKF": {},
        "bayesid EnKF, 256 members": {"members": 256},
        "bayesid particle filter": {"kind": "pf"},
    }
    groups: dict[str, dict[str, Callable[[], float]]] = {}
    with one_core():
        for kind in INCREMENTS:
            groups[kind] = {"NumPy EnKF": partial(DUFFING.log_likelihood, times, values, MEMBERS, kind)}
            for name, changes in variants.items():
                keys = {"kind": "enkf", "members": MEMBERS, "increments": kind, **changes}
                groups[kind][name] = ours(dense({"filter": keys}), TRUTH)
            if importlib.util.find_spec("pypomp"):
                from benchmarks import peers

                groups[kind] |= peers.likelihoods(times, values, MEMBERS, kind)
        show(groups, 10_000)


def other_models() -> None:
    """other models by the EnKF, 5000 members, one core"""
    for name, (drift, plain) in MODELS.items():
        states = list(drift)
        model = {
            "dt": DT,
            "start": 0.0,
            "drift": drift,
            "diffusion": dict.fromkeys(states[plain.driven], plain.diffusion),
            "initial": dict(zip(states, plain.initial, strict=True)),
            "observe": {"seen": f"normal({states[0]}, {plain.noise})"},
        }
        study = {"model": model, "data": {"time": "t"}, "simulate": {"every": 0.2, "until": 10}}
        record = bayesid.simulate(study)
        times, values, groups = record["t"].to_numpy(), record["seen"].to_numpy(), {}
        for kind in INCREMENTS:
            keys = {"kind": "enkf", "members": MEMBERS, "increments": kind}
            groups[f"{name}, {kind}"] = {
                "NumPy": partial(plain.log_likelihood, times, values, MEMBERS, kind),
                "bayesid": ours(bayesid.Study(study | {"filter": keys}, data=record), {}),
            }
        with one_core():
            show(groups, 2000)


def batches() -> None:
    """a likelihood in a batch across the lanes, against one at a time, one core"""
    studies = {f"{kind.upper()}, dense record": dense({"filter.kind": kind}) for kind in ("ekf", "ukf")}
    studies["lynx and hare"] = bayesid.Study(EXAMPLES / "lynx-hare.toml", data=measured_file("lynx-hare.csv"))
    for name, study in studies.items():
        parameters, spec, seeds = study.parameters, first_spec(study), np.zeros((256, 1), np.uint64)
        values = parameters.draw(0.1 * RANDOM.standard_normal((len(seeds), len(parameters.unknown))))
        ways = {
            "alone": InTurn(build(study, spec).passes(), parameters),
            "in lanes": build(study, spec).batch,
        }
        with one_core():
            (alone, known), (lanes, found) = race(
                {way: partial(one, values, seeds) for way, one in ways.items()}, clock=time.process_time
            ).values()
        np.testing.assert_allclose(found[0][0], known[0][0], rtol=1e-9)
        print(
            f"{name:20}{1e6 * lanes / len(seeds):7.2f} µs, {alone / lanes:.0f} times as fast as one at a time"
        )
