"""Ending a solver with all that it has started, even after bayesid itself has been killed.

Run as a script, this file is a small process that reads the id of the present solver, or 0, from each line of its
input. That input ends when its owner does, however that happens. So it imports nothing of bayesid's.
"""

import contextlib
import os
import signal
import sys

import psutil

GRACE_SECONDS = 1.0  # between TERM and KILL, in which a launcher can end its ranks on other nodes


def end_family(pid: int) -> None:
    """End a process that leads its own group: itself, the group, and descendants that have left the group."""
    family = []
    with contextlib.suppress(psutil.Error):
        family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with contextlib.suppress(psutil.Error):
                end(process)
        family = psutil.wait_procs(family, GRACE_SECONDS)[1]
    end_group(pid)


def end_group(pid: int) -> None:
    """Kill whatever is left in the group that a process led."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no groups
        os.killpg(pid, signal.SIGKILL)


if __name__ == "__main__":
    for name in ("SIGINT", "SIGTERM", "SIGUSR1"):  # SLURM signals every process of a step
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    present = 0
    for line in sys.stdin:
        present = int(line)
    if present:
        end_family(present)
