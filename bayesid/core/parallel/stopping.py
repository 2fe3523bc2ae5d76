"""What asks the work to stop: a signal, or a deadline.

Both are only recorded. Whatever can take long calls `check`, before each batch of likelihoods and each call of a
model's own code.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

from bayesid.core.errors import Stopped

TERMINATING = (signal.SIGTERM, signal.SIGINT)
SIGNALS = (*TERMINATING, signal.SIGUSR1) if hasattr(signal, "SIGUSR1") else TERMINATING  # Windows has none
SAME_INTERRUPT_SECONDS = 1.0  # seconds; a terminal and a launcher may both pass on one Ctrl-C

_received: list[tuple[str, float]] = []
deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)  # on the monotonic clock


def requested() -> str:
    """The name of the signal that asked for a stop, if any has."""
    return _received[0][0] if _received else ""


def check() -> None:
    """Raise `Stopped` if a signal has come, or the deadline has passed."""
    if signal_name := requested():
        raise Stopped(f"stopped by {signal_name} within a stage; run the same command again to go on")
    if time.monotonic() >= deadline.get():
        raise Stopped(
            "stopped by --max-time within a stage; run the same command again to go on, "
            "with more time if it gets no further"
        )


@contextlib.contextmanager
def until(moment: float) -> Iterator[None]:
    """Within this block, the deadline is a moment on the monotonic clock."""
    earlier = deadline.set(moment)
    try:
        yield
    finally:
        deadline.reset(earlier)


def _record_signal(number: int, frame: FrameType | None) -> None:
    """The signal handler, which only records a request to stop. A later, second Ctrl-C interrupts at once."""
    now = time.monotonic()
    if number == signal.SIGINT and any(
        name == "SIGINT" and now - then > SAME_INTERRUPT_SECONDS for name, then in _received
    ):
        raise KeyboardInterrupt
    _received.append((signal.Signals(number).name, now))


@contextlib.contextmanager
def listening() -> Iterator[None]:
    """Within this block, the signals are recorded for `requested`, and do not end the process.

    It does nothing outside the main thread, or within another such block.
    """
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(SIGNALS[0]) is _record_signal
    ):
        yield
        return
    before = [signal.signal(number, _record_signal) for number in SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(SIGNALS, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


@contextlib.contextmanager
def ending_at_once() -> Iterator[None]:
    """Within this block, SIGTERM and SIGINT have their default action again, and end the process.

    It is for a wait before any work. Python's handlers never run while a library's call is stuck.
    """
    is_main = threading.current_thread() is threading.main_thread()
    ours = [
        one
        for one in TERMINATING
        if is_main and signal.getsignal(one) in (_record_signal, signal.default_int_handler)
    ]
    before = [signal.signal(number, signal.SIG_DFL) for number in ours]
    try:
        if earlier := [name for name, _ in _received if signal.Signals[name] in TERMINATING]:
            raise Stopped(f"stopped by {earlier[0]} before any work; run the same command again")
        yield
    finally:
        for number, handler in zip(ours, before, strict=True):
            signal.signal(number, handler)
