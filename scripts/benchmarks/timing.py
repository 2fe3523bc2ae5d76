"""What the benchmarks share."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from support import ROOT, command, duffing
from threadpoolctl import threadpool_limits

import bayesid

EARLIER = "13883d8"  # the release that some parts race against; it needs the repository's history, and Numba


def earlier_release(folder: Path) -> Path:
    """Unpack that release's package in a folder, and give the folder."""
    folder.mkdir(exist_ok=True)
    words = ["git", "archive", EARLIER, "bayesid"]
    archive = subprocess.run(words, cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def dense(changes: Mapping[str, Any]) -> bayesid.Study:
    return duffing("dense", {"run.workers": 1, **changes})


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Threads that start inside, such as JAX's, are confined too."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def race(
    contenders: Mapping[str, Callable[[], Any]],
    rounds: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, tuple[float, list[Any]]]:
    """Each one's best time, and its results. They take turns, so that a slow spell hits them all."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    results: dict[str, list[Any]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            spent = 0.0
            while spent < 0.2:
                began = clock()
                results[name].append(function())
                times[name].append(clock() - began)
                spent += times[name][-1]
    return {name: (min(times[name]), results[name]) for name in contenders}


def timed_process(words: Sequence[str], **options: Any) -> tuple[float, float, float]:
    """The seconds, the peak megabytes and the CPU-seconds of a process, which must succeed."""
    began = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options)
    errors = process.stderr.read() if process.stderr else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(errors)
    return time.perf_counter() - began, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime


def timed_command(*arguments: object, ranks: int = 0) -> tuple[float, float, float]:
    return timed_process(command(*arguments, ranks=ranks))
