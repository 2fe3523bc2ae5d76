"""The memory and processors that this process may use, within the limits of any control group (cgroup)."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from bayesid.core.errors import InputError

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_room(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this process may use.

    Linux grants memory that it does not have, and kills the process later, so ask beforehand.
    """
    if needed > (room := allowance()):
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and there are {room / 1e9:,.1f} GB; {remedy}"
        )


def allowance() -> float:
    """The bytes that this process may use.

    That is the least of the machine's memory, `ulimit -v`, and the limit of a container or a SLURM job.
    """
    limits = [memory_limit()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def memory_limit() -> float:
    """The tightest memory limit of this process's control groups, in bytes, or infinity."""
    limits = _numbers("memory", ["memory.limit_in_bytes"], "memory.max")
    return min((limit for limit, *_ in limits), default=math.inf)


def processor_quota() -> float:
    """The tightest CPU quota of this process's control groups, in cores, or infinity.

    A container sees all of its machine's cores, and is paused whenever it has used its share.
    """
    limits = _numbers("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], "cpu.max")
    return min((quota / period for quota, period in limits), default=math.inf)


def _numbers(controller: str, version_1: list[str], version_2: str) -> Iterator[list[int]]:
    """The numbers in a controller's files, for this process's group and each above it that sets a limit.

    `version_1` and `version_2` name the files under the two versions of cgroups.
    """
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if controllers and controller not in controllers.split(","):
            continue
        root, names = (_GROUPS / controller, version_1) if controllers else (_GROUPS, [version_2])
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):  # no limit is written as "max", or as -1
                words = " ".join(
                    (root / folder.relative_to("/") / name).read_text() for name in names
                ).split()
                if min(numbers := [int(word) for word in words]) > 0:
                    yield numbers
