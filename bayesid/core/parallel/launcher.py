"""Detecting an MPI or SLURM launcher from the environment, which can be read even when MPI does not work."""

import math
import os
from pathlib import Path
from typing import NamedTuple

from bayesid.core.resources import processor_quota

INDEPENDENT = "BAYESID_INDEPENDENT"
INDEPENDENT_HINT = f"for a separate job on each rank, set {INDEPENDENT}=1"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

# The variables for each launcher's rank and its number of ranks. SLURM is last, since the others may be started
# through it. SLURM_NTASKS is left out: a batch script's serial commands have it too.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),  # MVAPICH2
    ("MVP_COMM_WORLD_RANK", "MVP_COMM_WORLD_SIZE"),  # MVAPICH 3
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI, Microsoft MPI, and srun --mpi=pmi2
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_WITHOUT_A_SIZE = ("PALS_RANKID", "ALPS_APP_PE", "PMIX_RANK")  # Cray's two, and any PMIx server

# How the names begin that launchers set, and those among them that a user sets for every job.
_LAUNCHERS_OWN = (
    *(
        "OMPI_",
        "ORTE_",
        "PRTE_",
        "OPAL_",
        "PMI_",
        "PMIX_",
        "HYDRA_",
        "HYDI_",
        "MPI_LOCAL",
        "MPIR_CVAR_CH3_INTERFACE",
    ),
    *(
        "MV2_COMM_",
        "MVP_COMM_",
        "I_MPI_INFO",
        "I_MPI_PIN_INFO",
        "I_MPI_HYDRA_",
        "PALS_",
        "ALPS_APP_",
        "MPI4PY_MPIABI",
    ),
    *("SLURM_", "SLURMD_", "SRUN_"),
)
_USERS_OWN = ("OMPI_ALLOW_", "OPAL_PREFIX", "SLURM_CONF")


class Launcher(NamedTuple):
    """What a launcher's environment variables say of this process."""

    variable: str  # which shows it
    rank: int
    size: int | None  # None if only MPI can say


def launcher() -> Launcher | None:
    """The launcher that started this process as one of its ranks, or None."""
    inherited = _is_typed_under_srun()
    for rank, size in _VARIABLES:
        # MPICH's own launcher sets one of SLURM's variables anew, and MPI_LOCALNRANKS with it.
        is_slurms = size == "SLURM_STEP_NUM_TASKS" or (
            size == "PMI_SIZE" and "MPI_LOCALNRANKS" not in os.environ
        )
        if _number(size) and not (inherited and is_slurms):
            return Launcher(size, _number(rank) or 0, _number(size))
    for rank in () if inherited else _RANKS_WITHOUT_A_SIZE:
        if (number := _number(rank)) is not None:
            return Launcher(rank, number, None)
    return None


def shared_launcher() -> Launcher | None:
    """The launcher, if it may have started other ranks to share this one's work."""
    found = launcher()
    is_independent = os.environ.get(INDEPENDENT, "").lower() not in ("", "0", "false", "no")
    return None if is_independent or not found or found.size == 1 else found


def is_launchers(variable: str) -> bool:
    """Whether an environment variable is one by which a launcher has placed this process in its job."""
    return variable.startswith(_LAUNCHERS_OWN) and not variable.startswith(_USERS_OWN) and bool(launcher())


def has_other_ranks(found: Launcher) -> bool:
    """Whether the environment shows for certain that there is more than one rank."""
    return (found.size or _number("PALS_LOCAL_SIZE") or 1) > 1 or found.rank > 0


def available_cores() -> int:
    """The number of cores that this process may fill with workers, within its affinity, quota and allocation."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores, processor_quota(), _number("SLURM_CPUS_ON_NODE") or cores]
    if found := launcher():
        is_only_task = found.size == _number("SLURM_STEP_NUM_TASKS") == 1
        limits.append(cores_of_a_task() or (cores if is_only_task else 1))
    return math.ceil(min(limits))


def cores_of_a_task() -> int | None:
    """The number of cores that `srun -c` gave each rank, or None."""
    found = launcher()
    return _number("SLURM_CPUS_PER_TASK") if found and found.size == _number("SLURM_STEP_NUM_TASKS") else None


def _is_typed_under_srun() -> bool:
    """Whether this is a command in a shell that `srun --pty` opened, and so no task of that step.

    Such a shell has the terminal, and gives each command a process group of its own.
    """
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID"):
        return False
    try:
        task = int(os.environ["SLURM_TASK_PID"])
        return os.getpgid(task) != os.getpgrp() and Path(f"/proc/{task}/fd/0").readlink().parent.name == "pts"
    except (KeyError, ValueError, OSError):
        return True


def _number(variable: str) -> int | None:
    """An environment variable as a whole number, or None if it is absent or is not one."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None
