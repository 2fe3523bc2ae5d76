"""A solver's process: started apart from bayesid's launcher, watched, and ended with its children."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.parallel import stopping
from bayesid.core.parallel.launcher import is_launchers
from bayesid.core.parallel.workers import can_fork
from bayesid.model.program import SOLVER_OUTPUT

LONGEST_SLEEP = 0.05  # seconds between looks at a solver
LONGEST_TICK = 1.0  # seconds; a longer gap between two looks is a suspended job, and is not the solver's time

_watchdogs: list[subprocess.Popen[bytes]] = []  # this process's own, once it has started a solver


def run_command(words: Sequence[str], folder: Path, limit: float) -> int | None:
    """Run a command in a folder, without a shell. Gives its exit status, or None if it took over `limit` seconds."""
    _tell_watchdog(0)
    with (folder / SOLVER_OUTPUT[0]).open("wb") as out, (folder / SOLVER_OUTPUT[1]).open("wb") as error:
        # A launcher trusts PWD over the folder that it is started in.
        streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": error}
        options: dict[str, Any] = {"cwd": folder, "env": _environment() | {"PWD": str(folder)}, **streams}
        try:
            child = subprocess.Popen(words, start_new_session=True, **options)
        except (OSError, ValueError) as reason:
            raise InputError(
                f"model.program.command: {words[0]} cannot be started ({getattr(reason, 'strerror', reason)}); install "
                "it or give its path, put each argument in quotes of its own, and start a script by its interpreter"
            ) from None
    try:
        return _wait(child.pid, child.poll, limit)
    finally:
        child.poll()


def run_function(function: Callable[[], None], folder: Path, limit: float) -> int | None:
    """The same for a Python function, in a forked process, so that a crash or a hang ends no more than that.

    Where there is no safe fork it runs in this process, and has no time limit.
    """
    if not can_fork():
        with contextlib.chdir(folder):
            return _status_of(function)
    _tell_watchdog(0)
    sys.stdout.flush()
    sys.stderr.flush()
    with warnings.catch_warnings():
        # Python warns of MPI's threads, which the child does not use.
        warnings.simplefilter("ignore", DeprecationWarning)
        pid = os.fork()
    if not pid:
        status = 1
        try:
            _become_a_solver(folder)
            status = _status_of(function)
        finally:
            os._exit(status)

    def poll() -> int | None:
        ended, status = os.waitpid(pid, os.WNOHANG)
        return os.waitstatus_to_exitcode(status) if ended else None

    return _wait(pid, poll, limit)


def _become_a_solver(folder: Path) -> None:
    """Give a forked process what a command gets: its own group, folder, environment and files for its output."""
    os.setsid()
    os.chdir(folder)
    for number in stopping.SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    for name in os.environ.keys() - _environment().keys():
        del os.environ[name]
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for descriptor, name in enumerate(SOLVER_OUTPUT, 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666), descriptor)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))


def _status_of(function: Callable[[], None]) -> int:
    """Call a function, and note any error where a command's would be."""
    try:
        function()
    except (Exception, SystemExit) as raised:
        with Path(SOLVER_OUTPUT[1]).open("a", encoding="utf-8") as error:
            print(raised if isinstance(raised, InputError) else traceback.format_exc(), file=error)
        return 1
    return 0


def _wait(pid: int, poll: Callable[[], int | None], limit: float) -> int | None:
    """Wait for a solver's exit status. It is ended if its time runs out, or if the work is to stop."""
    from bayesid.programs.watchdog import end_family, end_group

    status, waited = None, 0.0
    try:
        _tell_watchdog(pid)
        with _waiting_for(pid) as wait:
            while (status := poll()) is None and waited <= limit:
                stopping.check()
                began = time.monotonic()
                wait(waited)
                waited += min(time.monotonic() - began, LONGEST_TICK)
    finally:
        (end_family if status is None else end_group)(pid)
        _tell_watchdog(0)
    return status


@contextlib.contextmanager
def _waiting_for(pid: int) -> Iterator[Callable[[float], object]]:
    """A function that waits a little, given the seconds so far. On Linux it returns the moment that the process ends.

    A run that ends just before a kill is lost unless its end has been seen, so that moment matters.
    """
    try:
        descriptor = os.pidfd_open(pid)
    except (AttributeError, OSError):
        yield lambda waited: time.sleep(min(0.0005 + waited / 200, LONGEST_SLEEP))
        return
    try:
        (watched := select.poll()).register(descriptor, select.POLLIN)
        yield lambda waited: watched.poll(1000 * LONGEST_SLEEP)
    finally:
        os.close(descriptor)


def _environment() -> dict[str, str]:
    """This process's, without its launcher's variables. With those, a solver's MPI would try to join our job."""
    return {name: value for name, value in os.environ.items() if not is_launchers(name)}


def _tell_watchdog(pid: int) -> None:
    """Name the solver that is to be ended if this process dies, or 0 for none."""
    if not _watchdogs or _watchdogs[0].poll() is not None:
        words = [sys.executable, "-P", str(Path(__file__).with_name("watchdog.py"))]
        streams: dict[str, Any] = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        _watchdogs[:] = [
            subprocess.Popen(words, bufsize=0, start_new_session=True, env=_environment(), **streams)
        ]
    assert _watchdogs[0].stdin
    with contextlib.suppress(OSError):
        _watchdogs[0].stdin.write(b"%d\n" % pid)


def _disown_watchdog() -> None:
    """In a forked process, close the parent's pipe, or the watchdog would not see the parent die."""
    while _watchdogs:
        inherited = _watchdogs.pop()
        inherited.returncode = 0
        assert inherited.stdin
        inherited.stdin.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_watchdog)
