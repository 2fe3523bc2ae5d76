"""All use of MPI. It is imported only under a launcher, so a laptop needs none."""

import functools
import os
import time
from typing import Any

from bayesid.errors import InputError

# SLURM_NTASKS is left out: a batch script's serial commands have it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
LONGEST_SLEEP = 0.02


def launcher() -> tuple[str, int]:
    """The variable that shows a launcher, and the number of ranks that it promises."""
    return next(
        ((name, int(os.environ[name])) for name in _SIZES if os.environ.get(name, "").isdecimal()), ("", 1)
    )


def launched_rank() -> int:
    """This process's rank by the launcher's word, which holds even when MPI does not work."""
    ranks = (int(os.environ[name]) for name in _RANKS if os.environ.get(name, "").isdecimal())
    return next(ranks, 0) if launcher()[0] else 0


def library_version() -> str:
    """Loads the library without starting MPI."""
    import mpi4py

    if not launcher()[0]:
        mpi4py.rc.initialize = False
    return " ".join(_load().Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())


def _load() -> Any:
    if launcher()[0] == "OMPI_COMM_WORLD_SIZE":  # or mpi4py would prefer the mpich wheel, and abort
        os.environ.setdefault("MPI4PY_MPIABI", "openmpi")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}); "
            "load your site's MPI module, or `pip install mpich`"
        ) from None
    return MPI


@functools.cache
def world() -> Any:
    """A communicator of our own over all ranks, or None without a launcher."""
    variable, promised = launcher()
    if promised == 1 and not ("PMIX_RANK" in os.environ and not variable):
        return None
    communicator = _load().COMM_WORLD
    if communicator.size == 1 < promised:
        raise InputError(
            f"the launcher started {promised} ranks ({variable}), but each finds itself alone: it does not "
            f"match the library, {library_version()}; use that library's own mpirun, or under srun add "
            "--mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
        )
    return communicator.Dup()


def abort(status: int) -> None:
    world().Abort(status)


class Link:
    """A line to one rank, with the methods of a pipe. It waits by sleeping, where MPI would spin."""

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def send_bytes(self, message: bytes) -> None:
        _wait_until(world().Isend(message, self.rank).Test)

    def poll(self, timeout: float = 0.0) -> bool:
        return _wait_until(lambda: world().Iprobe(self.rank), timeout)

    def recv_bytes(self) -> bytes:
        status = _load().Status()
        _wait_until(lambda: world().Iprobe(self.rank, status=status))
        message = bytearray(status.Get_count())
        _wait_until(world().Irecv(message, self.rank).Test)
        return bytes(message)


def _wait_until(ready: Any, timeout: float = float("inf")) -> bool:
    began = time.monotonic()
    while not (ready() or ready()):  # the first call may only drive the library's progress
        waited = time.monotonic() - began
        if waited >= timeout:
            return False
        time.sleep(min(waited / 50, LONGEST_SLEEP))
    return True
