"""What this installation can do, on every rank."""

import os
import shutil
import socket
import sys
import tempfile
from pathlib import Path
from typing import Any

from llvmlite import binding

from bayesid.compiler.cache import cache_folder, damaged_entries
from bayesid.core.errors import InputError
from bayesid.core.parallel import mpi
from bayesid.core.parallel.launcher import available_cores, launcher
from bayesid.core.parallel.team import Team, collective
from bayesid.core.stored import software

FEATURES = ("avx2", "fma", "avx512f", "neon", "sve")  # the processor's vector instructions that are reported


@collective
def doctor() -> dict[str, Any]:
    """Versions, processor, MPI and the kernel cache, with `problems` in plain words."""
    with Team(workers=1) as team:
        ranks = team.map(_machine, range(team.size))
    problems = []
    try:
        library = mpi.library_version()
    except InputError as error:
        library = f"none: {error}"
    for fact, trouble in {
        "versions": "the ranks have different software; start them all from one environment",
        "cpu": "the ranks have different processors, so draws may differ in rounding from run to run",
    }.items():
        problems += [trouble] * any(rank[fact] != ranks[0][fact] for rank in ranks)
    if not all(rank["cache"]["writable"] for rank in ranks):
        problems.append(
            "the kernel cache is read-only, so new models compile at every start; set BAYESID_CACHE"
        )
    if ranks[0]["cache"]["damaged"]:
        problems.append("some cached kernels are damaged; they will be compiled again when they are needed")
    own = Path(sys.executable).with_name("mpirun")
    return {
        **ranks[0],
        "mpi": {
            "library": library,
            "launcher": found.variable if (found := launcher()) else "none",
            "mpirun": str(own) if own.exists() else shutil.which("mpirun") or "none",
            "ranks": len(ranks),
            "hosts": sorted({rank["host"] for rank in ranks}),
        },
        "problems": problems,
    }


def _machine(context: None, rank: int) -> dict[str, Any]:
    """The software, the processor and the kernel cache, as one rank sees them."""
    features, folder = binding.get_host_cpu_features(), cache_folder()
    return {
        "versions": software(),
        "host": socket.gethostname(),
        "cores": available_cores(),
        "cpu": {
            "name": binding.get_host_cpu_name(),
            "features": [name for name in FEATURES if features.get(name)],
        },
        "cache": {
            "folder": str(folder),
            "writable": _writable(folder),
            "kernels": len(list(folder.glob("*.kernel"))) if os.access(folder, os.R_OK) else 0,
            "damaged": damaged_entries() if rank == 0 else 0,
        },
    }


def _writable(folder: Path) -> bool:
    """Whether a file can be made in the folder, which is itself made if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False
