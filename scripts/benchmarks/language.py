"""Whole runs with many specimens, many candidate terms and many storeys."""

import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from support import EXAMPLES, measured_file

import bayesid
from bayesid.results.result import Result
from benchmarks.timing import timed_command

Tree = Mapping[str, Any]

MONOMIALS = {f"u{i}v{n - i}": f"u^{i} * v^{n - i}" for n in range(1, 6) for i in range(n + 1)}
DUFFING_TERMS = {"u1v0": 1.0, "u0v1": -0.3, "u3v0": -1.0}
CANDIDATES = {
    "model": {
        "start": 0.0,
        "drift": {"u": "v", "v": " + ".join(["0.5*cos(1.25*t)", *map(" * ".join, MONOMIALS.items())])},
        "diffusion": {"v": 0.05},
        "initial": {"u": 1.0, "v": 0.0},
        "observe": {"y": "normal(u, 0.05)"},
    },
    "parameters": {name: {"optional": "normal(0, 1)"} for name in MONOMIALS},
    "data": {"file": "record.csv", "time": "t"},
    "simulate": {"every": 0.2, "until": 100.0, "at": dict.fromkeys(MONOMIALS, 0.0) | DUFFING_TERMS},
}
HELD_OUT = {"pendulum": [(36617, 55001)], "silverbox": [(105712, 127400), (100, 40575), (100, 32100)]}
STIFFNESSES = {"k1": 2.4e4, "k2": 1.9e4, "k3": 1.6e4, "k4": 1.1e4}
TOWER = {
    "model": {
        "structure": {
            "stiffness": {"chain": np.repeat(list(STIFFNESSES), [12, 13, 12, 13]).tolist()},
            "damping": {"of": "stiffness", "times": "beta"},
            "ground": "ground",
        },
        "inputs": {"ground": {"column": "ground", "between": "hold"}},
        "observe": {f"y{floor}": f"normal(a{floor}, 0.05)" for floor in (15, 35, 50)},
    },
    "parameters": {**dict.fromkeys(STIFFNESSES, "lognormal(9.7, 0.3)"), "beta": "lognormal(-5.3, 0.5)"},
    "data": {"file": "record.csv", "time": "t"},
    "simulate": {"at": {**STIFFNESSES, "beta": 0.004}},
}


def _fitted(tree: Tree, inputs: Any = None) -> tuple[Result, float, float]:
    """A simulated record's checked result, with the seconds and CPU-seconds of `run`."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / "study.toml").write_text(tomli_w.dumps(tree))
        bayesid.simulate(bayesid.Study(path, data=inputs), out=path.with_name(tree["data"]["file"]))
        seconds, _, cpu_seconds = timed_command("run", path, "--out", out := path.with_name("run"))
        bayesid.check(result := bayesid.load(out))
        return result, seconds, cpu_seconds


def _outcome(result: Result, truth: Mapping[str, float]) -> str:
    rows = {name: result.parameters[name] for name, value in truth.items() if value}
    error = max(abs(row["mean"] - truth[name]) / row["sd"] for name, row in rows.items())
    ess, trust = min(row["ess_bulk"] for row in rows.values()), "not " * (not result.checked["trusted"])
    return f"least ESS {ess:.0f}, the truth within {error:.1f} sd, {trust}trusted"


def specimens(counts: Sequence[int] = (12, 30, 300)) -> None:
    """the specimens example with more of them; the first run warms the cache"""
    tree = tomllib.loads((EXAMPLES / "specimens.toml").read_text())
    for count in counts:
        result, _, cpu_seconds = _fitted({**tree, "simulate": {**tree["simulate"], "specimens": count}})
        print(f"{count:4} specimens:{cpu_seconds:5.0f} CPU-s, {_outcome(result, tree['simulate']['at'])}")


def terms(seeds: Sequence[int] = range(1, 6)) -> None:
    """every monomial in u and v up to the fifth degree, on chaotic Duffing records with process noise"""
    for seed in seeds:
        result, seconds, _ = _fitted({**CANDIDATES, "seed": seed})
        inclusion = {name: result.parameters[name]["inclusion"] for name in MONOMIALS}
        true = min(inclusion.pop(name) for name in DUFFING_TERMS)
        print(
            f"record {seed}:{seconds:4.0f} s, true terms at least {true:.3f}, the rest at most "
            f"{max(inclusion.values()):.3f}, {_outcome(result, DUFFING_TERMS)}",
            flush=True,
        )


def measured_terms() -> None:
    """term selection on the training rows of two measured records, and the test RMSE; it needs BAYESID_DATA"""
    for name, tests in HELD_OUT.items():
        path = Path(__file__).parent / "studies" / f"{name}-terms.toml"
        result = bayesid.run(
            bayesid.Study(path, data=measured_file(bayesid.Study(path).settings.data[0].file))
        )
        print(result, bayesid.check(result, draws=200), sep="\n")
        for rows in tests:
            data = measured_file(result.study.settings.data[0].file)
            print(bayesid.predict(result, data=data, rows=rows, warm=50), flush=True)


def storeys(noises: Sequence[float] = (0.0, 0.05)) -> None:
    """a 50-storey frame with five unknowns and three accelerometers, without and with random forces"""
    inputs = {"t": np.arange(1000) / 50, "ground": np.random.default_rng(0).standard_normal(1000)}
    for noise in noises:
        model = {**TOWER["model"], "structure": {**TOWER["model"]["structure"], "noise": noise}}
        result, seconds, _ = _fitted({**TOWER, "model": model}, inputs)
        print(f"noise {noise}:{seconds:4.0f} s, {_outcome(result, TOWER['simulate']['at'])}", flush=True)
