"""Kill runs with SIGKILL at random moments, and compare their draws with an undisturbed run's.

Usage: kill_test.py [KILLS]. Each try has a random number of ranks, or no MPI. It is watched until it is
at work in a stage that is short of kills, so each of the five stages gets an equal share.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bayesid

CHANGES = {"sampler.chains": 5, "sampler.draws": 3000, "sampler.warmup": 3000, "run.checkpoint_seconds": 0.1}
STAGES = SEARCH, WARM_UP, SAMPLING, CORRECTION, WRITING = (
    "search",
    "warm-up",
    "sampling",
    "correction",
    "writing",
)
DONE = "done"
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
    if (out / "posterior.nc").exists():
        return DONE if (out / "report.html").exists() else WRITING
    try:
        result = bayesid.load(out)
    except bayesid.InputError:  # there is no checkpoint yet
        return SEARCH
    if not result.plan.search:
        return SEARCH
    return {0: WARM_UP, CHANGES["sampler.draws"]: CORRECTION}.get(result.draws["c"].shape[1], SAMPLING)


def stages_at_work(process: subprocess.Popen[bytes], out: Path) -> Iterator[str]:
    """The stage, whenever the run has saved. The last two save seldom, so there it is enough that it has the lock."""

    def stamps() -> list[int]:
        paths = out / "checkpoints", out / "posterior.nc", out / ".lock"
        return [path.stat().st_mtime_ns if path.exists() else 0 for path in paths]

    before = stamps()
    while process.poll() is None:
        time.sleep(0.05)
        if (now := stamps()) != before:
            has_saved, before = now[:2] != before[:2], now
            if (found := stage(out)) in (CORRECTION, WRITING) or has_saved:
                yield found


def main(kills: int, folder: Path) -> None:
    random, study = np.random.default_rng(1), bayesid.init("duffing-sparse", folder)
    wanted, fallen, runs = bayesid.run(bayesid.Study(study, set=CHANGES)).draws, Counter[str](), 0
    # The longest wait before a kill, in seconds. It grows until a kill overshoots its stage, and then shrinks.
    reach = {**dict.fromkeys(STAGES, 0.1), CORRECTION: 1.0, WRITING: 1.0}

    def is_short(found: str) -> bool:
        return found in STAGES and fallen[found] < kills / len(STAGES)

    while any(map(is_short, STAGES)):
        out, runs = folder / f"run-{runs}", runs + 1
        if runs > 10 * kills:
            sys.exit(f"some stage is never met; the kills fell: {dict(fallen)}")
        while stage(out) != DONE:
            process = start(study, out, int(random.integers(4)))
            aim = next(filter(is_short, stages_at_work(process, out)), None)
            if killed_within(process, random.uniform(0, reach[aim]) if aim else 3600):
                fallen[stage(out)] += 1
            if aim in (CORRECTION, WRITING):
                reach[aim] *= 1.2 if stage(out) == aim else 0.5
        if not all(np.array_equal(draws, wanted[name]) for name, draws in bayesid.load(out).draws.items()):
            sys.exit(f"the draws of run {runs} differ from the undisturbed run's")
        print(f"run {runs} has the same draws; the kills so far: {dict(fallen)}", flush=True)
    print(f"{fallen.total()} kills over {runs} runs, and every run's draws are identical")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if sys.argv[1:] else 50, Path(scratch))
