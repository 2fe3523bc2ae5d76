"""The time to a right posterior, for bayesid's default run and for the peers in `entrants`."""

import importlib.util
import itertools
import json
import os
import statistics
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from support import answer, command, duffing_file

import bayesid
from bayesid.samplers.diagnostics import effective_draws
from benchmarks.timing import one_core, timed_process

HERE = Path(__file__).parent
SCORES = ndtri([0.02, 0.25, 0.5, 0.75, 0.98])
MOST_SHIFT, LEAST_ESS, TURNS = 0.3, 2000, 3
SEEDS = itertools.count(1)  # or every run of bayesid would be the same one
PEERS = {  # the fastest that we found; where it needs a filter written by hand, also the fastest without
    "duffing-dense": {"emcee, dynamax's EKF": "duffing_dynamax", "emcee, own Numba EKF": "duffing_numba"},
    "weekly-counts": {"emcee, SciPy's odeint": "weekly_scipy"},
    "ricker-map": {"NumPyro's NUTS": "ricker_numpyro"},
}


class Problem(NamedTuple):
    study: Path
    record: Path
    quantiles: Mapping[str, Sequence[float]]


class Outcome(NamedTuple):
    seconds: float
    ess: float
    shift: float


def problem(name: str, scratch: Path) -> Problem:
    if name == "duffing-dense":
        known = answer("dense")
        quantiles = {key: mean + known["sd"][key] * SCORES for key, mean in known["mean"].items()}
        return Problem(duffing_file(scratch, "dense"), scratch / f"{name}.csv", quantiles)
    folder = Path(os.environ.get("BAYESID_CASES", HERE / "studies")).resolve() / name
    known = json.loads((folder / "answer.json").read_text())["parameters"]
    return Problem(
        folder / "study.toml", folder / "data.csv", {key: own["quantiles"] for key, own in known.items()}
    )


def shift(draws: np.ndarray, quantiles: Sequence[float]) -> float:
    """How far the known quantiles fall from their places among the draws, in normal scores."""
    shares = np.clip([np.mean(draws < quantile) for quantile in quantiles], 1e-4, 1 - 1e-4)
    return float(np.abs(ndtri(shares) - SCORES).max())


def cold_and_warm(case: Problem, module: str | None) -> list[Outcome]:
    """Two whole processes of a peer's module, or else of bayesid. The second finds the first's compiled code."""
    outcomes = []
    with tempfile.TemporaryDirectory() as scratch:
        caches = ("BAYESID_CACHE", "NUMBA_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")
        environment = {**os.environ, **{name: str(Path(scratch) / name) for name in caches}}
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        for out in (Path(scratch) / "cold", Path(scratch) / "warm"):
            if module:
                words = [sys.executable, "-m", f"benchmarks.entrants.{module}", str(case.record), str(out)]
            else:
                words = command("run", case.study, "--out", out, f"--set=seed={next(SEEDS)}")
            seconds = timed_process(words, env=environment, cwd=HERE.parent)[2]
            draws = dict(np.load(out.with_suffix(".npz"))) if module else bayesid.load(out).draws
            ess = min(effective_draws(draws[name]) for name in case.quantiles)
            worst = max(shift(draws[name], known) for name, known in case.quantiles.items())
            outcomes.append(Outcome(seconds, ess, worst))
    return outcomes


def _span(outcomes: Sequence[Outcome]) -> str:
    seconds = [one.seconds for one in outcomes]
    return f"{statistics.median(seconds):5.1f} ({min(seconds):.1f}–{max(seconds):.1f})"


def against_peers() -> None:
    """CPU-seconds of whole processes on one core, from the priors to a right posterior: median and range"""
    installed = all(map(importlib.util.find_spec, ("dynamax", "numpyro")))
    if not installed:
        print("the peers are not installed, so bayesid runs alone")
    for name, peers in PEERS.items():
        entrants = {"bayesid": None, **(peers if installed else {})}
        with tempfile.TemporaryDirectory() as scratch, one_core():
            case = problem(name, Path(scratch))
            turns = [
                {label: cold_and_warm(case, module) for label, module in entrants.items()}
                for _ in range(TURNS)
            ]
        for label in entrants:
            cold, warm = zip(*(turn[label] for turn in turns), strict=True)
            runs = cold + warm
            right = sum(one.shift < MOST_SHIFT and one.ess >= LEAST_ESS for one in runs)
            print(
                f"{name:15}{label:25}cold {_span(cold):18} warm {_span(warm):18} right {right} of {len(runs)}, "
                f"least ESS {min(one.ess for one in runs):.0f}, largest shift {max(one.shift for one in runs):.2f}",
                flush=True,
            )
