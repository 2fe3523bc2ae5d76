"""The time to a right posterior, for bayesid's default run and for the peers in `entrants`."""

import importlib.util
import itertools
import json
import logging
import os
import secrets
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from support import ROOT, answer, command, duffing_file, measured_file

import bayesid
from bayesid.core.messages import log
from bayesid.core.settings import parse_assignment
from bayesid.samplers.diagnostics import effective_draws
from benchmarks.timing import EARLIER, earlier_release, one_core, timed_process

HERE = Path(__file__).parent
SCORES = ndtri([0.02, 0.25, 0.5, 0.75, 0.98])
MOST_SHIFT, LEAST_ESS, TURNS = 0.3, 2000, 3
SEEDS = itertools.count(1)  # or every run of bayesid would be the same one
PEERS = {  # the fastest that we found; where it needs a filter written by hand, also the fastest without
    "duffing-dense": {"emcee, dynamax's EKF": "duffing_dynamax", "emcee, own Numba EKF": "duffing_numba"},
    "weekly-counts": {"emcee, SciPy's odeint": "weekly_scipy"},
    "ricker-map": {"NumPyro's NUTS": "ricker_numpyro"},
}
EDITS = {
    "duffing-dense": "model.drift.v=(f - c*v - k1*u - {}*k3*u**3) / m",
    "weekly-counts": "model.drift.I=b*S*I/1e4 - 0.2*{}*I",
    "ricker-map": "model.next.x=normal(growth + x - {}*exp(x), 0.3)",
}
PUBLISHED_MASS = 95.11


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


def _outcome(case: Problem, seconds: float, draws: Mapping[str, np.ndarray]) -> Outcome:
    ess = min(effective_draws(draws[name]) for name in case.quantiles)
    return Outcome(seconds, ess, max(shift(draws[name], known) for name, known in case.quantiles.items()))


def _edited(name: str) -> str:
    """A KEY=VALUE that changes an equation, by too little to move the posterior, as it has never been changed."""
    return EDITS[name].format(1 + 1e-12 * secrets.randbelow(10**6))


def whole_processes(name: str, case: Problem, entrant: str | Path) -> dict[str, Outcome]:
    """Runs of a peer's module, or of the bayesid in a folder: with an empty cache, warm, and after an edit."""
    outcomes, is_peer = {}, isinstance(entrant, str)
    with tempfile.TemporaryDirectory() as scratch:
        caches = ("BAYESID_CACHE", "NUMBA_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")
        environment = {**os.environ, **{variable: str(Path(scratch) / variable) for variable in caches}}
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        for kind in ("cold", "warm") if is_peer else ("cold", "warm", "edited"):
            out = Path(scratch) / kind
            if is_peer:
                words = [sys.executable, "-m", f"benchmarks.entrants.{entrant}", str(case.record), str(out)]
            else:
                changes = [f"seed={next(SEEDS)}", *[_edited(name)] * (kind == "edited")]
                words = command("run", case.study, "--out", out, *(f"--set={change}" for change in changes))
            folder = HERE.parent if is_peer else entrant
            seconds = timed_process(words, env=environment | {"PYTHONPATH": str(folder)}, cwd=folder)[2]
            draws = dict(np.load(out.with_suffix(".npz"))) if is_peer else bayesid.load(out).draws
            outcomes[kind] = _outcome(case, seconds, draws)
    return outcomes


def second_call(case: Problem) -> dict[str, Outcome]:
    """A run with its report, in a process that has made one before."""
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(2):
            began = time.process_time()
            result = bayesid.run(
                bayesid.Study(case.study, set={"seed": next(SEEDS)}), scratch, overwrite=True
            )
        return {"second call": _outcome(case, time.process_time() - began, result.draws)}


def against_peers() -> None:
    """CPU-seconds on one core, from the priors to a right posterior: the median of some turns, and their range"""
    log.setLevel(logging.ERROR)
    installed = all(map(importlib.util.find_spec, ("dynamax", "numba", "numpyro")))
    if not installed:
        print("the peers are not installed, so bayesid runs alone")
    for name, peers in PEERS.items():
        found: dict[str, dict[str, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
        with tempfile.TemporaryDirectory() as scratch, one_core():
            case, others = problem(name, Path(scratch)), dict(peers if installed else {})
            for turn in range(TURNS):
                entrants: dict[str, str | Path] = {"bayesid": ROOT, **others}
                if installed and turn == TURNS // 2:  # it takes minutes
                    entrants[EARLIER] = earlier_release(Path(scratch) / EARLIER)
                for label, entrant in entrants.items():
                    within = second_call(case) if label == "bayesid" else {}
                    for kind, outcome in (whole_processes(name, case, entrant) | within).items():
                        found[label][kind].append(outcome)
        _show(name, found, list(others))


def _show(name: str, found: Mapping[str, Mapping[str, Sequence[Outcome]]], peers: Sequence[str]) -> None:
    def median(label: str, kind: str) -> float:
        return statistics.median(one.seconds for one in found[label][kind])

    for label, kinds in found.items():
        runs = [one for own in kinds.values() for one in own]
        right = sum(one.shift < MOST_SHIFT and one.ess >= LEAST_ESS for one in runs)
        spans = (
            f"{kind} {median(label, kind):.1f} ({min(own).seconds:.1f}–{max(own).seconds:.1f})"
            for kind, own in kinds.items()
        )
        print(
            f"{name:15}{label:23}{', '.join(spans)}; right {right} of {len(runs)}, "
            f"least ESS {min(one.ess for one in runs):.0f}, largest shift {max(one.shift for one in runs):.2f}"
        )
    if peers:
        best = min(median(label, "warm") for label in peers)
        shares = (f"{kind} {median('bayesid', kind) / median(EARLIER, kind):.0%}" for kind in found[EARLIER])
        print(
            f"{name:15}of {EARLIER}'s time: {', '.join(shares)}; times the best warm peer's: "
            f"warm {median('bayesid', 'warm') / best:.2f}, second call {median('bayesid', 'second call') / best:.2f}",
            flush=True,
        )


def after_an_edit() -> None:
    """seconds of `fit` on the dense Duffing record within Python, each time with a new equation, on one core"""
    log.setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch, one_core():
        path, seconds = duffing_file(Path(scratch), "dense"), []
        for _ in range(1 + 3 * TURNS):
            began = time.perf_counter()
            bayesid.fit(bayesid.Study(path, set=dict([parse_assignment(_edited("duffing-dense"))])))
            seconds.append(time.perf_counter() - began)
    print(
        f"median {statistics.median(seconds[1:]):.2f} s, from {min(seconds[1:]):.2f} to {max(seconds[1:]):.2f}"
    )


def friction_rig() -> None:
    """a default run on a measured rig with dry friction, on one core; it needs DATA_EMPS.mat in BAYESID_DATA"""
    study, record = HERE / "studies" / "friction-rig.toml", measured_file("DATA_EMPS.mat")
    with tempfile.TemporaryDirectory() as scratch, one_core():
        words, began = (
            command("run", study, "--out", scratch, f"--set=data.file={record}"),
            time.perf_counter(),
        )
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
            told = [(time.perf_counter() - began, line) for line in process.stderr or ()]
            usage = os.wait4(process.pid, 0)[2]
        mass = bayesid.load(scratch).parameters["M"]
    for seconds, line in told:
        if line.startswith(("Provisional", "This will")):
            print(f"after {seconds:5.1f} s: {line[:90].strip()}")
    print(
        f"{usage.ru_utime + usage.ru_stime:.0f} CPU-seconds; M = {mass['mean']:.2f} ± {mass['sd']:.2f}, "
        f"{abs(mass['mean'] / PUBLISHED_MASS - 1):.1%} from the published {PUBLISHED_MASS}"
    )
