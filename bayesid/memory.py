"""How much memory this process may use."""

import contextlib
import math
import os
from pathlib import Path

from bayesid.errors import InputError

_GROUPS = Path("/sys/fs/cgroup")


def check_room(needed: float, what: str, remedy: str) -> None:
    """Linux grants memory that it does not have, and kills the process later, so ask beforehand."""
    if needed > (room := allowance()):
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and there are {room / 1e9:,.1f} GB; {remedy}"
        )


def allowance() -> float:
    """In bytes: the least of the machine's memory, `ulimit -v`, and the limit of a container or a SLURM job."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _group_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _group_limits() -> list[Path]:
    """The files that limit this process's control group and those above it, in both versions of cgroups."""
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    names = {"": "memory.max", "memory": "memory.limit_in_bytes"}
    return [
        _GROUPS / controller / folder.relative_to("/") / names[controller]
        for _, controller, group in entries
        if controller in names
        for folder in (Path(group), *Path(group).parents)
    ]
