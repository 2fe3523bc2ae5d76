"""What more ranks gain, and what they cost rank 0."""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from support import ROOT, launcher

import bayesid
from bayesid.core.parallel.helper import pack
from bayesid.inference.run.checkpoints import Checkpoints
from bayesid.inference.run.rounds import _advance
from bayesid.inference.run.state import RunState
from benchmarks.timing import dense, race, timed_command

HEAVY = (
    "filter.kind=enkf",
    "filter.members=5000",
    "sampler.proposal=uniform",
    "sampler.draws=900",
    "sampler.warmup=100",
)
MANY = "filter.kind=enkf", "sampler.chains=150", "sampler.draws=100", "sampler.warmup=100"
NEW_DRAWS = 2000  # of each chain between two checkpoints: 30 s of the paper's likelihood
STAGES = """
import json, logging, sys, time
import bayesid, support
from bayesid.inference.run import sampling

def timed(stage, function):
    def call(*arguments):
        began, outcome = time.perf_counter(), function(*arguments)
        seconds[stage] = time.perf_counter() - began
        return outcome
    return call

sampler = {"chains": 1, "draws": 16000, "particles": 4096 if sys.argv[1] == "dense" else None}
seconds, study = {}, support.duffing(sys.argv[1], {"sampler": sampler})
logging.getLogger("bayesid").setLevel(logging.ERROR)
bayesid.run(support.duffing(sys.argv[1], support.SHORT)).summary()  # loads the libraries and the kernels
sampling.make_plan, sampling.correct = timed("search", sampling.make_plan), timed("correction", sampling.correct)
bayesid.run(study)
if seconds:
    print(json.dumps(seconds))
"""


def scaling() -> None:
    """whole commands on one rank and on two, and 150 chains on 32 ranks"""
    with tempfile.TemporaryDirectory() as folder:
        study, out = bayesid.init("duffing-dense", folder), Path(folder) / "run"

        def run(changes: tuple[str, ...], ranks: int) -> tuple[float, float]:
            flags = [f"--set={change}" for change in changes]
            seconds = timed_command("run", study, "--out", out, "--overwrite", *flags, ranks=ranks)[0]
            return seconds, bayesid.summary(out)["seconds"]

        print(f"150 chains on 32 ranks finish in {run(MANY, 32)[0]:.0f} s")
        for name, one, two in zip(
            ("the command", "search and sampling"), run(HEAVY, 1), run(HEAVY, 2), strict=True
        ):
            print(f"{name:20}1 rank {one:.1f} s, 2 ranks {two:.1f} s: {one / two:.2f} times as fast")


def one_chain() -> None:
    """the search and the correction of a run with one chain, on one rank and on two"""
    for record in ("dense", "chaotic"):
        turns = [
            json.loads(
                subprocess.check_output(
                    [*launcher(ranks), sys.executable, "-c", STAGES, record], cwd=ROOT / "tests"
                )
            )
            for _ in range(2)
            for ranks in (1, 2)
        ]
        for stage in turns[0]:
            one, two = (min(turn[stage] for turn in turns[first::2]) for first in (0, 1))
            print(
                f"{record:8}{stage:11}1 rank {one:.1f} s, 2 ranks {two:.1f} s: {one / two:.2f} times as fast"
            )


def leaders_work() -> None:
    """rank 0's work for a round and for a checkpoint, with a chain to each rank"""
    with tempfile.TemporaryDirectory() as folder:
        study = dense({"filter.kind": "enkf", "sampler": {"chains": 1, "draws": NEW_DRAWS, "warmup": 0}})
        bayesid.run(study, folder)
        state = Checkpoints(Path(folder)).load()
        assert state
        chain, draws = state.chains[0], state.history()[0]
        task = state.plan.filter, state.plan.tuning, [[chain]], NEW_DRAWS, 0.5
        reply = pack(None, [([(chain, draws[:32])], "")])
        seconds = race({"round": lambda: (pack("work", _advance, [task]), pickle.loads(reply))})["round"][0]
        print(
            f"a round, for each rank: {len(pack('work', _advance, [task]))} bytes out, "
            f"{len(reply)} back, {1e6 * seconds:.0f} µs"
        )
        for count in (10, 150):
            many = RunState(state.plan, [replace(chain, number=number) for number in range(count)])
            checkpoints = Checkpoints(Path(tempfile.mkdtemp(dir=folder)))
            times = _save_times(checkpoints, many, draws)
            megabytes = max(path.stat().st_size for path in checkpoints.folder.iterdir()) / 1e6
            early, late = np.median(times[:10]), np.median(times[-10:])
            print(
                f"a checkpoint of {count} chains: {megabytes:.1f} MB; "
                f"{1e3 * early:.1f} ms at first, {1e3 * late:.1f} ms after 50: {late / early:.2f} times"
            )


def _save_times(checkpoints: Checkpoints, state: RunState, draws: np.ndarray) -> list[float]:
    times = []
    for _ in range(50):
        for chain in state.chains:
            state.add(chain.number, draws)
            chain.iteration = len(state.packed[chain.number]) // draws.itemsize
        began = time.perf_counter()
        checkpoints.save(state)
        times.append(time.perf_counter() - began)
    return times
