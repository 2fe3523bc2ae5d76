"""How much memory this process may use."""

import contextlib
import os

from bayesid.core.cgroups import memory_limit
from bayesid.core.errors import InputError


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
