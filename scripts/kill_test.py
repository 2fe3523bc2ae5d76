"""Kill runs with SIGKILL at random moments, and compare their draws with an undisturbed run's.

Usage: kill_test.py [KILLS]. Each try has a random number of ranks, or no MPI. When a run gets to
its end another begins, so the kills fall on every stage from the search to the writing.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import bayesid

CHANGES = {"sampler.chains": 5, "sampler.draws": 1500, "sampler.warmup": 1000, "run.checkpoint_seconds": 0.05}
BIN = Path(sys.executable).parent


def start(study: Path, out: Path, ranks: int) -> subprocess.Popen[bytes]:
    launcher = [str(BIN / "mpirun"), "-n", str(ranks)] if ranks else []
    flags = [f"--set={key}={value}" for key, value in CHANGES.items()]
    words = [*launcher, sys.executable, "-m", "bayesid", "run", str(study), "--out", str(out), *flags]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def family(process: int) -> list[int]:
    """A process and all that descend from it. MPI's ranks leave their launcher's process group."""
    children: list[str] = []
    for path in Path(f"/proc/{process}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += path.read_text().split()
    return [process, *(member for child in children for member in family(int(child)))]


def killed_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    for member in family(process.pid) if process.returncode is None else []:
        with contextlib.suppress(ProcessLookupError):
            os.kill(member, signal.SIGKILL)
    errors = process.communicate()[1]
    if process.returncode not in (0, -signal.SIGKILL):
        sys.exit(f"a run failed by itself: {errors.decode()}")
    return process.returncode != 0


def stage(out: Path) -> str:
    try:
        summary = bayesid.summary(out)
    except bayesid.InputError:
        return "before the first checkpoint"
    if summary["complete"]:
        return "while writing the results"
    if not summary["search"]:
        return "in the search"
    if summary["draws"] == CHANGES["sampler.draws"]:
        return "in the correction"
    return "while sampling" if summary["draws"] else "in the warm-up"


def main(kills: int, folder: Path) -> None:
    random, study = np.random.default_rng(1), bayesid.init("duffing-sparse", folder)
    wanted = bayesid.run(bayesid.Study(study, set=CHANGES)).draws
    began = time.monotonic()
    killed_within(start(study, folder / "timed", 0), 3600)
    whole, runs = time.monotonic() - began, 0
    stages: Counter[str] = Counter()
    while stages.total() < kills:
        out, runs = folder / f"run-{runs}", runs + 1
        while killed_within(
            start(study, out, int(random.integers(4))),
            random.uniform(0.1, 0.7) * whole if stages.total() < kills else 3600,
        ):
            stages[stage(out)] += 1
        if not all(np.array_equal(draws, wanted[name]) for name, draws in bayesid.load(out).draws.items()):
            sys.exit(f"the draws of run {runs} differ from the undisturbed run's")
    print(
        f"{kills} kills over {runs} runs, and every run's draws are identical. The kills fell: {dict(stages)}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if sys.argv[1:] else 50, Path(scratch))
