"""All use of MPI. It is imported only under a launcher, so a laptop needs none."""

import functools
import os
import subprocess
import sys
import time
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.messages import log
from bayesid.core.parallel import stopping
from bayesid.core.parallel.launcher import (
    INDEPENDENT_HINT,
    Launcher,
    cores_of_a_task,
    has_other_ranks,
    launcher,
    shared_launcher,
)

LONGEST_SLEEP = 0.02  # seconds between polls, which bounds the delay in answering after a long wait
LARGEST_PIECE = 2**30  # bytes; before MPI 4 a message's length is a C int
_ASK_THE_LIBRARY = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
)


def library_version() -> str:
    """The MPI library's name and version.

    Unless MPI is in use, another process loads it. So a caller that imports it later finds it untouched.
    """
    if "mpi4py.MPI" in sys.modules:
        text = _load().Get_library_version()
    else:
        asked = subprocess.run(
            [sys.executable, "-c", _ASK_THE_LIBRARY], capture_output=True, text=True, errors="replace"
        )
        if asked.returncode:
            reasons = (line.partition("Error: ")[2] for line in asked.stderr.splitlines())
            raise _no_library(next(filter(None, reasons), f"status {asked.returncode}"))
        text = asked.stdout
    return " ".join(text.splitlines()[0].split(",")[0].strip("\0").split())


def _no_library(reason: str) -> InputError:
    return InputError(
        f"no MPI library could be loaded ({reason}); load your site's MPI module, or `pip install mpich`"
    )


def _load() -> Any:
    """Import mpi4py's `MPI` module, which initialises MPI."""
    if (found := launcher()) and found.variable == "OMPI_COMM_WORLD_SIZE":
        os.environ.setdefault("MPI4PY_MPIABI", "openmpi")  # or mpi4py would prefer the mpich wheel, and abort
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise _no_library(str(error).splitlines()[0]) from None
    return MPI


def world() -> Any:
    """A communicator of our own over all ranks, or None if this process works alone."""
    return _join(found) if (found := shared_launcher()) else None


@functools.cache
@stopping.ending_at_once()  # MPI_Init waits for ever if a rank never comes
def _join(found: Launcher) -> Any:
    """Initialise MPI, once, and duplicate its world. A launcher that does not match the library is refused."""
    communicator = _load().COMM_WORLD
    if communicator.size == 1 and has_other_ranks(found):
        mismatch = (
            f"the launcher started {found.size or 'several'} ranks ({found.variable}), but each finds itself alone: it "
            f"does not match the library, {library_version()}; use that library's own mpirun, or under srun add "
            f"--mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI); or {INDEPENDENT_HINT}"
        )
        if not found.size and found.rank == 1:  # rank 0, which would speak, may have no way to know
            log.warning("%s", mismatch)
        raise InputError(mismatch)
    if communicator.rank == 0 and (cores := cores_of_a_task() or 1) > 1:
        log.info("Each rank uses one of its %d cores; to use them all, ask for more tasks and -c 1", cores)
    return communicator.Dup()


def abort(status: int) -> None:
    """End all ranks at once, with this exit status."""
    world().Abort(status)


class Link:
    """A point-to-point channel to one rank, with the methods of a pipe. It waits by sleeping, where MPI would spin."""

    def __init__(self, rank: int) -> None:
        self.rank, self._world = rank, world()

    def send_bytes(self, message: bytes) -> None:
        """Send a message of any length. It goes in pieces, of which the last is short, or empty."""
        for first in range(0, len(message) + 1, LARGEST_PIECE):
            _wait_until(self._world.Isend(memoryview(message)[first : first + LARGEST_PIECE], self.rank).Test)

    def poll(self, timeout: float = 0.0) -> bool:
        """Whether a message is waiting, or comes within `timeout` seconds."""
        return _wait_until(lambda: self._world.Iprobe(self.rank), timeout)

    def recv_bytes(self) -> bytes:
        """Wait for the next message, and join its pieces."""
        status, pieces = _load().Status(), list[bytearray]()
        while not pieces or len(pieces[-1]) == LARGEST_PIECE:
            _wait_until(lambda: self._world.Iprobe(self.rank, status=status))
            pieces.append(bytearray(status.Get_count()))
            _wait_until(self._world.Irecv(pieces[-1], self.rank).Test)
        return b"".join(pieces)


def _wait_until(ready: Any, timeout: float = float("inf")) -> bool:
    """Poll `ready`, with sleeps that grow with the wait. Gives False if `timeout` seconds pass first."""
    began = time.monotonic()
    while not (ready() or ready()):  # the first call may only drive the library's progress
        waited = time.monotonic() - began
        if waited >= timeout:
            return False
        time.sleep(min(waited / 50, LONGEST_SLEEP))
    return True
