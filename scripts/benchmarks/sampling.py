"""The cost of an independent draw, and of starting."""

import importlib.util
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from support import TRUTH

import bayesid
from bayesid.samplers.diagnostics import effective_draws
from benchmarks.timing import dense, one_core, timed_command

PAPER = {  # two of its 150 chains
    "filter": {"kind": "enkf", "members": 5000},
    "sampler": {"proposal": "uniform", "chains": 2, "draws": 3000, "warmup": 200},
}
SETTINGS = {
    "the paper's settings": PAPER,
    "default settings": {},
    "the EnKF": {"filter.kind": "enkf"},
    "plain random walk": {"filter.kind": "enkf", "sampler.accelerations": []},
    "emcee": {"filter.kind": "enkf", "sampler": {"kind": "emcee", "chains": 4, "draws": 1000, "warmup": 100}},
}


def efficiency() -> None:
    """the smallest bulk ESS for a CPU-second on the dense record, with search and warm-up, one core"""
    with one_core():
        draws = bayesid.run(dense({})).draws  # compiles
        contenders: dict[str, Callable[[], Any]] = {
            name: lambda changes=changes: bayesid.run(dense(changes)).draws
            for name, changes in SETTINGS.items()
        }
        if importlib.util.find_spec("pypomp"):
            from benchmarks import peers

            record, covariance = dense({}).records[0], np.cov([values.ravel() for values in draws.values()])
            contenders["pypomp PMMH"] = peers.particle_mcmc(
                record.time, record.columns["u"], covariance, 1500
            )
        rates = []
        for name, sample in contenders.items():
            began, draws = time.process_time(), sample()
            seconds, ess = time.process_time() - began, min(map(effective_draws, draws.values()))
            rates.append(ess / seconds)
            print(
                f"{name:22}ESS {ess:5.0f} in {seconds:5.1f} s: "
                f"{rates[-1]:7.2f} a second, {rates[-1] / rates[0]:6.1f} × the paper's"
            )


def start_up() -> None:
    """start-up against the demo, with a warm cache"""
    with tempfile.TemporaryDirectory() as folder:
        study = bayesid.init("duffing-dense", folder)
        commands = {
            "--help": ["--help"],
            "start-up (one likelihood)": [
                "loglik",
                study,
                *(f"--at={name}={value}" for name, value in TRUTH.items()),
            ],
            "the demo": [
                "run",
                study,
                "--out",
                Path(folder) / "run",
                "--overwrite",
                "--set=filter.kind=enkf",
            ],
        }
        seconds = {
            name: min(timed_command(*words, ranks=2 * (name != "--help"))[0] for _ in range(3))
            for name, words in commands.items()
        }
    for name, own in seconds.items():
        print(f"{name:28}{own:5.2f} s, {own / seconds['the demo']:.0%} of the demo")
