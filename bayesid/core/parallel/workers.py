"""Starting the helper processes of one machine: by fork where that is safe, and otherwise by spawn."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

from bayesid.core.parallel import stopping
from bayesid.core.parallel.helper import Link, serve
from bayesid.core.parallel.launcher import THREAD_VARIABLES

_is_spawned = False


def can_fork() -> bool:
    """Whether a fork is safe. Windows cannot, and on macOS the system's linear algebra may crash in the child."""
    return hasattr(os, "fork") and sys.platform != "darwin"


def is_spawned() -> bool:
    """Whether this is a worker that was started afresh, and so has loaded the user's code for itself."""
    return _is_spawned


def fork(context: Any, links: Sequence[Any]) -> tuple[Any, Any]:
    """Fork a worker, which inherits `context`. Gives the process and its link. `links` are those to earlier ones."""
    forking = multiprocessing.get_context("fork")
    ours, theirs = forking.Pipe()
    child = forking.Process(target=_after_a_fork, args=(theirs, [ours, *links], context), daemon=True)
    with theirs:
        child.start()
    return child, ours


def spawn() -> tuple[Any, Any]:
    """Start a worker in a new interpreter, with no context yet. Gives the process and its link."""
    spawning = multiprocessing.get_context("spawn")
    ours, theirs = spawning.Pipe()
    child = spawning.Process(target=_after_a_spawn, args=(theirs,), daemon=True)
    with theirs, _apart_from_the_script():
        child.start()
    return child, ours


@contextlib.contextmanager
def _apart_from_the_script() -> Iterator[None]:
    """Hide the main module while a worker is spawned, and restore the start method afterwards.

    `multiprocessing` would run the caller's script again in the child, and fix the caller's start method.
    """
    script, method = sys.modules["__main__"], multiprocessing.get_start_method(allow_none=True)
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
        multiprocessing.set_start_method(method, force=True)


def _after_a_fork(link: Link, inherited: Sequence[Any], context: Any) -> None:
    """The entry point of a forked worker."""
    for other in inherited:  # or the leader's death would not close the pipes
        other.close()
    _help(link, context)


def _after_a_spawn(link: Link) -> None:
    """The entry point of a spawned worker."""
    global _is_spawned
    _is_spawned = True
    for number in stopping.SIGNALS:  # one for the whole group reaches the leader, which saves and ends this
        signal.signal(number, signal.SIG_IGN)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # NumPy is not loaded yet
    _help(link, None)


def _help(link: Link, context: Any) -> None:
    """Serve the leader, and then exit without running the exit handlers that were inherited."""
    try:  # the leader sends nothing to a busy helper, so a link that is readable has been closed
        serve(link, "a worker process", context, wanted=lambda: not link.poll())
    finally:
        os._exit(0)
